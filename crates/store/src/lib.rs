//! A multi-version (MVCC) key-value store. Every write adds a [`Version`], and any past instant can
//! be read.
//!
//! It is the storage engine of AsofKV, but it knows nothing of Raft or Redis commands. Recent
//! versions are in RAM, older ones in RocksDB, and the oldest in an optional [`Archive`].
//!
//! # Example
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
//!
//! // Make both versions durable, together with the caller's position in its own log.
//! store.begin_write_behind().write(b"log index 2")?;
//! store.sync()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Model
//!
//! A [`Key`] has a *chain* of versions in timestamp order, and the newest is its *head*. A version
//! is *alive* at time `t` if it is the newest with `timestamp <= t`, it is not a tombstone, and `t`
//! is before its deadline. A dead version never uncovers an older one, and expiry writes no
//! version.
//!
//! A version holds either a string or a [`CollectionHeader`], which lists the members of a
//! [`Collection`] that the version changed. [`View::members`] returns all the members as of a
//! version. A large string can be stored in [`chunks`] that its versions share. Views return it like
//! any other string.
//!
//! The store reads no clock. [`Store::apply`] appends versions that already have their timestamps,
//! and then publishes a new *log time*. A [`View`] is a snapshot at that time or an earlier one.
//! [`Watermarks`] set how far back each key can be read.
//!
//! # Guarantees
//!
//! - **Snapshot reads.** A view sees all of an `apply` or none of it, and its answers never change,
//!   unless an [`Erasure`] covers them.
//! - **Determinism.** What a view can see depends only on the applied effects, which include the
//!   watermarks. Two stores that were given the same effects give the same answers, however far
//!   their maintenance has come.
//! - **Safe garbage collection.** [`Store::collect_garbage`] deletes nothing that a view or a
//!   [`Pin`] can see, for up to [`Pin::LIFETIME`].
//! - **Crash consistency.** After a crash, the store opens at some earlier, complete
//!   [`WriteBehindBatch`], with the state that the caller saved in that batch.
//! - **Tamper evidence.** On disk, each version has a [`Hash`](struct@Hash) over itself and all the
//!   versions before it. [`Store::audit`] recomputes and lists the hashes, so that they can be
//!   compared with another store's or with an earlier list.
//!
//! # What the caller does
//!
//! The store has no write-ahead log, so after a crash the caller replays the effects that followed
//! the last stored batch. It starts no background work either, so the caller moves data down the
//! tiers and collects garbage:
//!
//! ```text
//!   apply ──► RAM: live keys' heads, and recent versions         lock-free reads
//!              │  Store::begin_write_behind copies, then Store::demote frees
//!              ▼
//!             RocksDB: heads, older versions with their hashes, and an index by time
//!              │  Store::pack, Store::adopt
//!              ▼
//!             Archive: the oldest versions, in immutable segments
//! ```
//!
//! Every live key is in RAM, unless the caller has called [`Store::allow_eviction`]. From then on,
//! [`Store::demote`] also evicts keys when memory is short. Views read those *cold* keys from the
//! disk, and [`Store::load`] brings them back.
//!
//! # Source layout
//!
//! Each module imports only modules that are listed above it.
//!
//! | Module | Its job |
//! |---|---|
//! | `model`, `budget` | Keys, versions, watermarks and errors; the memory budget. |
//! | `memory` | The RAM tier, and applying effects to it. |
//! | `disk` | The RocksDB tables, and snapshots of them. |
//! | `flush` | Write-behind and demotion. |
//! | `gc` | Garbage collection and compaction. |
//! | `archive` | Packing, adopting and reading segments. |
//! | `read` | Views. |
//! | `load` | Loading keys into RAM. |
//! | `erase`, `sample` | Overwriting erased versions, and removing those that sampling drops. |
//! | `audit` | Verifying hashes and checksums. |
//! | `stats`, `store` | Statistics, and the [`Store`] that owns all the parts. |
//! | `replay`, `deprecated` | Point-in-time restore, and aliases for former names. |

#![deny(clippy::unwrap_used, clippy::expect_used)]

mod archive;
mod audit;
mod budget;
#[cfg(test)]
mod damage_tests;
mod deprecated;
mod disk;
mod erase;
mod flush;
mod gc;
#[cfg(test)]
mod key_cache_tests;
mod load;
mod memory;
mod model;
mod options;
mod read;
mod replay;
mod sample;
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
pub use model::{Effect, Erasure, LastWrite, Mutation, Put, Segment, SegmentId, SlowTier};
pub use model::{Error, Result, SampledSpan, Watermarks, chunks, encoding, longest_prefix};
pub use model::{Fields, Hash, Kind, Marks, Method, Op, Salt, Version, VersionNumber};
pub use options::StoreOptions;
pub use read::{Event, HistoryCursor, Keys, Lack, LiveKey, LivePage, Page, View};
pub use stats::Stats;
pub use store::Store;
