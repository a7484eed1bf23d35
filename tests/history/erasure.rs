//! Tests that an erasure removes values from every file, and that an audit accounts for it.

use std::path::{Path, PathBuf};

use asofkv_client::Erase;
use serde_json::json;

use crate::backups::{Storage, backed_up};
use crate::harness::*;

/// Writes secrets as a string, a large string, a field and a member. Returns a part of each.
fn write_secrets(client: &mut Client) -> Vec<String> {
    let secrets = Vec::from_iter([600, 200_000, 600, 600].map(noise));
    let commands =
        ["SET user:1:name", "SET user:1:photo", "HSET user:1:profile email", "SADD user:1:friends"];
    for (command, secret) in commands.iter().zip(&secrets) {
        client.call(&format!("{command} {secret}"));
    }
    secrets.into_iter().map(|secret| secret[100..130].to_owned()).collect()
}

fn files_with_any(dirs: &[&Path], secrets: &[String]) -> Vec<PathBuf> {
    dirs.iter().flat_map(|dir| secrets.iter().flat_map(|secret| files_with(dir, secret))).collect()
}

#[test]
fn the_values_leave_every_node_and_the_archive_despite_a_failover_and_a_node_that_is_down() {
    let archive = tempfile::tempdir().unwrap();
    let mut cluster =
        Cluster::start_with(3, &["--archive-url", &format!("file://{}", archive.path().display())]);
    let (leader, followers) = cluster.roles();
    let (mut client, kept) = (cluster[followers[0]].client(), noise(600));
    let mut secrets = write_secrets(&mut client);
    let then =
        client.pipeline([&*format!("SET user:2:name {kept}"), "TEMPORAL NOW"]).items()[1].clone();
    client.pipeline(["SET user:2:name later", "DEL user:1:friends"]);
    secrets.extend(write_secrets(&mut client));
    client.call("CONFIG SET temporal.tier.archive_age 0");
    wait_until("the archive", || {
        cluster.running().all(|node| node.info_number("archived_versions") >= 5)
    });
    secrets.extend(write_secrets(&mut client));
    let digest = cluster.path("digest");
    cluster.run(&format!("audit digest --output {digest}")).unwrap();
    let dirs = Vec::from_iter(
        cluster.nodes.iter().map(|node| node.dir.clone()).chain([archive.path().into()]),
    );
    let dirs = Vec::from_iter(dirs.iter().map(PathBuf::as_path));
    assert!(dirs.iter().all(|dir| !files_with_any(&[dir], &secrets).is_empty()));

    cluster[followers[1]].kill();
    assert_eq!(cluster.column("erase --prefix user:1: --yes --as privacy", "erased"), json!([4]));
    cluster.agreed(&format!("GET user:1:name AT {then}")).assert_error("ERASED");
    assert_eq!(cluster[leader].info_number("unfinished_erasures"), 4);
    cluster[leader].kill();
    cluster[followers[1]].start();
    cluster[followers[1]].wait_until_ready();
    cluster[followers[1]]
        .client()
        .call(&format!("ASOF {then} HGETALL user:1:profile"))
        .assert_error("ERASED");
    cluster.start_all();
    cluster.run("erase user:1:none --yes --wait").unwrap();

    assert_eq!(files_with_any(&dirs, &secrets), [] as [PathBuf; 0]);
    assert_eq!(cluster.agreed(&format!("GET user:2:name AT {then}")), &*kept);
    let history = cluster.agreed("HISTORY user:1:name");
    assert_eq!(
        history
            .items()
            .iter()
            .map(|it| format!("{} {}", it.field("op"), it.field("erased")))
            .collect::<String>(),
        "DEL :1"
    );
    assert!(cluster.run("history user:1:name").unwrap().contains("(erased)"));
    let refused = cluster.command(&format!("audit verify {digest}")).output().unwrap();
    let listed = String::from_utf8(refused.stdout).unwrap();
    assert!(!refused.status.success() && listed.contains("'user:1:name' in db 0"), "{listed}");
    assert!(listed.contains("by 'privacy' as the user 'default'"), "{listed}");
    cluster.run(&format!("audit verify {digest} --accept-erasures")).unwrap();
    cluster.kill_all();
    cluster.start_all();
    cluster.run(&format!("audit verify {digest} --accept-erasures")).unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn no_node_returns_a_value_once_its_erasure_is_acknowledged() {
    let cluster = Cluster::start(3);
    let mut clients = Vec::from_iter(cluster.running().map(Node::client));
    let sdk = cluster.sdk();
    for round in 0..120 {
        let eraser = round % clients.len();
        let written = clients[eraser].pipeline([&*format!("SET k{round} secret"), "TEMPORAL NOW"]);
        let read = format!("GET k{round} AT {}", written.items()[1]);
        clients.iter_mut().for_each(|client| assert_eq!(client.call(&read), "secret"));
        if round % 2 == 0 {
            assert_eq!(clients[eraser].call(&format!("ERASE k{round}")), ":1");
        } else {
            assert_eq!(sdk.erase(&Erase::keys([format!("k{round}")])).await.unwrap().keys, 1);
        }
        clients.iter_mut().for_each(|client| client.call(&read).assert_error("ERASED"));
    }
}

#[test]
fn a_restore_applies_the_erasures_that_came_later() {
    let storage = Storage::directory();
    let mut cluster = storage.start_cluster(1, &[]);
    let secrets = write_secrets(&mut cluster[0].client());
    cluster[0].client().call("SET other kept");
    let before = backed_up(&cluster);
    cluster.run("erase --prefix user:1: --yes --wait").unwrap();
    cluster.kill_all();

    let restored = storage.restored(&["--at", &before]);
    assert_eq!(restored.agreed("KEYS *"), "[other]");
    restored.agreed(&format!("GET user:1:name AT {before}")).assert_error("ERASED");
    restored.wait_for_info("unfinished_erasures", 0);
    assert_eq!(files_with_any(&[&restored[0].dir], &secrets), [] as [PathBuf; 0]);
    restored.run("audit verify").unwrap();
}

#[test]
fn an_erasure_does_not_wait_for_the_backups_next_change_file() {
    let storage = Storage::directory();
    let cluster = storage.start_cluster(1, &[]);
    assert_eq!(cluster[0].client().call("CONFIG SET backup.max_lag 1h"), "+OK");
    let secrets = write_secrets(&mut cluster[0].client());
    cluster.run("erase --prefix user:1: --yes").unwrap();
    cluster.wait_for_info("unfinished_erasures", 0);
    assert_eq!(files_with_any(&[&cluster[0].dir], &secrets), [] as [PathBuf; 0]);
}

#[test]
fn an_audit_lists_an_erasure_that_found_no_version() {
    let cluster = Cluster::start(1);
    cluster[0].client().pipeline(["ERASE unknown", "HSET known f v", "ERASE known", "ERASE known"]);
    let listed = cluster.run("audit verify").unwrap();
    let erased =
        listed.lines().filter_map(|line| line.strip_prefix("Erased: ")?.split(" in db").next());
    assert_eq!(
        Vec::from_iter(erased),
        ["2 versions of 'known'", "0 versions of 'known'", "0 versions of 'unknown'"]
    );
}

#[test]
fn a_blank_version_without_an_erasure_is_tampering() {
    let mut cluster = Cluster::start(1);
    cluster[0].client().pipeline(["SET k 1", "SET k 2", "SET k 3"]);
    cluster[0].stop();
    forger::Forger::of(&cluster[0]).rewrite("k", |chain| {
        // The first byte of a record is its kind, and 8 stands for an erased version.
        let record = [&[8], &chain[1].0.record()[1..]].concat();
        chain[1].0 =
            asofkv_store::Version::decode(chain[1].0.timestamp, &record).unwrap().into_owned();
    });
    cluster.start_all();
    let audit = cluster.command("audit verify --accept-erasures").output().unwrap();
    assert_eq!(audit.status.code(), Some(3), "{audit:?}");
}

#[test]
fn every_key_is_erased_only_on_an_explicit_request() {
    let cluster = Cluster::start(1);
    cluster[0].client().call("MSET a 1 b 2");
    for parameters in ["", "prefix=", "prefix=a&all=true"] {
        let (status, _) = cluster[0].http(&format!("POST /v1/admin/erase?{parameters}"), "");
        assert_eq!(status, 400, "{parameters}");
    }
    cluster.run("erase --prefix a --writer bad --yes").unwrap_err();
    assert_eq!(cluster[0].http("POST /v1/admin/erase?all=true", "").1["erased"], 2);
    cluster[0].client().call("MSET a 1 b 2 c 3");
    assert_eq!(cluster.column("erase --prefix * --yes", "erased"), json!([3]));
}

#[test]
fn it_takes_the_admin_right_and_no_hold() {
    let cluster = Cluster::start(1);
    let (mut root, mut ann) = (cluster[0].client(), cluster[0].client());
    root.pipeline(["ACL SETUSER ann on >p +@all %RWH~* %A~own:*", "MSET own:1 a own:2 b other c"]);
    root.call("TEMPORAL HOLD case AT now PREFIX own:2");
    ann.call("AUTH ann p");
    ann.call("ERASE own:1 other").assert_error("NOPERM");
    ann.call("ERASE own:1 own:2").assert_error("ERR the hold 'case'");
    assert_eq!(ann.pipeline(["ERASE own:1", "MGET own:1 own:2 other"]), "[:1 [nil b c]]");
    assert_eq!(cluster[0].http("POST /v1/admin/erase?key=other", "").1["erased"], 1);
}
