//! Tests of `asofkv import` from a running server, without `--follow`.

use std::collections::BTreeSet;

use serde_json::json;

use super::{assert_same, fill};
use crate::harness::*;

fn many(start: &str, member: impl Fn(usize) -> String) -> String {
    (0..25_000).fold(start.to_owned(), |line, number| line + " " + &member(number))
}

#[test]
fn every_type_is_copied_with_its_deadline_and_the_rest_is_listed() {
    let (cluster, redis) = (Cluster::start(3), Redis::start(&["--databases", "20"]));
    let (mut ours, mut theirs) = (cluster[0].client(), redis.client());
    ours.pipeline(["RPUSH l stale", "SET h stale EX 100", "SET untouched 1"]);
    theirs.pipeline([
        "SET str \0\r\né EX 9000",
        "SET empty ",
        "SETBIT bits 99 1",
        "PFADD hll a b c",
        "HSET h b 2 a 1",
        "RPUSH l a b a",
        "PEXPIRE l 9000000",
        "SADD s x y",
        "ZADD z 0.1 a -inf b 1e30 c",
        "XADD x 1-1 f v f w",
        "XADD x 7-0 g h",
        "XDEL x 7-0",
        "XADD drained MAXLEN 0 5-5 f v",
        "XGROUP CREATE grouped g $ MKSTREAM",
        "SETRANGE huge 17000000 x",
        &format!("HSET wide f {}", "v".repeat(17_000_000)),
        &many("HSET large:h", |n| format!("f{n} {n}")),
        &many("RPUSH large:l", |n| format!("{n}-{}", "e".repeat(500))),
        &many("SADD large:s", |n| n.to_string()),
        &many("ZADD large:z", |n| format!("{} m{n}", n % 7)),
        &many("MSET", |n| format!("k{n} {n}")),
        "EXPIRE large:z 9000",
        "SELECT 3",
        "SET str other",
        "SELECT 18",
        "SET beyond 1",
        "SELECT 0",
    ]);
    theirs.pipeline((1..=20_000).map(|id| format!("XADD large:x {id}-0 n {id}")));

    let rows = cluster.run(&format!("import redis://{} --json", redis.address)).unwrap();
    let mut rows: Vec<serde_json::Value> =
        rows.lines().map(|row| serde_json::from_str(row).unwrap()).collect();
    assert_eq!(rows.pop().unwrap(), json!({"imported": 25_017, "skipped": 3}));
    let skipped = rows.iter().map(|row| format!("{} {} {}", row["db"], row["key"], row["reason"]));
    assert_eq!(
        Vec::from_iter(BTreeSet::from_iter(skipped)),
        [
            r#"0 "huge" "a value is limited to 16 MiB""#,
            r#"0 "wide" "a value is limited to 16 MiB""#,
            r#"18 null "all of it, as there are only 16 databases""#,
        ]
    );

    let reads = "MGET str empty bits k0 k24999; PFCOUNT hll; HGETALL h; LRANGE l 0 -1; SORT s ALPHA; \
        ZRANGE z 0 -1 WITHSCORES; XRANGE x - +; XADD x 7-* f v; XADD drained 5-* f v; XADD grouped 0-* f v; \
        HLEN large:h; HGET large:h f24999; LRANGE large:l 0 -1; SORT large:s; ZRANGE large:z 0 -1 WITHSCORES; \
        XRANGE large:x - +; PEXPIRETIME str; PEXPIRETIME l; PEXPIRETIME large:z; PEXPIRETIME h; SELECT 3; GET str; SELECT 0";
    for read in reads.split("; ") {
        assert!(ours.call(read) == theirs.call(read), "{read}");
    }
    assert_eq!(ours.call("EXISTS untouched huge wide"), ":1");
    let history = ours.call("HISTORY l");
    assert_eq!(
        ["op", "writer", "version"].map(|name| history.items()[0].field(name).clone()),
        ["CDC", "import", ":2"]
    );
}

#[test]
fn a_source_with_a_password_is_copied_in_part_while_it_is_written() {
    let (cluster, redis) = (Cluster::start(1), Redis::start(&["--requirepass", "p@ss"]));
    let mut theirs = redis.client();
    theirs.pipeline([
        "AUTH p@ss",
        "SET a:other-db 1",
        "SELECT 2",
        &many("MSET", |n| format!("a:{n} {n}")),
        "SET b 1",
    ]);
    let file = cluster.file("password", "\u{feff}p@ss\r\n");
    let mut import = cluster
        .command(&format!("import {}/2 --match a:* --source-password-file {file}", redis.address));
    let import = std::thread::spawn(move || import.output().unwrap());
    while !import.is_finished() {
        theirs.pipeline([
            "RPUSH a:changing 1",
            "DEL a:changing",
            "SET a:changing 1",
            "DEL a:changing",
        ]);
    }
    let output = import.join().unwrap();
    let [result, warning] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    assert!(result.contains("Imported 2500") && warning.contains("has changed"), "{warning}");
    let replies = cluster[0].client().pipeline(["DBSIZE", "SELECT 2", "MGET a:0 a:24999 b"]);
    assert_eq!(replies, "[:0 +OK [0 24999 nil]]");

    theirs.call("ACL SETUSER reader on >pw ~* +@read +@connection +@transaction");
    let report =
        cluster.run(&format!("import redis://reader:pw@{} --match [ab]:[o0]*", redis.address));
    assert_eq!(report.unwrap(), "Imported 2 keys, and skipped 0.\n");

    for (url, cause) in [
        (format!("redis://:wrong-secret@{}", redis.address), "cannot use the Redis at"),
        (format!("redis://{}", redis.address), "NOAUTH"),
        (format!("redis://{}:1", private_host()), "refused"),
        ("http://:wrong-secret@localhost".to_owned(), "the source is written"),
    ] {
        let error = cluster.run(&format!("import {url}")).unwrap_err();
        assert!(error.contains(cause) && !error.contains("wrong-secret"), "{error}");
    }
}

#[test]
fn a_terminal_is_shown_progress() {
    let (cluster, redis) = (Cluster::start(1), Redis::start(&[]));
    redis.client().call(&many("MSET", |n| format!("k{n} {n}")));
    let shown = on_a_terminal(&cluster.command(&format!("import redis://{}", redis.address)));
    assert!(shown.contains("of 25,000 keys") && shown.contains("Imported 25000 keys"), "{shown}");
}

#[test]
fn groups_functions_and_the_deadlines_of_fields_are_copied_from_every_server() {
    for release in [Release::Redis6, Release::Redis7, Release::Redis8, Release::Valkey] {
        let Some(redis) = Redis::of(release, &[]) else { continue };
        let cluster = Cluster::start(1);
        fill(&redis, release);
        let output = cluster.command(&format!("import {}", redis.url())).output().unwrap();
        assert!(
            output.stdout.ends_with(b"and skipped 0.\n") && output.stderr.is_empty(),
            "{output:?}"
        );
        assert_same(&mut redis.client(), &mut cluster[0].client(), release);
        cluster.run(&format!("import {} --verify", redis.url())).unwrap();
    }
}

#[test]
fn verify_names_each_kind_of_difference() {
    let (cluster, redis) = (Cluster::start(1), Redis::start(&[]));
    let (mut ours, mut theirs) = (cluster[0].client(), redis.client());
    let keys = [
        "MSET same 1 missing 1 value 1 type 1 deadline 1",
        "XADD groups 1 a b",
        "PFADD same:hll a",
    ];
    theirs.pipeline(keys.into_iter().chain(["PFCOUNT same:hll", "XGROUP CREATE groups g 0"]));
    ours.pipeline(keys.into_iter().chain([
        "DEL missing type",
        "SADD type 1",
        "MSET value 2 extra 1",
    ]));
    ours.pipeline(["EXPIRE deadline 9000", super::LIBRARY]);
    let output = cluster.command(&format!("import {} --verify", redis.url())).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert_eq!(
        Vec::from_iter(str::from_utf8(&output.stdout).unwrap().lines()),
        [
            "Difference: the library `#!lua\\tname=lib` is not on the source",
            "Difference for 'deadline' in db 0: the two sides disagree on its deadline",
            "Difference for 'extra' in db 0: the source does not have it",
            "Difference for 'groups' in db 0: the two sides disagree on its consumer groups",
            "Difference for 'missing' in db 0: it is missing here",
            "Difference for 'type' in db 0: the two sides disagree on its type",
            "Difference for 'value' in db 0: the two sides disagree on its value",
            "Compared 7 keys, and found 7 differences.",
        ]
    );
    cluster.run(&format!("import {} --verify --match same*", redis.url())).unwrap();
}

#[test]
fn the_commands_that_asofkv_lacks_are_reported() {
    let (cluster, redis) = (Cluster::start(1), Redis::start(&[]));
    redis.client().pipeline(["SET a 1", "LASTSAVE", "LASTSAVE", "MEMORY DOCTOR", "MEMORY USAGE a"]);
    let output = asofkv().args(["import", &redis.url(), "--check"]).output().unwrap();
    assert_eq!(
        (output.status.code(), str::from_utf8(&output.stdout).unwrap()),
        (
            Some(1),
            "The source has had 2 calls of LASTSAVE, which AsofKV does not need.\n\
             The source has had 1 call of MEMORY DOCTOR, which AsofKV lacks.\n"
        )
    );
    let output = cluster.command(&format!("import {}", redis.url())).output().unwrap();
    assert!(
        output.status.success() && String::from_utf8(output.stderr).unwrap().contains("LASTSAVE")
    );
}

#[test]
fn a_cluster_that_is_not_finalized_gets_what_it_can_hold() {
    let (mut cluster, redis) = (Cluster::plan(1, &[]), Redis::start(&[]));
    cluster[0].is_previous_release = true;
    cluster.start_all();
    cluster[0].kill();
    cluster[0].is_previous_release = false;
    cluster.start_all();
    redis.client().pipeline([
        "SET a 1",
        "XADD x 1 a b",
        "XADD x MAXLEN 1 2 c d",
        "XGROUP CREATE x g 0",
    ]);
    let report = cluster.run(&format!("import {}", redis.url())).unwrap();
    assert!(
        report.contains("'x' in db 0: its consumer groups, because")
            && report.contains("Imported 2 keys"),
        "{report}"
    );
    assert_eq!(cluster.agreed("XRANGE x - +"), "[[2-0 [c d]]]");
    assert!(
        cluster
            .run(&format!("import {} --follow", redis.url()))
            .unwrap_err()
            .contains("upgrade finalize")
    );
}

#[test]
fn a_source_that_refuses_a_needed_command_ends_the_import_without_showing_the_password() {
    let cluster = Cluster::start(1);
    for (command, cause) in [("AUTH", "it has no AUTH command"), ("MULTI", "has refused MULTI")] {
        let redis = Redis::start(&["--rename-command", command, ""]);
        redis.client().call("SET a 1");
        let error =
            cluster.run(&format!("import redis://default:hunter2@{}", redis.address)).unwrap_err();
        assert!(error.contains(cause) && !error.contains("hunter2"), "{error}");
    }
}
