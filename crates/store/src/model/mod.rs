//! The MVCC data model.

mod collection;
pub mod encoding;
mod error;
mod key;
mod time;
mod version;
mod watermarks;

pub use self::collection::{Collection, CollectionHeader, Member, MemberChange, Members};
pub use self::error::{Error, Result};
pub use self::key::{Db, Key, OwnedKey, ScanPosition};
pub use self::time::{Deadline, Timestamp};
pub use self::version::{Fields, Hash, Kind, Op, Version, VersionNumber};
pub use self::watermarks::{Watermarks, longest_prefix};
