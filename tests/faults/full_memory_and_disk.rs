//! Tests of admission control when memory or disks fill up.

use std::fs::{self, File};
use std::io::Write;

use crate::harness::*;

/// Writes until a write is refused. Returns how many were accepted, and the error.
fn fill(client: &mut Client, command: impl Fn(usize) -> String) -> (usize, String) {
    let mut written = 0;
    let refusal = wait_for("OOM", || {
        let replies = client.pipeline((written..written + 100).map(&command));
        let accepted = replies.items().iter().take_while(|reply| **reply == "+OK").count();
        written += replies.items().iter().filter(|reply| **reply == "+OK").count();
        replies.items().get(accepted).map(Value::to_string)
    });
    (written, refusal)
}

fn wait_until_writable(client: &mut Client) {
    wait_until("a write to be admitted", || client.call("SET fits again") == "+OK");
}

/// Starts a cluster that stays at version 1, where keys cannot be evicted. `flags` are for the
/// nodes' second start, on this release.
fn at_version_1(size: usize, flags: &[&str]) -> Cluster {
    let mut cluster = Cluster::plan(size, &[]);
    cluster.nodes.iter_mut().for_each(|node| node.is_previous_release = true);
    cluster.start_all();
    cluster.kill_all();
    for node in &mut cluster.nodes {
        node.is_previous_release = false;
        node.add_flags(flags);
    }
    cluster.start_all();
    cluster
}

/// Restarts a follower with a memory budget of 16 MiB. Returns the leader and that follower.
fn shrink_a_follower(cluster: &mut Cluster) -> (usize, usize) {
    let (leader, followers) = cluster.roles();
    let follower = followers[0];
    cluster[follower].kill();
    cluster[follower].flags = vec!["--memory-budget=16MiB".to_owned()];
    cluster.start_all();
    (leader, follower)
}

#[test]
fn a_collection_that_fills_the_smallest_nodes_memory_gets_oom() {
    let mut cluster = Cluster::start(3);
    let (leader, smallest) = shrink_a_follower(&mut cluster);
    let (mut client, value) = (cluster[leader].client(), "v".repeat(4000));

    let (written, refusal) = fill(&mut client, |n| format!("HMSET hash f{n} {value}"));
    let expected = format!("-OOM this collection would not fit in the memory of n{smallest}");
    assert!(refusal.starts_with(&expected), "{refusal}");
    assert!((8 << 20..16 << 20).contains(&(written * value.len())), "{written}");
    assert_eq!(cluster.agreed("HLEN hash").number(), written as i64);

    let others = ["SET other 1".into(), format!("HSET second f {value}"), "HDEL hash f0 f1".into()];
    assert_eq!(client.pipeline(others), "[+OK :1 :2]");
    assert_eq!(client.call(&format!("HSET hash f0 {value}")), ":1");
}

#[test]
fn before_an_upgrade_is_finalized_live_keys_that_fill_the_smallest_nodes_memory_get_oom() {
    let mut cluster = at_version_1(3, &[]);
    let (leader, smallest) = shrink_a_follower(&mut cluster);
    let (mut client, value) = (cluster[leader].client(), "v".repeat(4000));

    // History alone does not fill memory, because it can be evicted.
    for _ in 0..50 {
        assert!(
            client
                .pipeline(vec![format!("SET hot {value}"); 100])
                .items()
                .iter()
                .all(|r| *r == "+OK")
        );
    }
    let (written, refusal) = fill(&mut client, |n| format!("SET k{n} {value}"));
    assert!(
        refusal.starts_with(&format!("-OOM live keys fill the memory of n{smallest}")),
        "{refusal}"
    );
    assert!((8 << 20..16 << 20).contains(&(written * value.len())), "{written}");
    assert_eq!(cluster.agreed("DBSIZE").number(), written as i64 + 1, "nothing is evicted");

    for node in cluster.running() {
        let mut client = node.client();
        client.call("APPEND k1 more").assert_error("OOM");
        client.pipeline(["MULTI", "DEL k1", "INCR n", "EXEC"]).items()[3].assert_error("OOM");
        let others = ["STRLEN k1", "EXPIRE k2 1000", "CONFIG SET temporal.retention.default 1h"];
        assert_eq!(client.pipeline(others), "[:4000 :1 +OK]");
    }
    client.pipeline((0..written / 2).map(|n| format!("DEL k{n}")));
    assert_eq!(client.call("SET fits again"), "+OK");

    // A node that is down no longer limits admission.
    fill(&mut client, |n| format!("SET more{n} {value}"));
    cluster[smallest].kill();
    wait_until_writable(&mut client);
}

#[test]
fn used_memory_reaches_maxmemory_when_writes_start_to_get_oom() {
    let cluster = at_version_1(1, &["--memory-budget", "64MiB"]);
    let (node, mut client, value) = (&cluster[0], cluster[0].client(), "v".repeat(4000));
    let share = || node.info_number("used_memory") as f64 / node.info_number("maxmemory") as f64;
    let setting = format!("maxmemory {}", node.info("maxmemory"));
    assert_eq!(client.call("CONFIG GET MAXMEMORY"), &*format!("[{setting}]"));
    let [_, both, _] = client.transaction(["SET k 1", "CONFIG GET maxmemory*", "GET k"]);
    assert_eq!(both, &*format!("[maxmemory-policy noeviction {setting}]"));

    // History is evicted from RAM when necessary, so it does not count towards OOM.
    client.pipeline(vec![format!("SET hot {value}"); 2000]);
    assert!(share() < 0.01, "{}", share());
    let (written, refusal) = fill(&mut client, |n| format!("SET k{n} {value}"));
    assert!(refusal.starts_with("-OOM live keys"), "{refusal}");
    assert!((1.0..1.05).contains(&share()), "{}", share());

    client.pipeline((0..written / 2).map(|n| format!("DEL k{n}")));
    assert!((0.45..0.6).contains(&share()), "{}", share());
    assert_eq!(client.call("SET fits again"), "+OK");

    // Finalizing the upgrade lifts the limit.
    fill(&mut client, |n| format!("SET more{n} {value}"));
    cluster.run("upgrade finalize").unwrap();
    let replies = client.pipeline((0..2 * written).map(|n| format!("SET last{n} {value}")));
    assert!(replies.items().iter().all(|reply| *reply == "+OK"));
    wait_until("keys to be evicted", || share() < 0.8);
}

#[test]
fn history_that_fills_the_disk_gets_oom_until_the_retention_is_shortened() {
    let mut cluster = Cluster::plan(1, &["--memory-budget", "32MiB"]);
    cluster[0].disk_mib = Some(128);
    cluster.start_all();
    let mut client = cluster[0].client();
    wait_until("a disk that stays full", || {
        let (_, refusal) = fill(&mut client, |n| format!("SET k{} {}", n % 100, noise(4000)));
        assert!(refusal.starts_with("-OOM the disk of n0 is nearly full"), "{refusal}");
        cluster[0].info_number("disk_room_bytes") == 0
            && cluster[0].info_number("disk_bytes") > 40 << 20
    });

    // A new deadline copies the value into history, so it is admitted only while half of the disk
    // reserve is left.
    let mut ttl = 1000;
    wait_until("EXPIRE to be refused", || {
        ttl += 1;
        let replies = client.pipeline((0..100).map(|key| format!("EXPIRE k{key} {ttl}")));
        replies.to_string().contains("-OOM") && replies.items().iter().all(|reply| *reply != ":1")
    });

    let others = ["STRLEN k1", "DEL k1", "CONFIG SET temporal.retention.default 0"];
    assert_eq!(client.pipeline(others), "[:4000 :1 +OK]");
    wait_until("the space", || cluster[0].info_number("disk_room_bytes") > 70 << 20);
    wait_until_writable(&mut client);
}

#[test]
fn live_keys_that_fill_the_disk_leave_space_to_flush_them() {
    let mut cluster = Cluster::plan(1, &["--memory-budget", "96MiB"]);
    cluster[0].disk_mib = Some(128);
    cluster.start_all();
    let (mut client, mut keys) = (cluster[0].client(), 0);
    wait_until("a disk that stays full", || {
        let (written, refusal) =
            fill(&mut client, |n| format!("SET k{} {}", keys + n, noise(4000)));
        assert!(refusal.starts_with("-OOM the disk of n0 is nearly full"), "{refusal}");
        keys += written;
        cluster[0].info_number("live_key_bytes") > 20 << 20
    });

    assert_eq!(client.call("FLUSHALL"), "+OK");
    wait_until("the keys to leave RAM", || cluster[0].info("ram_versions") == "0");
    assert_eq!(client.call("VERSIONS k1"), ":2");
    assert!(!cluster[0].log().contains("waiting for room"));
}

#[test]
fn a_leader_whose_disk_another_program_fills_to_the_last_byte_recovers_without_a_restart() {
    let mut cluster = Cluster::plan(3, &["--memory-budget", "16MiB"]);
    cluster.nodes.iter_mut().for_each(|node| node.disk_mib = Some(64));
    cluster.start_all();
    let (full, others) = cluster.roles();
    let (node, mut client) = (&cluster[full], cluster[others[0]].client());
    client.pipeline((0..2000).map(|key| format!("SET k{key} {}", noise(1000))));

    let ballast = node.dir_as_seen_by_it().join("ballast");
    let mut file = File::create(&ballast).unwrap();
    let mut top_up = || while file.write_all(&[0; 4096]).is_ok() {};
    top_up();
    wait_until("another leader", || cluster.leader() != full);

    // Refusals go through the log too, so the node eventually runs out of disk.
    wait_until("a write that does not fit", || {
        top_up();
        let refusal = fill(&mut client, |_| "SET small 1".into()).1;
        assert!(refusal.starts_with(&format!("-OOM the disk of {}", node.name)), "{refusal}");
        node.log().contains("waiting for room")
    });
    let deleted = client.pipeline((0..1999).map(|key| format!("DEL k{key}")));
    assert!(deleted.items().iter().all(|reply| *reply == ":1"));

    drop(file);
    fs::remove_file(ballast).unwrap();
    wait_until_writable(&mut client);
    wait_until("the node to catch up", || node.client().call("GET fits") == "again");
    assert_eq!(cluster.agreed("KEYS k*"), "[k1999]");

    // The recovered node can form a quorum again.
    cluster[others[1]].kill();
    wait_until_writable(&mut client);
}

#[test]
fn a_checkpoint_that_finds_the_disk_full_finishes_once_there_is_space() {
    let mut cluster = Cluster::plan(1, &["--memory-budget", "256MiB"]);
    cluster[0].disk_mib = Some(128);
    cluster.start_all();
    let (node, mut client) = (&cluster[0], cluster[0].client());
    let ballast = node.dir_as_seen_by_it().join("ballast");
    let is_waiting = || node.log().contains("waiting for room on the disk, as the store failed");

    // A few seconds after writes pause, the node checkpoints its store and purges a log this long.
    let mut last_index = 0;
    wait_until("a checkpoint that comes after the disk is full", || {
        let _ = fs::remove_file(&ballast);
        wait_until_writable(&mut client);
        client.pipeline((0..1200).map(|key| format!("SET k{key} {}", noise(4000))));
        last_index = node.info_number("raft_last_log_index");
        let mut file = File::create(&ballast).unwrap();
        wait_until("the checkpoint", || {
            while file.write_all(&[0; 4096]).is_ok() {}
            is_waiting() || node.info_number("raft_log_bytes") < 1 << 20
        });
        is_waiting()
    });

    fs::remove_file(ballast).unwrap();
    wait_until("the purge", || node.info_number("raft_purged_index") >= last_index);
    wait_until_writable(&mut client);
}

#[test]
fn a_node_whose_disk_fills_before_it_creates_or_joins_the_cluster_waits_for_space() {
    for (full, other) in [(0, 1), (1, 0)] {
        let mut cluster = Cluster::plan(2, &["--memory-budget", "16MiB"]);
        cluster[full].disk_mib = Some(64);
        cluster[full].start();
        cluster[full].wait_for_log("serves RESP");
        let ballast = cluster[full].dir_as_seen_by_it().join("ballast");
        let mut file = File::create(&ballast).unwrap();
        while file.write_all(&[0; 4096]).is_ok() {}

        cluster[other].start();
        let new_identity = ballast.with_file_name("identity.new");
        wait_until("an attempt to record the cluster's id", || new_identity.exists());
        drop(file);
        fs::remove_file(ballast).unwrap();
        wait_until("a write", || cluster[full].client().call("SET k v") == "+OK");
    }
}
