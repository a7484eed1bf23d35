//! MVCC reads. A [`View`] reads the store at one instant, across all tiers.
//!
//! A read looks in RAM first, then in RocksDB, and then follows an archive pointer if it finds one.
//! `view.rs` has the point reads, and the other files add history, collections, scans and events.

mod blanks;
mod changes;
mod collection_cache;
mod count;
mod cursor;
mod expiries;
mod flushed;
mod history;
mod members;
mod prefix_index;
mod scan;
mod strings;
mod view;

pub use self::changes::{Event, Keys};
pub(crate) use self::collection_cache::CollectionCache;
pub use self::cursor::HistoryCursor;
pub(crate) use self::flushed::FlushListings;
pub(crate) use self::members::SMALL_MEMBERS;
pub(crate) use self::prefix_index::PrefixIndex;
pub use self::scan::{LiveKey, LivePage, Page};
pub(crate) use self::view::ReadSources;
pub use self::view::{Lack, View};
