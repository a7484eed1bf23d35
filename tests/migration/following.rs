//! Tests of `import --follow` through breaks, restarts and expiries.

use super::writes::Writer;
use super::{Follower, assert_same, has_field_deadlines};
use crate::harness::*;

fn syncs(redis: &Redis) -> [String; 2] {
    ["sync_full", "sync_partial_ok"].map(|name| redis.client().info(name).unwrap())
}

#[test]
fn no_command_is_lost_or_repeated_when_either_side_breaks_or_restarts() {
    let (mut cluster, mut redis) =
        (Cluster::start(1), Redis::start(&["--repl-backlog-size", "100mb"]));
    redis.client().call(super::LIBRARY);
    let mut follower = Follower::start(&cluster, &redis.url());
    let writer = Writer::start(vec![redis.client()], 1);
    for _ in 0..3 {
        writer.wait_for_more();
        drop(follower);
        follower = Follower::start(&cluster, &redis.url());
    }
    assert_eq!(redis.client().call("CLIENT KILL TYPE replica"), ":1");
    follower.wait_for("Reconnecting");
    writer.wait_for_more();
    cluster[0].kill();
    cluster[0].start();
    writer.wait_for_more();
    follower.stop(Signal::TERM);
    assert_eq!(cluster.agreed("TEMPORAL HOLDS"), "[]");
    writer.wait_for_more();
    writer.stop();

    follower = Follower::start(&cluster, &redis.url());
    assert_eq!(syncs(&redis), ["1", "5"]);
    // A source that stops cleanly waits for its replicas, and keeps its offset in its dump.
    redis.client().try_call("SHUTDOWN SAVE").unwrap_err();
    redis.restart();
    redis.client().pipeline(["INCR {0}n", "SELECT 3", "RPUSH last 1"]);
    assert!(follower.stop(Signal::TERM).ends_with("and skipped 0.\n"));
    assert_eq!(syncs(&redis), ["0", "1"]);
    assert_same(&mut redis.client(), &mut cluster[0].client(), Release::Redis7);
}

#[test]
fn a_new_snapshot_or_a_flush_removes_the_imported_keys_that_have_gone_and_no_others() {
    let (cluster, mut redis) = (Cluster::start(1), Redis::start(&["--repl-diskless-sync", "no"]));
    let (mut ours, mut theirs) = (cluster[0].client(), redis.client());
    ours.call("SET own 1");
    theirs.pipeline(["MSET gone 1 kept 1", "SELECT 1", "SADD gone 1"]);
    let mut follower = Follower::start(&cluster, &redis.url());
    redis.restart();
    std::fs::remove_file(redis.dump_file()).unwrap();
    redis.restart();
    let mut theirs = redis.client();
    theirs.call("SET kept 2");
    follower.wait_for("Removed 1 imported key from db 1");
    let state = |ours: &mut Client| {
        ours.pipeline(["SELECT 1", "KEYS *", "SELECT 0", "MGET own gone kept new"])
    };
    wait_until("the snapshot", || state(&mut ours) == "[+OK [] +OK [1 nil 2 nil]]");

    theirs.pipeline(["FLUSHALL", "SET new 1", "SWAPDB 0 1", "SET new 2"]);
    follower.stop(Signal::INT);
    assert_eq!(state(&mut ours), "[+OK [new] +OK [1 nil nil 2]]");
}

#[test]
fn a_lifetime_that_the_source_extends_just_in_time_goes_on_here() {
    for release in [Release::Redis7, Release::Redis8, Release::Valkey] {
        let Some(redis) = Redis::of(release, &[]) else { continue };
        let cluster = Cluster::start(1);
        let (mut ours, mut theirs) = (cluster[0].client(), redis.client());
        ours.call("CONFIG SET temporal.retention.default 0");
        theirs.call(super::LIBRARY);
        let follower = Follower::start(&cluster, &redis.url());
        let keys = ["string", "list", "stream", "counter", "renamed", "recreated", "replaced"];
        theirs.pipeline([
            "MSET string s counter 5 renamed r",
            "RPUSH list a",
            "RPUSH recreated old",
            "RPUSH replaced old",
        ]);
        theirs.pipeline([
            "XADD stream 1 a b",
            "XGROUP CREATE stream g 0",
            "HSETEX hash PX 2000 FIELDS 2 a 1 b 2",
        ]);
        theirs.pipeline(keys.map(|key| format!("PEXPIRE {key} 2000")));
        assert_eq!(theirs.call("WAIT 1 0"), ":1");
        drop(follower);
        let versions_written = || {
            cluster[0].info_number("total_versions") + cluster[0].info_number("collected_versions")
        };
        let written_before_expiry = versions_written();

        let extended = theirs.pipeline([
            "EXPIRE string 9000",
            "RPUSH list b",
            "PERSIST list",
            "PERSIST stream",
            "INCR counter",
            "PERSIST counter",
            "RENAME renamed other",
            "PERSIST other",
            "RPUSH renamed new",
            "SET late 1 PX 500",
            "PERSIST late",
        ]);
        theirs.transaction::<3>(["SET replaced 1", "DEL replaced", "RPUSH replaced new"]);
        assert_eq!(extended, "[:1 :2 :1 :1 :6 :1 +OK :1 :1 +OK :1]");
        assert_eq!(theirs.call("HPERSIST hash FIELDS 1 a") == "[:1]", has_field_deadlines(release));
        wait_until("the expiry", || {
            ours.call(&format!("EXISTS hash {}", keys.join(" "))) == ":0"
                && theirs.call("EXISTS recreated") == ":0"
        });
        theirs.call("RPUSH recreated new");
        // The leader removes the groups of an expired stream.
        wait_until("the groups to go", || versions_written() > written_before_expiry);

        let output = Follower::start(&cluster, &redis.url()).stop(Signal::INT);
        assert!(output.contains("Resuming"), "{output}");
        assert_same(&mut theirs, &mut ours, release);
    }
}

#[test]
fn a_stopped_import_takes_a_new_snapshot_once_what_it_needs_has_been_removed() {
    let Some(redis) = Redis::valkey() else { return };
    let cluster = Cluster::start(1);
    let (mut ours, mut theirs) = (cluster[0].client(), redis.client());
    let mut follower = Follower::start(&cluster, &redis.url());
    theirs.call("HSETEX hash PX 3000 FIELDS 1 a 1");
    follower.stop(Signal::INT);
    assert_eq!(theirs.call("HPERSIST hash FIELDS 1 a"), "[:1]");
    wait_until("the field to be removed", || ours.call("DBSIZE") == ":0");
    assert!(
        Follower::start(&cluster, &redis.url()).stop(Signal::INT).contains("Copying a snapshot")
    );
    assert_eq!(ours.call("HGET hash a"), "1");

    let stopped = ours.call("TEMPORAL NOW").number();
    ours.call("CONFIG SET temporal.retention.default 0");
    wait_until("the watermark", || ours.call("TEMPORAL WATERMARK").number() > stopped);
    assert!(
        Follower::start(&cluster, &redis.url()).stop(Signal::INT).contains("Copying a snapshot")
    );
}

#[test]
fn what_cannot_be_applied_is_listed_and_the_rest_goes_on() {
    let Some(redis) = Redis::of(Release::Redis8, &["--databases", "20"]) else { return };
    let (cluster, mut theirs) = (Cluster::start(1), redis.client());
    theirs.pipeline([
        "VADD vectors VALUES 2 1 0 e",
        "ARSET array 5 abcdefghijk 12 1.5 b",
        "SET a 1",
    ]);
    theirs.pipeline([
        "XADD x 1 a b",
        "XGROUP CREATE x g 0",
        "XREADGROUP GROUP g c STREAMS x >",
        "XNACK x g FAIL IDS 1 1-0",
    ]);
    let mut follower = Follower::start(&cluster, &redis.url());
    theirs.pipeline([
        "MULTI",
        "INCR a",
        "ARSET array 0 x",
        "SETRANGE huge 17000000 x",
        "INCR a",
        "EXEC",
    ]);
    theirs.pipeline(["SELECT 18", "SET beyond 1"]);
    let output = follower.stop(Signal::INT);
    for line in [
        "Skipped 'vectors' in db 0: its type, vectorset, is not supported",
        "Skipped 'array' in db 0: its type, array, is not supported",
        "Left part out of 'x' in db 0: a pending entry that XNACK has released",
        "Imported 2 keys, and skipped 2.",
        "Skipped a command in db 0: ARSET: AsofKV lacks it",
        "Skipped a command on 'huge' in db 0: SETRANGE: string exceeds",
        "Skipped a command on 'beyond' in db 18: SET: there are only 16 databases",
        "Applied 2 commands, and skipped 3.",
    ] {
        assert!(output.contains(line), "{line}");
    }
    assert_eq!(cluster.agreed("GET a"), "3");
}

#[test]
fn one_database_can_be_followed_over_tls_with_a_client_certificate() {
    let cluster = Cluster::start(1);
    let [authority, _] = certify(&cluster, "ca", None);
    let [certificate, key] = certify(&cluster, "redis", Some("ca"));
    let redis = Redis::start(&[
        "--bind",
        &cluster[0].host,
        "--port",
        "16378",
        "--tls-port",
        "16377",
        "--tls-ca-cert-file",
        &authority,
        "--tls-cert-file",
        &certificate,
        "--tls-key-file",
        &key,
    ]);
    let mut theirs =
        wait_for("redis-server", || Client::connect(&format!("{}:16378", cluster[0].host)).ok());
    theirs.pipeline([
        "ACL SETUSER copy on >pw ~* +@read +@connection +@transaction +info",
        "MSET in 1 out 1",
    ]);
    theirs.pipeline(["SELECT 2", "MSET a 1 leaving 1"]);
    let source =
        format!("rediss://copy:pw@{}:16377/2 --source-tls-ca {authority}", cluster[0].host);
    assert!(
        cluster
            .run(&format!("import {source} --follow"))
            .unwrap_err()
            .contains("cannot use the Redis")
    );
    let source = format!("{source} --source-tls-cert {certificate} --source-tls-key {key}");
    assert!(
        cluster.run(&format!("import {source} --follow")).unwrap_err().contains("without --follow")
    );

    theirs.call("ACL SETUSER copy +psync +replconf");
    let mut follower = Follower::start(&cluster, &source);
    theirs.pipeline(["INCR a", "MOVE leaving 1", "SELECT 0", "INCR out", "MOVE in 2"]);
    follower.stop(Signal::INT);
    let replies = cluster[0].client().pipeline(["DBSIZE", "SELECT 2", "MGET a leaving in"]);
    assert_eq!(replies, "[:0 +OK [2 nil 1]]");
    cluster.run(&format!("import {source} --verify")).unwrap();
    drop(redis);
}

#[test]
fn an_import_that_cannot_be_sure_of_having_everything_fails() {
    let (cluster, mut redis) = (Cluster::start(1), Redis::start(&[]));
    let mut first = Follower::start(&cluster, &redis.url());
    let mut second = Follower::start(&cluster, &redis.url());
    redis.client().call("INCR n");
    assert!(!first.process.wait().success() && first.output().contains("has taken over"));
    wait_until("the write", || cluster.agreed("GET n") == "1");

    redis.kill();
    second.process.signal(Signal::INT);
    assert!(!second.process.wait().success() && second.output().contains("cannot tell whether"));
}

#[test]
fn the_options_of_redis_8_that_the_source_has_settled_are_dropped() {
    let Some(redis) = Redis::of(Release::Redis8, &[]) else { return };
    let (cluster, mut theirs) = (Cluster::start(1), redis.client());
    let mut follower = Follower::start(&cluster, &redis.url());
    theirs.pipeline([
        super::LIBRARY,
        "SET k ifeq",
        "SET k new IFNE old KEEPTTL",
        "XADD x IDMPAUTO p * f v",
    ]);
    theirs.pipeline([
        "XADD x IDMP p 1 * idmp keepref",
        "XADD x KEEPREF MAXLEN ~ 5 * f v",
        "XTRIM x MAXLEN 2 KEEPREF",
    ]);
    assert!(follower.stop(Signal::INT).ends_with("Applied 7 commands, and skipped 0.\n"));
    assert_same(&mut theirs, &mut cluster[0].client(), Release::Redis8);
}

#[test]
fn a_flush_of_the_cluster_or_the_flag_causes_a_new_snapshot() {
    let (cluster, redis) = (Cluster::start(1), Redis::start(&[]));
    let (mut ours, mut theirs) = (cluster[0].client(), redis.client());
    theirs.call("SET n 10");
    let mut follower = Follower::start(&cluster, &redis.url());
    ours.call("FLUSHALL");
    theirs.call("INCR n");
    follower.stop(Signal::INT);
    assert_eq!(ours.pipeline(["GET n", "MSET n rehearsal own 1"]), "[11 +OK]");

    let output = Follower::start(&cluster, &format!("{} --resync", redis.url())).stop(Signal::INT);
    assert!(
        ours.call("GET n") == "11" && output.contains("also has 1 key of other writers"),
        "{output}"
    );
}

#[test]
fn the_lag_grows_while_the_cluster_takes_no_writes() {
    let (cluster, redis) = (Cluster::start(1), Redis::start(&[]));
    let mut follower = Follower::start(&cluster, &redis.url());
    cluster[0].signal(Signal::STOP);
    redis.client().call("INCR n");
    let lags = ["2", "3", "4"].map(|seconds| format!("lag of {seconds}."));
    wait_until("the lag to grow", || lags.iter().any(|lag| follower.output().contains(lag)));
    cluster[0].signal(Signal::CONT);
    follower.stop(Signal::INT);
    assert_eq!(cluster.agreed("GET n"), "1");
}
