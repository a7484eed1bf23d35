//! Tests of `asofkv backup` and `asofkv restore`.

use std::fs::{self, File};
use std::process::Command;

use crate::harness::*;

/// Builds the command that restores a backup into the first node of a cluster that has not started.
fn restore(file: &str, into: &Cluster) -> Command {
    let mut command = asofkv();
    command.args(["restore", file, "--data-dir"]).arg(&into[0].dir);
    command
}

fn restored(file: &str, size: usize, flags: &[&str]) -> Cluster {
    let mut cluster = Cluster::plan(size, &[]);
    outcome(restore(file, &cluster).args(flags)).unwrap();
    cluster.start_all();
    cluster.wait_for_info("raft_voters", size as u64);
    cluster[0].wait_for_log("n0 leads in term");
    assert!(cluster.running().all(|node| !node.log().contains("(not started)")));
    cluster
}

fn back_up(cluster: &Cluster) -> String {
    let file = cluster.path("backup");
    cluster.run(&format!("backup {file}")).map(|_| file).unwrap()
}

#[test]
fn a_backup_under_load_is_consistent_and_seeds_a_cluster_with_all_that_the_old_one_had() {
    let old = Cluster::start(3);
    old[0].client().pipeline([
        "SET price 10 EX 9999",
        "INCR price",
        "DEL price",
        "SET price 12 EX 9999",
        "CONFIG SET temporal.retention.prefix:a 90d",
        "TEMPORAL HOLD audit AT now",
        "ACL SETUSER ann on >secret ~a* +@read",
    ]);
    side_state::write(&mut old[0].client());
    let load = Load::start(old.running(), |client, count| {
        format!("MSET left {client}.{count} right {client}.{count}")
    });
    load.wait_for_more(100);
    let acknowledged = old[0].client().call("VERSIONS left").number();
    let file = back_up(&old);
    load.finish();

    let mut new = restored(&file, 3, &[]);
    for line in ["HISTORY price", "PEXPIRETIME price", "CONFIG GET *", "TEMPORAL HOLDS", "ACL LIST"]
    {
        assert_eq!(new.agreed(line), old.agreed(line), "{line}");
    }
    side_state::assert_present(&new);
    assert_eq!(new.agreed("GET left"), new.agreed("GET right"));
    assert!(new.agreed("VERSIONS left").number() >= acknowledged);

    new[0].kill();
    assert_eq!(new[new.leader()].client().call("INCR price"), ":13");
    assert_eq!(old.agreed("GET price"), "12");
}

#[test]
fn a_restore_goes_back_to_a_past_time_with_its_archived_history() {
    let mut old = Cluster::plan(1, &[]);
    let archive = old.path("archive");
    old[0].add_flags(&["--archive-url", &format!("file://{archive}")]);
    old.start_all();
    let mut client = old[0].client();
    client.pipeline(["CONFIG SET temporal.tier.archive_age 0", "SET k 1", "SET k 2", "SET gone 1"]);
    side_state::write(&mut client);
    let (then, history_then) = (client.call("TEMPORAL NOW").to_string(), client.call("HISTORY k"));
    client.pipeline(["SET k poisoned", "SET k worse", "DEL gone", "SET later 1"]);
    // The consumer group has had one earlier version.
    old.wait_for_info("archived_versions", 5);
    let (file, history) = (back_up(&old), client.call("HISTORY k"));
    old.kill_all();
    fs::remove_dir_all(archive).unwrap();

    let past = restored(&file, 1, &["--at", &then]);
    assert_eq!(past.agreed("MGET k gone later"), "[2 1 nil]");
    assert_eq!(past.agreed("HISTORY k"), history_then);
    side_state::assert_present(&past);
    assert_eq!(restored(&file, 1, &[]).agreed("HISTORY k"), history);

    let mut archiving = Cluster::plan(1, &[]);
    let flags = ["--archive-url", &format!("file://{}", archiving.path("archive"))];
    outcome(restore(&file, &archiving).args(flags)).unwrap();
    archiving[0].add_flags(&flags);
    archiving.start_all();
    assert_eq!(
        (archiving.agreed("HISTORY k"), archiving[0].info_number("archived_versions")),
        (history, 5)
    );
}

#[test]
fn a_time_that_the_backup_lacks_is_refused() {
    let old = Cluster::start(1);
    let mut client = old[0].client();
    client.pipeline(["CONFIG SET temporal.retention.prefix:brief 0", "MSET brief 1 kept 1"]);
    let then = client.call("TEMPORAL NOW").to_string();
    client.call("MSET brief 2 kept 2");
    wait_until("the watermark", || client.call(&format!("GET brief AT {then}")) != "1");
    let (file, new) = (back_up(&old), Cluster::plan(1, &[]));
    for (time, cause) in
        [("2200-01-01", "ends at"), ("-48h", "no history from before"), (&then, "--skip-compacted")]
    {
        let error = outcome(restore(&file, &new).args(["--at", time])).unwrap_err();
        assert!(error.contains(cause) && !new[0].dir.exists(), "{error}");
    }
    assert_eq!(
        restored(&file, 1, &["--at", &then, "--skip-compacted"]).agreed("MGET brief kept"),
        "[nil 1]"
    );
}

#[test]
fn a_bad_file_or_a_directory_in_use_is_refused_and_nothing_changes() {
    let (mut old, new) = (Cluster::start(1), Cluster::plan(1, &[]));
    old[0].client().pipeline((0..300).map(|key| format!("SET k{key} {}", noise(10_000))));
    let file = back_up(&old);
    let whole = fs::read(&file).unwrap();
    let mut damaged = whole.clone();
    damaged[whole.len() * 3 / 4] ^= 1;
    for (bytes, cause) in [
        (&whole[..whole.len() - 1], "truncated"),
        (&whole[..whole.len() / 2], "truncated"),
        (&[], "truncated"),
        (&damaged, "damaged"),
        (b"REDIS0011", "not a file that `asofkv backup` wrote"),
    ] {
        let error = outcome(&mut restore(&new.file("bad", bytes), &new)).unwrap_err();
        assert!(error.contains(cause) && !new[0].dir.exists(), "{error}");
    }

    fs::create_dir(&new[0].dir).unwrap();
    fs::write(new[0].dir.join("notes"), "mine").unwrap();
    for cluster in [&new, &old] {
        assert!(outcome(&mut restore(&file, cluster)).unwrap_err().contains("is not empty"));
    }
    assert_eq!(fs::read_dir(&new[0].dir).unwrap().count(), 1);
    assert_eq!(old.agreed("DBSIZE"), ":300");

    old.kill_all();
    assert!(old.run(&format!("backup {file}")).is_err());
    assert!(fs::read(&file).unwrap() == whole, "a failed backup leaves the last one");
}

#[test]
fn the_last_node_of_a_lost_quorum_seeds_a_new_cluster_through_a_pipe() {
    let mut old = Cluster::start(3);
    old[0].client().call("SET k v");
    assert_eq!(old.agreed("GET k"), "v");
    [0, 1].into_iter().for_each(|node| old[node].kill());
    let file = old.path("backup");
    assert!(old.run(&format!("backup {file}")).unwrap_err().contains("--without-quorum"));
    outcome(old.command("backup - --without-quorum").stdout(File::create(&file).unwrap())).unwrap();

    // Restore at the old addresses, while the surviving node still runs.
    [0, 1].into_iter().for_each(|node| fs::remove_dir_all(&old[node].dir).unwrap());
    outcome(restore("-", &old).stdin(File::open(&file).unwrap())).unwrap();
    old[0].start();
    assert_eq!(old[0].client().call("SET k new"), "+OK");
    assert_eq!(old[2].client().pipeline(["READONLY", "GET k"]), "[+OK v]");
    old[2].kill();
    old[2].start();
    old[2].wait_for_log("it belongs to another cluster");
    assert_eq!(old.column("member list", "name"), serde_json::json!(["n0"]));

    old[2].kill();
    fs::remove_dir_all(&old[2].dir).unwrap();
    old.start_all();
    old.wait_for_info("raft_voters", 3);
    assert_eq!(old.agreed("VERSIONS k"), ":2");
}

#[test]
fn a_terminal_is_shown_progress() {
    let cluster = Cluster::start(1);
    let backup = cluster.command(&format!("backup {}", cluster.path("backup")));
    let shown = on_a_terminal(&backup);
    assert!(shown.contains("Backing up") && shown.contains("Backed up every version"), "{shown}");
}

#[test]
fn a_digest_verifies_after_a_restore_of_collected_and_archived_history() {
    let mut old = Cluster::plan(1, &[]);
    let archive = old.path("archive");
    old[0].add_flags(&["--archive-url", &archive]);
    old.start_all();
    let mut client = old[0].client();
    client.pipeline([
        "CONFIG SET temporal.retention.default 0",
        "SET k 1",
        "HSET h a 1",
        "SET k 2",
        "HSET h b 2",
    ]);
    old.wait_for_info("collected_versions", 2);
    client.call("CONFIG SET temporal.retention.default 1d temporal.tier.archive_age 0");
    client.pipeline(["SET k 3", "HSET h b 3"]);
    old.wait_for_info("archived_versions", 2);
    let digest = old.path("digest");
    old.run(&format!("audit digest --output {digest}")).unwrap();

    let new = restored(&back_up(&old), 1, &[]);
    new.run(&format!("audit verify {digest}")).unwrap();
    assert_eq!(["archive_segments", "total_versions"].map(|it| new[0].info_number(it)), [0, 4]);
    new[0].client().call("CONFIG SET temporal.retention.default 0");
    new.wait_for_info("total_versions", 2);
}
