//! Tests of `asofkv import` from a real Redis.

use std::collections::BTreeSet;

use serde_json::json;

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
    assert_eq!(rows.pop().unwrap(), json!({"imported": 25_017, "skipped": 4}));
    let skipped = rows.iter().map(|row| format!("{} {} {}", row["db"], row["key"], row["reason"]));
    assert_eq!(
        Vec::from_iter(BTreeSet::from_iter(skipped)),
        [
            r#"0 "grouped" "its consumer groups; its entries are imported""#,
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
    let import = std::thread::spawn(move || outcome(&mut import));
    while !import.is_finished() {
        theirs.pipeline([
            "RPUSH a:changing 1",
            "DEL a:changing",
            "SET a:changing 1",
            "DEL a:changing",
        ]);
    }
    assert!(import.join().unwrap().unwrap().contains("Imported 2500"));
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
