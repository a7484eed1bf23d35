//! A model test of history. It makes random writes, retention rules and holds on real nodes with an
//! archive, while killing nodes and forcing snapshots. Each answer is compared with a list of every
//! write, given the watermark that was read in the same transaction.

use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use tempfile::TempDir;

use crate::harness::*;

const KEYS: [&str; 5] = ["audit:1", "audit:2", "audit:debug", "session:1", "other"];
const PREFIXES: [&str; 3] = ["audit:2", "audit:d", "session"];
const RETENTIONS: [&str; 5] = ["0", "1s", "4s", "forever", ""];

#[derive(Clone, Debug, PartialEq)]
struct Version {
    number: i64,
    timestamp: i64,
    value: String,
    end_of_life: i64,
}

#[derive(Default)]
struct Model {
    versions: Vec<Version>,
    watermark: i64,
}

impl Model {
    fn alive_at(&self, time: i64) -> Option<&Version> {
        self.versions
            .iter()
            .rfind(|version| version.timestamp <= time)
            .filter(|v| time < v.end_of_life)
    }

    /// Returns the versions that the watermark leaves visible, newest first.
    fn visible(&self) -> Vec<&Version> {
        let later =
            self.versions.iter().rev().take_while(|version| version.timestamp > self.watermark);
        later.chain(self.alive_at(self.watermark)).collect()
    }

    fn move_watermark(&mut self, reply: &Value) {
        assert!(reply.number() >= self.watermark, "the watermark went back");
        self.watermark = reply.number();
    }

    fn write(&mut self, client: &mut Client, key: &str, random: &mut StdRng) {
        let value = format!("{:0>1$}", random.random::<u32>(), random.random_range(1..3000));
        let command = match random.random_range(0..8) {
            0 => format!("DEL {key}"),
            1 => format!("SET {key} {value} PX {}", random.random_range(1..300)),
            _ => format!("SET {key} {value}"),
        };
        let around = [
            format!("TEMPORAL WATERMARK {key}"),
            format!("PEXPIRETIME {key}"),
            "TEMPORAL NOW".into(),
        ];
        let [reply, watermark, deadline, now] =
            client.transaction([command].into_iter().chain(around));
        self.move_watermark(&watermark);
        let (value, end_of_life) = match deadline.number() {
            _ if reply == ":0" => return,
            -2 => ("nil".to_owned(), now.number()),
            -1 => (value, i64::MAX),
            ms => (value, ms * 1_000_000),
        };
        let number = self.visible().first().map_or(1, |newest| newest.number + 1);
        self.versions.push(Version { number, timestamp: now.number(), value, end_of_life });
    }

    fn check(&mut self, client: &mut Client, key: &str, random: &mut StdRng) {
        let Some(time) = self.versions.choose(random).map(|version| version.timestamp) else {
            return;
        };
        let time = time - random.random_range(0..2);
        let [watermark, history, count, value, diff] = client.transaction([
            format!("TEMPORAL WATERMARK {key}"),
            format!("HISTORY {key}"),
            format!("VERSIONS {key}"),
            format!("GET {key} AT {time}"),
            format!("DIFF {key} {time} now"),
        ]);
        self.move_watermark(&watermark);
        let expected = |v: &&Version| (v.number, v.timestamp, v.value.clone());
        let found = |v: &Value| {
            (
                v.field("version").number(),
                v.field("timestamp").number(),
                v.field("value").to_string(),
            )
        };
        let visible = self.visible();
        assert!(
            history.items().iter().map(found).eq(visible.iter().map(expected)),
            "HISTORY {key}"
        );
        assert_eq!(count.number(), visible.len() as i64);
        if time < self.watermark {
            [value, diff].iter().for_each(|reply| reply.assert_error("COMPACTED"));
        } else {
            assert_eq!(value, self.alive_at(time).map_or("nil", |version| &version.value));
            let later = visible.iter().rev().filter(|version| version.timestamp > time);
            assert!(diff.items().iter().map(found).eq(later.map(expected)), "DIFF {key}");
        }
    }
}

fn change_a_rule_or_a_hold(client: &mut Client, random: &mut StdRng) {
    let (prefix, retention) =
        (PREFIXES.choose(random).unwrap(), RETENTIONS.choose(random).unwrap());
    let reply = client.call(&match random.random_range(0..4) {
        0 => format!("TEMPORAL HOLD {prefix} AT now PREFIX {prefix} FOR 2s"),
        _ => format!("CONFIG SET temporal.retention.prefix:{prefix} {retention}"),
    });
    assert_eq!(reply, "+OK");
}

#[test]
fn random_histories_give_the_models_answers_on_every_node() {
    let archive = TempDir::new().unwrap();
    let flags = ["--log-retention", "64KiB", "--archive-url", archive.path().to_str().unwrap()];
    let mut cluster = Cluster::start_with(3, &flags);
    cluster[0].client().call(
        "CONFIG SET temporal.retention.default 3s temporal.retention.prefix:audit forever \
         temporal.gc_interval_ms 100 temporal.tier.ram_age 200ms temporal.tier.archive_age 500ms",
    );
    let (mut random, mut models) = (StdRng::seed_from_u64(1), BTreeMap::<_, Model>::new());
    let mut play_until = |cluster: &Cluster, what: &str, is_done: &dyn Fn() -> bool| {
        let mut clients: Vec<_> = cluster.running().map(Node::client).collect();
        let nodes = clients.len();
        wait_until(what, || {
            for _ in 0..10 {
                let (key, client) = (
                    *KEYS.choose(&mut random).unwrap(),
                    &mut clients[random.random_range(0..nodes)],
                );
                match random.random_range(0..60) {
                    0 => change_a_rule_or_a_hold(client, &mut random),
                    1..15 => models.entry(key).or_default().check(client, key, &mut random),
                    _ => models.entry(key).or_default().write(client, key, &mut random),
                }
            }
            is_done()
        });
    };

    for round in 0..4 {
        let (leader, followers) = cluster.roles();
        let victim = if round % 2 == 0 { followers[0] } else { leader };
        let missed = cluster[leader].info_number("raft_last_log_index") + 5;
        cluster[victim].kill();
        let is_purged =
            || cluster.running().all(|node| node.info_number("raft_purged_index") > missed);
        play_until(&cluster, "a purge", &is_purged);
        cluster.start_all();

        let node = &cluster[victim];
        assert!(node.log().contains("receiving a snapshot"));
        let before =
            ["archived_versions", "collected_versions"].map(|name| (name, node.info_number(name)));
        let has_worked = || before.iter().all(|(name, count)| node.info_number(name) > count + 20);
        play_until(&cluster, "archiving and collection", &has_worked);
    }
}
