//! Tests of more data than fits in memory, of large values and of large requests.

mod cold_keys;
mod large_requests;
mod large_values;

use crate::harness::*;

/// Sends commands in pipelines of a hundred, and asserts that none of them fails.
#[track_caller]
fn run_all(client: &mut Client, lines: impl IntoIterator<Item = String>) {
    let mut lines = lines.into_iter().peekable();
    while lines.peek().is_some() {
        let replies = client.pipeline(lines.by_ref().take(100));
        assert_eq!(replies.items().iter().find(|it| matches!(it, Value::Line('-', _))), None);
    }
}

/// Backs a cluster up, and restores it as a cluster of one.
fn copy_of(cluster: &Cluster, flags: &[&str], restore_flags: &[&str]) -> Cluster {
    let (file, mut copy) = (cluster.path("backup"), Cluster::plan(1, flags));
    cluster.run(&format!("backup {file}")).unwrap();
    outcome(asofkv().args(["restore", &file, "--data-dir"]).arg(&copy[0].dir).args(restore_flags))
        .unwrap();
    std::fs::remove_file(file).unwrap();
    copy.start_all();
    copy
}

/// Stops a follower, and runs `write`, which must write more than the log retains. Then it has the
/// follower catch up from a snapshot.
fn with_a_follower_left_behind(cluster: &mut Cluster, write: impl FnOnce(&mut Client)) {
    let (leader, followers) = cluster.roles();
    cluster[followers[0]].kill();
    let missed = cluster[leader].info_number("raft_last_log_index");
    write(&mut cluster[leader].client());
    wait_until("a purge", || {
        cluster.running().all(|it| it.info_number("raft_purged_index") > missed)
    });
    cluster.start_all();
    assert!(cluster[followers[0]].log().contains("receiving a snapshot"));
}
