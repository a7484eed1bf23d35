//! The effects that the leader has evaluated but not yet applied.

use asofkv_store::{Collection, Key, Version, Watermarks};

/// The effects of earlier requests that are still on their way through the Raft log. The leader
/// evaluates a request on top of them, so it need not wait for each entry to commit.
pub trait Pending {
    fn newest(&self, _: Key<'_>) -> Option<&Version<'static>> {
        None
    }

    /// The members of [`Pending::newest`], if that version is a collection.
    fn members(&self, _: Key<'_>) -> Option<&Collection> {
        None
    }

    fn watermarks(&self) -> Option<&Watermarks> {
        None
    }

    fn is_empty(&self) -> bool;

    /// Whether a [prepared](crate::Prepared) write has used the key, so that no other may write it.
    fn is_locked(&self, _: Key<'_>) -> bool {
        false
    }
}

/// Nothing is pending. Reads use this.
impl Pending for () {
    fn is_empty(&self) -> bool {
        true
    }
}
