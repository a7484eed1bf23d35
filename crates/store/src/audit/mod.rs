//! Computes the hashes of what is stored again, and lists them.
//!
//! An audit has three stages, each in pages:
//!
//! 1. Every visible version and state of a member, in the order of keys, members and time. Stores that
//!    were given the same effects list the same, however they have cut, archived and collected them.
//! 2. The heads, which a start loads without the index that the first stage goes by.
//! 3. The archive's segments, against the manifest.
//!
//! A page reads one snapshot of the tables, and nothing below its watermarks. So neither upkeep nor
//! collection can look like damage.

mod auditor;
mod chain;
mod cursor;
mod members;
mod scrub;

pub use self::scrub::Scrub;
use crate::archive::Archive;
use crate::memory::Pin;
use crate::model::{Hash, OwnedKey, Timestamp};

/// What an audit covers. The store must have been written behind through `time`, and through the
/// pin's watermarks.
pub struct Audit<'a> {
    /// Of names, in every database.
    pub prefix: &'a [u8],
    /// Later versions are left out.
    pub time: Timestamp,
    pub pin: &'a Pin,
    pub archive: &'a dyn Archive,
    /// A page ends after about so many lookups.
    pub page_steps: usize,
}

#[derive(Debug, Default)]
pub struct AuditPage {
    pub versions: Vec<Attested>,
    pub flaws: Vec<Flaw>,
    /// Empty on the last page.
    pub cursor: Vec<u8>,
}

/// A version of a key, or a state of one of its members, with the hash of what is stored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attested {
    pub key: OwnedKey,
    /// The member's id, or empty.
    pub member: Vec<u8>,
    pub timestamp: Timestamp,
    /// When it was superseded or died. If it stood at the last cut, just after that.
    pub end: Timestamp,
    pub hash: Hash,
}

/// Something that the store cannot have written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Flaw {
    pub key: Option<OwnedKey>,
    pub timestamp: Option<Timestamp>,
    pub problem: String,
}
