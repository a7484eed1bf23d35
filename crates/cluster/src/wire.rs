//! Conversions between what the node works with and the protobuf messages that it stores and sends.

use std::collections::BTreeMap;
use std::sync::Arc;

use asofkv_commands::{Author, Body, Command, Hold, Refusal, Request, Settings, Watch};
use asofkv_proto::peer as pb;
use asofkv_store::{Db, Hash, Key, Segment, SegmentId, Timestamp, Watermarks};
use bytes::Bytes;
use openraft::EntryPayload;
use openraft::raft::{AppendEntriesRequest, StreamAppendError, StreamAppendResult};

use crate::error::{Error, Result};
use crate::types::{EncodedBatch, Entry, LeaderId, LogId, Member, Membership, Types, Vote};

const ENTRY_FORMAT: u32 = 1;

/// A type with a protobuf form.
pub trait Wire: Sized {
    type Message;

    fn to_wire(&self) -> Self::Message;

    fn from_wire(message: Self::Message) -> Result<Self>;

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
        let payload = match &self.payload {
            EntryPayload::Blank => None,
            EntryPayload::Normal(batch) => Some(pb::entry::Payload::Batch(batch.0.clone())),
            EntryPayload::Membership(m) => Some(pb::entry::Payload::Membership(m.to_wire())),
        };
        pb::Entry { format: ENTRY_FORMAT, id: Some(self.log_id.to_wire()), payload }
    }

    fn from_wire(entry: pb::Entry) -> Result<Self> {
        asofkv_store::Error::check_format("a log entry", entry.format.into(), ENTRY_FORMAT.into())?;
        let payload = match entry.payload {
            None => EntryPayload::Blank,
            Some(pb::entry::Payload::Batch(batch)) => EntryPayload::Normal(EncodedBatch(batch)),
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
        pb::AppendResponse { result }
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

impl Wire for Settings {
    type Message = pb::Settings;

    fn to_wire(&self) -> pb::Settings {
        let changed = self.changed().map(|(name, value)| (name.clone(), value.clone()));
        let changed = changed.map(|(name, value)| pb::settings::Setting { name, value });
        let holds = self.retention.holds.iter().map(|(name, hold)| pb::settings::Hold {
            name: name.clone(),
            prefix: hold.prefix.clone(),
            time: hold.time.0,
            expires_at: hold.expires_at.0,
        });
        pb::Settings { changed: changed.collect(), holds: holds.collect() }
    }

    fn from_wire(pb::Settings { changed, holds }: pb::Settings) -> Result<Self> {
        let mut settings =
            Self::with(changed.iter().map(|setting| (&*setting.name, &*setting.value)))
                .map_err(|Refusal(message)| Error::Damaged(message.into_owned()))?;
        for pb::settings::Hold { name, prefix, time, expires_at } in holds {
            // Or they would keep their whole log entry in memory.
            let [name, prefix] = [name, prefix].map(|bytes| Bytes::copy_from_slice(&bytes));
            let hold = Hold { prefix, time: Timestamp(time), expires_at: Timestamp(expires_at) };
            settings.retention.holds.insert(name, hold);
        }
        Ok(settings)
    }
}

impl Wire for Watermarks {
    type Message = Vec<pb::Watermark>;

    fn to_wire(&self) -> Self::Message {
        let to_wire = |(prefix, Timestamp(time))| pb::Watermark {
            prefix: Bytes::copy_from_slice(prefix),
            time,
        };
        self.iter().map(to_wire).collect()
    }

    fn from_wire(watermarks: Self::Message) -> Result<Self> {
        Ok(watermarks
            .into_iter()
            .map(|mark| (mark.prefix.to_vec(), Timestamp(mark.time)))
            .collect())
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

/// A forwarded request, or why the leader cannot make sense of it: it may come from a later
/// release, and that must fail only this request.
pub type Forwarded = std::result::Result<Request, Refusal>;

pub fn request_to_wire(request: &Request) -> pb::Request {
    let Author { writer, user, is_feed } = Author::clone(&request.author);
    let commands = request.commands().iter().map(|command| pb::request::Command {
        db: command.db.number().into(),
        words: command.words().to_vec(),
    });
    let watches = request.watches().iter().map(|Watch { key, since }| {
        let Key { db, name } = key.as_key();
        pb::request::Watch {
            db: db.number().into(),
            key: Bytes::copy_from_slice(name),
            since: since.0,
        }
    });
    let is_transaction = matches!(request.body, Body::Transaction { .. });
    let (commands, watches) = (commands.collect(), watches.collect());
    let branches = match request.body {
        Body::Conditional { tests, then, .. } => {
            Some(pb::request::Branches { tests: tests as u32, then: then as u32 })
        }
        _ => None,
    };
    pb::Request { writer, user, is_feed, is_transaction, commands, watches, branches }
}

pub fn request_from_wire(request: pb::Request) -> Forwarded {
    let pb::Request { writer, user, is_feed, is_transaction, commands, watches, branches } =
        request;
    let db = |number: u32| Db::new(number).ok_or(Refusal::SYNTAX);
    let mut commands =
        commands.into_iter().map(|command| Command::internal(db(command.db)?, command.words));
    let body = if let Some(pb::request::Branches { tests, then }) = branches {
        let commands = commands.collect::<std::result::Result<_, _>>()?;
        Body::Conditional { commands, tests: tests as usize, then: then as usize }
    } else if is_transaction {
        let watches = watches.into_iter().map(|watch| {
            Ok(Watch {
                key: Key::new(db(watch.db)?, &watch.key).into(),
                since: Timestamp(watch.since),
            })
        });
        let watches = watches.collect::<std::result::Result<_, Refusal>>()?;
        Body::Transaction { commands: commands.collect::<std::result::Result<_, _>>()?, watches }
    } else {
        Body::Single(commands.next().ok_or(Refusal::SYNTAX)??)
    };
    Ok(Request { author: Arc::new(Author { writer, user, is_feed }), body })
}
