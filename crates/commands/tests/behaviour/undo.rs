//! Checks undo against examples, and against a second key that never gets the bad writes.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use asofkv_commands::operations::{By, Query, Undo, Update};
use asofkv_commands::pages::{ConflictReason, UndoItem, UndoPage};
use asofkv_commands::time::TimeArg;
use asofkv_commands::{Body, QueryResult, Reply, UpdateResult};
use asofkv_store::Timestamp;
use bytes::Bytes;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::bench::Bench;

const DEADLINE: &str = "(deadline)";
const WHOLE: &str = "(value)";

fn words(reply: Reply) -> Vec<String> {
    match reply.into_plain(false) {
        Reply::Array(items) | Reply::Set(items) => items.into_iter().flat_map(words).collect(),
        Reply::Bulk(bytes) => vec![String::from_utf8_lossy(&bytes).into_owned()],
        Reply::Integer(number) => vec![number.to_string()],
        Reply::Status(text) => vec![text.into_owned()],
        _ => Vec::new(),
    }
}

impl Bench {
    fn call(&mut self, writer: &'static str, line: &str) -> Vec<String> {
        (self.author.writer, self.clock) =
            (writer.into(), self.clock.plus(Duration::from_millis(1)));
        words(self.run(Body::Single(self.command(&Vec::from_iter(line.split(' '))).unwrap())))
    }

    fn undo_of(&self, writer: &'static str, key: &str, after: Timestamp) -> Undo {
        Undo {
            by: By::Writer(writer.into()),
            after: TimeArg::Exact(after),
            through: TimeArg::Exact(self.store.time()),
            as_of: TimeArg::Exact(self.store.time()),
            prefix: key.to_owned().into(),
            is_exact: true,
            from: Bytes::new(),
            skip: 0,
            limit: 2,
        }
    }

    fn preview(&mut self, mut undo: Undo) -> Vec<UndoItem> {
        let mut items = Vec::new();
        loop {
            let query = Box::new(Query::PreviewUndo(undo.clone()));
            let result = self.run(Body::Query(self.db, query)).into_query_result();
            let Ok(QueryResult::Undo(page)) = result else { panic!("{result:?}") };
            items.extend(page.items);
            let Some(next) = page.next else { return items };
            (undo.from, undo.skip) = next;
        }
    }

    fn apply(&mut self, credited: &'static str, undo: &Undo) -> UndoPage {
        self.author.writer = credited.into();
        match self.run(Body::Update(Box::new(Update::Undo(self.db, undo.clone())))) {
            Reply::Update(result) => match *result {
                UpdateResult::Undo(page) => page,
                other => panic!("{other:?}"),
            },
            other => panic!("{other:?}"),
        }
    }

    /// Returns a key's members, or its value, and its deadline.
    fn parts(&mut self, key: &str) -> BTreeMap<String, String> {
        let kind = self.call("", &format!("TYPE {key}")).remove(0);
        let (line, width) = match &*kind {
            "none" => return BTreeMap::new(),
            "string" => (format!("GET {key}"), 1),
            "hash" => (format!("HGETALL {key}"), 2),
            "set" => (format!("SMEMBERS {key}"), 1),
            "zset" => (format!("ZRANGE {key} 0 -1 WITHSCORES"), 2),
            "list" => (format!("LRANGE {key} 0 -1"), 1),
            _ => (format!("XRANGE {key} - +"), 3),
        };
        let listed = self.call("", &line);
        let members = listed.chunks(width).map(|it| (it[0].clone(), it[1..].join(" ")));
        let mut parts = BTreeMap::from_iter(members.filter(|_| kind != "string"));
        let mut whole = listed.chunks(width).map(|it| it.join("=")).collect::<Vec<_>>();
        if matches!(&*kind, "hash" | "set") {
            whole.sort();
        }
        parts.insert(WHOLE.into(), whole.join(" "));
        parts.insert(DEADLINE.into(), self.call("", &format!("PEXPIRETIME {key}")).remove(0));
        parts
    }

    /// Runs commands on the key `k`. Each starts with its writer.
    fn play(&mut self, story: &'static str) {
        for (writer, line) in story.split("; ").filter_map(|step| step.split_once(' ')) {
            self.call(writer, line);
        }
    }

    fn value(&mut self) -> String {
        self.parts("k").remove(WHOLE).unwrap_or_default()
    }
}

fn part_of(item: &UndoItem) -> String {
    match &item.member {
        Some(member) => String::from_utf8_lossy(member).into_owned(),
        None => if item.is_deadline { DEADLINE } else { WHOLE }.to_owned(),
    }
}

#[test]
fn the_good_writes_stay_and_the_bad_ones_go() {
    let mut bench = Bench::new();
    for (story, expected, conflicts) in [
        (
            "good HSET k plan pro email old credits 100; bad HSET k plan free; good HSET k email new; bad HSET k credits 0",
            "credits=100 email=new plan=pro",
            "",
        ),
        ("good HSET k a 1; bad HSET k b 2", "a=1", ""),
        (
            "good RPUSH k j1 j2; bad RPUSH k x; good RPUSH k j3; good LPOP k; bad RPUSH k y",
            "j2 j3",
            "",
        ),
        ("good SET k 100; bad INCRBY k 1000; good INCRBY k 5; bad INCRBY k 1000", "105", ""),
        ("good SET k v0; bad SET k x; good SET k v1; bad SET k y", "v1", ""),
        ("good SET k 10.5; bad INCRBYFLOAT k 100; good INCRBYFLOAT k -11", "-0.5", ""),
        ("good SET k v0; bad SET k x; good SET k v1", "v1", WHOLE),
        ("good SET k a; bad APPEND k x; good APPEND k b", "axb", WHOLE),
        (
            "good SET k 9000000000000000000; bad SET k 0; good INCRBY k 9000000000000000000",
            "9000000000000000000",
            WHOLE,
        ),
        ("good SET k text; bad SET k 5; good INCR k", "6", WHOLE),
        (
            "good RPUSH k j1 j2 j3; bad LPOP k; bad RPOP k; good LINSERT k AFTER j2 n; good LPUSH k j0",
            "j0 j1 j2 n j3",
            "",
        ),
        ("good RPUSH k j1; bad LPUSH k x; good LPOP k", "j1", "x"),
        ("good RPUSH k a b; bad LSET k 0 x; good LSET k 1 c", "a c", ""),
        ("good HSET k a 1; bad DEL k; good HSET k b 2", "a=1 b=2", ""),
        ("good HSET k a 1; bad SET k text; good EXPIRE k 100", "a=1", ""),
        ("good HSET k a 1; bad DEL k; bad RPUSH k x; good RPUSH k y", "x y", WHOLE),
        (
            "good HSET k a 1 b 2; bad HPEXPIRE k 1 FIELDS 1 a; good HSET k c 3; good HSET k d 4",
            "a=1 b=2 c=3 d=4",
            "",
        ),
        ("good SADD k a b; bad FLUSHDB; good SADD k c", "a b c", ""),
        ("good SET k secret; bad SET k x; bad ERASE k", "", ""),
    ] {
        bench.call("good", "DEL k");
        let start = bench.store.time();
        bench.play(story);
        let undo = bench.undo_of("bad", "k", start);
        let listed = bench.preview(undo.clone());
        let listed = Vec::from_iter(listed.iter().filter(|it| it.conflict.is_some()).map(part_of));
        bench.apply("undo", &undo);
        assert_eq!((&*bench.value(), &*listed.join(" ")), (expected, conflicts), "{story}");
    }
}

#[test]
fn deadlines_and_consumer_groups_are_kept() {
    let mut bench = Bench::new();
    let start = bench.store.time().max(bench.clock);
    bench.play("good SET k ok; bad SET k x; good PEXPIREAT k 4000000000000");
    bench.play("good HSET h f ok; bad HSET h f x; good HPEXPIREAT h 4000000000000 FIELDS 1 f");
    bench.play("good XADD s 1-1 a b; good XGROUP CREATE s g $; bad DEL s");
    bench.play("bad XADD t 1-1 a b; good XGROUP CREATE t g 0");
    bench.play("good XADD u 1-1 a b; good XGROUP CREATE u g 0; bad DEL u; good XADD u 2-1 c d");
    for key in ["k", "h", "s", "t", "u"] {
        bench.apply("undo", &bench.undo_of("bad", key, start));
    }
    for (line, expected) in [
        ("GET k", "ok"),
        ("PEXPIRETIME k", "4000000000000"),
        ("HGET h f", "ok"),
        ("HPEXPIRETIME h FIELDS 1 f", "4000000000000"),
        ("XRANGE s - +", "1-1 a b"),
        ("XPENDING s g", "0"),
        ("XLEN t", "0"),
        ("XPENDING t g", "0"),
        ("XREADGROUP GROUP g c STREAMS u >", "u 1-1 a b 2-1 c d"),
    ] {
        assert_eq!(bench.call("", line).join(" "), expected, "{line}");
    }
}

#[test]
fn a_write_after_the_preview_is_kept() {
    let mut bench = Bench::new();
    let start = bench.clock;
    bench.play(
        "good SET k 100; bad INCRBY k 1000; bad SET made x; good SET price 1; bad SET price 0",
    );
    let [counter, made, price] = ["k", "made", "price"].map(|key| bench.undo_of("bad", key, start));
    bench.play("good INCRBY k 5; bad INCRBY k 20; good EXPIRE made 100; good SET price 2");
    let reasons = [counter, made, price].map(|undo| {
        Vec::from_iter(
            bench.apply("undo", &undo).items.into_iter().map(|it| it.conflict.unwrap().reason),
        )
    });
    assert_eq!(
        reasons,
        [vec![], vec![ConflictReason::ChangedSince], vec![ConflictReason::Overwritten]]
    );
    assert_eq!(bench.call("", "MGET k made price"), ["125", "x", "2"]);
}

/// Returns a command with `K` for its key, and the part of the key that it overwrites.
fn random_write(kind: usize, turn: u64, rng: &mut StdRng) -> (String, Option<String>) {
    let (member, number) =
        (*["a", "b", "c"].choose(rng).unwrap(), turn * 1000 + rng.random_range(1..1000));
    let (line, part) = match (kind, rng.random_range(0..12)) {
        (_, 0) => ("DEL K".to_owned(), WHOLE),
        (_, 1) => (format!("PEXPIREAT K {}", 4_000_000_000_000 + number), DEADLINE),
        (_, 2) => ("PERSIST K".to_owned(), DEADLINE),
        (0, 3..5) => (format!("SET K {number}"), WHOLE),
        (0, 5) => (format!("SET K {number} KEEPTTL"), WHOLE),
        (0, 6) => ("APPEND K 7".to_owned(), WHOLE),
        (0, _) => (format!("INCRBY K {number}"), ""),
        (1, 3..6) => (format!("HSET K {member} {number}"), member),
        (1, 6..8) => (format!("HDEL K {member}"), member),
        (1, _) => (format!("HINCRBY K {member} {number}"), ""),
        (2, 3..8) => (format!("SADD K {member}"), member),
        (2, _) => (format!("SREM K {member}"), member),
        (3, 3..6) => (format!("ZADD K {number} {member}"), member),
        (3, 6..8) => (format!("ZREM K {member}"), member),
        (3, _) => (format!("ZINCRBY K {number} {member}"), ""),
        (4, 3..6) => (format!("RPUSH K e{number} f{number}"), ""),
        (4, 6..8) => (format!("LPUSH K e{number} f{number}"), ""),
        (4, 8..10) => ("LPOP K".to_owned(), ""),
        (4, _) => ("RPOP K".to_owned(), ""),
        (_, 3..10) => (format!("XADD K {turn}-0 field {number}"), ""),
        (_, _) => {
            let id = format!("{}-0", rng.random_range(1..=turn));
            return (format!("XDEL K {id}"), Some(id));
        }
    };
    (line, (!part.is_empty()).then(|| part.to_owned()))
}

/// Three writers share a key. One is undone halfway, and another at the end.
#[test]
fn the_result_is_that_of_a_history_without_the_writer() {
    let (mut bench, mut compared) = (Bench::new(), 0);
    for seed in 0..1800 {
        let (rng, [real, model]) =
            (&mut StdRng::seed_from_u64(seed), ["k", "m"].map(|it| format!("{it}{seed}")));
        let (start, mut story, mut contested) = (bench.store.time(), Vec::new(), BTreeSet::new());
        let (halfway, mut reported) = (rng.random_range(2..12), Vec::new());
        // An undo that changes nothing leaves no record, so the second may uncover its targets.
        let mut must_repeat = false;
        for turn in 1..16 {
            if turn == halfway {
                let undo = bench.undo_of("worse", &real, start);
                reported.extend(bench.preview(undo.clone()));
                let has_written = story.iter().any(|step: &String| step.starts_with("worse"));
                must_repeat = bench.apply("first undo", &undo).changes == 0 && has_written;
                story.push("undo worse".to_owned());
            }
            let writers = &["good", "good", "bad", "worse"][..if turn < halfway { 4 } else { 3 }];
            let (writer, (mut line, mut part)) =
                (*writers.choose(rng).unwrap(), random_write(seed as usize % 6, turn, rng));
            let (before, versions) =
                ([&real, &model].map(|it| bench.parts(it)), format!("VERSIONS {real}"));
            let count = bench.call("", &versions);
            let reply = bench.call(writer, &line.replacen(" K", &format!(" {real}"), 1));
            story.push(format!("{writer} {line}"));
            // A command that has changed nothing is not in the history.
            if writer != "good" || bench.call("", &versions) == count {
                continue;
            }
            // A consumer has dealt with the element that it got, and not with whichever comes first.
            if line.ends_with("POP K") {
                (line, part) = (format!("LREM K 1 {}", reply[0]), Some(reply[0].clone()));
            }
            contested.extend(part.filter(|part| before[0].get(part) != before[1].get(part)));
            bench.call(writer, &line.replacen(" K", &format!(" {model}"), 1));
        }
        if seed % 200 == 0 {
            bench.demote();
        }

        let (undo, damaged, undone_at) =
            (bench.undo_of("bad", &real, start), bench.parts(&real), bench.store.time());
        let items = bench.preview(undo.clone());
        let (conflicts, changes): (Vec<_>, Vec<_>) =
            items.iter().partition(|it| it.conflict.is_some());
        let page = bench.apply("undo", &undo);
        assert_eq!(
            [page.changes, page.conflicts],
            [changes.len(), conflicts.len()].map(|it| it as u64)
        );
        assert!(bench.parts(&real) == damaged || !changes.is_empty(), "{story:#?}");
        if must_repeat {
            let first = bench.undo_of("worse", &real, start);
            reported.extend(bench.preview(first.clone()));
            bench.apply("undo", &first);
        }
        let repaired = bench.parts(&real);
        let is_built_on = |it: &UndoItem| {
            it.conflict.as_ref().is_some_and(|it| it.reason == ConflictReason::BuiltOn)
        };
        if !reported.iter().any(is_built_on) {
            for conflict in conflicts.into_iter().filter(|_| !must_repeat) {
                assert!(
                    contested.contains(&part_of(conflict)),
                    "needless: {conflict:?} {story:#?}"
                );
            }
            if !items.iter().any(is_built_on) {
                assert_eq!(repaired, bench.parts(&model), "{story:#?}");
                compared += 1;
            }
        }

        assert_eq!(
            bench.apply("undo", &bench.undo_of("bad", &real, start)).changes,
            0,
            "{story:#?}"
        );
        bench.apply("redo", &bench.undo_of("undo", &real, undone_at));
        assert_eq!(bench.parts(&real), damaged, "undoing the undo: {story:#?}");
        for writer in ["bad", "worse"] {
            bench.apply("again", &bench.undo_of(writer, &real, start));
        }
        assert_eq!(bench.parts(&real), repaired, "undoing once more: {story:#?}");
    }
    assert!(compared > 1600, "{compared}");
}
