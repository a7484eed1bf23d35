//! Tests of the `asofkv` subcommands that talk to a cluster.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use serde_json::{Value, json};

use crate::harness::*;

#[test]
fn keys_are_written_and_read_with_their_history() {
    let cluster = Cluster::start(3);
    assert_eq!(cluster.run("set p:a -1 --writer ann --ttl 1h").unwrap(), "OK, version 1\n");
    let first = cluster.column("get p:a", "time")[0].as_str().unwrap().to_owned();
    cluster.run("set p:a 2 --keep-ttl").unwrap();
    assert_eq!(cluster.column("expire p:a never", "expires_at"), json!([null]));
    assert_eq!(
        [cluster.run("get p:a"), cluster.run(&format!("get p:a --at {first}"))],
        [Ok("2".into()), Ok("-1".into())]
    );
    cluster.run("set p:b 1").unwrap();
    assert_eq!(cluster.run("del p:a missing").unwrap(), "deleted 1\n");

    assert_eq!(cluster.column("history p:a --limit 3", "op"), json!(["DEL", "PERSIST", "SET"]));
    assert_eq!(cluster.column(&format!("diff p:a {first}"), "value"), json!(["2", "2", null]));
    assert_eq!(cluster.column("changes -5m now --prefix p: --writer ann", "version"), json!([1]));
    assert_eq!(cluster.column("keys p:", "key"), json!(["p:b"]));
    assert_eq!(cluster.column(&format!("keys --at {first}"), "key"), json!(["p:a"]));
    let table = cluster.run("history p:b").unwrap();
    let [header, row] = table.lines().collect::<Vec<_>>()[..] else { panic!("{table}") };
    assert_eq!(header.find("WRITER"), row.find("127."), "{table}");
}

#[test]
fn binary_values_are_exact_in_a_pipe_and_escaped_for_people() {
    const VALUE: &[u8] = b"\x1b[2J\xff\n\xc2\x9b";
    let cluster = Cluster::start(1);
    let mut set =
        cluster.command("set k").stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
    set.stdin.take().unwrap().write_all(VALUE).unwrap();
    assert!(set.wait().unwrap().success());

    let escaped = r"\x1b[2J\xff\n\u{9b}";
    assert_eq!(cluster.command("get k").output().unwrap().stdout, VALUE);
    assert!(cluster.run("history k").unwrap().ends_with(&format!("  {escaped}\n")));
    assert_eq!(cluster.column("get k", "valueBase64"), json!(["G1sySv8Kwps="]));
    let mut on_a_terminal = python();
    on_a_terminal
        .args(["-c", "import pty, sys; pty.spawn(sys.argv[1:])"])
        .arg(asofkv().get_program());
    let shown = on_a_terminal.args(cluster.command("get k").get_args()).output().unwrap().stdout;
    assert_eq!(String::from_utf8_lossy(&shown), format!("{escaped}\r\n"));
}

#[test]
fn watch_prints_events_as_they_happen() {
    let cluster = Cluster::start(1);
    let mut watch = cluster.command("watch --prefix p: --limit 2 --json");
    let mut watch = watch.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    assert!(
        BufReader::new(watch.stderr.take().unwrap())
            .lines()
            .next()
            .unwrap()
            .unwrap()
            .starts_with("watching from 20")
    );
    cluster[0].client().pipeline(["SET other 1", "SET p:a 1 PX 50"]);
    let rows = String::from_utf8(watch.wait_with_output().unwrap().stdout).unwrap();
    let ops: Value =
        rows.lines().map(|row| serde_json::from_str::<Value>(row).unwrap()["op"].clone()).collect();
    assert_eq!(ops, json!(["SET", "EXPIRED"]));
}

#[test]
fn settings_holds_and_status() {
    let mut cluster = Cluster::start(3);
    cluster.run("config set temporal.retention.prefix:Audit 90d").unwrap();
    assert_eq!(cluster.column("config get temporal.retention.*", "value"), json!(["24h", "90d"]));
    cluster.run("hold add incident --at -5m --prefix price: --for 1h").unwrap();
    assert_eq!(cluster.column("hold list", "prefix"), json!(["price:"]));
    cluster.run("hold release incident").unwrap();
    let leader = cluster[cluster.leader()].name.clone();
    assert_eq!(cluster.column("status", "leader"), json!([leader, leader, leader]));

    cluster[0].kill();
    assert!(cluster.run("status").unwrap_err().contains(&cluster[0].grpc_address()));
    assert!(cluster.run("set k v").is_ok(), "the other endpoints serve");
    for shell in ["bash", "zsh", "fish"] {
        assert!(cluster.run(&format!("completions {shell}")).unwrap().contains("if-absent"));
    }
}

#[test]
fn errors_say_what_to_do_next() {
    let mut cluster = Cluster::start(1);
    cluster.run("set k v").unwrap();
    for (line, advice) in [
        ("get missing", "`asofkv history`"),
        ("get k --at -48h", "`asofkv hold add`"),
        ("get k --at 03/04/2026", "write it like"),
        ("set k w --if-absent", "nothing was written"),
        ("expire k 60", "like 500ms, 90s"),
        ("expire missing 1m", "`asofkv keys`"),
        ("hold release none", "`asofkv hold list`"),
    ] {
        let error = cluster.run(line).unwrap_err();
        assert!(error.contains(advice), "{line}: {error}");
    }
    cluster[0].kill();
    let error = cluster.run("get k --timeout 300ms").unwrap_err();
    assert!(error.contains("Connection refused") && error.contains("--endpoints"), "{error}");
}

#[test]
fn bench_reports_what_the_cluster_saw() {
    let cluster = Cluster::start(1);
    let (mut client, resp) =
        (cluster[0].client(), format!("--resp {} --pipeline 4", cluster[0].address()));
    for route in ["--connections 2", &resp] {
        let bench = format!("bench {route} --clients 3 --keys 10 --duration 200ms");
        let before = cluster[0].info_number("total_versions");
        let writes =
            cluster.column(&format!("{bench} --reads 0 --value-size 1KiB --ttl 1h"), "requests");
        assert_eq!(writes, json!([cluster[0].info_number("total_versions") - before]));

        assert_eq!(
            cluster.column(&format!("{bench} --reads 100% --skew 1.2 --db 1"), "misses"),
            json!([0])
        );
        assert_eq!(
            client.pipeline([
                "SELECT 1",
                "DBSIZE",
                "STRLEN bench:0000000009",
                "FLUSHALL",
                "SELECT 0"
            ]),
            "[+OK :10 :256 +OK +OK]"
        );
        assert!(
            cluster.run(&format!("{bench} --key-size 3")).unwrap_err().contains("need 7 bytes")
        );
        assert!(cluster.run(&format!("{bench} --key-size 65KiB")).unwrap_err().contains("64 KiB"));
    }
}
