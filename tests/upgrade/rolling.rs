//! Tests of rolling upgrades from the previous release, whose real binary `make test` builds.

use std::fs;
use std::path::Path;
use std::process::Command;

use asofkv_proto::internal::{self as pb, peer_client::PeerClient};
use serde_json::json;

use crate::harness::*;

const OLD: &str = "0.1.0";
const NEW: &str = env!("CARGO_PKG_VERSION");
const SHORT_LOG: &[&str] = &["--log-retention", "256KiB"];

/// Starts three nodes, of which those at the indexes `old` run the previous release.
fn mixed(old: &[usize], flags: &[&str]) -> Cluster {
    let mut cluster = Cluster::plan(3, flags);
    old.iter().for_each(|&node| cluster[node].is_previous_release = true);
    cluster.start_all();
    cluster
}

/// Returns a cluster whose nodes have all been upgraded, but whose upgrade is not finalized.
fn upgraded() -> Cluster {
    let mut cluster = mixed(&[0, 1, 2], &[]);
    assert_eq!(cluster[0].client().call("SET k v"), "+OK");
    assert!(cluster.run("upgrade status").unwrap().ends_with("No member has been upgraded yet.\n"));
    (0..3).for_each(|node| restart_on(&mut cluster, node, NEW));
    cluster
}

fn restart_on(cluster: &mut Cluster, node: usize, release: &str) {
    cluster[node].stop();
    cluster[node].is_previous_release = release == OLD;
    cluster.start_all();
    assert_eq!(cluster[node].info("asofkv_version"), release);
}

fn lead_with(cluster: &Cluster, node: usize) {
    wait_until("the transfer", || cluster.run(&format!("leader transfer n{node}")).is_ok());
}

fn old_command(cluster: &Cluster, line: &str) -> Result<String, String> {
    let endpoints = cluster.endpoints().join(",");
    outcome(previous_release("asofkv").args(line.split(' ')).args(["--endpoints", &endpoints]))
}

fn listing(dir: &Path) -> String {
    outcome(Command::new("ls").args(["-lR", "--full-time"]).arg(dir)).unwrap()
}

/// Changes a value of every type, and every other kind of replicated state.
fn write_everything(node: &Node, round: usize) {
    let lines = [
        format!("SET string {round} EX 100000"),
        format!("HSET hash field:{round} value"),
        format!("RPUSH list {round}"),
        format!("SADD set {round}"),
        format!("ZADD zset {round} member:{round}"),
        format!("XADD stream * round {round}"),
        format!("SETBIT bitmap {round} 1"),
        format!("PFADD hyperloglog {round}"),
        format!("EVAL return(redis.call('INCRBY',KEYS[1],{round})) 1 scripted"),
        format!("CONFIG SET temporal.retention.prefix:p{round} {round}d"),
        format!("TEMPORAL HOLD hold{round} AT now"),
        format!("ACL SETUSER user{round} on >secret ~a:* +@read -keys"),
    ];
    let replies = node.client().pipeline(lines);
    assert!(replies.items().iter().all(|it| !it.to_string().starts_with('-')), "{replies}");
}

#[track_caller]
fn assert_everything_is_there(cluster: &Cluster, rounds: usize) {
    for key in ["string", "hash", "list", "set", "zset", "stream", "bitmap", "scripted"] {
        assert_eq!(cluster.agreed(&format!("HISTORY {key}")).items().len(), rounds, "{key}");
    }
    assert_eq!(cluster.agreed("PFCOUNT hyperloglog").number(), rounds as i64);
    assert_eq!(cluster.agreed("CONFIG GET temporal.retention.prefix:*").items().len(), 2 * rounds);
    assert_eq!(cluster.agreed("TEMPORAL HOLDS").items().len(), rounds);
    assert_eq!(cluster.agreed("ACL LIST").items().len(), rounds + 1);
}

#[test]
fn a_cluster_is_upgraded_rolled_back_upgraded_again_and_finalized_under_load() {
    let mut cluster = Cluster::plan(3, SHORT_LOG);
    let (archive, digest) = (format!("file://{}", cluster.path("archive")), cluster.path("digest"));
    for node in &mut cluster.nodes {
        node.is_previous_release = true;
        node.add_flags(&["--archive-url", &archive]);
    }
    cluster.start_all();
    let mut round = 0;
    let mut write_more = |node: &Node| {
        round += 1;
        write_everything(node, round);
        round
    };
    (0..3).for_each(|node| _ = write_more(&cluster[node]));
    assert_eq!(cluster[0].client().call("CONFIG SET temporal.tier.archive_age 1s"), "+OK");
    wait_until("the archive", || cluster.running().all(|n| n.info_number("archived_versions") > 0));
    old_command(&cluster, &format!("audit digest --output {digest}")).unwrap();

    let mut count = 0;
    let mut under_load = |cluster: &mut Cluster, step: &dyn Fn(&mut Cluster), restarted: usize| {
        let load = Load::start(cluster.running(), |_, _| "INCR count".to_owned());
        load.wait_for_more(20);
        step(cluster);
        let others = Load::start([&cluster[restarted]], |_, _| "INCR count".to_owned());
        others.wait_for_more(20);
        let replies = load.finish().into_iter().chain(others.finish()).flat_map(|it| it.replies);
        count += replies.inspect(|reply| assert!(reply.number() > 0)).count() as i64;
        assert_eq!(cluster.agreed("GET count").number(), count);
        count
    };
    for release in [NEW, OLD, NEW] {
        for node in 0..3 {
            under_load(&mut cluster, &|cluster| restart_on(cluster, node, release), node);
            lead_with(&cluster, node);
            let rounds = write_more(&cluster[(node + 1) % 3]);
            assert_everything_is_there(&cluster, rounds);
        }
        old_command(&cluster, &format!("audit verify {digest}")).unwrap();
    }
    assert_eq!(cluster.column("upgrade status", "rollback_possible"), json!([true, true, true]));
    assert!(!cluster.running().any(Node::has_log_files));
    let count = under_load(&mut cluster, &|it| _ = it.run("upgrade finalize").unwrap(), 0);
    cluster.wait_for_info("cluster_version", 2);
    wait_until("the logs to leave RocksDB", || cluster.running().all(Node::has_log_files));
    assert_eq!(cluster.column("upgrade status", "rollback_possible"), json!([false, false, false]));
    let rounds = write_more(&cluster[0]);

    cluster.kill_all();
    cluster.start_all();
    assert_everything_is_there(&cluster, rounds);
    assert_eq!(cluster.agreed("VERSIONS count").number(), count);
    let verdict = cluster.run(&format!("audit verify {digest} --json")).unwrap();
    let verdict: serde_json::Value = serde_json::from_str(&verdict).unwrap();
    assert!(verdict["ok"] == true && verdict["compacted"] == 0, "{verdict}");
    assert!(verdict["matching"].as_u64().unwrap() > 27, "{verdict}");
}

#[test]
fn the_previous_release_opens_directories_that_this_one_left_in_a_crash() {
    let mut cluster = upgraded();
    write_everything(&cluster[0], 1);
    cluster.kill_all();
    cluster.nodes.iter_mut().for_each(|node| node.is_previous_release = true);
    cluster.start_all();
    assert_everything_is_there(&cluster, 1);
}

#[test]
fn snapshots_go_both_ways_between_the_releases() {
    let mut cluster = mixed(&[0], SHORT_LOG);
    for (round, (leader, behind)) in [(0, 1), (1, 0)].into_iter().enumerate() {
        lead_with(&cluster, leader);
        cluster[behind].kill();
        write_everything(&cluster[leader], round + 1);
        let missed = cluster[leader].info_number("raft_last_log_index");
        let load = Load::start(cluster.running(), |_, count| format!("SET filler {count:02000}"));
        wait_until("a purge", || cluster[leader].info_number("raft_purged_index") > missed);
        load.finish();

        cluster.start_all();
        assert!(cluster[behind].log().contains("receiving a snapshot"));
        assert_eq!(cluster.leader(), leader);
        assert_everything_is_there(&cluster, round + 1);
    }
    // The directory that a new node built from a snapshot also opens in the previous release.
    restart_on(&mut cluster, 1, OLD);
    assert_everything_is_there(&cluster, 2);
    cluster.run("audit verify").unwrap();
}

#[test]
fn a_new_cluster_starts_at_the_newest_version_that_all_founders_support() {
    let cluster = Cluster::start(3);
    assert_eq!(cluster.column("status", "cluster_version"), json!([2, 2, 2]));
    assert!(cluster.run("upgrade status").unwrap().ends_with("There is nothing to finalize.\n"));
    assert!(cluster.run("upgrade finalize").unwrap().contains("cluster version is 2"));
    assert!(cluster.running().all(|node| !node.log().contains("upgrade finalize")));

    let cluster = mixed(&[2], &[]);
    wait_until("each release", || {
        cluster.column("member list", "release") == json!([NEW, NEW, OLD])
    });
    assert_eq!(cluster.column("status", "release"), json!([NEW, NEW, OLD]));
    assert_eq!(cluster.column("status", "cluster_version"), json!([1, 1, 1]));
    assert_eq!(cluster.column("upgrade status", "supports_version"), json!([2, 2, 1]));
    assert!(cluster.run("upgrade status").unwrap().ends_with("Upgrade n2 before you finalize.\n"));
    let (_, described) = cluster[0].http("GET /v1/cluster", "");
    assert_eq!(described["clusterVersion"], 1);
    cluster[cluster.leader()].wait_for_log("run `asofkv upgrade finalize`");
}

#[test]
fn finalizing_is_refused_while_any_member_is_old_or_down() {
    let mut cluster = upgraded();
    let refusal = |cluster: &Cluster| cluster.run("upgrade finalize").unwrap_err();
    restart_on(&mut cluster, 2, OLD);
    for leader in [2, 0] {
        lead_with(&cluster, leader);
        assert!(refusal(&cluster).contains("n2 runs release 0.1.0"));
    }
    restart_on(&mut cluster, 2, NEW);
    cluster[1].stop();
    assert!(refusal(&cluster).contains("n1 does not answer"));

    // A learner counts too. This one never gets a vote, because it stops as soon as it is admitted.
    cluster.start_all();
    cluster.add_node().is_previous_release = true;
    cluster[3].start();
    wait_until("the learner", || cluster.running().any(|n| n.log().contains("n3 joins")));
    cluster[3].kill();
    assert!(refusal(&cluster).contains("n3 does not answer"));
    assert_eq!(cluster[0].info("cluster_version"), "1");

    wait_until("the removal", || cluster.run("member remove n3").is_ok());
    cluster.run("upgrade finalize").unwrap();
    cluster.wait_for_info("cluster_version", 2);
}

#[test]
fn after_finalizing_the_previous_release_is_refused_everywhere() {
    let mut cluster = upgraded();
    let restore = |backup: &str| {
        let dir = format!("{backup}.restored");
        outcome(previous_release("asofkv").args(["restore", backup, "--data-dir", &dir]))
    };
    let [before, after] = ["before", "after"].map(|name| cluster.path(name));
    cluster.run(&format!("backup {before}")).unwrap();
    restore(&before).unwrap();
    cluster.run("upgrade finalize").unwrap();
    cluster.run(&format!("backup {after}")).unwrap();
    assert!(restore(&after).unwrap_err().contains("has format 2"));

    cluster.wait_for_info("cluster_version", 2);
    cluster[2].stop();
    cluster[2].is_previous_release = true;
    let untouched = listing(&cluster[2].dir);
    assert!(refusal(&mut cluster[2].command()).contains("has format 2, which is newer"));
    assert_eq!(listing(&cluster[2].dir), untouched);

    let ids = cluster.column("member list", "id");
    fs::remove_dir_all(&cluster[2].dir).unwrap();
    cluster[2].start();
    cluster[2].wait_for_log("the cluster is at version 2");
    assert_eq!(cluster[2].info("raft_voters"), "0");
    assert_eq!(cluster.column("member list", "id"), ids);

    restart_on(&mut cluster, 2, NEW);
    assert_eq!(cluster.agreed("GET k"), "v");
    assert!(fs::read_to_string(cluster[2].dir.join("identity")).unwrap().starts_with("format 2"));
}

#[test]
fn a_command_that_needs_the_new_version_says_to_finalize() {
    let mut cluster = mixed(&[2], &[]);
    let rule = "ACL SETUSER u on >pw ~* +@all -debug";
    for leader in [2, 0] {
        lead_with(&cluster, leader);
        let reply = cluster[1].client().call(rule).to_string();
        assert!(reply.starts_with("-ERR") && reply.contains("asofkv upgrade finalize"), "{reply}");
    }
    // The new leader also refuses the command when an old follower forwards it.
    assert!(cluster[2].client().call(rule).to_string().contains("asofkv upgrade finalize"));

    // Whatever a new leader accepts, the old follower must be able to apply.
    let mut client = cluster[0].client();
    let categories = client.call("ACL CAT").items().iter().map(|it| format!("@{it}")).collect();
    let commands = client.call("COMMAND LIST").items().iter().map(Value::to_string).collect();
    let names: [Vec<String>; 2] = [categories, commands];
    client.pipeline(names.concat().iter().map(|name| format!("ACL SETUSER every alldbs +{name}")));
    assert!(cluster.agreed("ACL GETUSER every").to_string().contains("+temporal|now"));

    restart_on(&mut cluster, 2, NEW);
    cluster.run("upgrade finalize").unwrap();
    cluster.running().for_each(|node| assert_eq!(node.client().call(rule), "+OK"));
    cluster.kill_all();
    cluster.start_all();
    assert_eq!(*cluster.agreed("ACL GETUSER u").field("commands"), "+@all -debug");
}

#[test]
fn new_kinds_of_state_wait_for_the_finalized_upgrade_and_then_work_on_old_keys() {
    let cluster = upgraded();
    let mut client = cluster[0].client();
    client.pipeline(["XADD x 1 a b", "XADD x 2 a b", "HSET h a 1 b 2"]);
    let lines = [
        "XGROUP CREATE x g 0",
        "HEXPIRE h 1000 FIELDS 1 a",
        "EVAL return(redis.call('HPEXPIRE','h',999999,'FIELDS',1,'b')) 0",
        "SET k w IFEQ v",
        "GEOADD g 1 2 m",
        "FUNCTION FLUSH",
        "SPUBLISH channel text",
        "CONFIG SET notify-keyspace-events KEA",
        "CONFIG SET slowlog-max-len 5",
        "CLIENT TRACKING ON",
    ];
    for line in lines {
        let reply = client.call(line).to_string();
        assert!(reply.contains("asofkv upgrade finalize"), "{line}: {reply}");
    }
    assert_eq!(cluster[0].info("redis_version"), "7.0.15");

    cluster.run("upgrade finalize").unwrap();
    cluster.wait_for_info("cluster_version", 2);
    for line in lines {
        let reply = client.call(line).to_string();
        assert!(!reply.starts_with('-'), "{line}: {reply}");
    }
    assert_eq!(cluster[0].info("redis_version"), "7.4.0");
    client.pipeline(["XADD x 3 a b", "XREADGROUP GROUP g c COUNT 1 STREAMS x >"]);
    assert_eq!(cluster.agreed("XINFO GROUPS x").items()[0].field("lag"), &":2");
}

/// The test itself acts as the leader of a later release.
#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_is_sent_a_feature_it_lacks_stops_and_names_it() {
    let mut cluster = Cluster::plan(2, &[]);
    cluster[1].start();
    cluster[1].wait_for_log("serves RESP");
    let names = vec!["time-travel".to_owned()];
    let entry = pb::Entry {
        format: 2,
        id: Some(pb::LogId { term: 1, leader: 7, index: 0 }),
        payload: Some(pb::entry::Payload::RequiredFeatures(pb::Features { names })),
    };
    let vote = Some(pb::Vote { term: 1, node: 7, committed: true });
    let append = pb::AppendRequest { vote, entries: vec![entry], ..Default::default() };
    let mut request = tonic::Request::new(tokio_stream::iter([append]));
    for (name, value) in
        [("cluster", "1"), ("group", "0"), ("node", &cluster[1].id()), ("caller", "7")]
    {
        let name: tonic::metadata::AsciiMetadataKey = format!("asofkv-{name}").parse().unwrap();
        request.metadata_mut().insert(name, value.parse().unwrap());
    }
    let mut peer =
        PeerClient::connect(format!("http://{}", cluster[1].peer_address())).await.unwrap();
    let _responses = peer.append(request).await;

    assert_eq!(cluster[1].wait_for_exit().code(), Some(1));
    assert!(cluster[1].log().contains("the cluster requires the feature \"time-travel\""));
}

#[test]
fn a_stored_setting_keeps_its_meaning_though_its_spelling_is_now_refused() {
    let mut cluster = Cluster::plan(1, &[]);
    cluster[0].is_previous_release = true;
    cluster.start_all();
    let set = "CONFIG SET temporal.retention.default 1M";
    assert_eq!(cluster[0].client().call(set), "+OK");
    restart_on(&mut cluster, 0, NEW);

    for is_finalized in [false, true] {
        if is_finalized {
            cluster.run("upgrade finalize").unwrap();
        }
        assert!(cluster[0].client().call(set).to_string().contains("'1M' is ambiguous"));
        assert_eq!(cluster[0].client().call("CONFIG SET temporal.gc_interval_ms 10"), "+OK");
        restart_on(&mut cluster, 0, NEW);
        let [watermark, now] = ["TEMPORAL WATERMARK", "TEMPORAL NOW"].map(|it| cluster.agreed(it));
        let age_seconds = (now.number() - watermark.number()) / 1_000_000_000;
        assert!((60..120).contains(&age_seconds), "{age_seconds}");
    }
}

#[test]
fn the_previous_command_line_and_sdk_work_against_a_finalized_cluster() {
    let cluster = Cluster::start(3);
    let (backup, digest) = (cluster.path("backup"), cluster.path("digest"));
    let old = |line: &str| old_command(&cluster, line).unwrap_or_else(|it| panic!("{line}: {it}"));
    // Write more than one page of keys, so that the old client has to use cursors.
    cluster[0].client().pipeline((0..2500).map(|key| format!("SET many:{key} 1")));
    old("set price 10");
    let then = cluster[0].client().call("TEMPORAL NOW");
    old("set price 0");
    for (line, expected) in [
        ("get price".to_owned(), "0"),
        (format!("get price --at {then}"), "10"),
        (format!("revert --prefix price --at {then} --yes"), "1 key"),
        ("get price".to_owned(), "10"),
        ("history price".to_owned(), "HEAL"),
        (format!("watch price --from {then} --limit 1"), "SET"),
        ("config set temporal.retention.default 3h".to_owned(), "OK"),
        ("hold add kept".to_owned(), "OK"),
        ("status".to_owned(), "leader"),
        ("member list".to_owned(), "follower"),
        ("leader transfer n1".to_owned(), "n1 leads"),
        (format!("backup {backup}"), "Backed up"),
        (format!("audit digest --output {digest}"), "fingerprint"),
        (format!("audit verify {digest}"), "Nothing differs"),
    ] {
        let output = old(&line);
        assert!(output.contains(expected), "{line}: {output}");
    }
    for line in ["keys many: --json", "changes -1h --prefix many: --json"] {
        assert_eq!(old(line).lines().count(), 2500, "{line}");
    }
    outcome(previous_release("lock").args(cluster.endpoints())).unwrap();
}

#[test]
fn the_continuous_backup_and_encrypted_segments_wait_until_the_upgrade_is_finalized() {
    let (mut cluster, storage) = (mixed(&[0, 1, 2], &[]), crate::backups::Storage::directory());
    let (keys, archive) = (cluster.file("keys", "a".repeat(64)), cluster.path("archive"));
    let flags =
        ["--backup-url", &storage.url, "--archive-url", &archive, "--encryption-key-file", &keys];
    for node in 0..3 {
        cluster[node].add_flags(&flags);
        restart_on(&mut cluster, node, NEW);
    }
    let (leader, mut client) = (&cluster[cluster.leader()], cluster[0].client());
    client.pipeline(["SET k 1", "SET k 2", "CONFIG SET temporal.tier.archive_age 0"]);
    client
        .call("CONFIG SET backup.max_lag 1s")
        .assert_error("ERR this use of 'backup.max_lag' needs");
    for field in ["backup_error", "archive_error"] {
        wait_until(field, || leader.info(field).contains("finalize"));
    }
    assert_eq!(bytes_under(archive.as_ref()), 0);

    cluster.run("upgrade finalize").unwrap();
    cluster.wait_for_info("archived_versions", 1);
    crate::backups::backed_up(&cluster);
    assert_eq!(storage.restored(&["--encryption-key-file", &keys]).agreed("VERSIONS k"), ":2");
}
