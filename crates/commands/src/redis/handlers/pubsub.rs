//! `PUBLISH` and `PUBSUB`. A message is an effect of its request. Each node delivers it to its own
//! subscribers when it applies the log entry.
//!
//! Any node must be able to count a message's receivers. So each node stores its subscriber counts
//! in the system database, with one hash for each [`Topic`]. The hashes have a TTL, so the counts of
//! a dead node expire.

use std::collections::BTreeMap;

use asofkv_store::Kind::{Hash, Set};
use asofkv_store::{Collection, Deadline, Member};
use bytes::Bytes;

use crate::eval::{Answer, Change, Context, Edit, Stop};
use crate::{
    Args, MessageKind, Refusal, Reply, SUBSCRIPTION_LEASE, SubscriberCounts, Topic, glob_matches,
    parse_integer,
};

/// The key of the set of nodes that have recently had subscribers.
const NODES: &[u8] = b"subscribed nodes";

impl Topic {
    fn key_of(self, node: &[u8]) -> Vec<u8> {
        [self.word().as_bytes(), b"s of ", node].concat()
    }

    /// The hash of counts of each node.
    fn counts(self, cx: &mut Context<'_>) -> Result<Vec<Collection>, Stop> {
        cx.in_system_db(|cx| {
            cx.each(cx.members(NODES, Set)?.iter(), |node| {
                cx.members(&self.key_of(node.name()), Hash)
            })
        })
    }

    fn names(self, cx: &mut Context<'_>) -> Result<Vec<Bytes>, Stop> {
        let (counts, mut names) = (self.counts(cx)?, BTreeMap::new());
        cx.before_visiting(counts.iter().map(Collection::len).sum())?;
        names.extend(counts.iter().flat_map(Collection::iter).map(|count| (count.name(), ())));
        Ok(names.into_keys().map(Bytes::copy_from_slice).collect())
    }
}

fn total<'a>(counts: impl Iterator<Item = &'a Member>) -> i64 {
    counts.filter_map(|count| parse_integer(count.value())).sum()
}

fn subscribers(counts: &[Collection], channel: &[u8]) -> i64 {
    total(counts.iter().filter_map(|of_node| of_node.get(channel)))
}

pub fn publish(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (channel, payload) = (args.bytes()?, args.bytes()?);
    Topic::Channel.check(channel)?;
    let (channels, patterns) = (Topic::Channel.counts(cx)?, Topic::Pattern.counts(cx)?);
    let patterns = patterns.iter().flat_map(Collection::iter);
    let by_pattern = total(patterns.filter(|pattern| glob_matches(pattern.name(), channel)));
    cx.publish(MessageKind::Published, channel.clone(), payload.clone())?;
    Ok(Reply::Integer(subscribers(&channels, channel) + by_pattern))
}

pub fn spublish(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (channel, payload) = (args.bytes()?, args.bytes()?);
    Topic::Shard.check(channel)?;
    let counts = Topic::Shard.counts(cx)?;
    cx.publish(MessageKind::Sharded, channel.clone(), payload.clone())?;
    Ok(Reply::Integer(subscribers(&counts, channel)))
}

pub fn channels(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    list_channels(cx, args, Topic::Channel, b"channels")
}

pub fn shardchannels(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    list_channels(cx, args, Topic::Shard, b"shardchannels")
}

fn list_channels(cx: &mut Context<'_>, args: Args<'_>, topic: Topic, subcommand: &[u8]) -> Answer {
    let pattern = match args.0 {
        [] => &b"*"[..],
        [pattern] => pattern,
        _ => Err(Refusal::subcommand_syntax("pubsub", subcommand))?,
    };
    let names = topic.names(cx)?;
    cx.before_matching(pattern, names.iter().map(Bytes::len).sum())?;
    let matching = names.into_iter().filter(|name| glob_matches(pattern, name));
    cx.each(matching, |name| cx.bulk(&name)).map(Reply::Array)
}

pub fn numsub(cx: &mut Context<'_>, names: Args<'_>) -> Answer {
    count_subscribers(cx, names, Topic::Channel)
}

pub fn shardnumsub(cx: &mut Context<'_>, names: Args<'_>) -> Answer {
    count_subscribers(cx, names, Topic::Shard)
}

fn count_subscribers(cx: &mut Context<'_>, names: Args<'_>, topic: Topic) -> Answer {
    let counts = topic.counts(cx)?;
    let pairs =
        cx.each(names.0, |name| Ok([cx.bulk(name)?, Reply::Integer(subscribers(&counts, name))]));
    Ok(Reply::Array(pairs?.into_flattened()))
}

pub fn numpat(cx: &mut Context<'_>, _: Args<'_>) -> Answer {
    Ok(Reply::count(Topic::Pattern.names(cx)?.len()))
}

/// Stores a node's counts and renews its lease. Returns how many counts the node now has.
pub fn store_counts(cx: &mut Context<'_>, report: &SubscriberCounts) -> Result<usize, Stop> {
    let node = &report.node;
    let deadline = Deadline::from_unix_ms(cx.now()?.plus(SUBSCRIPTION_LEASE).unix_ms());
    cx.in_system_db(|cx| {
        let mut names = 0;
        for topic in Topic::ALL {
            let key = topic.key_of(node);
            let mut counts = if report.is_complete {
                Edit::replacing(Collection::new(Hash))
            } else {
                cx.edit(&key, Hash)?
            };
            for (_, name, count) in report.counts.iter().filter(|(of, ..)| *of == topic) {
                match count {
                    0 => _ = counts.remove(name),
                    count => _ = counts.put(Member::new(name, 0, count.to_string().as_bytes())),
                }
            }
            (counts.deadline, names) = (deadline, names + counts.len());
            let change = if counts.is_empty() { Change::Delete } else { Change::Members(counts) };
            cx.change(cx.key(&key), change)?;
        }
        list_nodes(cx, node).map(|()| names)
    })
}

/// Adds this node to the set of nodes if it has counts, and removes every node that has none.
fn list_nodes(cx: &mut Context<'_>, node: &[u8]) -> Result<(), Stop> {
    let mut nodes = cx.edit(NODES, Set)?;
    let before = nodes.clone();
    for node in before.iter().map(Member::name).chain([node]) {
        let sizes = Topic::ALL.map(|topic| cx.size(&topic.key_of(node), Hash));
        if sizes.into_iter().sum::<Result<usize, _>>()? == 0 {
            nodes.remove(node);
        } else if nodes.get(node).is_none() {
            nodes.put(Member::new(node, 0, b""));
        }
    }
    cx.save(NODES, nodes)
}
