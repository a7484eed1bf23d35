//! Tests of timeouts and retries between nodes.

use std::net::TcpListener;
use std::time::{Duration, Instant};

use crate::harness::*;

/// Asserts that the cluster keeps its leader under load, and can still fail over.
fn assert_stable(mut cluster: Cluster, writes: usize) {
    let (leader, followers) = cluster.roles();
    let term = cluster[leader].info_number("raft_term");
    let load =
        Load::start(cluster.running(), |_, count| ["INCR n", "EXISTS n"][count % 2].to_owned());
    load.wait_for_more(2 * writes);
    for reply in load.finish().iter().flat_map(|report| &report.replies) {
        assert!(reply.to_string().starts_with(':'), "{reply}");
    }
    assert!(cluster.running().all(|node| node.info_number("raft_term") == term));

    cluster[leader].kill();
    wait_until("a failover", || cluster[followers[0]].client().call("SET k v") == "+OK");
}

#[test]
fn the_default_timing_survives_a_round_trip_of_200_ms() {
    let (cluster, network) = Network::start(3);
    network.set_round_trip(Duration::from_millis(200));
    assert_stable(cluster, 10);
}

#[test]
fn longer_timeouts_survive_a_round_trip_of_600_ms() {
    let (mut cluster, network) = Network::start(3);
    cluster.kill_all();
    network.set_round_trip(Duration::from_millis(600));
    for node in &mut cluster.nodes {
        node.add_flags(&["--heartbeat-interval", "900ms", "--election-timeout", "3s"]);
    }
    cluster.start_all();
    assert_stable(cluster, 4);
}

#[test]
fn an_election_timeout_that_is_too_short_for_the_heartbeat_is_refused() {
    let cluster = Cluster::plan(1, &["--election-timeout", "500ms"]);
    let error = refusal(&mut cluster[0].command());
    assert!(error.contains("at least three times --heartbeat-interval (300ms)"), "{error}");
}

#[test]
fn the_leader_backs_off_from_a_follower_that_it_cannot_reach() {
    const CONNECTIONS: u32 = 200;
    // The backoff, the heartbeats, the status exchange and discovery together stay well below this.
    const MOST_A_SECOND: f64 = 150.0;
    let mut cluster = Cluster::start(3);
    let (leader, followers) = cluster.roles();
    cluster[followers[0]].kill();
    let listener = TcpListener::bind(cluster[followers[0]].peer_address()).unwrap();
    assert_eq!(cluster[leader].client().call("SET k v"), "+OK");

    let began = Instant::now();
    (0..CONNECTIONS).for_each(|_| drop(listener.accept().unwrap()));
    let rate = f64::from(CONNECTIONS) / began.elapsed().as_secs_f64();
    assert!(rate < MOST_A_SECOND, "{rate:.0} connections a second");
}
