//! Tests of nodes that join, leave, move, restart in turn, or lose their disks.

use std::fs;

use serde_json::json;

use crate::harness::*;

fn increments<'a>(nodes: impl IntoIterator<Item = &'a Node>) -> Load {
    Load::start(nodes, |_, _| "INCR count".to_owned())
}

/// Stops the load, asserts that every increment succeeded, and returns how many there were.
#[track_caller]
fn acknowledged(load: Load) -> i64 {
    let replies = load.finish().into_iter().flat_map(|report| report.replies);
    replies.inspect(|reply| assert!(reply.number() > 0)).count() as i64
}

#[test]
fn a_cluster_grows_to_five_and_shrinks_to_three_under_load() {
    let mut cluster = Cluster::start(3);
    let load = increments(&cluster.nodes[..2]);
    load.wait_for_more(50);
    (0..2).for_each(|_| cluster.add_node().start());
    cluster.wait_for_info("raft_voters", 5);
    for line in ["n4 joins as a learner", "n4 has caught up, and votes"] {
        wait_until(line, || cluster.running().any(|node| node.log().contains(line)));
    }

    assert_eq!(cluster.run("leader transfer n4").unwrap(), "n4 leads\n");
    assert_eq!(
        cluster.column("member list", "role"),
        json!(["follower", "follower", "follower", "follower", "leader"])
    );
    for leaving in [4, 2] {
        load.wait_for_more(50);
        cluster.run(&format!("member remove n{leaving}")).unwrap();
        assert!(!cluster[leaving].wait_for_exit().success());
        assert!(
            refusal(&mut cluster[leaving].command()).contains("has been removed from its cluster")
        );
    }
    assert_eq!(cluster.column("member list", "name"), json!(["n0", "n1", "n3"]));
    load.wait_for_more(50);
    let count = acknowledged(load);
    assert_eq!(cluster.agreed("GET count").number(), count);
    assert_eq!(cluster.agreed("VERSIONS count").number(), count);
}

#[test]
fn a_cluster_of_one_grows() {
    let mut cluster = Cluster::start(1);
    cluster[0].client().call("SET k v");
    cluster.add_node().start();
    cluster.add_node().start();
    cluster.wait_for_info("raft_voters", 3);
    cluster[0].wait_for_log("would found a second cluster");
    cluster[0].kill();
    cluster.leader();
    assert_eq!(cluster.agreed("GET k"), "v");
}

#[test]
fn each_node_in_turn_loses_its_disk_and_replaces_its_old_self() {
    let mut cluster = Cluster::start(3);
    let (mut count, mut ids) = (0, cluster.column("member list", "id"));
    for wiped in 0..3 {
        let load = increments([&cluster[(wiped + 1) % 3]]);
        load.wait_for_more(20);
        cluster[wiped].kill();
        let old_disk = cluster[wiped].dir.with_extension("old");
        fs::rename(&cluster[wiped].dir, &old_disk).unwrap();
        cluster[wiped].start();
        wait_until("a vote", || cluster[wiped].info("raft_role") == "follower");
        load.wait_for_more(20);
        count += acknowledged(load);
        assert_eq!(cluster.agreed("VERSIONS count").number(), count);

        let before = std::mem::replace(&mut ids, cluster.column("member list", "id"));
        assert!(ids.as_array().unwrap().len() == 3 && ids[wiped] != before[wiped], "{ids}");

        let ghost = cluster.add_node();
        (ghost.name, ghost.dir) = (format!("n{wiped}"), old_disk);
        assert!(refusal(&mut ghost.command()).contains("has been removed from its cluster"));
        cluster.nodes.pop();
    }
}

#[test]
fn a_node_without_its_disk_lends_no_vote_and_bootstraps_nothing() {
    let mut cluster = Cluster::start(3);
    cluster[2].kill();
    cluster.leader();
    assert_eq!(cluster[0].client().call("SET k v"), "+OK");
    cluster.kill_all();
    fs::remove_dir_all(&cluster[0].dir).unwrap();

    // These two are a majority, and neither has the write.
    [0, 2].into_iter().for_each(|node| cluster[node].start());
    cluster[2].client().call("GET k").assert_error("CLUSTERDOWN");
    assert_eq!(cluster[0].info("raft_role"), "learner");
    cluster.start_all();
    assert_eq!(cluster.agreed("GET k"), "v");
}

#[test]
fn a_second_node_with_the_name_of_a_living_one_is_kept_out() {
    let mut cluster = Cluster::start(3);
    let ids = cluster.column("member list", "id");
    cluster.add_node().name = "n1".to_owned();
    cluster[3].start();
    cluster[3].wait_for_log("another node named \"n1\" still answers");
    assert_eq!(cluster.column("member list", "id"), ids);
}

#[test]
fn a_change_that_would_lose_the_quorum_or_the_leader_is_refused() {
    let mut cluster = Cluster::start(3);
    let (leader, others) = cluster.roles();
    let (up, down) = (others[0], others[1]);
    cluster[down].kill();
    for (line, cause) in [
        (format!("member remove n{up}"), "would lose the quorum"),
        (format!("member remove n{leader}"), "would lose the quorum"),
        (format!("leader transfer n{down}"), "cannot lead"),
        ("member remove nobody".to_owned(), "there is no member 'nobody'"),
    ] {
        let error = cluster.run(&line).unwrap_err();
        assert!(error.contains(cause), "{line}: {error}");
    }
    assert_eq!(cluster.run("leader transfer").unwrap(), format!("n{up} leads\n"));
    cluster.run(&format!("member remove n{down}")).unwrap();
    cluster.wait_for_info("raft_voters", 2);

    cluster[leader].kill();
    assert!(cluster.run("member remove nobody").unwrap_err().contains("CLUSTERDOWN"));
}

#[test]
fn a_node_comes_back_at_another_address() {
    let mut cluster = Cluster::start(3);
    cluster[2].stop();
    cluster[2].host = private_host();
    let address = cluster[2].peer_address();
    cluster[2].add_flags(&["--advertise-addr", &address]);
    cluster[2].start();
    wait_until("the new address", || cluster.column("member list", "address")[2] == address);
    cluster[0].kill();
    cluster.leader();
    assert_eq!(cluster[2].client().call("SET k v"), "+OK");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rolling_restart_gives_no_client_an_error_and_needs_no_election_timeout() {
    let mut cluster = Cluster::start(3);
    let (sdk, mut count) = (cluster.sdk(), 0);
    for restarted in 0..3 {
        cluster.run(&format!("leader transfer n{restarted}")).unwrap();
        let others = increments([1, 2].map(|next| &cluster[(restarted + next) % 3]));
        let own = increments([&cluster[restarted]]);
        own.wait_for_more(20);
        cluster[restarted].stop();
        let survivors = cluster.running().map(|node| node.info("raft_role")).collect::<Vec<_>>();
        assert!(survivors.contains(&"leader".to_owned()), "{survivors:?}");

        sdk.increment("count", 1).await.unwrap();
        cluster.start_all();
        others.wait_for_more(20);
        // The stopped node answered every applied write before it closed its connections.
        count += 1 + acknowledged(others) + acknowledged(own);
        assert_eq!(cluster.agreed("GET count").number(), count);
    }
}
