//! The result of evaluating a write: its reply, and the effects that go into the Raft log.

use asofkv_store::{Collection, Db, OwnedKey, Version};

use crate::{Message, Refusal, Reply, Settings};

/// The result of a write. Its effects are applied in the order of these fields.
#[derive(Debug)]
pub struct Outcome {
    pub reply: Reply,
    pub versions: Vec<(OwnedKey, Version<'static>)>,
    /// The complete members of each new version that is a collection.
    pub collections: Vec<(OwnedKey, Collection)>,
    /// Databases to flush, each with the tombstone for its keys.
    pub flushes: Vec<(Db, Version<'static>)>,
    /// All of the settings, if any of them changed.
    pub settings: Option<Settings>,
    pub messages: Vec<Message>,
    /// Like [`Request::adds_data`](crate::Request::adds_data), but it also covers the commands that
    /// scripts called.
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

    /// Whether the write only removes data, and so puts no client's value in the log.
    pub fn only_removes(&self) -> bool {
        let removes = |(key, version): &(OwnedKey, Version<'_>)| match version.collection_header() {
            _ if key.as_key().db == Db::SYSTEM => true,
            Some(header) => header.changes().all(|change| change.is_removal),
            None => version.is_tombstone(),
        };
        self.messages.is_empty() && self.versions.iter().all(removes)
    }
}
