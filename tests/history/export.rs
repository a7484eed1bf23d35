//! Tests of `asofkv export`.

use serde_json::{Value as Json, json};

use crate::harness::*;

/// Runs an export, and returns the given fields of each row.
fn rows<const N: usize>(cluster: &Cluster, flags: &str, fields: [&str; N]) -> Json {
    let lines = cluster.run(&format!("export {flags}")).unwrap();
    let row = |line| {
        Json::from_iter(
            fields.map(|name| serde_json::from_str::<Json>(line).unwrap()[name].clone()),
        )
    };
    lines.lines().map(row).collect()
}

#[test]
fn an_instant_has_every_member_and_a_span_has_every_change() {
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    client.pipeline([
        "SET p:a 1",
        "HSET p:h f 1",
        "RPUSH p:l x y",
        "SADD p:s m",
        "XADD p:x 1-1 f v",
        "ZADD p:z 1.5 m",
        "SET q 1",
    ]);
    let first = client.call("TEMPORAL NOW");
    client.pipeline(["DEL p:a", "HSET p:h g 2", "HDEL p:h f", "EXPIRE p:s 999", "SET q 2"]);
    let second = client.call("TEMPORAL NOW");
    client.call("SET p:later 1");

    assert_eq!(
        rows(&cluster, &format!("--prefix p: --at {first}"), ["key", "type", "member", "value"]),
        json!([
            ["p:a", "string", null, "1"],
            ["p:h", "hash", "f", "1"],
            ["p:l", "list", "x", 0],
            ["p:l", "list", "y", 1],
            ["p:s", "set", "m", 1],
            ["p:x", "stream", "1-1", ["f", "v"]],
            ["p:z", "zset", "m", "1.5"],
        ])
    );
    assert_eq!(
        rows(
            &cluster,
            &format!("--prefix p: --from {first} --to {second}"),
            ["key", "op", "member", "value", "deleted"]
        ),
        json!([
            ["p:a", "DEL", null, null, true],
            ["p:h", "SET", "g", "2", false],
            ["p:h", "SET", "f", null, true],
            ["p:s", "EXPIRE", null, null, false],
        ])
    );
    assert_eq!(
        cluster.run("export --prefix p:").unwrap(),
        cluster.run("export --prefix p: --at now").unwrap()
    );
    for (flags, cause) in [
        ("--at now --from -1h", "cannot be used with"),
        ("--at now --to now", "cannot be used with"),
        ("--at -2d --format csv", "COMPACTED"),
        ("--from now --to -1h", "is later than"),
    ] {
        wait_until(cause, || {
            cluster.run(&format!("export {flags}")).is_err_and(|error| error.contains(cause))
        });
    }
}

#[test]
fn long_listings_and_large_collections_come_whole() {
    let cluster = Cluster::start(1);
    cluster[0]
        .client()
        .pipeline((0..2500).flat_map(|n| [format!("SADD k{n:04} m"), format!("RPUSH list {n}")]));
    let expected = (0..2500)
        .map(|n| json!([format!("k{n:04}"), "m"]))
        .chain((0..2500).map(|n| json!(["list", n.to_string()])));
    assert_eq!(rows(&cluster, "--at now", ["key", "member"]), Json::from_iter(expected));
}

#[test]
fn csv_keeps_formulas_as_text_and_loses_nothing() {
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    client.call("CLIENT SETNAME @writer");
    let pairs: [&[u8]; 11] = [
        b"MSET",
        b"=1+1",
        b"-5",
        b"a",
        b"=HYPERLINK(\"x\",\"y\")",
        b"b",
        b"one,\r\ntwo",
        b"c",
        b"\xfb\xff",
        b"d",
        b"'quoted",
    ];
    client.call_words(&pairs);
    let text = cluster.run("export --at now --format CSV").unwrap();
    let mut table = csv::Reader::from_reader(text.as_bytes());
    let columns = ["key", "value", "writer", "base64"]
        .map(|name| table.headers().unwrap().iter().position(|it| it == name).unwrap());
    let cells =
        table.records().map(|row| columns.map(|column| row.as_ref().unwrap()[column].to_owned()));
    assert_eq!(
        Vec::from_iter(cells),
        [
            ["'=1+1", "-5", "'@writer", ""],
            ["a", "'=HYPERLINK(\"x\",\"y\")", "'@writer", ""],
            ["b", "one,\r\ntwo", "'@writer", ""],
            ["c", "'+/8=", "'@writer", "value"],
            ["d", "''quoted", "'@writer", ""],
        ]
    );
    assert_eq!(
        cluster.run("export --at now --format csv --prefix none").unwrap().lines().count(),
        1
    );
}
