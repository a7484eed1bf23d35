//! The encoding of cluster version 1, in which typed updates travel as Redis words.
//!
//! This module exists for two reasons only: to exchange forwarded requests with peers of release
//! 0.1.0 during a rolling upgrade, and to read replies that were cached before the upgrade was
//! finalized. That release defines the format, so nothing may be added to it.
//!
//! Release 0.1.0 evaluates a typed operation as Redis commands. Some of those, such as `header` and
//! `casat`, are hidden from clients and have no row in this release's command table. For example, a
//! put with a TTL is the commands `set k v px 500` and `header k`. Its reply is the array
//! `[1, OK, version]`, where the 1 says that all comparisons held.

mod replies;
mod requests;

pub(super) use self::replies::result_to_reply;
pub use self::replies::typed_reply;
pub use self::requests::{Words, single_from_words, txn_from_words, update_to_words};
use crate::Refusal;

/// Version 1 sends an error as its text alone, so its kind is recovered from the first word.
pub(super) fn refusal_from_text(text: String) -> Refusal {
    Refusal::from_text(text)
}
