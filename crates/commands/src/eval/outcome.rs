//! The result of evaluating a write: its reply, and the effects that go into the Raft log.

use asofkv_store::{Collection, Db, OwnedKey, Version};

use crate::{Message, Refusal, Reply, Settings};

/// What a write comes to. Its effects are applied in the order of these fields.
#[derive(Debug)]
pub struct Outcome {
    pub reply: Reply,
    pub versions: Vec<(OwnedKey, Version<'static>)>,
    /// The members of those versions that are collections.
    pub collections: Vec<(OwnedKey, Collection)>,
    /// Databases to flush, each with the tombstone for its keys.
    pub flushes: Vec<(Db, Version<'static>)>,
    /// All the settings, if one changed.
    pub settings: Option<Settings>,
    pub messages: Vec<Message>,
    /// Like [`Request::adds_data`], with what its scripts called.
    pub adds_data: bool,
}

impl Outcome {
    pub fn refused(refusal: Refusal) -> Self {
        Self::only(refusal.into())
    }

    pub(crate) fn only(reply: Reply) -> Self {
        let (versions, collections, flushes, messages) = Default::default();
        Self { reply, versions, collections, flushes, settings: None, messages, adds_data: false }
    }

    /// Whether it puts no value of a client's in the log.
    pub fn only_removes(&self) -> bool {
        let removes = |(key, version): &(OwnedKey, Version<'_>)| match version.anchor() {
            _ if key.as_key().db == Db::SYSTEM => true,
            Some(anchor) => anchor.changes().all(|change| change.is_removal),
            None => version.is_tombstone(),
        };
        self.messages.is_empty() && self.versions.iter().all(removes)
    }
}
