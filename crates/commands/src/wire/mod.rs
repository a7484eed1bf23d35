//! How typed updates and replies are encoded between nodes, and in the Raft log's cached replies.
//!
//! There are two encodings. Until the feature [`Feature::TypedRequests`] is finalized, nodes write
//! the Redis words of [`version_1`], which release 0.1.0 understands. After that they write the
//! typed encoding. Nodes read both at any time, because a request or a cached reply can be older
//! than the log entry that finalized the upgrade.

mod reply;
mod typed;
pub mod version_1;

pub use self::reply::{decode_reply, encode_reply};
pub use self::typed::{decode_update, encode_update};
use crate::{Feature, Features, Refusal, RefusalKind};

/// The encoding that a node writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Version1,
    Typed,
}

impl Encoding {
    pub fn of(finalized: Features) -> Self {
        if finalized.has(Feature::TypedRequests) { Self::Typed } else { Self::Version1 }
    }
}

/// Rebuilds an error from a peer's response to a call other than a forwarded request. A peer of
/// release 0.1.0 sends no kind.
pub fn refusal_from_peer(kind: Option<u32>, text: String) -> Refusal {
    match kind {
        Some(kind) => Refusal::with_kind(RefusalKind::from_number(kind.into()), text),
        None => version_1::refusal_from_text(text),
    }
}
