//! Keys that remember: every write adds a [`Version`], and any past instant can be read.
//!
//! # Model
//!
//! A [`Key`] has a chain of versions in timestamp order. A version is *alive* at `t` when it is
//! the newest with `timestamp <= t`, is no tombstone, and `t` is before its deadline. A dead
//! version never uncovers an older one, and expiry writes nothing.
//!
//! A version holds a string, or the [`CollectionHeader`] of a [`Collection`]: the members that it changed.
//! [`View::members`] gives all that the collection had then.
//!
//! The store reads no clock. [`Store::apply`] appends versions that already have their
//! timestamps, then publishes a new *log time*. A [`View`] reads at one instant at or before
//! that time, so it sees all of an `apply` or none of it, and its answers never change.
//!
//! # Tiers
//!
//! ```text
//!   apply ──► RAM: every live key's head, and recent versions    lock-free reads
//!              │  Store::cut, Cut::write
//!              ▼
//!             RocksDB: older versions with their hashes, and the timeline
//!              │  Store::pack, Store::adopt
//!              ▼
//!             an Archive: the oldest versions, in segments
//! ```
//!
//! Once versions are written behind, [`Store::demote`] lets old ones and dead keys leave RAM.
//!
//! # Forgetting
//!
//! What a view can see follows from the [`Watermarks`] alone, which are applied like any other
//! effect. So two stores that were given the same effects answer alike, however far
//! [`Store::collect_garbage`] has come in either. It deletes nothing that a view or a [`Pin`] can see.
//!
//! # Auditing
//!
//! On disk each version has a [`Hash`](struct@Hash) over itself and all before it. [`Store::audit`] computes
//! them again, and lists them, so that they can be held against another store's or an earlier list.
//!
//! # What is left to the caller
//!
//! The store has no write-ahead log and no threads. After a crash it opens at some earlier
//! [`WriteBehindBatch`], whole, with the state that the caller saved in that cut; the caller replays the rest.
//!
//! ```
//! use asofkv_store::{Db, Effect, Fields, Key, Op, Store, Timestamp, Version, VersionNumber};
//!
//! # let dir = tempfile::tempdir()?;
//! let store = Store::open(dir.path(), 64 << 20)?;
//! let key = Key::new(Db::default(), b"price");
//! let mut number = VersionNumber::FIRST;
//! for (time, value) in [(Timestamp(10), b"5"), (Timestamp(20), b"7")] {
//!     let fields = Fields { number, op: Op::Set, value: Some(value), ..Fields::default() };
//!     store.apply(time, [Effect::Put(key, Version::new(time, fields))])?;
//!     number = number.next();
//! }
//!
//! let past = store.view().rewind(Timestamp(15));
//! assert_eq!(past.alive(key)?.unwrap().value(), Some(&b"5"[..]));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![deny(clippy::unwrap_used, clippy::expect_used)]

mod archive;
mod audit;
mod budget;
mod deprecated;
mod disk;
mod flush;
mod gc;
mod memory;
mod model;
mod read;
mod replay;
mod stats;
mod store;

pub use archive::{Archive, ArchiveCandidates, PackedSegment};
pub use audit::{Attested, Audit, AuditPage, Flaw, Scrub};
#[allow(deprecated)]
pub use deprecated::{Anchor, Cut, Due, Packed, Reach, Sweep, WARMED_KEYS};
pub use disk::{Export, Import};
pub use flush::WriteBehindBatch;
pub use gc::Effort;
pub use memory::{PREFETCH_KEYS, Pin};
pub use model::{Collection, CollectionHeader, Member, MemberChange, Members};
pub use model::{Db, Deadline, Key, OwnedKey, ScanPosition, Timestamp};
pub use model::{Effect, LastWrite, Segment, SegmentId, SlowTier};
pub use model::{Error, Result, Watermarks, encoding, longest_prefix};
pub use model::{Fields, Hash, Kind, Op, Version, VersionNumber};
pub use read::{Event, HistoryCursor, Keys, Page, View};
pub use stats::Stats;
pub use store::Store;
