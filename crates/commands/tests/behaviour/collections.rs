//! Random commands on every type, against a naive model that keeps each state whole; and what a change
//! to a large collection costs.

use std::collections::BTreeMap;
use std::time::Duration;

use asofkv_commands::{Body, Reply};
use asofkv_store::{Kind, Timestamp};
use proptest::prelude::*;

use crate::bench::{Bench, START};
use crate::model::{ask, command};

const KEYS: [&str; 2] = ["a", "b"];

#[derive(Clone, Copy, Debug)]
enum Write {
    Add(Kind, u8, u8),
    Remove(Kind, u8),
    Expire(i64),
    Persist,
    Del,
    /// To the other key.
    Rename,
    /// To so many milliseconds ago.
    Revert(u64),
}

fn write() -> impl Strategy<Value = (usize, Write)> {
    let kind = || proptest::sample::select(&Kind::ALL[..]);
    let write = prop_oneof![
        20 => (kind(), 0..4u8, 0..3u8).prop_map(|(kind, name, value)| Write::Add(kind, name, value)),
        10 => (kind(), 0..4u8).prop_map(|(kind, name)| Write::Remove(kind, name)),
        2 => (1..12i64).prop_map(Write::Expire),
        1 => Just(Write::Persist),
        1 => Just(Write::Del),
        1 => Just(Write::Rename),
        4 => (1..25u64).prop_map(Write::Revert),
    ];
    (0..KEYS.len(), write)
}

/// Each member's name and value. A list's elements have no value, and a string has one member.
#[derive(Clone, Debug, PartialEq)]
struct Live {
    kind: Kind,
    members: Vec<(String, String)>,
    deadline_ms: Option<i64>,
}

type State = [Option<Live>; 2];

/// Returns the command that does the same.
fn perform(
    states: &[(Timestamp, State)],
    state: &mut State,
    (index, write): (usize, Write),
    now: Timestamp,
    id: usize,
) -> String {
    let (key, slot, now_ms) = (KEYS[index], &mut state[index], now.unix_ms());
    // Most go to the type that the key has, and the rest are refused.
    let likely =
        |kind, name| slot.as_ref().filter(|_| name > 0).map_or(kind, |live: &Live| live.kind);
    match write {
        Write::Add(kind, name, value) => {
            let kind = likely(kind, name);
            let (line, member) = match kind {
                Kind::String => (format!("SETBIT {key} 7 1"), ("\x01".to_owned(), String::new())),
                Kind::Hash => {
                    (format!("HSET {key} {name} {value}"), (name.to_string(), value.to_string()))
                }
                Kind::List => (format!("RPUSH {key} {name}"), (name.to_string(), String::new())),
                Kind::Set => (format!("SADD {key} {name}"), (name.to_string(), "1".to_owned())),
                Kind::SortedSet => {
                    (format!("ZADD {key} {value} {name}"), (name.to_string(), value.to_string()))
                }
                Kind::Stream => (
                    format!("XADD {key} {id}-1 f {value}"),
                    (format!("{id}-1"), format!("f {value}")),
                ),
            };
            let live = slot.get_or_insert(Live { kind, members: Vec::new(), deadline_ms: None });
            if live.kind == kind {
                live.members.retain(|(name, _)| kind == Kind::List || *name != member.0);
                live.members.push(member);
            }
            line
        }
        Write::Remove(kind, name) => {
            let kind =
                Some(likely(kind, name)).filter(|&kind| kind != Kind::String).unwrap_or(Kind::Set);
            if let Some(Live { members, .. }) = slot.as_mut().filter(|live| live.kind == kind) {
                match kind {
                    Kind::Stream => {
                        drop(members.drain(..members.len().saturating_sub(name.into())))
                    }
                    _ => members.retain(|(other, _)| *other != name.to_string()),
                }
            }
            slot.take_if(|live| live.members.is_empty() && live.kind != Kind::Stream);
            match kind {
                Kind::Hash => format!("HDEL {key} {name}"),
                Kind::List => format!("LREM {key} 0 {name}"),
                Kind::SortedSet => format!("ZREM {key} {name}"),
                Kind::Stream => format!("XTRIM {key} MAXLEN {name}"),
                _ => format!("SREM {key} {name}"),
            }
        }
        Write::Expire(ms) => {
            slot.iter_mut().for_each(|live| live.deadline_ms = Some(now_ms + ms));
            format!("PEXPIRE {key} {ms}")
        }
        Write::Persist => {
            slot.iter_mut().for_each(|live| live.deadline_ms = None);
            format!("PERSIST {key}")
        }
        Write::Del => {
            *slot = None;
            format!("DEL {key}")
        }
        Write::Revert(back_ms) => {
            let then = now.minus(Duration::from_millis(back_ms));
            let is_alive = |live: &Live| live.deadline_ms.is_none_or(|deadline| now_ms < deadline);
            *slot = state_at(states, then)[index].take().filter(is_alive);
            format!("REVERT {key} AT {}", then.0)
        }
        Write::Rename => {
            slot.take().into_iter().for_each(|live| state[1 - index] = Some(live));
            format!("RENAME {key} {}", KEYS[1 - index])
        }
    }
}

fn state_at(states: &[(Timestamp, State)], time: Timestamp) -> State {
    let state = states.iter().rfind(|(at, _)| *at <= time).map(|(_, state)| state.clone());
    let is_alive = |live: &Live| live.deadline_ms.is_none_or(|deadline| time.unix_ms() < deadline);
    state.unwrap_or_default().map(|live| live.filter(is_alive))
}

/// Every text and number in a reply, in order.
fn words(reply: Reply) -> Vec<String> {
    match reply.into_plain(false) {
        Reply::Array(items) => items.into_iter().flat_map(words).collect(),
        Reply::Bulk(text) => vec![String::from_utf8(text.to_vec()).unwrap()],
        Reply::Status(text) => vec![text.into_owned()],
        Reply::Integer(number) => vec![number.to_string()],
        Reply::Nil => Vec::new(),
        other => panic!("{other:?}"),
    }
}

fn sorted(kind: Kind, mut members: Vec<(String, String)>) -> Vec<(String, String)> {
    if kind != Kind::List {
        members.sort();
    }
    members
}

fn check_reads(bench: &mut Bench, when: &str, time: Timestamp, key: &str, live: Option<&Live>) {
    let mut ask = |line: String| words(ask(bench, format!("{when}{line}")));
    assert_eq!(ask(format!("TYPE {key}")), [live.map_or("none", |live| live.kind.name())]);
    let Some(Live { kind, members, deadline_ms }) = live else { return };
    assert_eq!(
        ask(format!("PTTL {key}")),
        [deadline_ms.map_or(-1, |at| at - time.unix_ms()).to_string()]
    );
    let (all, width, one) = match kind {
        Kind::String => (format!("GET {key}"), 1, None),
        Kind::Hash => (format!("HGETALL {key}"), 2, Some("HMGET")),
        Kind::List => (format!("LRANGE {key} 0 -1"), 1, None),
        Kind::Set => (format!("SMEMBERS {key}"), 1, None),
        Kind::SortedSet => (format!("ZRANGE {key} 0 -1 WITHSCORES"), 2, Some("ZMSCORE")),
        Kind::Stream => (format!("XRANGE {key} - +"), 3, None),
    };
    let value = |rest: &[String]| if *kind == Kind::Set { "1".to_owned() } else { rest.join(" ") };
    let found =
        ask(all).chunks(width).map(|words| (words[0].clone(), value(&words[1..]))).collect();
    let expected = sorted(*kind, members.clone());
    assert_eq!(sorted(*kind, found), expected);
    if let Some(one) = one {
        assert!(
            ask(format!("{one} {key} 0 1 2 3")).iter().eq(expected.iter().map(|(_, value)| value))
        );
    }
}

/// Each version's changes, made to what the one before it had, must give the model's state.
fn check_history(bench: &mut Bench, states: &[(Timestamp, State)], index: usize) {
    let Reply::Array(versions) = ask(bench, format!("DIFF {} {} now", KEYS[index], START.0)) else {
        panic!()
    };
    let (mut members, mut times) = (Vec::<(String, String)>::new(), Vec::new());
    for version in versions {
        let Reply::Version(version) = version else { panic!("{version:?}") };
        let live = state_at(states, version.timestamp)[index].clone();
        times.push(version.timestamp);
        assert_eq!(version.kind(), live.as_ref().map(|live| live.kind));
        let (Some(header), Some(live)) = (version.collection_header(), live) else { continue };
        assert_eq!(version.deadline.map(|at| at.unix_ms()), live.deadline_ms);
        members.retain(|_| header.generation < version.timestamp);
        for change in Reply::changes(&version).unwrap().into_iter().map(words) {
            let old = members.iter().position(|(name, _)| *name == change[0]);
            old.filter(|_| change.len() == 1 || live.kind != Kind::List)
                .map(|old| members.remove(old));
            if live.kind == Kind::List && change.len() > 1 {
                assert_eq!(live.members[change[1].parse::<usize>().unwrap()].0, change[0]);
                members.push((change[0].clone(), String::new()));
            } else if change.len() > 1 {
                members.push((change[0].clone(), change[1..].join(" ")));
            }
        }
        assert_eq!(header.size, members.len());
        assert_eq!(sorted(Kind::Set, members.clone()), sorted(Kind::Set, live.members));
    }
    let settled = |state: &State| {
        state[index].clone().map(|live| Live { members: sorted(live.kind, live.members), ..live })
    };
    for (time, state) in states {
        let before = state_at(&states[..states.partition_point(|(at, _)| at < time)], *time);
        assert!(
            settled(&before) == settled(state) || times.contains(time),
            "a change has no version"
        );
    }
}

proptest! {
    #![proptest_config(crate::seeded(100))]

    #[test]
    fn the_history_of_every_type_agrees_with_a_naive_model(
        steps in proptest::collection::vec(
            (proptest::collection::vec(write(), 1..4), 0..30u64, proptest::bool::weighted(0.2)),
            1..60,
        )
    ) {
        let (mut bench, mut states, mut ids) = (Bench::new(), Vec::new(), 1..);
        for (writes, back_ms, demote) in steps {
            bench.clock = bench.clock.plus(Duration::from_millis(1));
            let (time, mut state) = (bench.clock, state_at(&states, bench.clock));
            let lines = writes.iter().zip(&mut ids).map(|(&write, id)| perform(&states, &mut state, write, time, id));
            let commands = lines.map(|line| command(&bench, &line)).collect();
            bench.run(Body::Transaction { commands, watches: Vec::new() });
            states.push((time, state));
            if demote {
                bench.demote();
            }

            let past = time.minus(Duration::from_millis(back_ms)).max(START);
            for (when, time) in [(String::new(), time), (format!("ASOF {} ", past.0), past)] {
                for (key, live) in KEYS.into_iter().zip(state_at(&states, time)) {
                    check_reads(&mut bench, &when, time, key, live.as_ref());
                }
            }
        }
        (0..KEYS.len()).for_each(|index| check_history(&mut bench, &states, index));
    }
}

/// The bytes of a snapshot: all that the disk has, before compression.
fn stored_bytes(bench: &Bench) -> usize {
    bench.demote();
    let mut bytes = 0;
    let count = |chunk: Vec<u8>| {
        bytes += chunk.len();
        std::ops::ControlFlow::Continue(())
    };
    bench.store.export().stream(count).unwrap();
    bytes
}

#[test]
fn a_change_stores_as_much_in_a_large_collection_as_in_a_small_one() {
    let fills_and_changes = [
        ("HSET k f# v", "HSET k f1 #"),
        ("SADD k m#", "SADD k new#"),
        ("ZADD k # m#", "ZINCRBY k # m1"),
        ("RPUSH k e#", "LMOVE k k LEFT RIGHT"),
        ("RPUSH k e#", "LINSERT k BEFORE e5 #"),
        ("XADD k * f v", "XADD k * f v"),
        ("SADD k m#", "PEXPIRE k 99999#"),
    ];
    for (fill, change) in fills_and_changes {
        let costs = BTreeMap::from([10, 30_000].map(|size| {
            let mut bench = Bench::new();
            let commands =
                (0..size).map(|n| command(&bench, &fill.replace('#', &n.to_string()))).collect();
            bench.run(Body::Transaction { commands, watches: Vec::new() });
            let run = |bench: &mut Bench, n: usize| ask(bench, change.replace('#', &n.to_string()));
            // The version that filled it leaves the table of heads.
            run(&mut bench, 1);
            let before = stored_bytes(&bench);
            (2..102).for_each(|n| drop(run(&mut bench, n)));
            (size, stored_bytes(&bench) - before)
        }));
        assert!(costs[&10] > 5000 && costs[&30_000] < costs[&10] * 5 / 4, "{change}: {costs:?}");
    }
}

#[test]
fn insertions_into_one_gap_and_a_trim_of_most_keep_order_deadline_and_past() {
    let (mut bench, mut expected) = (Bench::new(), vec!["first".to_owned(), "0".to_owned()]);
    ask(&mut bench, "RPUSH l first 0".into());
    ask(&mut bench, "EXPIRE l 100".into());
    for n in 1..4000 {
        let side = ["BEFORE", "AFTER"][n % 2];
        ask(&mut bench, format!("LINSERT l {side} {} {n}", n - 1));
        let pivot = expected.iter().position(|element| *element == (n - 1).to_string()).unwrap();
        expected.insert(pivot + n % 2, n.to_string());
    }
    let then = bench.store.time().0;
    ask(&mut bench, "LTRIM l 1 2".into());
    let Reply::Array(history) = ask(&mut bench, "HISTORY l".into()) else { panic!() };
    let is_whole = |version: &&Reply| matches!(version, Reply::Version(v) if v.collection_header().unwrap().generation == v.timestamp);
    assert_eq!(history.iter().filter(is_whole).count(), 3, "the push, a renumbering and the trim");
    bench.demote();
    assert_eq!(words(ask(&mut bench, "LRANGE l 0 -1".into())), expected[1..3]);
    assert_eq!(words(ask(&mut bench, format!("ASOF {then} LRANGE l 0 -1"))), expected);
    assert_eq!(ask(&mut bench, "TTL l".into()), Reply::Integer(100));
}
