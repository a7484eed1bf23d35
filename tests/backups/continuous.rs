//! Tests of what a continuous backup can restore, and of what it prunes.

use std::fs;
use std::time::UNIX_EPOCH;

use super::{Storage, backed_up, now};
use crate::harness::*;

#[test]
fn any_instant_comes_back_with_its_history_after_failovers_and_the_loss_of_every_node() {
    let storage = Storage::directory();
    let archive = format!("{}/../archive", storage.url);
    let mut old = storage.start_cluster(3, &["--archive-url", &archive]);
    side_state::write(&mut old[0].client());
    old[0].client().pipeline([
        "CONFIG SET backup.interval 3s temporal.tier.archive_age 0 temporal.retention.prefix:brief 0",
        "ACL SETUSER ann on >secret ~a* +@read",
    ]);
    let mut instants = Vec::new();
    for round in 0..3 {
        let (leader, followers) = old.roles();
        let load =
            Load::start([&old[followers[0]]], |_, n| format!("MSET brief {n} brief-too {n}"));
        load.wait_for_more(20);
        let mut client = old[followers[1]].client();
        client.pipeline([format!("SET price {round}"), format!("HSET cart item{round} 1")]);
        client.call(&format!("CONFIG SET temporal.retention.prefix:a {}d", round + 1));
        let lines = ["TEMPORAL NOW", "MGET brief brief-too", "HISTORY price", "HGETALL cart"];
        instants.push((round, client.transaction::<4>(lines)));
        old[leader].kill();
        load.wait_for_more(20);
        old.start_all();
    }
    old[0].client().call("DEL brief brief-too");
    old.wait_for_info("archived_versions", 5);
    let digest = old.path("digest");
    old.run(&format!("audit digest --output {digest}")).unwrap();
    old[0].client().call("SET price last");
    backed_up(&old);
    let users = old.agreed("ACL LIST");
    old.kill_all();
    fs::remove_dir_all(storage.dir.path().join("archive")).unwrap();

    assert_eq!(storage.listed("kind"), ["restorable"]);
    assert_ne!(storage.listed("full_backups"), ["1"]);
    for (round, [time, brief, history, cart]) in instants {
        let past = storage.restored(&["--at", &time.to_string()]);
        assert_eq!(past.agreed("MGET brief brief-too"), brief);
        assert_eq!([past.agreed("HISTORY price"), past.agreed("HGETALL cart")], [history, cart]);
        let rule = past.agreed("CONFIG GET temporal.retention.prefix:a");
        assert_eq!(rule.items()[1], &*format!("{}d", round + 1));
    }
    let latest = storage.restored(&[]);
    assert_eq!(latest.agreed("GET price"), "last");
    assert_eq!(latest.agreed("ACL LIST"), users);
    side_state::assert_present(&latest);
    latest.run(&format!("audit verify {digest}")).unwrap();
    for time in ["-1h", "2200-01-01"] {
        storage.assert_refused(&["--at", time], "the backup cannot restore");
    }
}

#[test]
fn a_restore_stops_between_the_writes_of_one_log_entry_and_replays_large_requests() {
    let storage = Storage::directory();
    let old = storage.start_cluster(1, &[]);
    let mut client = old[0].client();
    client.pipeline((0..200).map(|_| "INCR n"));
    let versions = client.call("HISTORY n LIMIT 200");
    let halfway = versions.items().iter().find(|it| *it.field("value") == "100").unwrap();
    let members = |round: usize| String::from_iter((0..1000).map(|n| format!(" {round}.{n}")));
    client.pipeline((0..50).map(|round| format!("SADD large{}", members(round))));
    client.pipeline([
        "SUNIONSTORE copy large",
        &format!("SET text {}", noise(100_000)),
        "APPEND text !",
    ]);
    let before_the_flush = now(&old);
    client.pipeline(["FLUSHALL", "SET after 1"]);
    backed_up(&old);

    let time = halfway.field("timestamp").to_string();
    assert_eq!(storage.restored(&["--at", time.trim_start_matches(':')]).agreed("GET n"), "100");
    let past = storage.restored(&["--at", &before_the_flush]);
    assert_eq!(past[0].client().pipeline(["SCARD copy", "STRLEN text"]), "[:50000 :100001]");
    let latest = storage.restored(&[]);
    assert_eq!(latest.agreed("KEYS *"), "[after]");
    assert_eq!(latest.agreed(&format!("ASOF {before_the_flush} SCARD copy")), ":50000");
}

#[test]
fn an_outage_stalls_no_write_and_leaves_a_gap_only_beyond_the_backlog() {
    let s3 = S3::start();
    let storage = Storage::bucket("s3://history/backups", s3.variables());
    let mut cluster =
        storage.start_cluster(3, &["--log-retention", "256KiB", "--backup-backlog", "8MiB"]);
    let write = |cluster: &Cluster, megabytes: usize| {
        let mut client = cluster[cluster.leader()].client();
        for _ in 0..10 * megabytes {
            assert_eq!(client.call(&format!("SET k {}", noise(100_000))), "+OK");
        }
        client.call(&format!("SET megabytes {megabytes}"));
        now(cluster)
    };

    s3.fail(Fault::Swallow("PUT"));
    let (within_the_backlog, leader) = (write(&cluster, 5), cluster.leader());
    wait_until("the age to grow", || {
        cluster.running().all(|it| it.info_number("backup_age_ms") > 4000)
    });
    cluster[leader].kill();
    s3.fail(Fault::None);
    backed_up(&cluster);
    assert_eq!(storage.listed("kind"), ["restorable"]);

    s3.fail(Fault::Refuse);
    let leader = &cluster[cluster.leader()];
    wait_until("the failure", || leader.info("backup_error").contains("storage is unavailable"));
    assert!(leader.http_raw("GET /metrics", "", b"").1.contains("\nbackup_failing 1"));
    let (shipped, in_the_gap) = (leader.info_number("raft_applied_index"), write(&cluster, 12));
    wait_until("a purge", || {
        cluster.running().all(|it| it.info_number("raft_purged_index") > shipped)
    });
    write(&cluster, 0);
    s3.fail(Fault::None);
    backed_up(&cluster);
    wait_until("the failure to end", || leader.info("backup_status") == "ok");

    assert_eq!(storage.listed("kind"), ["restorable", "gap", "restorable"]);
    assert_eq!(storage.restored(&["--at", &within_the_backlog]).agreed("GET megabytes"), "5");
    storage.assert_refused(&["--at", &in_the_gap], ", and from ");
    assert_eq!(storage.restored(&[]).agreed("VERSIONS megabytes"), ":3");
}

#[test]
fn a_new_leader_that_began_with_a_snapshot_gets_the_unshipped_entries_from_a_peer() {
    let s3 = S3::start();
    let storage = Storage::bucket("gs://history/backups", s3.variables());
    let mut cluster = storage.start_cluster(3, &["--log-retention", "256KiB"]);
    cluster[0].client().pipeline((0..10).map(|_| format!("SET k {}", noise(100_000))));
    backed_up(&cluster);
    wait_until("a purge", || {
        cluster.running().all(|node| node.info_number("raft_purged_index") > 0)
    });

    s3.fail(Fault::Refuse);
    cluster[0].client().call("SET k unshipped");
    let (unshipped, index) = (now(&cluster), cluster[0].info_number("raft_applied_index"));
    wait_until("time to pass", || cluster[0].info_number("backup_age_ms") > 3000);
    storage.configure(cluster.add_node());
    cluster.start_all();
    wait_until("the transfer", || cluster.run("leader transfer n3").is_ok());
    assert!(cluster[3].info_number("raft_purged_index") >= index);
    s3.fail(Fault::None);
    backed_up(&cluster);

    assert_eq!(storage.listed("kind"), ["restorable"]);
    assert_eq!(storage.restored(&["--at", &unshipped]).agreed("GET k"), "unshipped");
}

#[test]
fn old_backups_are_pruned_but_never_in_favour_of_a_damaged_one() {
    let storage = Storage::directory();
    let cluster = storage.start_cluster(1, &[]);
    let mut client = cluster[0].client();
    client.pipeline(["SET k first", "CONFIG SET backup.interval 2s"]);
    wait_until("a second full backup", || storage.files(".done").len() > 1);
    client.pipeline(["CONFIG SET backup.interval 1d", "SET k second"]);
    let (second, oldest) = (
        backed_up(&cluster),
        [storage.files("/full/").remove(0), storage.files("/changes/").remove(0)],
    );

    let newest = storage.files(".000000").pop().unwrap();
    flip_bit(&newest, 100, 0);
    assert_eq!(storage.restored(&["--at", &second]).agreed("GET k"), "second");
    client.call("CONFIG SET backup.retention 0");
    cluster[0].wait_for_log("does not match its checksum; older backups are kept");
    wait_until("its replacement", || !newest.exists() && cluster[0].info("backup_status") == "ok");

    wait_until("the pruning", || oldest.iter().all(|file| !file.exists()));
    assert_eq!(storage.listed("full_backups"), ["1"]);
    storage.assert_refused(&["--at", &second], "the backup cannot restore");
    backed_up(&cluster);
    assert_eq!(storage.restored(&[]).agreed("VERSIONS k"), ":2");
}

#[test]
fn a_damaged_or_missing_change_file_is_named_with_the_time_that_can_still_be_restored() {
    let storage = Storage::directory();
    let mut cluster = storage.start_cluster(1, &[]);
    for value in ["before", "lost", "after"] {
        cluster[0].client().call(&format!("SET k {value}-the-damage"));
        backed_up(&cluster);
    }
    cluster.kill_all();
    let file = files_with(storage.dir.path(), "lost").into_iter().min().unwrap();
    let name = file.file_name().unwrap().to_str().unwrap();

    flip_bit(&file, 80, 3);
    storage.assert_refused(&[], &format!("{name} is damaged"));
    fs::remove_file(&file).unwrap();
    let error = storage.restore(&[]).err().unwrap();
    assert!(error.contains(&format!("{name} is missing")), "{error}");
    let time = error.trim_end().rsplit_once("up to ").unwrap().1;
    assert_eq!(storage.restored(&["--at", time]).agreed("GET k"), "before-the-damage");

    cluster.start_all();
    wait_until("a new full backup", || storage.listed("kind").len() == 3);
    assert_eq!(storage.restored(&[]).agreed("GET k"), "after-the-damage");
}

#[test]
fn an_empty_mount_point_is_an_outage_and_gets_no_file() {
    let storage = Storage::directory();
    let mut cluster = storage.start_cluster(1, &[]);
    // A new leader stores one file at once. With this lag, no other upload races with the unmount.
    cluster[0].client().call("CONFIG SET backup.max_lag 1h");
    cluster[0].stop();
    let stopped = UNIX_EPOCH.elapsed().unwrap().as_nanos() as u64;
    cluster.start_all();
    wait_until("a file", || cluster[0].info_number("backup_restorable_through") > stopped);

    storage.exchange_with("mount-point");
    cluster[0].client().pipeline(["SET k unmounted", "CONFIG SET backup.max_lag 400ms"]);
    wait_until("the failure", || cluster[0].info("backup_error").contains("is unavailable"));
    storage.exchange_with("mount-point");
    backed_up(&cluster);

    assert!(files_with(&storage.dir.path().join("mount-point"), "unmounted").is_empty());
    assert_eq!(storage.restored(&[]).agreed("GET k"), "unmounted");
}

#[test]
fn a_full_backup_soon_follows_changes_that_went_to_another_disk() {
    let storage = Storage::directory();
    let mut cluster = storage.start_cluster(1, &[]);
    cluster[0].stop();
    storage.exchange_with("mount-point");
    cluster.start_all();
    wait_until("a full backup on the other disk", || storage.files(".done").len() == 2);
    cluster[0].client().call("SET k unmounted");
    backed_up(&cluster);

    storage.exchange_with("mount-point");
    wait_until("a new full backup", || {
        storage.listed("kind") == ["restorable", "gap", "restorable"]
    });
    backed_up(&cluster);
    assert_eq!(storage.restored(&[]).agreed("GET k"), "unmounted");
}

#[test]
fn a_directory_is_created_as_soon_as_that_is_possible() {
    let mut storage = Storage::directory();
    let obstacle = storage.dir.path().join("backups");
    fs::write(&obstacle, "").unwrap();
    storage.url += "/below";
    let mut cluster = storage.plan_cluster(1, &[]);
    cluster.start_all();
    cluster[0].client().call("CONFIG SET backup.max_lag 400ms");
    wait_until("the failure", || cluster[0].info("backup_error").contains("Not a directory"));
    fs::remove_file(obstacle).unwrap();
    backed_up(&cluster);
    assert_eq!(storage.listed("kind"), ["restorable"]);
}

#[test]
fn mistakes_are_explained() {
    let (storage, cluster) = (Storage::directory(), Cluster::start(1));
    storage.assert_refused(&[], "no complete backup at that URL");
    for (line, cause) in [
        ("backup list ftp://host/path", "write it like"),
        ("backup list /no/such/directory", "give the cluster's --backup-url"),
        ("backup s3://bucket/prefix", "start the nodes with --backup-url"),
        ("config set backup.max_lag 0", "at least 200ms"),
        ("config set backup.retention 1M", "month"),
    ] {
        let error = cluster.run(line).unwrap_err();
        assert!(error.contains(cause), "{line}: {error}");
    }
    assert_eq!(cluster[0].info("backup_status"), "none");
}
