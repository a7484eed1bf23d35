//! Tests of live data that is several times the memory budget.

use std::collections::BTreeSet;

use asofkv_client::Event;

use super::{copy_of, run_all, with_a_follower_left_behind};
use crate::harness::*;

const BUDGET: &[&str] = &["--memory-budget", "16MiB", "--log-retention", "1MiB"];
const CAP_BYTES: u64 = (20 + 64) << 20;
const NO_CACHE: &[&str] = &["--key-cache", "0"];

/// Returns 14,000 bytes that depend on `n`.
fn value(n: usize) -> String {
    format!("{n:08}").repeat(1750)
}

#[track_caller]
fn assert_within_the_cap(cluster: &Cluster) {
    for node in cluster.running() {
        // A build for tests has a far larger program than a release, so that is not counted.
        let peak = node.peak_bytes() - node.memory_bytes("RssFile:");
        assert!(peak < CAP_BYTES, "{} used {} MiB", node.name, peak >> 20);
    }
}

fn scan_all(client: &mut Client) -> BTreeSet<String> {
    let (mut cursor, mut keys) = ("0".to_owned(), BTreeSet::new());
    loop {
        let page = client.call(&format!("SCAN {cursor} COUNT 1000"));
        keys.extend(page.items()[1].items().iter().map(Value::to_string));
        cursor = page.items()[0].to_string();
        if cursor == "0" {
            return keys;
        }
    }
}

#[test]
fn ten_times_the_budget_survives_a_snapshot_a_crash_a_flush_and_a_backup() {
    const EACH: usize = 2000;
    let writes = |n| {
        let value = value(n);
        [
            format!("SET string:{n} {value}"),
            format!("HSET hash:{n} f {value} g 1"),
            format!("RPUSH list:{n} {value} last"),
            format!("SADD set:{n} {value}"),
            format!("ZADD zset:{n} {n} {value}"),
            format!("XADD stream:{n} 1-1 f {value}"),
        ]
    };
    let assert_readable = |node: &Node, prefix: &str| {
        for n in (0..EACH).step_by(97) {
            let reads = [
                format!("GET string:{n}"),
                format!("HGETALL hash:{n}"),
                format!("LRANGE list:{n} 0 -1"),
                format!("SMEMBERS set:{n}"),
                format!("ZRANGE zset:{n} 0 -1"),
                format!("XRANGE stream:{n} - +"),
            ];
            let replies = node.client().pipeline(reads.map(|read| format!("{prefix}{read}")));
            let replies = replies.to_string().replace(&value(n), "v");
            assert_eq!(replies, "[v [f v g 1] [v last] [v] [v] [[1-1 [f v]]]]", "{n}");
        }
    };
    let mut cluster = Cluster::start_with(3, BUDGET);
    with_a_follower_left_behind(&mut cluster, |client| run_all(client, (0..EACH).flat_map(writes)));
    cluster.running().for_each(|node| assert_readable(node, ""));
    assert_eq!(cluster.agreed("DBSIZE").number(), 6 * EACH as i64);
    assert_within_the_cap(&cluster);

    cluster.kill_all();
    cluster.start_all();
    let (node, mut client) = (&cluster[0], cluster[0].client());
    assert_eq!(scan_all(&mut client).len(), 6 * EACH);
    assert!(
        node.info_number("resident_keys") < 1000,
        "neither a restart nor a scan loads them all"
    );
    let (digest, before) = (cluster.path("digest"), client.call("TEMPORAL NOW"));
    cluster.run(&format!("audit digest --output {digest}")).unwrap();

    assert_eq!(client.pipeline(["FLUSHALL", "RPUSH list:0 new", "DBSIZE"]), "[+OK :1 :1]");
    assert_eq!(cluster.agreed("VERSIONS string:5"), ":2");
    assert_eq!(cluster.agreed("SCAN 0 COUNT 100000"), "[0 [list:0]]");
    assert_readable(node, &format!("ASOF {before} "));
    cluster.run(&format!("audit verify {digest}")).unwrap();
    assert_within_the_cap(&cluster);

    let copy = copy_of(&cluster, BUDGET, &["--at", &before.to_string()]);
    assert_eq!(copy.agreed("DBSIZE").number(), 6 * EACH as i64);
    assert_readable(&copy[0], "");
    copy.run(&format!("audit verify {digest}")).unwrap();
}

#[test]
fn mass_deletion_and_mass_expiry_stay_within_the_budget_and_leave_nothing_to_scan() {
    const KEYS: usize = 100_000;
    let cluster = Cluster::start_with(1, BUDGET);
    let (node, mut client, value) = (&cluster[0], cluster[0].client(), "v".repeat(100));
    let batches = || (0..KEYS).step_by(500).map(|first| first..first + 500);
    run_all(&mut client, (0..KEYS).map(|n| format!("SET expiring:{n} {value} EX 10")));
    run_all(&mut client, (0..KEYS).map(|n| format!("SET deleted:{n} {value}")));
    assert_eq!(client.call("MSET a 1 b 2 c 3"), "+OK");
    let delete = |keys: std::ops::Range<usize>| {
        keys.fold("DEL".to_owned(), |line, n| format!("{line} deleted:{n}"))
    };
    run_all(&mut client, batches().map(delete));

    wait_until("the expiries", || client.call("DBSIZE") == ":3");
    cluster.wait_for_info("expired_keys", KEYS as u64);
    wait_until("a scan of one call", || {
        let page = client.call("SCAN 0");
        page.items()[0] == "0" && page.items()[1].items().len() == 3
    });
    assert!(node.info_number("key_cache_evictions") > KEYS as u64);
    assert_within_the_cap(&cluster);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_sees_cold_keys_expire_and_be_flushed_alike_on_every_node() {
    let mut cluster = Cluster::start_with(3, NO_CACHE);
    let mut client = cluster[0].client();
    let start = cluster.sdk().watch_prefix("").next().await.unwrap().timestamp;
    client.pipeline(["SET brief 1 PX 4000", "HSET kept f 1", "SET other 1"]);
    cluster.wait_for_info("resident_keys", 0);
    wait_until("the expiry", || client.call("EXISTS brief") == ":0");
    client.pipeline(["FLUSHALL", "SET kept 2"]);

    let expected = "brief#1 kept#1 other#1 expired:brief#1 kept#2 other#2 kept#3";
    for has_restarted in [false, true] {
        for node in cluster.running() {
            let (mut watch, mut seen) = (node.sdk().watch_prefix("").after(start), Vec::new());
            while seen.len() < 7 {
                let update =
                    tokio::time::timeout(WAIT_TIMEOUT, watch.next()).await.unwrap().unwrap();
                let mut events = Vec::from_iter(update.events.iter().map(|event| match event {
                    Event::Written(it) => format!("{}#{}", it.key.escape_ascii(), it.number),
                    Event::Expired(it) => {
                        format!("expired:{}#{}", it.key.escape_ascii(), it.number)
                    }
                }));
                events.sort();
                seen.extend(events);
            }
            assert_eq!(seen.join(" "), expected, "after a restart: {has_restarted}");
        }
        cluster.kill_all();
        cluster.start_all();
    }
}

#[test]
fn a_write_that_reads_many_cold_keys_without_naming_them_finishes_beside_busy_clients() {
    const KEYS: usize = 10_000;
    let cluster = Cluster::start_with(1, NO_CACHE);
    let mut client = cluster[0].client();
    run_all(
        &mut client,
        (0..KEYS).flat_map(|n| [format!("SET weight:{n} -{n}"), format!("SADD ids {n}")]),
    );
    cluster.wait_for_info("resident_keys", 0);

    let load = Load::start([&cluster[0]; 4], |_, _| "INCR hot".to_owned());
    load.wait_for_more(10);
    let replies =
        client.pipeline(["SORT ids BY weight:* LIMIT 0 2 STORE first", "LRANGE first 0 -1"]);
    assert_eq!(replies, "[:2 [9999 9998]]");
}

#[test]
fn writes_to_cold_keys_are_applied_once_and_in_order_through_elections() {
    const KEYS: usize = 3000;
    let mut cluster = Cluster::start_with(3, NO_CACHE);
    let (first, followers) = cluster.roles();
    let (node, hot_clients) = (followers[0], 2);
    run_all(&mut cluster[node].client(), (0..KEYS).map(|n| format!("SET cold:{n} 0")));
    cluster.wait_for_info("resident_keys", 0);

    // These clients share their node's session, so the hot ones overtake the cold ones.
    let load = Load::start([&cluster[node]; 6], move |client, count| match client < hot_clients {
        true => format!("INCR hot:{client}"),
        false => format!("INCR cold:{}", (count * 4 + client) % KEYS),
    });
    for leader in [followers[1], first, followers[1]] {
        load.wait_for_more(100);
        wait_until("the transfer", || cluster.run(&format!("leader transfer n{leader}")).is_ok());
    }
    cluster[followers[1]].kill();
    load.wait_for_more(100);

    for (client, report) in load.finish().iter().enumerate() {
        let keys = if client < hot_clients { 1 } else { KEYS / 4 };
        for (count, reply) in report.replies.iter().enumerate() {
            assert_eq!(reply.number() as usize, count / keys + 1, "client {client}");
        }
    }
}
