//! The consumer-group workload. Clients add unique values to streams, and consume them in each
//! stream's groups. They acknowledge most of what they get, and abandon the rest for others to
//! claim.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rand::Rng;
use rand::rngs::StdRng;
use redis::Value;
use serde::Serialize;

use super::{UniqueIds, Workload};
use crate::client::{Connection, Protocol, Resp, number};
use crate::history::Failure;

pub const PREFIX: &str = "stream:";
const STREAMS: u8 = 2;
const GROUPS_PER_STREAM: u8 = 2;
/// A count that is larger than any pending list.
const ALL: u32 = 1_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Group {
    pub stream: u8,
    pub number: u8,
}

impl Group {
    fn all() -> impl Iterator<Item = Self> {
        (0..STREAMS)
            .flat_map(|stream| (0..GROUPS_PER_STREAM).map(move |number| Self { stream, number }))
    }

    /// Returns the stream's key and the group's name, as most commands take them.
    fn key_and_name(self) -> String {
        format!("{PREFIX}{} g{}", self.stream, self.number)
    }
}

#[derive(Clone, Debug, Serialize)]
#[serde(tag = "f", rename_all = "lowercase")]
pub enum Call {
    Add {
        stream: u8,
        value: i64,
    },
    /// Reads new entries. A client that `abandons` them does not acknowledge them.
    Read {
        group: Group,
        blocks: bool,
        abandons: bool,
    },
    Ack {
        group: Group,
        ids: Vec<String>,
    },
    Claim {
        group: Group,
        min_idle_ms: u64,
    },
    /// Lists all the pending entries.
    Pending {
        group: Group,
    },
    /// Reads new entries until there are none, and then lists all the pending ones.
    Drain {
        group: Group,
    },
}

#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub enum Answer {
    /// The id of the new entry.
    Added(String),
    /// How many of the entries were pending.
    Acked(usize),
    Entries {
        delivered: Vec<Entry>,
        pending: Option<Vec<String>>,
    },
}

/// An entry's id and value.
pub type Entry = (String, i64);

#[derive(Default)]
pub struct ConsumerGroup {
    values: UniqueIds,
    has_groups: AtomicBool,
}

impl Workload for ConsumerGroup {
    type Call = Call;
    type Answer = Answer;
    /// The ids that the client has yet to acknowledge, oldest first.
    type Memory = Vec<(Group, String)>;

    /// With two clients on each node, one can be blocked while the other adds or competes with it.
    const PROTOCOLS: &[Protocol] = &[Protocol::Resp, Protocol::Resp];
    const CLUSTER_VERSION: u32 = 2;

    fn choose(&self, held: &Self::Memory, rng: &mut StdRng) -> Call {
        let stream = rng.random_range(0..STREAMS);
        let group = Group { stream, number: rng.random_range(0..GROUPS_PER_STREAM) };
        match (rng.random_range(0..20), held.first()) {
            (0..6, _) => Call::Read { group, blocks: rng.random(), abandons: rng.random_bool(0.2) },
            (6..8, _) => Call::Claim { group, min_idle_ms: if rng.random() { 0 } else { 500 } },
            (8..10, _) => Call::Pending { group },
            (10..16, Some(&(group, _))) => {
                let of_the_group = held.iter().filter(|(other, _)| *other == group);
                Call::Ack { group, ids: of_the_group.map(|(_, id)| id.clone()).collect() }
            }
            _ => Call::Add { stream, value: self.values.take().cast_signed() },
        }
    }

    async fn perform(
        &self,
        call: &Call,
        connection: &mut Connection,
        held: &mut Self::Memory,
    ) -> Result<Answer, Failure> {
        let Connection::Resp(resp) = connection else { unreachable!("the clients use only RESP") };
        let performed = async {
            self.create_groups(resp).await.map_err(Failure::before_the_write)?;
            perform(call, resp, held).await
        };
        performed.await.map_err(unless_upgrading)
    }

    fn closing_calls(&self, _: u64) -> Vec<Call> {
        Group::all().map(|group| Call::Drain { group }).collect()
    }
}

/// A node that is catching up may not have applied the end of the upgrade yet.
pub(super) fn unless_upgrading(failure: Failure) -> Failure {
    match failure {
        Failure::Unexpected(text) if text.contains("asofkv upgrade finalize") => {
            Failure::NotApplied(text)
        }
        other => other,
    }
}

impl ConsumerGroup {
    /// Once one client has created all the groups, no client tries again. So a group that is lost
    /// stays lost, and causes unexpected errors.
    async fn create_groups(&self, resp: &mut Resp) -> Result<(), Failure> {
        if self.has_groups.load(Relaxed) {
            return Ok(());
        }
        let create = |group: Group| format!("XGROUP CREATE {} 0 MKSTREAM", group.key_and_name());
        for outcome in resp.each::<()>(&Vec::from_iter(Group::all().map(create))).await {
            match outcome {
                Err(Failure::Unexpected(text)) if text.starts_with("BUSYGROUP") => {}
                other => other?,
            }
        }
        self.has_groups.store(true, Relaxed);
        Ok(())
    }
}

async fn perform(
    call: &Call,
    resp: &mut Resp,
    held: &mut Vec<(Group, String)>,
) -> Result<Answer, Failure> {
    let mut hold = |group: Group, entries: &[Entry]| {
        for delivery in entries.iter().map(|(id, _)| (group, id.clone())) {
            if !held.contains(&delivery) {
                held.push(delivery);
            }
        }
    };
    match *call {
        Call::Add { stream, value } => {
            resp.call(&format!("XADD {PREFIX}{stream} * value {value}")).await.map(Answer::Added)
        }
        Call::Read { group, blocks, abandons } => {
            let options = if blocks { "COUNT 3 BLOCK 300" } else { "COUNT 3" };
            let delivered = read_new(resp, group, options).await?;
            hold(group, if abandons { &[] } else { &delivered });
            Ok(Answer::Entries { delivered, pending: None })
        }
        Call::Claim { group, min_idle_ms } => {
            let (group_words, consumer) = (group.key_and_name(), resp.address().ip);
            let command = format!("XAUTOCLAIM {group_words} {consumer} {min_idle_ms} 0 COUNT 5");
            let delivered = entries(resp.call(&command).await?)?;
            hold(group, &delivered);
            Ok(Answer::Entries { delivered, pending: None })
        }
        Call::Ack { group, ref ids } => {
            held.retain(|(other, _)| *other != group);
            let command = format!("XACK {} {}", group.key_and_name(), ids.join(" "));
            resp.call(&command).await.map(Answer::Acked)
        }
        Call::Pending { group } => {
            let pending = Some(list_pending(resp, group).await?);
            Ok(Answer::Entries { delivered: Vec::new(), pending })
        }
        Call::Drain { group } => {
            let mut delivered = Vec::new();
            loop {
                let page = read_new(resp, group, "COUNT 1000").await?;
                if page.is_empty() {
                    let pending = Some(list_pending(resp, group).await?);
                    return Ok(Answer::Entries { delivered, pending });
                }
                delivered.extend(page);
            }
        }
    }
}

/// The clients of one node share a consumer, which is named after the node's address.
async fn read_new(resp: &mut Resp, group: Group, options: &str) -> Result<Vec<Entry>, Failure> {
    let (Group { stream, number }, consumer) = (group, resp.address().ip);
    let command =
        format!("XREADGROUP GROUP g{number} {consumer} {options} STREAMS {PREFIX}{stream} >");
    entries(resp.call(&command).await?)
}

async fn list_pending(resp: &mut Resp, group: Group) -> Result<Vec<String>, Failure> {
    let reply = resp.call(&format!("XPENDING {} - + {ALL}", group.key_and_name())).await?;
    // The strings are each entry's id and consumer.
    Ok(strings(reply).into_iter().step_by(2).collect())
}

/// Parses a reply of `XREADGROUP` or `XAUTOCLAIM`, whose first string is a key or a cursor.
fn entries(reply: Value) -> Result<Vec<Entry>, Failure> {
    let strings = strings(reply);
    let entries = strings.get(1..).unwrap_or_default().chunks(3).map(|entry| match entry {
        [id, field, value] if field == "value" => Ok((id.clone(), number(value)?)),
        _ => Err(Failure::Unexpected(format!("not a list of entries: {strings:?}"))),
    });
    entries.collect()
}

/// Returns all the strings in a reply, flattening any arrays.
pub(super) fn strings(reply: Value) -> Vec<String> {
    match reply {
        Value::BulkString(bytes) => vec![String::from_utf8_lossy(&bytes).into_owned()],
        Value::Array(items) => items.into_iter().flat_map(strings).collect(),
        _ => Vec::new(),
    }
}
