//! Random commands against a naive model of history and TTL: a list of versions for each key.

use std::collections::BTreeMap;
use std::time::Duration;

use asofkv_commands::{Body, Reply};
use asofkv_store::Timestamp;
use proptest::prelude::*;

use crate::bench::{Bench, START};

const KEYS: [&str; 3] = ["a", "b", "c"];

#[derive(Clone, Debug)]
enum Write {
    Set(&'static str, i64, Option<i64>),
    SetIfAbsent(&'static str, i64),
    Incr(&'static str),
    Expire(&'static str, i64),
    Persist(&'static str),
    Del(&'static str),
    Rename(&'static str, &'static str),
    Flush,
}

fn write() -> impl Strategy<Value = Write> {
    let key = || proptest::sample::select(&KEYS[..]);
    prop_oneof![
        6 => (key(), 0..3i64, proptest::option::of(1..8i64)).prop_map(|(k, v, ttl)| Write::Set(k, v, ttl)),
        2 => (key(), 0..3i64).prop_map(|(k, v)| Write::SetIfAbsent(k, v)),
        3 => key().prop_map(Write::Incr),
        4 => (key(), -1..8i64).prop_map(|(k, ttl)| Write::Expire(k, ttl)),
        2 => key().prop_map(Write::Persist),
        2 => key().prop_map(Write::Del),
        2 => (key(), key()).prop_map(|(from, to)| Write::Rename(from, to)),
        1 => Just(Write::Flush),
    ]
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Live {
    value: i64,
    deadline_ms: Option<i64>,
}

/// A timestamp, an operation, and the key after it.
type Version = (Timestamp, &'static str, Option<Live>);

#[derive(Default)]
struct Model(BTreeMap<&'static str, Vec<Version>>);

impl Model {
    fn versions(&self, key: &str) -> &[Version] {
        self.0.get(key).map_or(&[], Vec::as_slice)
    }

    fn state_at(&self, time: Timestamp) -> BTreeMap<&'static str, Live> {
        let alive = |key| {
            let live = self.versions(key).iter().rfind(|version| version.0 <= time)?.2?;
            live.deadline_ms.is_none_or(|deadline| time.unix_ms() < deadline).then_some((key, live))
        };
        KEYS.into_iter().filter_map(alive).collect()
    }

    fn transact(&mut self, writes: &[Write], time: Timestamp) {
        let (before, now_ms) = (self.state_at(time), time.unix_ms());
        let (mut state, mut written) = (before.clone(), Vec::new());
        for write in writes {
            let put = match *write {
                Write::Set(key, value, ttl) => {
                    Some((key, Live { value, deadline_ms: ttl.map(|ttl| now_ms + ttl) }))
                }
                Write::SetIfAbsent(key, value) => {
                    (!state.contains_key(key)).then_some((key, Live { value, deadline_ms: None }))
                }
                Write::Incr(key) => {
                    let old =
                        state.get(key).copied().unwrap_or(Live { value: 0, deadline_ms: None });
                    Some((key, Live { value: old.value + 1, ..old }))
                }
                Write::Rename(from, to) if from != to => state.remove(from).map(|live| (to, live)),
                _ => None,
            };
            match *write {
                Write::Del(key) | Write::Expire(key, ..=0) => _ = state.remove(key),
                Write::Expire(key, ttl) => {
                    _ = state.entry(key).and_modify(|live| live.deadline_ms = Some(now_ms + ttl))
                }
                Write::Persist(key) => {
                    _ = state.entry(key).and_modify(|live| live.deadline_ms = None)
                }
                Write::Flush => state.clear(),
                _ => state.extend(put),
            }
            written.extend(put.map(|(key, _)| key));
        }
        for key in KEYS {
            let op = match (before.get(key), state.get(key)) {
                (Some(_), None) => "DEL",
                (_, Some(_)) if written.contains(&key) => "SET",
                (old, new) if old == new => continue,
                (_, Some(Live { deadline_ms: None, .. })) => "PERSIST",
                _ => "EXPIRE",
            };
            self.0.entry(key).or_default().push((time, op, state.get(key).copied()));
        }
    }
}

fn line(write: &Write) -> String {
    match write {
        Write::Set(key, value, None) => format!("SET {key} {value}"),
        Write::Set(key, value, Some(ttl)) => format!("SET {key} {value} PX {ttl}"),
        Write::SetIfAbsent(key, value) => format!("SET {key} {value} NX"),
        Write::Incr(key) => format!("INCR {key}"),
        Write::Expire(key, ttl) => format!("PEXPIRE {key} {ttl}"),
        Write::Persist(key) => format!("PERSIST {key}"),
        Write::Del(key) => format!("DEL {key}"),
        Write::Rename(from, to) => format!("RENAME {from} {to}"),
        Write::Flush => "FLUSHDB".to_owned(),
    }
}

pub fn command(bench: &Bench, line: &str) -> asofkv_commands::Command {
    bench.command(&line.split(' ').collect::<Vec<_>>()).unwrap()
}

pub fn ask(bench: &mut Bench, line: String) -> Reply {
    bench.run(Body::Single(command(bench, &line)))
}

fn versions(reply: Reply) -> Vec<(u64, Version)> {
    let Reply::Array(items) = reply else { panic!("{reply:?}") };
    let version = |item: Reply| {
        let Reply::Version(version) = item else { panic!("{item:?}") };
        let value = version.value().map(|value| str::from_utf8(value).unwrap().parse().unwrap());
        let live =
            value.map(|value| Live { value, deadline_ms: version.deadline.map(|at| at.unix_ms()) });
        (version.number.0, (version.timestamp, version.op.name(), live))
    };
    items.into_iter().map(version).collect()
}

/// `prefix` is `ASOF time ` or, for the present, empty.
fn check_state(bench: &mut Bench, model: &Model, prefix: &str, time: Timestamp) {
    let state = model.state_at(time);
    for key in KEYS {
        let live = state.get(key);
        let value = live.map_or(Reply::Nil, |live| Reply::bulk(live.value.to_string()));
        assert_eq!(ask(bench, format!("{prefix}GET {key}")), value);
        let ttl = live.map_or(-2, |live| live.deadline_ms.map_or(-1, |at| at - time.unix_ms()));
        assert_eq!(ask(bench, format!("{prefix}PTTL {key}")), Reply::Integer(ttl));
    }
    assert_eq!(ask(bench, format!("{prefix}DBSIZE")), Reply::count(state.len()));
    let Reply::Array(names) = ask(bench, format!("{prefix}KEYS *")) else { panic!() };
    assert!(
        names.len() == state.len() && state.keys().all(|&key| names.contains(&Reply::bulk(key)))
    );
}

fn check_history(bench: &mut Bench, model: &Model, time: Timestamp) {
    for key in KEYS {
        let all: Vec<_> = (1..).zip(model.versions(key).iter().copied()).collect();
        let before: Vec<_> =
            all.iter().rev().filter(|(_, version)| version.0 < time).take(3).copied().collect();
        let after: Vec<_> = all.iter().filter(|(_, version)| version.0 > time).copied().collect();
        assert_eq!(
            versions(ask(bench, format!("HISTORY {key} BEFORE {} LIMIT 3", time.0))),
            before
        );
        assert_eq!(versions(ask(bench, format!("DIFF {key} {} now", time.0))), after);
        assert_eq!(ask(bench, format!("VERSIONS {key}")), Reply::count(all.len()));
    }
}

proptest! {
    #![proptest_config(crate::seeded(100))]

    #[test]
    fn history_and_ttl_agree_with_a_naive_model(
        steps in proptest::collection::vec(
            (proptest::collection::vec(write(), 1..4), 1..4u64, 0..30u64, proptest::bool::weighted(0.2)),
            1..40,
        )
    ) {
        let (mut bench, mut model) = (Bench::new(), Model::default());
        for (writes, pause_ms, back_ms, demote) in steps {
            bench.clock = bench.clock.plus(Duration::from_millis(1));
            model.transact(&writes, bench.clock);
            let commands = writes.iter().map(|write| command(&bench, &line(write))).collect();
            bench.run(Body::Transaction { commands, watches: Vec::new() });
            if demote {
                bench.demote();
            }

            bench.clock = bench.clock.plus(Duration::from_millis(pause_ms));
            let (now, past) = (bench.clock, bench.clock.minus(Duration::from_millis(back_ms)).max(START));
            check_state(&mut bench, &model, "", now);
            check_state(&mut bench, &model, &format!("ASOF {} ", past.0), past);
            check_history(&mut bench, &model, past);
        }
    }
}
