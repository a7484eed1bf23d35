//! The MVCC data model: keys, versions, collections, watermarks, and their encodings.
//!
//! Everything here is a plain value with no I/O and no locks. Every other module builds on it.
//! Errors are defined here too, because they carry the model's types and its decoders return them.

mod chain_id;
mod collection;
mod effect;
pub mod encoding;
mod erasure;
mod error;
mod fields;
mod flushes;
mod hash;
mod index_entry;
mod key;
mod key_count;
mod marks;
mod sampling;
mod segment;
mod time;
mod version;
mod watermarks;

pub use self::chain_id::ChainId;
pub use self::collection::{Collection, CollectionHeader, Member, MemberChange, Members, chunks};
pub use self::effect::{Effect, Mutation, Put};
pub use self::erasure::Erasure;
pub(crate) use self::erasure::MARKER_PREFIX;
pub use self::error::{Error, Result, SlowTier};
pub use self::fields::{Fields, Kind, Op, VersionNumber};
pub use self::flushes::{PendingFlushes, flush_tombstone};
pub use self::hash::Hash;
pub use self::index_entry::{IndexBlocks, IndexEntry};
pub use self::key::{Db, Key, OwnedKey, ScanPosition};
pub use self::key_count::{KeyCount, KeyCounts};
pub use self::marks::{Marks, Method, Salt};
pub use self::sampling::SampledSpan;
pub(crate) use self::segment::damaged_segment;
pub use self::segment::{Segment, SegmentId};
pub use self::time::{Deadline, Timestamp};
pub use self::version::{LastWrite, Version};
pub use self::watermarks::{Watermarks, longest_prefix};
