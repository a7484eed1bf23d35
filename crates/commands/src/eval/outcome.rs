//! The result of evaluating a write: its reply, and the effects that go into the Raft log.

use asofkv_store::{Collection, Db, Effect, Mutation, OwnedKey, Put, Timestamp, Version};

use crate::{Message, MessageKind, Refusal, Reply, Settings};

/// The result of a write. Its effects are applied in the order of these fields.
#[derive(Debug)]
pub struct Outcome {
    pub reply: Reply,
    pub versions: Vec<NewVersion>,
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
    /// The memory that the largest of the collections takes.
    pub largest_collection_bytes: usize,
}

/// A version that a write has made, with what else a store needs in order to apply it.
#[derive(Debug)]
pub struct NewVersion {
    pub key: OwnedKey,
    pub version: Version<'static>,
    /// The end of life of the key's previous version, or zero if the key was not alive.
    pub previous_end: Timestamp,
    /// The bytes of a chunked string's new members.
    pub chunks: Vec<u8>,
    /// Which of a [prepared](crate::Prepared) write's staged parts has the version's changes.
    pub staged_part: Option<u64>,
}

impl Outcome {
    pub fn refused(refusal: Refusal) -> Self {
        Self::only(refusal.into())
    }

    pub(crate) fn only(reply: Reply) -> Self {
        let (versions, collections, flushes, messages) = Default::default();
        Self {
            reply,
            versions,
            collections,
            flushes,
            settings: None,
            messages,
            adds_data: false,
            largest_collection_bytes: 0,
        }
    }

    /// The changes to the keys, for a caller that applies them to a store itself.
    pub fn mutations(&self) -> Vec<Mutation<'_>> {
        let puts = self.versions.iter().map(|new| {
            let mut put = Put::new(new.key.as_key(), new.version.borrowed());
            (put.previous_end, put.chunks) = (Some(new.previous_end), &new.chunks);
            put.staged_part = new.staged_part;
            Mutation::Put(put)
        });
        let flushes = self.flushes.iter().map(|(db, it)| Effect::Flush(*db, it.borrowed()).into());
        puts.chain(flushes).collect()
    }

    /// Whether the write only removes data, and so puts no client's value in the log.
    pub fn only_removes(&self) -> bool {
        let removes = |NewVersion { key, version, staged_part, .. }: &NewVersion| match version
            .collection_header()
        {
            _ if key.as_key().db == Db::SYSTEM => true,
            Some(_) if staged_part.is_some() => false,
            Some(header) => header.changes().all(|change| change.is_removal),
            None => version.is_tombstone(),
        };
        let is_notification = |message: &Message| message.kind == MessageKind::Notification;
        self.messages.iter().all(is_notification) && self.versions.iter().all(removes)
    }
}
