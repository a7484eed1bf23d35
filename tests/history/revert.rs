//! Tests of `REVERT` in each protocol, and of `asofkv revert`.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::Stdio;

use asofkv_client::{Op, Operation, Revert, Txn};
use serde_json::json;

use crate::harness::*;

/// Returns a cluster whose keys the writer `bad` has changed, and a time from before those changes.
fn poisoned(size: usize) -> (Cluster, String) {
    let cluster = Cluster::start(size);
    let mut client = cluster[0].client();
    client.pipeline([
        "MSET p:changed 1 p:deleted 2 p:same 3 p:shared 4 other 5",
        "HSET p:hash a 1 b 2",
    ]);
    let good = client.call("TEMPORAL NOW").to_string();
    client.pipeline([
        "CLIENT SETNAME bad",
        "MSET p:changed 0 p:made 0 p:same 3 p:shared 0 other 0",
        "DEL p:deleted",
        "HSET p:hash a 0",
        "CLIENT SETNAME ann",
        "SET p:shared 44",
    ]);
    (cluster, good)
}

const STATE: &str = "MGET p:changed p:deleted p:made p:same p:shared other";
const POISONED: &str = "[0 nil 0 3 44 0]";

/// Starts a revert, and returns once it asks for confirmation.
fn asking(cluster: &Cluster, line: &str) -> Process {
    let mut command = cluster.command(line);
    let mut process = Process(
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap(),
    );
    let mut question = Vec::new();
    BufReader::new(process.0.stderr.as_mut().unwrap()).read_until(b']', &mut question).unwrap();
    assert!(question.ends_with(b"[y/N]"), "{}", question.escape_ascii());
    process
}

#[test]
fn it_shows_what_it_would_change_and_acts_only_when_told_to() {
    let (cluster, good) = poisoned(1);
    let revert = format!("revert --prefix p: --at {good}");
    assert_eq!(
        cluster.column(&format!("{revert} --dry-run"), "action"),
        json!(["restore", "recreate", "restore", "remove", "restore", null])
    );
    assert!(cluster.run(&revert).unwrap_err().contains("nothing was changed"));
    let mut declined = asking(&cluster, &revert);
    assert_eq!(cluster.column("hold list", "prefix"), json!(["p:"]));
    writeln!(declined.0.stdin.as_ref().unwrap(), "no").unwrap();
    assert!(!declined.wait().success());
    let mut interrupted = asking(&cluster, &revert);
    interrupted.signal(Signal::INT);
    assert!(!interrupted.wait().success());
    assert_eq!(
        cluster[0].client().pipeline([STATE, "TEMPORAL HOLDS"]),
        &*format!("[{POISONED} []]")
    );

    let mut confirmed = asking(&cluster, &revert);
    cluster[0].client().pipeline(["CLIENT SETNAME bob", "MSET p:changed 11 p:late 1"]);
    write!(confirmed.0.stdin.as_ref().unwrap(), "Y\r\n").unwrap();
    let mut shown = String::new();
    confirmed.0.stdout.take().unwrap().read_to_string(&mut shown).unwrap();
    assert!(confirmed.wait().success());
    for line in [
        "Skipped 'p:changed' in db 0: 'bob' changed it meanwhile",
        "Skipped 'p:late'",
        "Reverted 4 keys, and skipped 2",
    ] {
        assert!(shown.contains(line), "{shown}");
    }
    assert_eq!(
        cluster[0].client().pipeline([STATE, "HGETALL p:hash", "TEMPORAL HOLDS"]),
        "[[11 2 nil 3 4 0] [a 1 b 2] []]"
    );
}

#[test]
fn with_a_writer_it_leaves_what_others_wrote_last_and_it_can_be_undone() {
    let (cluster, good) = poisoned(3);
    let revert = format!("revert --prefix p:* --at {good} --writer bad --yes");
    let rows = cluster.run(&format!("{revert} --json")).unwrap();
    let rows: Vec<serde_json::Value> =
        rows.lines().map(|row| serde_json::from_str(row).unwrap()).collect();
    assert_eq!(
        [&rows[0]["key"], &rows[0]["writer"], &rows[0]["action"]],
        ["p:shared", "ann", "skip_other_writer"]
    );
    assert_eq!(
        ["restored", "recreated", "removed", "skipped"].map(|count| &rows[1][count]),
        [2, 1, 1, 1]
    );
    assert_eq!(cluster.agreed(STATE), "[1 2 nil 3 44 0]");
    let healed = "changes -1h --writer revert";
    assert_eq!(cluster.column(healed, "op"), json!(["HEAL", "HEAL", "HEAL", "HEAL"]));

    assert!(cluster.run(&revert).unwrap().contains("Reverted 0 keys, and skipped 1."));
    let undo = format!(
        "revert --prefix p: --at {} --writer revert --yes",
        rows[1]["as_of"].as_str().unwrap()
    );
    assert!(cluster.run(&undo).unwrap().contains("Reverted 4 keys"));
    assert_eq!(cluster.agreed(STATE), POISONED);
    assert!(cluster.run(&undo).unwrap().starts_with("Nothing under 'p:' in db 0 differs"));
}

#[test]
fn a_flush_of_every_database_is_undone_through_a_kill_of_the_command_and_of_the_leader() {
    const KEYS: usize = 40_000;
    let mut cluster = Cluster::start(3);
    let (leader, followers) = cluster.roles();
    let mut client = cluster[followers[0]].client();
    client.pipeline((0..KEYS).map(|key| format!("SET k{key} {key}")));
    client.pipeline(["SELECT 9", "RPUSH list a b", "EXPIRE list 9999", "SELECT 0"]);
    let good = client.call("TEMPORAL NOW");
    client.call("FLUSHALL");
    cluster.running().for_each(|node| assert_eq!(node.http("POST /v1/admin/sweep", "").0, 200));

    let line = format!("revert --prefix * --at {good} --all-dbs --yes");
    let mut first = Process(cluster.command(&line).stdout(Stdio::null()).spawn().unwrap());
    wait_until("the first page", || client.call("DBSIZE").number() > 0);
    first.signal(Signal::KILL);
    first.wait();
    // From here on, only the killed revert's hold keeps the history.
    client.call("CONFIG SET temporal.retention.default 0");
    let done = client.call("DBSIZE").number();
    assert!(done < KEYS as i64);

    let mut second = Process(cluster.command(&line).stdout(Stdio::null()).spawn().unwrap());
    wait_until("more pages", || client.call("DBSIZE").number() > done + 1000);
    cluster[leader].kill();
    assert!(second.wait().success());
    let values = client.pipeline((0..KEYS).map(|key| format!("GET k{key}")));
    assert!(values.items().iter().enumerate().all(|(key, value)| *value == &*key.to_string()));
    assert_eq!(
        client.pipeline(["TEMPORAL HOLDS", "SELECT 9", "LRANGE list 0 -1"]),
        "[[] +OK [a b]]"
    );
    assert!(client.call("TTL list").number() > 9000);
}

#[test]
fn a_collection_that_is_too_large_for_one_request_comes_back_in_steps() {
    let cluster = Cluster::start(1);
    let (mut client, filler) = (cluster[0].client(), "v".repeat(1 << 20));
    (0..66).for_each(|field| {
        assert_eq!(client.call(&format!("HSET big {field} {field}{filler}")), ":1")
    });
    let good = client.call("TEMPORAL NOW");
    client.call("DEL big");
    client.call(&format!("REVERT big AT {good}")).assert_error("ERR that would write more than");
    let shown =
        cluster.run(&format!("revert --prefix big --at {good} --writer 127.0.0.1 --yes")).unwrap();
    assert!(shown.contains("Reverted 1 key, and skipped 0"), "{shown}");
    assert_eq!(client.call(&format!("REVERT big AT {good}")), ":0");
    assert_eq!(client.pipeline(["HLEN big", "VERSIONS big"]), "[:66 :72]");
}

#[test]
fn a_large_collection_that_is_written_halfway_is_not_called_skipped() {
    let cluster = Cluster::start(1);
    let (mut client, filler) = (cluster[0].client(), "v".repeat(1 << 20));
    (0..20).for_each(|field| drop(client.call(&format!("HSET big {field} {filler}"))));
    let route = format!("POST /v1/revert?key=big&at={}", client.call("TEMPORAL NOW"));
    client.pipeline(["DEL big", "SET bigger 1"]);
    let first = cluster[0].http(&route, "").1;
    client.call("HSET big new 1");
    let second =
        cluster[0].http(&format!("{route}&cursor={}", first["cursor"].as_str().unwrap()), "").1;
    assert_eq!(
        [&first, &second].map(|page| &page["changes"][0]["action"]),
        ["recreate", "left_half_done"]
    );
    assert_eq!((second.get("cursor"), client.call("GET bigger").number()), (None, 1));
}

#[test]
fn a_prefix_with_a_short_retention_is_named_and_can_be_left_out() {
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    client
        .pipeline(["CONFIG SET temporal.retention.prefix:session: 0", "MSET price 1 session:1 a"]);
    let good = client.call("TEMPORAL NOW");
    client.pipeline(["FLUSHALL", "SET session:2 b"]);
    wait_until("the watermark", || client.call("TEMPORAL WATERMARK").number() > good.number());
    let revert = format!("revert --prefix * --at {good}");
    let error = cluster.run(&format!("{revert} --yes")).unwrap_err();
    assert!(error.contains("under 'session:'") && error.contains("--skip-compacted"), "{error}");
    assert_eq!(client.pipeline(["GET price", "TEMPORAL HOLDS"]), "[nil []]");

    let mut confirmed = asking(&cluster, &format!("{revert} --skip-compacted"));
    assert_eq!(client.call("TEMPORAL HOLDS").items().len(), 1);
    writeln!(confirmed.0.stdin.as_ref().unwrap(), "yes").unwrap();
    assert!(confirmed.wait().success());
    assert_eq!(client.call("MGET price session:1 session:2"), "[1 nil b]");
}

#[test]
fn it_reaches_into_the_archive_and_not_past_the_watermark() {
    let mut cluster = Cluster::plan(1, &[]);
    let archive = format!("file://{}", cluster.path("archive"));
    cluster[0].add_flags(&["--archive-url", &archive]);
    cluster.start_all();
    let (mut client, values) = (cluster[0].client(), Vec::from_iter((0..300).map(|_| noise(2000))));
    client.pipeline(values.iter().enumerate().map(|(key, value)| format!("SET k{key} {value}")));
    let good = client.call("TEMPORAL NOW");
    client.pipeline(["FLUSHALL", "CONFIG SET temporal.tier.archive_age 0"]);
    cluster.wait_for_info("archived_versions", 600);
    cluster[0].stop();
    cluster.start_all();

    // There was no preview, so no archive block is cached.
    let (mut cursor, mut pages) = (json!(""), 0);
    while let Some(from) = cursor.as_str() {
        let (status, page) =
            cluster[0].http(&format!("POST /v1/revert?prefix=&at={good}&cursor={from}"), "");
        assert_eq!(status, 200, "{page}");
        (cursor, pages) = (page["cursor"].clone(), pages + 1);
    }
    assert!((2..50).contains(&pages), "{pages}");
    assert!((0..300).all(|key| cluster.agreed(&format!("GET k{key}")) == &*values[key]));

    for (at, cause) in
        [("-2d", "COMPACTED"), ("2200-01-01", "in the future"), ("03/04/2026", "ambiguous")]
    {
        let error = cluster.run(&format!("revert --prefix k --at {at} --yes")).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
    assert_eq!(cluster[0].http("POST /v1/revert?at=-1s", "").0, 400);
    assert_eq!(cluster[0].http("POST /v1/revert?at=-1s&prefix=", r#"{"prefix": "k1"}"#).0, 400);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_sdk_reverts_a_key_alone_in_a_transaction_and_by_prefix() {
    let (cluster, good) = poisoned(3);
    let sdk = cluster.sdk();
    assert!(
        sdk.revert("p:changed", &*good).await.unwrap()
            && !sdk.revert("p:changed", &*good).await.unwrap()
    );
    let both = Txn::new()
        .then(Operation::revert("p:hash", &*good))
        .then(Operation::revert("p:made", &*good));
    let versions = Vec::from_iter(
        sdk.txn(both).await.unwrap().outcomes.into_iter().map(|it| it.version.unwrap()),
    );
    assert_eq!(
        (versions[0].op, versions[0].timestamp, &versions[1].value),
        (Op::Heal, versions[1].timestamp, &None)
    );

    let page = sdk.apply_revert(&Revert::prefix("p:", &*good)).next_page().await.unwrap().unwrap();
    assert_eq!(Vec::from_iter(page.iter().map(|change| &change.key)), ["p:deleted", "p:shared"]);
    assert_eq!(cluster.agreed(STATE), "[1 2 nil 3 4 0]");
}

#[test]
fn a_revert_behind_writes_that_are_still_in_the_log_sees_them() {
    let cluster = Cluster::start(3);
    let lines = (0..50).flat_map(|turn| [format!("SET k {turn}"), "REVERT k AT now".to_owned()]);
    assert_eq!(cluster[0].client().pipeline(lines), &*format!("[{}]", ["+OK :0"; 50].join(" ")));
}

#[test]
fn a_terminal_is_shown_progress() {
    let (cluster, good) = poisoned(1);
    let shown = on_a_terminal(&cluster.command(&format!("revert --prefix p: --at {good} --yes")));
    assert!(shown.contains("Reverting [") && shown.contains("Reverted 5 keys"), "{shown}");
}
