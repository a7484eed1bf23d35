//! Tests that a damaged node stops serving, leaves the cluster without breaking the quorum, and
//! rebuilds itself.

use std::fs;
use std::net::SocketAddrV4;

use serde_json::json;

use crate::harness::*;

const VERSIONS: i64 = 400;

/// Starts a cluster whose stores are mostly one key's history, which is in an SST file and no
/// longer in the log. The scrub is off, so that each test decides what finds the damage.
fn with_history_on_disk(size: usize) -> Cluster {
    let mut cluster = Cluster::start_with(size, &["--log-retention", "64KiB", "--scrub-rate", "0"]);
    let mut client = cluster[0].client();
    client.call("CONFIG SET temporal.tier.ram_age 0");
    client.pipeline((0..VERSIONS).map(|_| format!("SET old {}", noise(5000))));
    assert_eq!(client.call("SET old last"), "+OK");
    wait_until("a purge", || {
        cluster.running().all(|it| it.info_number("raft_log_bytes") < 1 << 20)
    });
    cluster.nodes.iter_mut().for_each(Node::stop);
    cluster.start_all();
    cluster
}

#[track_caller]
fn assert_whole(cluster: &Cluster) {
    let size = cluster.nodes.len();
    wait_until("only the present members", || {
        cluster.column("member list", "id")
            == json!(Vec::from_iter(cluster.running().map(Node::id)))
    });
    cluster.wait_for_info("raft_voters", size as u64);
    assert_eq!(cluster.agreed("HISTORY old").items().len() as i64, VERSIONS + 1);
    assert_eq!(cluster.column("status", "data"), json!(vec!["ok"; size]));
    cluster.run("audit verify").unwrap();
}

fn through(node: &Node, line: &str) -> Result<String, String> {
    outcome(asofkv().args(line.split(' ')).args(["--endpoints", &node.grpc_address()]))
}

#[test]
fn a_leader_that_finds_damage_while_it_sends_a_snapshot_does_not_cost_the_quorum() {
    let mut cluster = with_history_on_disk(3);
    let (leader, followers) = cluster.roles();
    let old_id = cluster[leader].id();
    cluster[leader].damage_store();
    let load = Load::start([&cluster[followers[0]]], |_, _| "INCR count".to_owned());
    cluster[followers[1]].kill();
    fs::remove_dir_all(&cluster[followers[1]].dir).unwrap();
    cluster[followers[1]].start();

    cluster[leader].wait_until_rebuilt(&old_id);
    assert!(cluster[leader].log().contains("whose data is not damaged"));
    load.wait_for_more(10);
    let replies = load.finish().remove(0).replies;
    assert!(replies.iter().zip(1..).all(|(reply, count)| reply.number() == count));
    assert_whole(&cluster);
}

#[test]
fn damage_that_a_read_a_backup_or_an_audit_meets_starts_a_rebuild() {
    let mut cluster = with_history_on_disk(3);
    let backup = format!("backup {}", cluster.path("backup"));
    for (node, line) in
        ["history old --limit 1000", &backup, "audit verify"].into_iter().enumerate()
    {
        let old_id = cluster[node].id();
        // Restart the node to empty the cache that the previous audit filled.
        cluster[node].stop();
        cluster[node].damage_store();
        cluster.start_all();
        // The command fails, unless it retries for long enough to reach the rebuilt node.
        let _ = through(&cluster[node], line);
        cluster[node].wait_until_rebuilt(&old_id);
        assert_whole(&cluster);
        assert_eq!(cluster[node].info("damaged_directories"), "1");
    }
}

#[test]
fn the_scrub_finds_damage_that_nobody_reads() {
    let mut cluster = with_history_on_disk(3);
    let old_ids = Vec::from_iter(cluster.running().map(Node::id));
    cluster.kill_all();
    cluster.nodes.iter_mut().for_each(|node| node.flags.clear());
    cluster[0].damage_store();
    cluster.start_all();

    cluster[0].wait_until_rebuilt(&old_ids[0]);
    wait_until("a pass on a sound node", || cluster[1].info("scrub_passes") == "1");
    assert_eq!(cluster[1].id(), old_ids[1]);
    assert_whole(&cluster);
}

#[test]
fn a_damaged_node_remembers_it_and_votes_for_as_long_as_the_quorum_needs_it() {
    let mut cluster = with_history_on_disk(3);
    let old_id = cluster[0].id();
    cluster[2].stop();
    cluster[0].damage_store();
    cluster[0].client().call("HISTORY old").assert_error("CLUSTERDOWN");

    for (count, end) in (1..).zip([Node::kill, Node::stop, Node::stop, Node::kill]) {
        wait_until("the damage to be recorded", || cluster[0].dir.join("damaged").exists());
        wait_until("the damage to be shown", || cluster[0].info("data_status") == "damaged");
        assert!(cluster[0].info("data_error").contains("Corruption"));
        assert_eq!(cluster[0].http("GET /readyz", "").0, 503);
        let replies = cluster[0].client().pipeline(["GET old", "SET k v", "READONLY", "GET old"]);
        assert_eq!(replies.to_string().matches("this node's data is damaged").count(), 3);
        wait_until("a healthy leader", || cluster[1].info("raft_role") == "leader");
        assert_eq!(cluster[1].client().call("INCR count").number(), count);
        end(&mut cluster[0]);
        assert!(fs::read_to_string(cluster[0].dir.join("damaged")).unwrap().contains("votes true"));
        cluster[0].start();
    }
    assert_eq!(cluster[0].id(), old_id);
    cluster[2].start();
    cluster[0].wait_until_rebuilt(&old_id);
    assert_whole(&cluster);
}

#[test]
fn two_damaged_nodes_are_rebuilt_one_after_the_other() {
    let cluster = with_history_on_disk(3);
    let old_ids = [0, 1].map(|node| cluster[node].id());
    let mut clients = [0, 1].map(|node| cluster[node].client());
    (0..2).for_each(|node| cluster[node].damage_store());
    clients.iter_mut().for_each(|client| client.send_line("HISTORY old"));
    (0..2).for_each(|node| cluster[node].wait_until_rebuilt(&old_ids[node]));
    assert_whole(&cluster);
}

#[test]
fn one_of_two_voters_is_rebuilt() {
    let cluster = with_history_on_disk(2);
    let old_id = cluster[0].id();
    cluster[0].damage_store();
    cluster[0].client().call("HISTORY old").assert_error("CLUSTERDOWN");
    cluster[0].wait_until_rebuilt(&old_id);
    assert_whole(&cluster);
}

#[test]
fn a_node_whose_store_does_not_open_still_votes_while_the_quorum_needs_it() {
    let mut cluster = with_history_on_disk(3);
    let old_id = cluster[0].id();
    // Only the damaged node's log has this write, so that node must win an election to pass it on.
    cluster[1].stop();
    assert_eq!(cluster[0].client().call("INCR count"), ":1");
    cluster.kill_all();
    fs::write(cluster[0].dir.join(cluster[0].store_name()).join("CURRENT"), "garbage").unwrap();
    fs::remove_dir_all(&cluster[2].dir).unwrap();
    (0..2).for_each(|node| cluster[node].start());

    wait_until("a healthy leader", || cluster[1].info("raft_role") == "leader");
    assert_eq!(cluster[1].client().call("INCR count"), ":2");
    cluster[0].client().call("GET old").assert_error("CLUSTERDOWN");
    assert_eq!(cluster[0].id(), old_id);
    cluster[2].start();
    cluster[0].wait_until_rebuilt(&old_id);
    assert_whole(&cluster);
}

#[test]
fn one_of_two_voters_is_rebuilt_after_it_has_lost_its_store() {
    let mut cluster = with_history_on_disk(2);
    let old_id = cluster[0].id();
    cluster[0].kill();
    fs::remove_dir_all(cluster[0].dir.join(cluster[0].store_name())).unwrap();
    cluster[0].start();
    cluster[0].wait_until_rebuilt(&old_id);
    assert_whole(&cluster);
}

#[test]
fn a_cluster_of_one_does_not_take_its_own_host_name_for_a_peer() {
    let mut cluster = Cluster::plan(1, &[]);
    let own: SocketAddrV4 = cluster[0].peer_address().parse().unwrap();
    // The resolver takes an address that is written as one number, as it would a name.
    cluster[0].peers = vec![format!("{}:{}", own.ip().to_bits(), own.port())];
    cluster.start_all();
    cluster[0].stop();
    fs::remove_dir_all(cluster[0].dir.join("store-0")).unwrap();
    assert!(refusal(&mut cluster[0].command()).contains("knows of no peer"));
}

#[test]
fn a_node_that_cannot_open_its_data_is_rebuilt() {
    let corruptions: [fn(&Node); 4] = [
        |node| overwrite(&node.wal(), node.wal_records()[2], &[0; 7]),
        |node| fs::remove_dir_all(node.dir.join("log")).unwrap(),
        |node| fs::write(node.dir.join(node.store_name()).join("CURRENT"), "garbage").unwrap(),
        |node| {
            let files = files_under(&node.dir.join(node.store_name()));
            let mut tables =
                files.iter().filter(|it| it.extension().is_some_and(|end| end == "sst"));
            fs::remove_file(tables.next().unwrap()).unwrap();
        },
    ];
    let mut cluster = with_history_on_disk(3);
    for corrupt in corruptions {
        let old_id = cluster[1].id();
        (0..10).for_each(|_| {
            assert_eq!(cluster[1].client().pipeline(["SET k v", "GET k"]), "[+OK v]")
        });
        cluster[1].kill();
        corrupt(&cluster[1]);
        cluster[1].start();
        cluster[1].wait_until_rebuilt(&old_id);
        assert_whole(&cluster);
    }
    assert_eq!(cluster[1].info("damaged_directories"), "4");

    cluster[1].stop();
    cluster[1].add_flags(&["--disk-reserve", "1000000GiB"]);
    cluster[1].start();
    wait_until("a full disk to be relieved", || cluster[1].info("damaged_directories") == "0");
}

#[test]
fn damaged_data_stays_in_place_until_a_healthy_peer_answers() {
    let mut cluster = with_history_on_disk(3);
    let old_id = cluster[0].id();
    cluster.kill_all();
    fs::remove_dir_all(cluster[0].dir.join("log")).unwrap();
    cluster[0].start();
    cluster[0].wait_for_log("waiting for a healthy peer");
    cluster[0].stop();
    assert!(cluster[0].id() == old_id && cluster[0].dir.join("store-0").exists());
    assert!(refusal(cluster[0].command().arg("--salvage")).contains("only for a cluster of one"));

    // The node remembers its peers without the flag, and does not bootstrap a new cluster.
    cluster[0].peers.clear();
    cluster.start_all();
    cluster[0].wait_until_rebuilt(&old_id);
    assert_whole(&cluster);
}

#[test]
fn a_cluster_of_one_stops_and_says_what_to_do() {
    let mut cluster = with_history_on_disk(1);
    cluster[0].damage_store();
    let _ = cluster[0].client().try_call("HISTORY old");
    for _ in 0..2 {
        assert_eq!(cluster[0].wait_for_exit().code(), Some(1));
        let log = cluster[0].log();
        let last_line = log.lines().last().unwrap();
        assert!(
            ["Corruption", "asofkv restore", "--salvage"].iter().all(|it| last_line.contains(it)),
            "{log}"
        );
        cluster[0].start();
    }
    cluster[0].kill();
    cluster[0].add_flags(&["--salvage"]);
    cluster.start_all();
    cluster.agreed("HISTORY old").assert_error("CLUSTERDOWN");
    assert_eq!(cluster.agreed("GET old"), "last");
}

#[test]
fn a_leader_that_has_died_is_no_longer_named() {
    let mut cluster = Cluster::start(3);
    let (leader, followers) = cluster.roles();
    cluster[followers[1]].kill();
    cluster[leader].kill();
    let survivor = &cluster[followers[0]];
    wait_until("the leader to be given up", || survivor.info("raft_leader").is_empty());
    assert!(through(survivor, "status").unwrap_err().contains("no node knows of a leader"));
}
