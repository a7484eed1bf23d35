//! Tests that files in format 1 still open, with all their contents, in this release.
//! `fixtures/make.sh` wrote the files. They never change: a new format gets its own folder.

use std::path::Path;
use std::process::Command;

use crate::harness::*;

fn fixture(name: &str) -> String {
    format!("{PROJECT}/tests/upgrade/fixtures/format-1/{name}")
}

fn copy(name: &str, to: impl AsRef<Path>) {
    outcome(Command::new("cp").args(["-r", &fixture(name)]).arg(to.as_ref())).unwrap();
}

fn assert_whole(cluster: &Cluster) {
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
    assert_eq!(
        cluster.column(&format!("audit verify {}", fixture("digest")), "matching"),
        serde_json::json!([37])
    );
}

#[test]
fn a_data_directory_with_its_log_and_its_archive() {
    let mut cluster = Cluster::plan(1, &[]);
    let archive = cluster.path("archive");
    copy("data", &cluster[0].dir);
    copy("archive", &archive);
    cluster[0].add_flags(&["--archive-url", &format!("file://{archive}")]);
    cluster.start_all();
    assert_eq!(cluster.agreed("GET unflushed"), "only-in-the-log");
    assert!(cluster[0].info_number("archived_versions") > 0);
    cluster[0].client().call("DEL unflushed");
    assert_whole(&cluster);
}

#[test]
fn a_backup_with_an_archive_and_without() {
    for has_archive in [true, false] {
        let mut cluster = Cluster::plan(1, &[]);
        let url = format!("file://{}", cluster.path("archive"));
        let flags = if has_archive { &["--archive-url", &url][..] } else { &[] };
        outcome(
            asofkv()
                .args(["restore", &fixture("backup"), "--data-dir"])
                .arg(&cluster[0].dir)
                .args(flags),
        )
        .unwrap();
        cluster[0].add_flags(flags);
        cluster.start_all();
        assert_eq!(cluster[0].info("raft_leader"), "n0", "from its first answer");
        assert_whole(&cluster);
    }
}
