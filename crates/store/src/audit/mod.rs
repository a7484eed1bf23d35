//! Verifies what is stored.
//!
//! An *audit* recomputes the hashes of the stored versions and lists them, so that they can be
//! compared with another store's or with an earlier list. It has three stages, each split into
//! pages:
//!
//! 1. It lists every visible version and every value of a member, ordered by key, member and time.
//!    Stores that were given the same effects produce the same list, however far each has come with
//!    write-behind, archiving and garbage collection.
//! 2. It checks the heads. The first stage finds keys through the index of names, but reads find
//!    heads without that index.
//! 3. It checks the archive's segments against the manifest.
//!
//! Each page reads one snapshot of the tables, and nothing below its watermarks. So neither garbage
//! collection nor other maintenance can look like damage.
//!
//! A [`Scrub`] is cheaper: it only makes RocksDB verify the checksums of its files.

mod auditor;
mod chain;
mod cursor;
mod erasures;
mod listed_keys;
mod members;
mod scrub;

pub use self::scrub::Scrub;
use crate::archive::Archive;
use crate::memory::Pin;
use crate::model::{Hash, OwnedKey, Timestamp};

/// What an audit covers. The store must have been written behind through `time`, and through the
/// pin's watermarks.
pub struct Audit<'a> {
    /// Only keys with this prefix are audited, in every database.
    pub prefix: &'a [u8],
    /// Later versions are left out.
    pub time: Timestamp,
    pub pin: &'a Pin,
    pub archive: &'a dyn Archive,
    /// A page ends after about this many lookups.
    pub page_steps: usize,
}

/// One page of an audit's results.
#[derive(Debug, Default)]
pub struct AuditPage {
    pub versions: Vec<Attested>,
    pub flaws: Vec<Flaw>,
    /// Where the next page starts. It is empty on the last page.
    pub cursor: Vec<u8>,
}

/// An audited version of a key, or value of one of its members, with the hash of what is stored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attested {
    pub key: OwnedKey,
    /// The member's id, or empty for a version of the key itself.
    pub member: Vec<u8>,
    pub timestamp: Timestamp,
    /// When the version was superseded or reached its end of life. If neither had happened by the
    /// last write-behind batch, this is just after that batch's time.
    pub end: Timestamp,
    pub hash: Hash,
}

/// An audit finding: stored data that the store cannot have written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Flaw {
    pub key: Option<OwnedKey>,
    pub timestamp: Option<Timestamp>,
    pub problem: String,
}
