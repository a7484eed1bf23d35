//! Runs the commands of `docs/migrating.md`, as they are written there, against a busy source.

use std::path::Path;

use super::writes::Writer;
use super::{Follower, assert_same, fill};
use crate::harness::*;

fn move_in_and_back(release: Release, target: &str) {
    let (Some(source), Some(mut successor)) = (Redis::of(release, &[]), Redis::of(release, &[]))
    else {
        return;
    };
    let (mut cluster, dump_file) = (Cluster::start(3), successor.dump_file());
    let page = std::fs::read_to_string(format!("{PROJECT}/docs/migrating.md")).unwrap();
    let (programs, endpoints) =
        (Path::new(env!("CARGO_BIN_EXE_asofkv")).parent().unwrap(), cluster.endpoints());
    let mut commands = page
        .lines()
        .filter_map(|line| line.strip_prefix("$ "))
        .map(|line| {
            let mut shell = isolated("/bin/sh");
            shell.args(["-c", &format!("exec {line}")]).current_dir(dump_file.parent().unwrap());
            shell.env("PATH", programs).env("ASOFKV_ENDPOINTS", endpoints.join(","));
            shell.envs([
                ("SOURCE", source.url()),
                ("NEW_REDIS", successor.url()),
                ("TARGET", target.to_owned()),
            ]);
            shell
        })
        .collect::<Vec<_>>();
    let [check, follow, verify, export, verify_back] = &mut commands[..] else {
        panic!("the page has changed")
    };

    fill(&source, release);
    let writer = Writer::start(vec![source.client()], 7);
    writer.wait_for_more();
    outcome(check).unwrap();
    let mut follower = Follower::run(follow);
    writer.wait_for_more();
    let leader = cluster.leader();
    cluster[leader].kill();
    writer.wait_for_more();
    let mut application = cluster[cluster.leader()].client();
    writer.wait_for_more();

    writer.stop();
    let output = follower.stop(Signal::INT);
    assert!(
        output.ends_with("and skipped 0.\n") && output.matches("Copying a snapshot").count() == 1,
        "{output}"
    );
    assert_same(&mut source.client(), &mut application, release);
    assert!(outcome(verify).unwrap().ends_with("and found 0 differences.\n"));

    application.pipeline(["SET since 1 EX 9000", "XACK jobs g 2", "LPOP large:l 5000"]);
    outcome(export).unwrap();
    successor.restart();
    assert_same(&mut application, &mut successor.client(), release);
    outcome(verify_back).unwrap();
}

#[test]
fn from_redis_7_0_and_back() {
    move_in_and_back(Release::Redis7, "redis-7.0");
}

#[test]
fn from_redis_8_and_back() {
    move_in_and_back(Release::Redis8, "redis-8");
}

#[test]
fn from_valkey_and_back() {
    move_in_and_back(Release::Valkey, "valkey-9");
}
