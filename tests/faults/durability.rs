//! Tests that acknowledged writes survive crashes, power loss and failing disks.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use crate::harness::*;

fn set_with_deadline(client: usize, count: usize) -> String {
    format!("SET key:{client}:{} {count} PXAT {}", count % 5, 4_000_000_000_000 + count)
}

/// Asserts that every node has every acknowledged write, as a version with the right deadline.
fn assert_all_there(cluster: &Cluster, acknowledged: &[usize]) {
    for (client, &acknowledged) in acknowledged.iter().enumerate() {
        for slot in 0..5 {
            let history = cluster.agreed(&format!("DIFF key:{client}:{slot} -1h now"));
            let expected: Vec<_> = (slot..acknowledged).step_by(5).collect();
            // One more may have been applied but not answered.
            assert!((expected.len()..=expected.len() + 1).contains(&history.items().len()));
            for (version, count) in history.items().iter().zip(expected) {
                assert_eq!(version.field("value").number(), count as i64);
                assert_eq!(version.field("expires_at").number(), 4_000_000_000_000 + count as i64);
            }
        }
    }
}

fn acknowledged(load: Load) -> Vec<usize> {
    let replies = load.finish().into_iter().map(|report| report.replies);
    replies.map(|replies| replies.iter().take_while(|reply| **reply == "+OK").count()).collect()
}

#[test]
fn every_acknowledged_write_survives_killing_all_nodes() {
    // A short log, so that some of the state comes back from RocksDB and some from the log.
    let mut cluster = Cluster::start_with(3, &["--log-retention", "64KiB"]);
    let mut client = cluster[1].client();
    let setup =
        ["SET gone 1", "DEL gone", "SET lease 1 EX 1000", "CONFIG SET temporal.tier.ram_age 0"];
    assert_eq!(client.pipeline(setup), "[+OK :1 +OK +OK]");
    let questions = ["HISTORY gone", "HISTORY lease", "CONFIG GET temporal.*"];
    let answers = questions.map(|question| cluster.agreed(question));

    let load = Load::start(cluster.nodes.iter().cycle().take(6), set_with_deadline);
    wait_until("a purge", || {
        cluster.running().all(|node| node.info_number("raft_purged_index") > 0)
    });
    load.wait_for_more(100);
    let last_time = client.call("TEMPORAL NOW").number();
    cluster.kill_all();
    let acknowledged = acknowledged(load);
    cluster.start_all();

    assert_all_there(&cluster, &acknowledged);
    assert_eq!(questions.map(|question| cluster.agreed(question)), answers);
    let newest = cluster[0].client().pipeline(["SET gone 2", "HISTORY gone LIMIT 1"]).items()[1]
        .items()[0]
        .clone();
    assert_eq!(newest.field("version").number(), 3);
    assert!(newest.field("timestamp").number() > last_time);
}

#[test]
fn every_acknowledged_write_survives_a_power_cut() {
    for size in [1, 3] {
        let mut cluster = Cluster::plan(size, &[]);
        let disks: Vec<_> = cluster.nodes.iter_mut().map(FaultyDisk::under).collect();
        cluster.start_all();
        let load = Load::start(cluster.nodes.iter().cycle().take(6), set_with_deadline);
        load.wait_for_more(50);
        cluster.kill_all();
        disks.iter().for_each(FaultyDisk::lose_unsynced_writes);
        let acknowledged = acknowledged(load);
        cluster.start_all();
        assert_all_there(&cluster, &acknowledged);
    }
}

#[test]
fn a_disk_error_stops_the_node_with_its_cause_and_loses_nothing() {
    for (failing, part) in [("/log/", "the Raft log failed"), ("/store-", "the store failed")] {
        let mut cluster = Cluster::plan(1, &["--log-retention", "64KiB"]);
        let disk = FaultyDisk::under(&mut cluster[0]);
        cluster.start_all();
        let load = Load::start([&cluster[0]; 2], set_with_deadline);
        load.wait_for_more(10);

        disk.fail(failing);
        assert_eq!(cluster[0].wait_for_exit().code(), Some(1));
        let log = cluster[0].log();
        let last_line = log.lines().last().unwrap();
        assert!(
            last_line.contains("Input/output error") && last_line.contains(part),
            "{last_line}"
        );

        let acknowledged = acknowledged(load);
        disk.repair();
        cluster.start_all();
        assert_all_there(&cluster, &acknowledged);
    }
}

#[test]
fn a_node_that_restarts_alone_serves_the_past() {
    let mut cluster = Cluster::start(3);
    let mut client = cluster[0].client();
    let then = client.pipeline(["SET price 10", "TEMPORAL NOW"]).items()[1].clone();
    // Later entries record that the first ones are committed.
    (0..3).for_each(|_| assert_eq!(client.pipeline(["SET price 20", "GET price"]), "[+OK 20]"));
    cluster.kill_all();

    cluster[0].start();
    assert_eq!(cluster[0].client().call(&format!("GET price AT {then}")), "10");
}

#[test]
fn what_a_restart_replayed_is_not_purged_before_it_is_flushed() {
    let mut cluster =
        Cluster::start_with(1, &["--memory-budget", "64MiB", "--log-retention", "8MiB"]);
    let mut written = 0;
    let mut write = |cluster: &Cluster| {
        let sets = (written..written + 8).map(|key| format!("SET key:{key} {key:010000}"));
        assert!(cluster[0].client().pipeline(sets).items().iter().all(|reply| *reply == "+OK"));
        written += 8;
    };
    // Stop just short of a purge, so that the first purge comes after the replay and requests no
    // checkpoint.
    while cluster[0].info_number("raft_log_bytes") < 11 << 20 {
        write(&cluster);
    }
    cluster.kill_all();
    cluster.start_all();
    while cluster[0].info_number("raft_log_bytes") <= 12 << 20
        && cluster[0].info_number("raft_purged_index") == 0
    {
        write(&cluster);
    }
    wait_until("a purge", || cluster[0].info_number("raft_purged_index") > 0);
    write(&cluster);
    cluster.kill_all();

    cluster.start_all();
    assert_eq!(cluster.agreed("DBSIZE").number(), written);
}

#[test]
fn a_flush_is_atomic_across_a_kill_while_its_tombstones_are_stored() {
    const KEYS: usize = 12_000;
    let mut cluster = Cluster::start_with(1, &["--memory-budget", "32MiB"]);
    for round in 1..=3 {
        let mut client = cluster[0].client();
        for first in (0..KEYS).step_by(1000) {
            let sets = (first..first + 1000).map(|key| format!("SET k{key} {}", noise(1000)));
            assert!(client.pipeline(sets).items().iter().all(|reply| *reply == "+OK"));
        }
        let before = client.call("TEMPORAL NOW");
        cluster[0].stop();
        cluster.start_all();

        // The flushed keys are several times the size of RocksDB's buffers. Each round waits for
        // more SST files, and so kills the node further into it.
        let table_files = |node: &Node| {
            let store = std::fs::read_dir(node.dir.join("store-0")).unwrap();
            let paths = store.map(|file| file.unwrap().path());
            paths.filter(|path| path.extension().is_some_and(|end| end == "sst"))
        };
        let mut seen = BTreeSet::from_iter(table_files(&cluster[0]));
        let enough = seen.len() + 1 + 3 * round * (round - 1);
        assert_eq!(cluster[0].client().call("FLUSHALL"), "+OK");
        let began = Instant::now();
        while seen.len() < enough && cluster[0].info("ram_versions") != "0" {
            assert!(began.elapsed() < Duration::from_secs(60), "the flush is not written");
            seen.extend(table_files(&cluster[0]));
        }
        cluster.kill_all();
        cluster.start_all();

        assert_eq!(cluster.agreed("DBSIZE"), ":0");
        assert_eq!(cluster.agreed(&format!("ASOF {before} DBSIZE")).number(), KEYS as i64);
        assert_eq!(cluster[0].info_number("total_versions"), (2 * round * KEYS) as u64);
        cluster.run("audit verify").unwrap();
        assert_eq!(cluster[0].info_number("total_versions"), (2 * round * KEYS) as u64);
    }
}
