//! Tests of a data directory that is replaced by an older copy, as when a volume snapshot is
//! restored.

use std::fs;
use std::process::Command;

use crate::harness::*;

/// Stops a node, copies its directory, restarts it, and makes 200 more writes.
fn copy_and_go_on(cluster: &mut Cluster, node: usize) {
    cluster[node].stop();
    outcome(Command::new("cp").arg("-a").arg(&cluster[node].dir).arg(cluster.path("copy")))
        .unwrap();
    cluster.start_all();
    let mut client = cluster[node].client();
    (1..=200).for_each(|count| assert_eq!(client.call("INCR count").number(), count));
    assert_eq!(cluster.agreed("GET count"), "200");
}

fn put_the_copy_back(cluster: &mut Cluster, node: usize) {
    cluster[node].kill();
    fs::remove_dir_all(&cluster[node].dir).unwrap();
    fs::rename(cluster.path("copy"), &cluster[node].dir).unwrap();
    cluster[node].start();
}

#[track_caller]
fn assert_rejoins(cluster: &Cluster, node: usize, old_id: &str) {
    cluster[node].wait_until_rebuilt(old_id);
    assert!(cluster[node].log().contains("the data directory has been rolled back"));
    cluster.wait_for_info("raft_voters", 3);
    assert_eq!(cluster.agreed("GET count"), "200");
}

#[test]
fn a_rolled_back_node_rejoins_as_a_new_member() {
    for (leads, peers_are_old) in [(false, false), (true, false), (false, true)] {
        let mut cluster = Cluster::plan(3, &[]);
        (1..3).for_each(|node| cluster[node].is_previous_release = peers_are_old);
        cluster.start_all();
        let old_id = cluster[0].id();
        copy_and_go_on(&mut cluster, 0);
        if leads {
            cluster.run("leader transfer n0").unwrap();
        }
        put_the_copy_back(&mut cluster, 0);
        assert_rejoins(&cluster, 0, &old_id);
    }
}

/// The only other node that has the last write is down. The node that can detect the rollback has
/// been restarted in the meantime.
#[test]
fn a_rolled_back_node_does_not_help_to_elect_a_leader_that_lacks_a_write() {
    let mut cluster = Cluster::start(3);
    let old_id = cluster[0].id();
    copy_and_go_on(&mut cluster, 0);
    cluster[1].stop();
    assert_eq!(cluster[0].client().call("SET late write"), "+OK");
    cluster[2].kill();
    put_the_copy_back(&mut cluster, 0);
    cluster[1].start();

    cluster[0].wait_for_log("rolled back");
    cluster[1].client().call("GET late").assert_error("CLUSTERDOWN");
    cluster[2].start();
    assert_rejoins(&cluster, 0, &old_id);
    assert_eq!(cluster.agreed("GET late"), "write");
}
