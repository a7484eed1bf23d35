//! A log entry that the leader is building, and what it must remember until the entry is applied.

use std::sync::Arc;

use asofkv_commands::{Feature, Features, Message, NewVersion, Outcome, Pending};
use asofkv_proto::internal as pb;
use asofkv_store::{Collection, Key, OwnedKey, Timestamp, Version, Watermarks};
use bytes::Bytes;
use indexmap::IndexMap;
use prost::Message as _;

use super::intake::{Answer, Answers};
use super::leader_tasks::SubmittedChange;
use crate::host::TraceSpan;
use crate::types::Proposal;
use crate::wire::Wire;

/// The effects and replies of one entry. Later requests are evaluated on top of its effects.
#[derive(Default)]
pub struct PendingEntry {
    /// Effects, already encoded as the fields of a batch.
    encoded: Vec<u8>,
    /// What the entry may use.
    features: Features,
    /// The size of the effects and the replies.
    bytes: usize,
    settings: Option<pb::Settings>,
    pub watermarks: Option<Watermarks>,
    pub leader_change: Option<SubmittedChange>,
    pub discards_staged: bool,
    staged_piece: Option<pb::StagedPiece>,
    versions: IndexMap<OwnedKey, Version<'static>, ahash::RandomState>,
    collections: IndexMap<OwnedKey, Collection, ahash::RandomState>,
    /// The replies so far. They move to `encoded_replies` when the entry is encoded.
    growing_replies: Vec<SessionReplies>,
    encoded_replies: Arc<[SessionReplies]>,
    /// Whether the entry holds a barrier, so that no request may be evaluated until it is applied.
    pub is_barrier: bool,
    /// The spans of the traced requests. They end when the entry is applied.
    pub spans: Vec<Box<dyn TraceSpan>>,
}

struct SessionReplies {
    header: pb::CachedReplies,
    replies: Vec<u8>,
    answers: Answers,
}

/// Which request an outcome belongs to, and where its reply goes.
pub struct Origin<'a> {
    pub session: u64,
    pub sequence: u64,
    pub acknowledged: u64,
    pub answers: &'a Answers,
}

impl PendingEntry {
    /// Makes an empty entry that has room for the effects of about this many requests and bytes.
    pub fn with_capacity(features: Features, requests: usize, bytes: usize) -> Self {
        let versions = IndexMap::with_capacity_and_hasher(requests, Default::default());
        Self { encoded: Vec::with_capacity(bytes), features, versions, ..Self::default() }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Returns the number of requests in an encoded entry.
    pub fn requests(&self) -> usize {
        self.encoded_replies.iter().map(|cached| cached.header.count as usize).sum()
    }

    /// Adds the effects and the reply of one request. `reply` is the outcome's reply, already
    /// encoded.
    pub fn add(
        &mut self,
        origin: Origin<'_>,
        timestamp: Timestamp,
        outcome: Outcome,
        reply: &[u8],
    ) {
        let encoded_before = self.encoded.len();
        for NewVersion { key, version, previous_end, chunks, staged_part } in outcome.versions {
            let (previous, previous_deadline) = match previous_end {
                _ if !self.features.has(Feature::ColdKeys) => (pb::effect::Previous::Unknown, 0),
                Timestamp::ZERO => (pb::effect::Previous::Dead, 0),
                Timestamp::NEVER => (pb::effect::Previous::Alive, 0),
                deadline => (pb::effect::Previous::Alive, deadline.0),
            };
            let put = pb::Effect {
                previous: previous.into(),
                previous_deadline,
                chunks: chunks.into(),
                staged_part,
                ..Default::default()
            };
            self.add_effect(put, key.as_key(), &version);
            self.versions.insert(key, version);
        }
        self.collections.extend(outcome.collections);
        for Message { kind, channel, payload } in outcome.messages {
            const BATCH_MESSAGES: u32 = 11;
            prost::encoding::message::encode(
                BATCH_MESSAGES,
                &pb::Message { channel, payload, kind: kind as u32 },
                &mut self.encoded,
            );
        }
        for (db, tombstone) in outcome.flushes {
            let flush = pb::Effect { kind: pb::effect::Kind::Flush.into(), ..Default::default() };
            self.add_effect(flush, Key::new(db, b""), &tombstone);
        }
        if let Some(settings) = outcome.settings {
            self.settings = Some(settings.to_wire());
        }
        self.bytes += self.encoded.len() - encoded_before;
        self.add_reply(origin, timestamp, reply);
    }

    pub fn add_staged_piece(&mut self, piece: pb::StagedPiece) {
        self.bytes += piece.bytes.len();
        self.staged_piece = Some(piece);
    }

    /// Whether there is nothing in the entry that has to be proposed.
    pub fn is_blank(&self) -> bool {
        self.is_empty() && !self.discards_staged && self.staged_piece.is_none()
    }

    pub fn add_reply(&mut self, origin: Origin<'_>, timestamp: Timestamp, reply: &[u8]) {
        let cached = self.replies_for(&origin);
        cached.header.count += 1;
        cached.header.acknowledged = origin.acknowledged;
        cached.replies.extend(timestamp.0.to_be_bytes());
        cached.replies.extend(reply);
        self.bytes += size_of::<u64>() + reply.len();
    }

    /// Encodes a `pb::Effect` directly from the version, to avoid copying it into a message first.
    /// `rest` has the other fields.
    fn add_effect(&mut self, rest: pb::Effect, key: Key<'_>, version: &Version<'_>) {
        use prost::encoding::{
            WireType::LengthDelimited, encode_key, encode_varint, encoded_len_varint,
        };
        const BATCH_EFFECTS: u32 = 4;
        const EFFECT_KEY: u32 = 4;
        const EFFECT_RECORD: u32 = 5;

        let (timestamp, db) = (version.timestamp.0, key.db.number().into());
        let numbers = pb::Effect { timestamp, db, ..rest };
        let strings = [(EFFECT_KEY, key.name), (EFFECT_RECORD, version.record())];
        let lengths =
            strings.map(|(_, bytes)| 1 + encoded_len_varint(bytes.len() as u64) + bytes.len());

        let out = &mut self.encoded;
        encode_key(BATCH_EFFECTS, LengthDelimited, out);
        encode_varint((numbers.encoded_len() + lengths.iter().sum::<usize>()) as u64, out);
        numbers.encode_raw(out);
        for (field, bytes) in strings {
            encode_key(field, LengthDelimited, out);
            encode_varint(bytes.len() as u64, out);
            out.extend_from_slice(bytes);
        }
    }

    fn replies_for(&mut self, origin: &Origin<'_>) -> &mut SessionReplies {
        let continues = self.growing_replies.last().is_some_and(
            |SessionReplies { header, answers, .. }| {
                answers.same_channel(origin.answers)
                    && header.first_sequence + header.count == origin.sequence
            },
        );
        if !continues {
            let (session, first_sequence) = (origin.session, origin.sequence);
            let header = pb::CachedReplies { session, first_sequence, ..Default::default() };
            self.growing_replies.push(SessionReplies {
                header,
                replies: Vec::new(),
                answers: origin.answers.clone(),
            });
        }
        let last = self.growing_replies.len() - 1;
        &mut self.growing_replies[last]
    }

    /// Finishes the encoding and returns the proposal. The versions stay here for later requests.
    pub fn encode(&mut self, id: u64, predecessor: u64, time: Timestamp) -> Proposal {
        for cached in &mut self.growing_replies {
            cached.header.replies = Bytes::from(std::mem::take(&mut cached.replies));
        }
        self.encoded_replies = std::mem::take(&mut self.growing_replies).into();
        let cached_replies =
            self.encoded_replies.iter().map(|cached| cached.header.clone()).collect();
        let mut rest = pb::Batch {
            id,
            predecessor,
            time: time.0,
            traces: self.spans.iter().map(|span| Bytes::from_owner(span.ids())).collect(),
            cached_replies,
            settings: self.settings.take(),
            discards_staged: self.discards_staged,
            staged_piece: self.staged_piece.take(),
            watermarks: self.watermarks.to_wire().unwrap_or_default(),
            ..Default::default()
        };
        self.leader_change.iter().for_each(|submitted| submitted.change.add_to(&mut rest));
        let mut encoded = std::mem::take(&mut self.encoded);
        rest.encode_raw(&mut encoded);
        // The log's cache counts an entry's length, not its capacity.
        encoded.shrink_to_fit();
        Proposal::Batch(encoded.into())
    }

    /// Returns each session in an encoded entry, with the sequence number after its last request.
    pub fn sessions(&self) -> impl Iterator<Item = (u64, u64)> {
        let headers = self.encoded_replies.iter().map(|cached| &cached.header);
        headers.map(|header| (header.session, header.first_sequence + header.count))
    }

    /// Returns the function that sends an encoded entry's replies. Call that only after the entry
    /// has been applied.
    ///
    /// It holds the replies weakly. openraft may keep it without ever calling it, and a strong
    /// reference would then keep the sessions' streams open.
    pub fn replier(&self) -> impl FnOnce() + Send + use<> {
        let replies = Arc::downgrade(&self.encoded_replies);
        move || {
            for SessionReplies { header, answers, .. } in
                replies.upgrade().iter().flat_map(|all| &**all)
            {
                let _ = answers.send(Answer::Replies(header.clone()));
            }
        }
    }

    /// Reports the entry's leader change, if any. Call it only after the entry has been
    /// applied.
    pub fn finish(self) {
        if let Some(SubmittedChange { done, .. }) = self.leader_change {
            let _ = done.send(());
        }
    }
}

impl Pending for PendingEntry {
    fn newest(&self, key: Key<'_>) -> Option<&Version<'static>> {
        self.versions.get(&key)
    }

    fn members(&self, key: Key<'_>) -> Option<&Collection> {
        self.collections.get(&key)
    }

    fn watermarks(&self) -> Option<&Watermarks> {
        self.watermarks.as_ref()
    }

    fn is_empty(&self) -> bool {
        self.growing_replies.is_empty()
            && self.encoded_replies.is_empty()
            && self.watermarks.is_none()
            && self.leader_change.is_none()
    }
}
