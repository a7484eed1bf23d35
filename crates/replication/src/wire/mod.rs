//! Conversions between what the node works with and the protobuf messages that it stores and sends.

mod request;
mod settings;

use std::collections::BTreeMap;

use asofkv_commands::Features;
use asofkv_proto::internal as pb;
use asofkv_store::{Hash, SampledSpan, Segment, SegmentId, Timestamp, Watermarks};
use bytes::Bytes;
use openraft::EntryPayload;
use openraft::raft::{AppendEntriesRequest, StreamAppendError, StreamAppendResult};

pub use self::request::{Forwarded, request_from_wire, request_to_wire};
use crate::error::{Error, Result};
use crate::types::{Entry, LeaderId, LogId, Member, Membership, Proposal, Types, Vote};

/// The newest entry format. Only an entry that requires features uses it.
const ENTRY_FORMAT: u32 = 2;

/// A type with a protobuf form.
pub trait Wire: Sized {
    type Message;

    fn to_wire(&self) -> Self::Message;

    fn from_wire(message: Self::Message) -> Result<Self>;

    /// Converts a field that must be present.
    fn from_required(message: Option<Self::Message>) -> Result<Self> {
        Self::from_wire(
            message.ok_or_else(|| Error::Damaged("a message lacks a field".to_owned()))?,
        )
    }
}

impl<T: Wire> Wire for Option<T> {
    type Message = Option<T::Message>;

    fn to_wire(&self) -> Self::Message {
        self.as_ref().map(T::to_wire)
    }

    fn from_wire(message: Self::Message) -> Result<Self> {
        message.map(T::from_wire).transpose()
    }
}

impl Wire for LogId {
    type Message = pb::LogId;

    fn to_wire(&self) -> pb::LogId {
        pb::LogId { term: self.leader_id.term, leader: self.leader_id.node_id, index: self.index }
    }

    fn from_wire(id: pb::LogId) -> Result<Self> {
        Ok(Self::new(LeaderId { term: id.term, node_id: id.leader }, id.index))
    }
}

impl Wire for Vote {
    type Message = pb::Vote;

    fn to_wire(&self) -> pb::Vote {
        let LeaderId { term, node_id } = self.leader_id;
        pb::Vote { term, node: node_id, committed: self.committed }
    }

    fn from_wire(vote: pb::Vote) -> Result<Self> {
        Ok(Self { committed: vote.committed, ..Self::new(vote.term, vote.node) })
    }
}

impl Wire for Membership {
    type Message = pb::Membership;

    fn to_wire(&self) -> pb::Membership {
        let configs = self.get_joint_config().iter();
        let configs =
            configs.map(|ids| pb::membership::Voters { ids: ids.iter().copied().collect() });
        let members = self.nodes().map(|(&id, member)| {
            let Member { name, address } = member.clone();
            pb::Member { id, name, address }
        });
        pb::Membership { configs: configs.collect(), members: members.collect() }
    }

    fn from_wire(membership: pb::Membership) -> Result<Self> {
        if membership.configs.is_empty() {
            return Ok(Self::default());
        }
        let configs = membership.configs.into_iter().map(|voters| voters.ids.into_iter().collect());
        let members = membership.members.into_iter();
        let members =
            members.map(|pb::Member { id, name, address }| (id, Member { name, address }));
        Self::new(configs.collect(), members.collect::<BTreeMap<_, _>>())
            .map_err(|error| Error::Damaged(error.to_string()))
    }
}

impl Wire for Entry {
    type Message = pb::Entry;

    fn to_wire(&self) -> pb::Entry {
        use pb::entry::Payload;
        let (format, payload) = match &self.payload {
            EntryPayload::Blank => (1, None),
            EntryPayload::Membership(m) => (1, Some(Payload::Membership(m.to_wire()))),
            EntryPayload::Normal(Proposal::Batch(batch)) => {
                (1, Some(Payload::Batch(batch.clone())))
            }
            EntryPayload::Normal(Proposal::RequireFeatures(features)) => {
                let names = features.names();
                (ENTRY_FORMAT, Some(Payload::RequiredFeatures(pb::Features { names })))
            }
        };
        pb::Entry { format, id: Some(self.log_id.to_wire()), payload }
    }

    fn from_wire(entry: pb::Entry) -> Result<Self> {
        asofkv_store::Error::check_format("a log entry", entry.format.into(), ENTRY_FORMAT.into())?;
        let payload = match entry.payload {
            None => EntryPayload::Blank,
            Some(pb::entry::Payload::Batch(batch)) => EntryPayload::Normal(Proposal::Batch(batch)),
            Some(pb::entry::Payload::RequiredFeatures(pb::Features { names })) => {
                EntryPayload::Normal(Proposal::RequireFeatures(Features::from_names(names)?))
            }
            Some(pb::entry::Payload::Membership(m)) => {
                EntryPayload::Membership(Wire::from_wire(m)?)
            }
        };
        Ok(Self { log_id: LogId::from_required(entry.id)?, payload })
    }
}

impl Wire for AppendEntriesRequest<Types> {
    type Message = pb::AppendRequest;

    fn to_wire(&self) -> pb::AppendRequest {
        pb::AppendRequest {
            vote: Some(self.vote.to_wire()),
            previous: self.prev_log_id.to_wire(),
            entries: self.entries.iter().map(Wire::to_wire).collect(),
            committed: self.leader_commit.to_wire(),
            position: None,
        }
    }

    fn from_wire(request: pb::AppendRequest) -> Result<Self> {
        Ok(Self {
            vote: Vote::from_required(request.vote)?,
            prev_log_id: Wire::from_wire(request.previous)?,
            entries: request.entries.into_iter().map(Wire::from_wire).collect::<Result<_>>()?,
            leader_commit: Wire::from_wire(request.committed)?,
        })
    }
}

impl Wire for StreamAppendResult<Types> {
    type Message = pb::AppendResponse;

    fn to_wire(&self) -> pb::AppendResponse {
        use pb::append_response::Result::{Conflict, HigherVote, Matched};
        let result = match self {
            Ok(matched) => matched.to_wire().map(Matched),
            Err(StreamAppendError::Conflict(id)) => Some(Conflict(id.to_wire())),
            Err(StreamAppendError::HigherVote(vote)) => Some(HigherVote(vote.to_wire())),
        };
        pb::AppendResponse { result, ..Default::default() }
    }

    fn from_wire(response: pb::AppendResponse) -> Result<Self> {
        use pb::append_response::Result::{Conflict, HigherVote, Matched};
        Ok(match response.result {
            None => Ok(None),
            Some(Matched(id)) => Ok(Some(Wire::from_wire(id)?)),
            Some(Conflict(id)) => Err(StreamAppendError::Conflict(Wire::from_wire(id)?)),
            Some(HigherVote(vote)) => Err(StreamAppendError::HigherVote(Wire::from_wire(vote)?)),
        })
    }
}

impl Wire for Watermarks {
    type Message = Vec<pb::Watermark>;

    fn to_wire(&self) -> Self::Message {
        let watermark = |(prefix, Timestamp(time))| pb::Watermark {
            prefix: Bytes::copy_from_slice(prefix),
            time,
            ..Default::default()
        };
        let spans = self.sampled_spans().iter().map(|span| pb::Watermark {
            sampled_every: span.every,
            sampled_after: span.after.0,
            ..watermark((&span.prefix[..], span.through))
        });
        self.iter().map(watermark).chain(spans).collect()
    }

    fn from_wire(all: Self::Message) -> Result<Self> {
        let (watermarks, spans): (Vec<_>, Vec<_>) =
            all.iter().partition(|it| it.sampled_every == 0);
        let spans = spans.into_iter().map(|span| SampledSpan {
            prefix: span.prefix.to_vec(),
            every: span.sampled_every,
            after: Timestamp(span.sampled_after),
            through: Timestamp(span.time),
        });
        let watermarks = watermarks.into_iter().map(|it| (it.prefix.to_vec(), Timestamp(it.time)));
        Ok(Self::from_iter(watermarks).with_sampled_spans(spans.collect()))
    }
}

impl Wire for SegmentId {
    type Message = pb::SegmentId;

    fn to_wire(&self) -> pb::SegmentId {
        pb::SegmentId { term: self.term, serial: self.serial }
    }

    fn from_wire(pb::SegmentId { term, serial }: pb::SegmentId) -> Result<Self> {
        Ok(Self { term, serial })
    }
}

impl Wire for Segment {
    type Message = pb::Segment;

    fn to_wire(&self) -> pb::Segment {
        let (id, hash) = (Some(self.id.to_wire()), Bytes::copy_from_slice(&self.hash.0));
        pb::Segment { id, bytes: self.bytes, through: self.through.0, hash }
    }

    fn from_wire(pb::Segment { id, bytes, through, hash }: pb::Segment) -> Result<Self> {
        let hash =
            hash[..].try_into().map_err(|_| Error::Damaged("a segment has no hash".to_owned()))?;
        Ok(Self {
            id: Wire::from_required(id)?,
            bytes,
            through: Timestamp(through),
            hash: Hash(hash),
        })
    }
}
