//! Tests of the history of hashes, lists, sets, sorted sets and streams, in every tier and
//! protocol.

use std::fs;

use asofkv_client::{Event, Operation, Txn};
use serde_json::json;

use crate::harness::*;

const READS: [&str; 7] = [
    "HGETALL h",
    "HGET h f1",
    "LRANGE l 0 -1",
    "SMEMBERS s",
    "ZRANGE z 0 -1 WITHSCORES",
    "XRANGE x - +",
    "PEXPIRETIME h",
];

/// Changes a key of every type. Returns the time afterwards, and the replies to `READS` then.
fn step(client: &mut Client, n: usize) -> (String, Value) {
    let (few, old) = (n % 4, n.saturating_sub(3));
    client.pipeline([
        format!("HSET h f{few} {n}"),
        format!("EXPIRE h {}", 9000 + n),
        format!("RPUSH l {n} {n}b"),
        "LPOP l".to_owned(),
        format!("SADD s {n}"),
        format!("SREM s {old}"),
        format!("ZINCRBY z {n} m{few}"),
        format!("XADD x MAXLEN 3 {}-1 n {n}", n + 1),
        if n % 9 == 8 { "DEL h l z" } else { "PING" }.to_owned(),
    ]);
    (client.call("TEMPORAL NOW").to_string(), client.pipeline(READS))
}

#[track_caller]
fn assert_remembers(node: &Node, steps: &[(String, Value)]) {
    let mut client = node.client();
    for (time, replies) in steps {
        assert_eq!(client.pipeline(READS.map(|read| format!("ASOF {time} {read}"))), *replies);
    }
    assert_eq!(client.pipeline(READS), steps[steps.len() - 1].1);
}

#[test]
fn the_past_of_every_type_outlasts_the_archive_a_snapshot_a_restart_collection_and_a_restore() {
    let mut cluster = Cluster::plan(3, &["--log-retention", "1MiB"]);
    let archive = format!("file://{}", cluster.path("archive"));
    cluster.nodes.iter_mut().for_each(|node| node.add_flags(&["--archive-url", &archive]));
    cluster.start_all();
    let (leader, followers) = cluster.roles();
    let mut client = cluster[leader].client();
    client.call("CONFIG SET temporal.tier.archive_age 0");
    let mut steps: Vec<_> = (0..20).map(|n| step(&mut client, n)).collect();
    wait_until("the archive", || {
        cluster.running().all(|node| node.info_number("archived_versions") > 140)
    });
    assert_remembers(&cluster[followers[0]], &steps);

    let emptied = &mut cluster[followers[1]];
    emptied.kill();
    fs::remove_dir_all(&emptied.dir).unwrap();
    steps.extend((20..31).map(|n| step(&mut client, n)));
    wait_until("the log to be purged", || {
        client.call(&format!("SET filler {}", noise(500_000)));
        client.info("raft_purged_index").unwrap() != "0"
    });
    cluster.start_all();
    cluster[followers[1]].wait_for_log("receiving a snapshot");
    assert_remembers(&cluster[followers[1]], &steps);
    cluster.kill_all();
    cluster.start_all();
    cluster.running().for_each(|node| assert_remembers(node, &steps));

    let mut client = cluster[0].client();
    client.call(&format!("TEMPORAL HOLD middle AT {}", steps[20].0));
    client.call("CONFIG SET temporal.retention.default 0");
    wait_until("collection", || {
        cluster.running().all(|node| node.info_number("collected_versions") > 0)
    });
    client.call(&format!("ASOF {} HGETALL h", steps[19].0)).assert_error("COMPACTED");
    assert_remembers(&cluster[0], &steps[20..]);

    let file = cluster.path("backup");
    cluster.run(&format!("backup {file}")).unwrap();
    for (flags, end) in [(&[][..], 31), (&["--at", &steps[27].0], 28)] {
        let mut restored = Cluster::plan(1, &[]);
        outcome(asofkv().args(["restore", &file, "--data-dir"]).arg(&restored[0].dir).args(flags))
            .unwrap();
        restored.start_all();
        assert_remembers(&restored[0], &steps[20..end]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_protocol_shows_the_members_that_changed() {
    use asofkv_client::Value::{Integer, List, Nil, Text};
    let cluster = Cluster::start(1);
    let (sdk, mut client) = (cluster.sdk(), cluster[0].client());
    let mut watch = sdk.watch("h");
    watch.next().await.unwrap();
    assert_eq!(sdk.command(["HSET", "h", "a", "1", "b", "2"]).await.unwrap(), Integer(2));
    let steps = [&["HDEL", "h", "a"][..], &["HSET", "h", "b", "\x1b"]].map(Operation::command);
    sdk.txn(steps.into_iter().fold(Txn::new(), Txn::then)).await.unwrap();
    let failing = Txn::new().then(Operation::command(["HSET", "h", "c", "3"]));
    assert!(sdk.txn(failing.then(Operation::command(["EVAL", "error()", "0"]))).await.is_err());
    assert_eq!(
        sdk.command(["HMGET", "h", "b", "c"]).await.unwrap(),
        List(vec![Text("\x1b".into()), Nil])
    );

    let newest = client.call("HISTORY h").items()[0].clone();
    assert_eq!(
        ["value", "type", "size", "replaced"].map(|name| newest.field(name).clone()),
        ["[[a nil] [b \x1b]]", "hash", ":1", ":0"]
    );
    let mut seen = Vec::new();
    while seen.len() < 2 {
        seen.extend(watch.next().await.unwrap().events);
    }
    let Event::Written(version) = &seen[1] else { panic!("{seen:?}") };
    assert_eq!(
        version.collection.as_ref().unwrap().changes,
        [("a".into(), Nil), ("b".into(), Text("\x1b".into()))]
    );

    let entry = &cluster[0].http("GET /v1/admin/history/h", "").1["history"][1];
    assert_eq!(
        entry["changes"],
        json!([{"member": "a", "removed": true}, {"member": "b", "value": "\x1b"}])
    );
    assert_eq!(
        cluster.column("history h --limit 1", "value")[0]["changes"],
        json!([["a", null], ["b", "\x1b"]])
    );
    let table = cluster.run("history h").unwrap();
    assert!(
        table.contains(r"hash of 1: -a +b=\x1b") && table.contains("new hash of 2: +a=1 +b=2"),
        "{table}"
    );
    assert!(cluster.run("get h").unwrap_err().contains("WRONGTYPE"));
    assert_eq!(cluster[0].http("GET /v1/kv/h", "").0, 400);
    assert_eq!(cluster[0].http("DELETE /v1/kv/h", "").0, 200);
}

#[test]
fn a_large_collection_is_scanned_once_over_in_the_present_and_in_the_past_and_fills_memory() {
    let cluster = Cluster::start_with(1, &["--memory-budget", "64MiB"]);
    let mut client = cluster[0].client();
    let add = |client: &mut Client, batch: usize| {
        let members = (0..5000).map(|member| format!(" m{batch}.{member}"));
        client.call(&format!("SADD s{}", members.collect::<String>()))
    };
    (0..4).for_each(|batch| assert_eq!(add(&mut client, batch), ":5000"));
    let then = format!("ASOF {} ", client.call("TEMPORAL NOW"));
    let scan = |client: &mut Client, when: &str| {
        let (mut cursor, mut members) = ("0".to_owned(), Vec::new());
        while members.is_empty() || cursor != "0" {
            let page = client.call(&format!("{when}SSCAN s {cursor} COUNT 700"));
            cursor = page.items()[0].to_string();
            members.extend_from_slice(page.items()[1].items());
        }
        members
    };
    let members = scan(&mut client, "");
    assert_eq!(
        (members.len(), std::collections::BTreeSet::from_iter(&members).len()),
        (20_000, 20_000)
    );

    let mut batches = 4..;
    wait_until("OOM", || add(&mut client, batches.next().unwrap()) != ":5000");
    add(&mut client, batches.next().unwrap()).assert_error("OOM");
    let script = "for n=1,6000 do redis.call('sadd','s','member'..n) end";
    client.call_words(&["EVAL", script, "0"]).assert_error("OOM");
    assert_eq!(client.call("EVAL return(redis.call('del','s')) 0"), ":1");
    client.call("CONFIG SET temporal.tier.ram_age 0");
    wait_until("the set to leave RAM", || cluster[0].info_number("ram_bytes") < 1 << 20);
    assert_eq!(scan(&mut client, &then), members);
}

#[test]
fn what_is_left_out_says_so() {
    let cluster = Cluster::start(1);
    let lines = ["migrate host 1 k 0 5", "SCRIPT DEBUG YES", "CLUSTER SLOTS"];
    for reply in cluster[0].client().pipeline(lines).items() {
        assert!(
            reply.to_string().starts_with("-ERR") && reply.to_string().contains("is not supported"),
            "{reply}"
        );
    }
}
