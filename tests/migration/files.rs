//! Tests of RDB files, in both directions.

use std::fs::{self, File};

use super::{assert_same, fill};
use crate::harness::*;

/// Exports a dump, and restarts a server with it.
#[track_caller]
fn export(cluster: &Cluster, flags: &str, to: &mut Redis) -> Result<Client, String> {
    let mut export = cluster.command(format!("export --format rdb {flags}").trim_end());
    outcome(export.stdout(File::create(to.dump_file()).unwrap()))?;
    to.restart();
    Ok(to.client())
}

#[test]
fn the_dump_of_each_server_is_loaded_and_every_server_loads_the_default_export() {
    let releases = [Release::Redis6, Release::Redis7, Release::Redis8, Release::Valkey];
    for release in releases {
        let Some(redis) = Redis::of(release, &[]) else { continue };
        let (cluster, mut theirs) = (Cluster::start_with(1, &["--key-cache", "0"]), redis.client());
        fill(&redis, release);
        theirs.pipeline(["SET brief 1 PX 300", "SAVE"]);
        wait_until("the expiry", || theirs.call("EXISTS brief") == ":0");
        let keys = super::contents(&mut theirs, Release::Redis6).len();
        let report = cluster.run(&format!("import {}", redis.dump_file().display())).unwrap();
        assert_eq!(
            report,
            format!("Imported {keys} keys, and skipped 0. Another 1 had expired.\n")
        );
        assert_same(&mut theirs, &mut cluster[0].client(), release);
        for mut reader in releases[1..]
            .iter()
            .filter(|_| release == Release::Redis7)
            .filter_map(|&it| Redis::of(it, &[]))
        {
            assert_same(&mut theirs, &mut export(&cluster, "", &mut reader).unwrap(), release);
        }
    }
}

#[test]
fn a_damaged_file_is_refused_with_its_cause_before_anything_is_written() {
    let (cluster, redis) = (Cluster::start(1), Redis::start(&[]));
    redis.client().pipeline(
        (0..5000).map(|n| format!("SET key{n} {}", noise(500))).chain(["SAVE".to_owned()]),
    );
    let sound = fs::read(redis.dump_file()).unwrap();
    let (start, end) = sound.split_at(sound.len() - 100);
    for (bytes, cause) in [
        (start.to_vec(), "it is truncated"),
        ([start, b"!", &end[1..]].concat(), "its checksum does not match"),
        ([b"REDIS0099", &sound[9..]].concat(), "its RDB version is 99"),
        ([&sound[..], b"*1\r\n"].concat(), "append-only file"),
        (b"SET a 1\r\n".to_vec(), "it is not an RDB file"),
        (Vec::new(), "it is empty"),
    ] {
        let error = cluster.run(&format!("import {}", cluster.file("bad.rdb", bytes))).unwrap_err();
        assert!(error.contains("nothing was imported from") && error.contains(cause), "{error}");
    }
    assert!(cluster.run("import missing.rdb").unwrap_err().contains("No such file"));
    assert_eq!(cluster.agreed("DBSIZE"), ":0");

    let shown = on_a_terminal(
        &cluster.command(&format!("import {} --match key1*", redis.dump_file().display())),
    );
    assert!(shown.contains("of 1,111 keys") && shown.contains("Imported 1111 keys"), "{shown}");
    let report = outcome(cluster.command("import -").stdin(File::open(redis.dump_file()).unwrap()));
    assert_eq!(report.unwrap(), "Imported 5000 keys, and skipped 0.\n");
}

#[test]
fn a_past_instant_or_a_prefix_can_be_loaded_into_redis() {
    let (cluster, mut redis) = (Cluster::start(1), Redis::start(&[]));
    let mut client = cluster[0].client();
    client.pipeline([
        super::LIBRARY,
        "MSET a:1 old b old",
        "XADD a:x 1 f v",
        "XGROUP CREATE a:x g 0",
    ]);
    client.pipeline(["XREADGROUP GROUP g c STREAMS a:x >", "SELECT 15", "SADD a:2 m"]);
    let then = client.call("TEMPORAL NOW");
    client.pipeline(["FLUSHALL", "FUNCTION FLUSH", "SET a:1 new"]);
    let reads = ["MGET a:1 b", "XPENDING a:x g", "FCALL f 0", "SELECT 15", "KEYS *"];
    let past = export(&cluster, &format!("--at {then}"), &mut redis).unwrap().pipeline(reads);
    assert_eq!(past, "[[old old] [:1 1-0 1-0 [[c 1]]] :7 +OK [a:2]]");
    let mut part = export(&cluster, &format!("--at {then} --prefix a:"), &mut redis).unwrap();
    assert_eq!(part.call("MGET a:1 b"), "[old nil]");
    assert_eq!(cluster.agreed("TEMPORAL HOLDS"), "[]");
    assert!(cluster.run("export --format rdb --at -30d").unwrap_err().contains("COMPACTED"));
}

#[test]
fn the_deadlines_of_fields_are_dropped_only_on_request() {
    let (cluster, mut redis) = (Cluster::start(1), Redis::start(&[]));
    cluster[0].client().pipeline([
        "HSETEX one EX 9000 FIELDS 1 f v",
        "HSET plain f v",
        "HSETEX two EX 9000 FIELDS 1 f v",
    ]);
    let error = export(&cluster, "", &mut redis).err().unwrap();
    assert!(
        ["'one' in db 0", "'two' in db 0", "--lossy"].iter().all(|it| error.contains(it)),
        "{error}"
    );
    assert!(!error.contains("plain") && fs::read(redis.dump_file()).unwrap().is_empty(), "{error}");
    assert_eq!(export(&cluster, "--lossy", &mut redis).unwrap().call("HGET one f"), "v");
}

#[test]
fn redis_cli_downloads_a_dump_in_the_oldest_format_that_holds_everything() {
    let cluster = Cluster::start(3);
    let node = &cluster[cluster.roles().1[0]];
    let mut client = node.client();
    client.pipeline(
        (0..6)
            .map(|n| format!("SET large{n} {}", noise(1 << 20)))
            .chain([super::LIBRARY.to_owned()]),
    );
    for release in [Release::Redis7, Release::Redis8] {
        let Some(mut redis) = Redis::of(release, &[]) else { continue };
        outcome(
            isolated("redis-cli")
                .args(["-h", &node.host, "-p", "16379", "--rdb"])
                .arg(redis.dump_file()),
        )
        .unwrap();
        redis.restart();
        assert_same(&mut client, &mut redis.client(), release);
        client.call("HSETEX h EX 9000 FIELDS 1 f v");
    }
    client.call("SYNC").assert_error("ERR AsofKV has no Redis replicas");
    client.pipeline(["ACL SETUSER ops on >pw %A~* +@all", "AUTH ops pw", "REPLCONF rdb-only 1"]);
    client.call("SYNC").assert_error("NOPERM");
}
