//! Tests that a jump in a node's wall clock expires no key and removes no history.

use std::time::SystemTime;

use crate::harness::*;

fn true_seconds() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64
}

fn start(size: usize) -> (Cluster, Vec<FakeClock>) {
    let mut cluster = Cluster::plan(size, &[]);
    let clocks = cluster.nodes.iter_mut().map(FakeClock::under).collect();
    cluster.start_all();
    let setup = ["CONFIG SET temporal.gc_interval_ms 50", "SET k old", "SET k new EX 3600"];
    assert_eq!(cluster[0].client().pipeline(setup), "[+OK +OK +OK]");
    (cluster, clocks)
}

fn wait_until_noticed(node: &Node, jump: i64) {
    let offset = || node.info("clock_offset_ms").parse::<i64>().map(|ms| ms / 1000);
    wait_until("the jump to be noticed", || offset().is_ok_and(|offset| (offset - jump).abs() < 5));
}

/// Asserts that nothing has expired or been garbage collected, and that log time is close to the
/// real time and still advances.
#[track_caller]
fn assert_unharmed(cluster: &Cluster, late_seconds: i64) {
    for node in cluster.running() {
        let mut client = node.client();
        assert_eq!(client.pipeline(["GET k", "VERSIONS k", "SET brief 1 PX 50"]), "[new :2 +OK]");
        wait_until("an expiry", || client.call("EXISTS brief") == ":0");
        let (before, now) = (true_seconds(), client.call("TEMPORAL NOW").number() / 1_000_000_000);
        assert!(
            (before - late_seconds - 1..=true_seconds() + 1).contains(&now),
            "log time is {now}"
        );
        client.call("READONLY");
        assert!((3000..=3600).contains(&client.call("TTL k").number()));
    }
}

#[test]
fn a_leader_whose_clock_jumps_hands_leadership_on_and_harms_nothing() {
    let (cluster, clocks) = start(3);
    let load = Load::start(cluster.running(), |_, _| "INCR counter".into());
    for jump in [TEN_YEARS, -TEN_YEARS] {
        let leader = cluster.leader();
        clocks[leader].set(jump);
        wait_until_noticed(&cluster[leader], jump);
        wait_until("another leader", || cluster.leader() != leader);
        assert!(cluster[leader].log().contains("this machine's clock has jumped"));
        assert_unharmed(&cluster, 0);
        clocks[leader].set(0);
        wait_until_noticed(&cluster[leader], 0);
    }
    let replies: Vec<_> = load.finish().into_iter().flat_map(|report| report.replies).collect();
    assert_eq!(replies.iter().map(Value::number).max(), Some(replies.len() as i64));
}

#[test]
fn two_nodes_that_start_with_clocks_ten_years_apart_harm_nothing() {
    let (mut cluster, clocks) = start(3);
    for jump in [TEN_YEARS, -TEN_YEARS] {
        // The node with the bad clock has the longer log, so only it can be elected.
        let (leader, followers) = cluster.roles();
        cluster[followers[0]].kill();
        assert_eq!(cluster[leader].client().call("SET longer 1"), "+OK");
        let stopped = true_seconds();
        cluster.kill_all();
        clocks[leader].set(jump);
        [leader, followers[0]].into_iter().for_each(|node| cluster[node].start());
        cluster.running().for_each(Node::wait_until_ready);
        assert_eq!(cluster.leader(), leader);
        // With a clock that is behind, log time continues from where the cluster stopped.
        assert_unharmed(&cluster, if jump < 0 { true_seconds() - stopped + 2 } else { 0 });

        cluster.start_all();
        wait_until("the majority to prevail", || cluster.leader() != leader);
        clocks[leader].set(0);
        wait_until_noticed(&cluster[leader], 0);
    }
}

#[test]
fn a_node_that_restarts_a_little_slow_does_not_believe_a_peer_that_is_ten_years_ahead() {
    let (mut cluster, clocks) = start(3);
    cluster[2].kill();
    clocks[1].set(TEN_YEARS);
    wait_until_noticed(&cluster[1], TEN_YEARS);
    cluster[0].kill();
    clocks[0].set(-10);
    cluster[0].start();
    wait_until_noticed(&cluster[0], -10);
    assert_unharmed(&cluster, 0);
}

#[test]
fn keys_still_expire_when_every_clock_is_set_back_an_hour() {
    let (cluster, clocks) = start(3);
    clocks.iter().for_each(|clock| clock.set(-3600));
    cluster.running().for_each(|node| wait_until_noticed(node, -3600));
    assert_unharmed(&cluster, 10);
}

#[test]
fn a_node_that_is_alone_does_not_follow_a_jump() {
    let (cluster, clocks) = start(1);
    for jump in [TEN_YEARS, -TEN_YEARS] {
        clocks[0].set(jump);
        wait_until_noticed(&cluster[0], jump);
        assert_unharmed(&cluster, 0);
    }
    wait_until("the complaint", || cluster[0].log().contains("this machine's clock has jumped"));
}

#[test]
fn time_does_not_go_back_after_everything_is_collected_and_the_clock_is_set_back() {
    let (mut cluster, clocks) = start(1);
    cluster[0].client().pipeline(["FLUSHALL", "CONFIG SET temporal.retention.default 0"]);
    cluster.wait_for_info("total_versions", 0);
    let [watermark, now] = cluster[0].client().transaction(["TEMPORAL WATERMARK", "TEMPORAL NOW"]);

    cluster[0].signal(Signal::TERM);
    cluster[0].wait_for_exit();
    clocks[0].set(-TEN_YEARS);
    cluster.start_all();
    let mut client = cluster[0].client();
    let [_, later_watermark, later] =
        client.transaction(["SET k 1 PX 50", "TEMPORAL WATERMARK", "TEMPORAL NOW"]);
    assert!(later.number() > now.number() && later_watermark.number() >= watermark.number());
    wait_until("time to move on", || client.call("EXISTS k") == ":0");
}
