//! The subcommands that talk to a cluster.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::harness::*;

fn command(cluster: &Cluster, line: &str) -> Command {
    let mut command = asofkv();
    command.args(line.split(' ')).args(["--endpoints", &cluster.endpoints().join(",")]);
    command
}

/// Its output if it succeeds, and its error if not.
fn run(cluster: &Cluster, line: &str) -> Result<String, String> {
    let output = command(cluster, line).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

#[track_caller]
fn column(cluster: &Cluster, line: &str, field: &str) -> Value {
    let rows = run(cluster, &format!("{line} --json")).unwrap();
    rows.lines().map(|row| serde_json::from_str::<Value>(row).unwrap()[field].clone()).collect()
}

#[test]
fn keys_are_written_and_read_with_their_history() {
    let cluster = Cluster::start(3);
    assert_eq!(run(&cluster, "set p:a -1 --writer ann --ttl 1h").unwrap(), "OK, version 1\n");
    let first = column(&cluster, "get p:a", "time")[0].as_str().unwrap().to_owned();
    run(&cluster, "set p:a 2 --keep-ttl").unwrap();
    assert_eq!(column(&cluster, "expire p:a never", "expires_at"), json!([null]));
    assert_eq!(
        [run(&cluster, "get p:a"), run(&cluster, &format!("get p:a --at {first}"))],
        [Ok("2".into()), Ok("-1".into())]
    );
    run(&cluster, "set p:b 1").unwrap();
    assert_eq!(run(&cluster, "del p:a missing").unwrap(), "deleted 1\n");

    assert_eq!(column(&cluster, "history p:a --limit 3", "op"), json!(["DEL", "PERSIST", "SET"]));
    assert_eq!(column(&cluster, &format!("diff p:a {first}"), "value"), json!(["2", "2", null]));
    assert_eq!(column(&cluster, "changes -5m now --prefix p: --writer ann", "version"), json!([1]));
    assert_eq!(column(&cluster, "keys p:", "key"), json!(["p:b"]));
    assert_eq!(column(&cluster, &format!("keys --at {first}"), "key"), json!(["p:a"]));
    let table = run(&cluster, "history p:b").unwrap();
    let [header, row] = table.lines().collect::<Vec<_>>()[..] else { panic!("{table}") };
    assert_eq!(header.find("WRITER"), row.find("127."), "{table}");
}

#[test]
fn binary_values_are_exact_in_a_pipe_and_escaped_for_people() {
    const VALUE: &[u8] = b"\x1b[2J\xff\n\xc2\x9b";
    let cluster = Cluster::start(1);
    let mut set =
        command(&cluster, "set k").stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
    set.stdin.take().unwrap().write_all(VALUE).unwrap();
    assert!(set.wait().unwrap().success());

    let escaped = r"\x1b[2J\xff\n\u{9b}";
    assert_eq!(command(&cluster, "get k").output().unwrap().stdout, VALUE);
    assert!(run(&cluster, "history k").unwrap().ends_with(&format!("  {escaped}\n")));
    assert_eq!(column(&cluster, "get k", "valueBase64"), json!(["G1sySv8Kwps="]));
    let mut on_a_terminal = python();
    on_a_terminal
        .args(["-c", "import pty, sys; pty.spawn(sys.argv[1:])"])
        .arg(asofkv().get_program());
    let shown = on_a_terminal.args(command(&cluster, "get k").get_args()).output().unwrap().stdout;
    assert_eq!(String::from_utf8_lossy(&shown), format!("{escaped}\r\n"));
}

#[test]
fn watch_prints_events_as_they_happen() {
    let cluster = Cluster::start(1);
    let mut watch = command(&cluster, "watch --prefix p: --limit 2 --json");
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
    run(&cluster, "config set temporal.retention.prefix:Audit 90d").unwrap();
    assert_eq!(column(&cluster, "config get temporal.retention.*", "value"), json!(["24h", "90d"]));
    run(&cluster, "hold add incident --at -5m --prefix price: --for 1h").unwrap();
    assert_eq!(column(&cluster, "hold list", "prefix"), json!(["price:"]));
    run(&cluster, "hold release incident").unwrap();
    let leader = cluster[cluster.leader()].name.clone();
    assert_eq!(column(&cluster, "status", "leader"), json!([leader, leader, leader]));

    cluster[0].kill();
    assert!(run(&cluster, "status").unwrap_err().contains(&cluster[0].grpc_address()));
    assert!(run(&cluster, "set k v").is_ok(), "the other endpoints serve");
    for shell in ["bash", "zsh", "fish"] {
        assert!(run(&cluster, &format!("completions {shell}")).unwrap().contains("if-absent"));
    }
}

#[test]
fn errors_say_what_to_do_next() {
    let mut cluster = Cluster::start(1);
    run(&cluster, "set k v").unwrap();
    for (line, advice) in [
        ("get missing", "`asofkv history`"),
        ("get k --at -48h", "`asofkv hold add`"),
        ("get k --at 03/04/2026", "write it like"),
        ("set k w --if-absent", "nothing was written"),
        ("expire k 60", "like 500ms, 90s"),
        ("expire missing 1m", "`asofkv keys`"),
        ("hold release none", "`asofkv hold list`"),
    ] {
        let error = run(&cluster, line).unwrap_err();
        assert!(error.contains(advice), "{line}: {error}");
    }
    cluster[0].kill();
    let error = run(&cluster, "get k --timeout 300ms").unwrap_err();
    assert!(error.contains("Connection refused") && error.contains("--endpoints"), "{error}");
}
