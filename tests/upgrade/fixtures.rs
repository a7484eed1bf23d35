//! Tests that files in each released format still open, with all their contents, in this release.
//! `fixtures/make.sh` wrote the files. They never change: a new format gets its own folder.

use std::path::Path;
use std::process::Command;

use crate::harness::*;

/// Each format, with the number of versions in its digest.
const FORMATS: [(u32, u64); 2] = [(1, 37), (2, 48)];

fn fixture(format: u32, name: &str) -> String {
    format!("{PROJECT}/tests/upgrade/fixtures/format-{format}/{name}")
}

fn copy(format: u32, name: &str, to: impl AsRef<Path>) {
    outcome(Command::new("cp").args(["-r", &fixture(format, name)]).arg(to.as_ref())).unwrap();
}

fn assert_has_additions_of_format_2(cluster: &Cluster) {
    let mut client = cluster[0].client();
    for (line, reply) in [
        ("SELECT 14", "+OK"),
        ("GET new:count", "100"),
        ("GETRANGE new:large 9000 -1", "end"),
        ("HEXPIRETIME new:hash FIELDS 1 field", "[:7258118400]"),
        ("FCALL one 0", ":1"),
        ("VERSIONS new:erased", ":1"),
        ("VERSIONS gauge", ":2"),
    ] {
        assert_eq!(client.call(line), reply, "{line}");
    }
    let pending = client.call("XAUTOCLAIM feed group other 0 0").to_string();
    assert!(pending.contains("key new:count op SET type string value 100"), "{pending}");
    let first = cluster.agreed("TEMPORAL HOLDS").items()[0].field("timestamp").clone();
    let again =
        cluster.run(&format!("undo --db 14 --writer bad --from {first} --prefix new: --yes"));
    assert_eq!(again.unwrap(), "There is nothing to take back.\n");
}

fn assert_whole(cluster: &Cluster, (format, versions): (u32, u64)) {
    if format >= 2 {
        assert_has_additions_of_format_2(cluster);
    }
    let mut client = cluster[0].client();
    let history = client.call("HISTORY price");
    let field = |name| {
        Vec::from_iter(history.items().iter().map(|it| it.field(name).to_string())).join(" ")
    };
    assert_eq!(field("value"), "10 nil 0 0 0 10");
    assert_eq!(field("op"), "HEAL DEL PERSIST EXPIRE CDC SET");
    assert_eq!(field("writer"), "shop shop shop shop shop shop");
    let first = history.items()[5].field("timestamp");
    for (line, reply) in [
        (&*format!("ASOF {first} MGET price hash"), "[10 nil]"),
        ("HGETALL hash", "[a 3 c 4]"),
        ("LRANGE list 0 -1", "[b x c]"),
        ("SMEMBERS set", "[b]"),
        ("ZRANGE zset 0 -1 WITHSCORES", "[b -2.5 a 1]"),
        ("XRANGE stream - +", "[[2-1 [g w]]]"),
        ("EXPIRETIME lasting", ":7258118400"),
        ("VERSIONS expired", ":1"),
        ("VERSIONS recent", ":2"),
        ("EVALSHA e0e1f9fabfc9d4800c877a703b823ac0578ff8db 0", ":1"),
        ("CONFIG GET temporal.retention.default", "[temporal.retention.default forever]"),
        ("DBSIZE", ":8"),
        ("INCR price", ":11"),
        ("AUTH ann ann", "+OK"),
        ("SELECT 15", "+OK"),
        ("GET far", "away"),
    ] {
        assert_eq!(client.call(line), reply, "{line}");
    }
    assert_eq!(cluster.column("hold list", "name"), serde_json::json!(["fixture"]));
    let verify = format!("audit verify --accept-erasures {}", fixture(format, "digest"));
    let matching = cluster.column(&verify, "matching");
    assert_eq!(
        Vec::from_iter(matching.as_array().unwrap().iter().filter_map(|it| it.as_u64())),
        [versions]
    );
}

#[test]
fn a_data_directory_with_its_log_and_its_archive() {
    for expected @ (format, _) in FORMATS {
        let mut cluster = Cluster::plan(1, &[]);
        let archive = cluster.path("archive");
        copy(format, "data", &cluster[0].dir);
        copy(format, "archive", &archive);
        cluster[0].add_flags(&["--archive-url", &format!("file://{archive}")]);
        cluster.start_all();
        assert_eq!(cluster.agreed("GET unflushed"), "only-in-the-log");
        assert!(cluster[0].info_number("archived_versions") > 0);
        cluster[0].client().call("DEL unflushed");
        assert_whole(&cluster, expected);
    }
}

fn restored(source: &str, has_archive: bool) -> Cluster {
    let mut cluster = Cluster::plan(1, &[]);
    let url = format!("file://{}", cluster.path("archive"));
    let flags = if has_archive { &["--archive-url", &url][..] } else { &[] };
    outcome(asofkv().args(["restore", source, "--data-dir"]).arg(&cluster[0].dir).args(flags))
        .unwrap();
    cluster[0].add_flags(flags);
    cluster.start_all();
    assert_eq!(cluster[0].info("raft_leader"), "n0", "from its first answer");
    cluster
}

#[test]
fn a_backup_with_an_archive_and_without() {
    for expected @ (format, _) in FORMATS {
        for has_archive in [true, false] {
            assert_whole(&restored(&fixture(format, "backup"), has_archive), expected);
        }
    }
}

#[test]
fn a_continuous_backup() {
    assert_whole(&restored(&format!("file://{}", fixture(2, "continuous")), false), FORMATS[1]);
}
