//! Tests with real Redis clients and tools, in their default configuration.

use std::io::{self, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

use redis::Commands;

use crate::harness::*;

/// Runs a program that must succeed without warnings, and returns its output.
fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(
        output.status.success() && stderr.is_empty() && !stdout.contains("WARN"),
        "{stdout}{stderr}"
    );
    stdout
}

fn tool(name: &str, node: &Node, args: &str) -> String {
    output_of(Command::new(name).args(["-h", &node.host, "-p", "16379"]).args(args.split(' ')))
}

#[test]
fn redis_cli_and_redis_benchmark_work() {
    let cluster = Cluster::start(3);
    let node = &cluster[cluster.roles().1[0]];
    let report = tool("redis-benchmark", node, "-n 2000 -P 4 --csv");
    assert_eq!(report.lines().count(), 21, "{report}");
    assert_eq!(tool("redis-cli", node, "GET counter:__rand_int__"), "2000\n");
    assert_eq!(tool("redis-cli", node, "-3 -n 2 --no-raw GET missing"), "(nil)\n");
    assert_eq!(tool("redis-cli", node, "--scan --pattern key*"), "key:__rand_int__\n");
    let sizes = tool("redis-cli", node, "--bigkeys");
    assert!(
        sizes.contains("2 strings with 7 bytes") && sizes.contains("1 lists with 2000 items"),
        "{sizes}"
    );
}

#[test]
fn memkeys_and_the_prometheus_exporter_give_true_figures() {
    let cluster = Cluster::start(1);
    let (node, value) = (&cluster[0], noise(100_000));
    let mut client = node.client();
    client.pipeline([
        &*format!("SET large {value}"),
        "SET small 1 EX 900",
        "GET small",
        "INCR large",
    ]);
    let bytes = client.call("MEMORY USAGE large").number();
    assert!((100_000..110_000).contains(&bytes), "{bytes}");
    let sizes = tool("redis-cli", node, "--memkeys");
    assert!(sizes.contains(&format!("found '\"large\"' has {bytes} bytes")), "{sizes}");

    let address = format!("{}:19121", node.host);
    let mut exporter = isolated("prometheus-redis-exporter");
    exporter.args(["-redis.addr", &node.address(), "-web.listen-address", &address]);
    let _exporter = Process(exporter.stderr(Stdio::null()).spawn().unwrap());
    let mut page = wait_for("the exporter", || TcpStream::connect(&address).ok());
    page.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    let metrics = io::read_to_string(page).unwrap();
    for line in [
        "redis_up 1",
        "redis_exporter_last_scrape_error{err=\"\"} 0",
        "redis_db_keys{db=\"db0\"} 2",
        "redis_db_keys_expiring{db=\"db0\"} 1",
        "redis_commands_total{cmd=\"set\"} 2",
        "redis_commands_failed_calls_total{cmd=\"incr\"} 1",
        "redis_errors_total{err=\"ERR\"} 1",
    ] {
        assert!(metrics.lines().any(|found| found == line), "no {line} in {metrics}");
    }
}

#[test]
fn redis_cli_builds_its_help_from_the_command_docs() {
    let cluster = Cluster::start(1);
    // redis-cli fetches the docs only on a terminal, which this variable simulates.
    let script =
        format!("echo help set | FAKETTY_WITH_PROMPT=1 redis-cli -h {} -p 16379", cluster[0].host);
    let help =
        output_of(Command::new("sh").args(["-c", &script]).env("REDISCLI_HISTFILE", "/dev/null"));
    assert!(help.contains("key value [NX|XX|IFEQ value] [GET] [EX seconds|PX ms|"), "{help}");
}

#[test]
fn redis_py_works() {
    let cluster = Cluster::start(3);
    let script = format!(
        "import redis
r = redis.Redis('{}', 16379, client_name='py')
print(r.set('n', 1, ex=100), r.pipeline().incr('n').ttl('n').execute(), list(r.scan_iter()))
print(r.transaction(lambda pipe: (pipe.multi(), pipe.incr('n')), 'n'), r.info()['db0']['keys'])
print(r.client_info()['name'], len(r.client_list()) > 0, r.command()['mset']['step_count'])
print(r.execute_command('HISTORY', 'n', 'LIMIT', 1)[0][8:10], r.config_get('databases'))",
        cluster[cluster.roles().1[0]].host
    );
    // Use Debian's Python, because redis-py comes from Debian's package here.
    let output = output_of(Command::new("/usr/bin/python3").args(["-W", "error", "-c", &script]));
    assert_eq!(
        output,
        "True [2, 100] [b'n']\n[3] 1\npy True 2\n[b'writer', b'py'] {'databases': '16'}\n"
    );
}

#[test]
fn redis_rs_works_in_both_protocols() {
    let cluster = Cluster::start(3);
    for (db, protocol) in [(1, "resp2"), (2, "resp3")] {
        let url = format!("redis://{}/{db}?protocol={protocol}", cluster[db].address());
        let mut connection = redis::Client::open(url).unwrap().get_connection().unwrap();
        let () = connection.set_ex("n", 1, 100).unwrap();
        let replies: (i64, Option<String>) =
            redis::pipe().atomic().incr("n", 1).get("missing").query(&mut connection).unwrap();
        assert_eq!(replies, (2, None));

        type Version = std::collections::HashMap<String, String>;
        let history: Vec<Version> = redis::cmd("HISTORY").arg("n").query(&mut connection).unwrap();
        assert_eq!(
            history.iter().map(|version| &*version["value"]).collect::<Vec<_>>(),
            ["2", "1"]
        );
    }
}
