//! Tests that a node that has fallen behind catches up, from the log or from a snapshot.

use crate::harness::*;

const SHORT_LOG: &[&str] = &["--log-retention", "256KiB"];

fn overwrite(client: usize, count: usize) -> String {
    format!("SET key:{client}:{} {count:01000} EX 10000", count % 7)
}

/// Kills a follower, and writes until the other nodes have purged the log entries that it lacks.
fn leave_behind(cluster: &mut Cluster) -> (usize, Load) {
    let (leader, followers) = cluster.roles();
    let mut client = cluster[leader].client();
    assert_eq!(client.pipeline(["SET gone 1", "SET kept 1"]), "[+OK +OK]");
    cluster[followers[0]].kill();
    let missed = ["DEL gone", "SET kept 2", "CONFIG SET temporal.tier.ram_age 0"];
    assert_eq!(client.pipeline(missed), "[:1 +OK +OK]");
    side_state::write(&mut client);

    let missed = cluster[leader].info_number("raft_last_log_index");
    let load = Load::start(cluster.running().chain(cluster.running()), overwrite);
    wait_until("a purge", || {
        cluster.running().all(|node| node.info_number("raft_purged_index") > missed)
    });
    (followers[0], load)
}

fn stop(load: Load) {
    for report in load.finish() {
        assert_eq!(report.replies.iter().find(|reply| **reply != "+OK"), None);
    }
}

fn assert_caught_up(cluster: &Cluster, node: usize) {
    assert!(cluster[node].log().contains("receiving a snapshot"));
    assert_eq!(cluster.agreed("HISTORY gone").items().len(), 2);
    assert_eq!(cluster.agreed("MGET gone kept"), "[nil 2]");
    assert_eq!(cluster.agreed("CONFIG GET temporal.tier.ram_age").items()[1], "0");
    side_state::assert_present(cluster);
    for key in cluster.agreed("KEYS *").items() {
        assert!(!cluster.agreed(&format!("HISTORY {key}")).items().is_empty());
    }
    let totals: Vec<_> = cluster.running().map(|node| node.info_number("total_versions")).collect();
    assert_eq!(totals, [totals[0]; 3]);
}

#[test]
fn a_node_that_missed_a_purged_log_catches_up_by_snapshot_under_load() {
    let mut cluster = Cluster::start_with(3, SHORT_LOG);
    let (node, load) = leave_behind(&mut cluster);
    cluster.start_all();
    load.wait_for_more(100);
    stop(load);
    assert_caught_up(&cluster, node);
    assert_eq!(cluster[node].log().matches("receiving a snapshot").count(), 1);

    // The node is a full member again: it can form a quorum, even after a restart.
    cluster.kill_all();
    [node, (node + 1) % 3].into_iter().for_each(|node| cluster[node].start());
    cluster[node].wait_until_ready();
    assert_eq!(cluster[node].client().call("INCR kept"), ":3");
}

#[test]
fn a_past_read_that_races_a_snapshot_gets_the_full_answer() {
    let mut cluster = Cluster::start_with(3, SHORT_LOG);
    let mut client = cluster[0].client();
    let start = client.call("TEMPORAL NOW");
    client.pipeline((0..500).map(|count| format!("SET old {count}")));
    let question = format!("DIFF old {start} {}", client.call("TEMPORAL NOW"));
    let answer = cluster.agreed(&question);
    let (node, load) = leave_behind(&mut cluster);

    cluster[node].start();
    let reads = Load::start([&cluster[node]; 4], move |_, _| question.clone());
    cluster[node].wait_until_ready();
    reads.wait_for_more(5);
    assert!(reads.finish().iter().flat_map(|report| &report.replies).all(|reply| *reply == answer));
    stop(load);
    assert_caught_up(&cluster, node);
}

#[test]
fn a_node_catches_up_behind_an_idle_purged_log() {
    let mut cluster = Cluster::start_with(3, SHORT_LOG);
    let (node, load) = leave_behind(&mut cluster);
    stop(load);
    cluster.start_all();
    assert_caught_up(&cluster, node);
}

#[test]
fn a_node_that_is_killed_while_it_takes_a_snapshot_starts_whole() {
    let mut cluster = Cluster::start_with(3, SHORT_LOG);
    let (node, load) = leave_behind(&mut cluster);
    // Kill it while the snapshot arrives, and again as that replaces the store and the log is
    // purged.
    for stage in ["incoming-", "store-1"] {
        cluster[node].start();
        let has_reached = || {
            let mut names = std::fs::read_dir(&cluster[node].dir)
                .unwrap()
                .map(|entry| entry.unwrap().file_name());
            names.any(|name| {
                [stage, "store-1"].iter().any(|s| name.to_str().unwrap().starts_with(s))
            })
        };
        wait_until("the snapshot", has_reached);
        cluster[node].kill();
    }
    cluster.start_all();
    stop(load);
    assert_caught_up(&cluster, node);
    let entries = || std::fs::read_dir(&cluster[node].dir).unwrap().count();
    wait_until("only the identity, the log and one store to remain", || entries() == 3);
}

#[test]
fn a_follower_catches_up_over_the_largest_values() {
    let mut cluster =
        Cluster::start_with(3, &["--memory-budget", "128MiB", "--log-retention", "1GiB"]);
    let (leader, followers) = cluster.roles();
    cluster[followers[0]].kill();
    let value =
        |seed: u8| -> Vec<u8> { (0..16 << 20).map(|at: u32| (at % 251) as u8 ^ seed).collect() };
    let mut client = cluster[followers[1]].client();
    for seed in 0..3 {
        assert_eq!(client.call_words(&[b"SET", b"big", &value(seed)[..]]), "+OK");
    }
    let mset = [
        b"MSET".to_vec(),
        b"a".to_vec(),
        value(3),
        b"b".to_vec(),
        value(4),
        b"c".to_vec(),
        value(5),
    ];
    assert_eq!(cluster[leader].client().call_words(&mset), "+OK");

    cluster.start_all();
    let mut client = cluster[followers[0]].client();
    assert!(client.call("GET c") == Value::Bulk('$', value(5)));
    assert!(
        *client.call("DIFF big -1h now LIMIT 1").items()[0].field("value")
            == Value::Bulk('$', value(0))
    );
    assert!(!cluster[followers[0]].log().contains("snapshot"));
}
