//! Tests of logs, traces and metrics.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::net::TcpStream;
use std::process::Stdio;

use serde_json::Value;

use crate::harness::*;

/// Starts an OTLP receiver that writes to the cluster's file `otlp`. Returns its process and
/// address.
fn start_receiver(cluster: &Cluster) -> (Process, String) {
    let (address, mut receiver) = (format!("{}:14317", private_host()), python());
    receiver
        .args([&format!("{PROJECT}/tests/operations/otlp_receiver.py"), &address])
        .stdin(Stdio::piped());
    let receiver =
        Process(receiver.stdout(File::create(cluster.path("otlp")).unwrap()).spawn().unwrap());
    wait_until("the receiver", || TcpStream::connect(&address).is_ok());
    (receiver, address)
}

fn export_often(node: &mut Node) {
    let intervals = ["OTEL_BSP_SCHEDULE_DELAY", "OTEL_METRIC_EXPORT_INTERVAL"];
    node.env.extend(intervals.map(|name| (name.to_owned(), "500".to_owned())));
}

/// Starts the cluster, with a receiver for its traces and metrics.
fn observe(cluster: &mut Cluster) -> Process {
    let (receiver, address) = start_receiver(cluster);
    for node in &mut cluster.nodes {
        node.add_flags(&["--otlp-endpoint", &format!("http://{address}")]);
        export_often(node);
    }
    cluster.start_all();
    receiver
}

fn received(cluster: &Cluster, field: &str, value: &Value) -> Vec<Value> {
    let text = fs::read_to_string(cluster.path("otlp")).unwrap();
    let items = text.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    items.filter(|item| item[field] == *value).collect()
}

fn scrape(node: &Node) -> String {
    node.http_raw("GET /metrics", "Accept: */*", b"").1
}

#[test]
fn opentelemetry_variables_follow_the_specification_and_never_stop_a_start() {
    const ENDPOINT: &str = "OTEL_EXPORTER_OTLP_ENDPOINT";
    let observer = Cluster::plan(0, &[]);
    let (_receiver, address) = start_receiver(&observer);
    let (url, with_path) = (format!("http://{address}"), format!("http://{address}/v1/traces"));
    let with_password = format!("http://ann:hunter2@{address}");
    // Each case has the variables, whether traces and metrics are sent, and the expected warning.
    let cases: [(&[(&str, &str)], _, _); 8] = [
        (&[(ENDPOINT, &with_path)], [true, true], "the path in OTEL_EXPORTER_OTLP_ENDPOINT"),
        (&[(ENDPOINT, &with_path), ("OTEL_SDK_DISABLED", "TRUE")], [false, false], ""),
        (&[(ENDPOINT, &url), ("OTEL_SDK_DISABLED", "1")], [true, true], "taken as false"),
        (&[(ENDPOINT, &with_password)], [false, false], "OTEL_EXPORTER_OTLP_ENDPOINT is ignored"),
        (&[(ENDPOINT, ""), ("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", &address)], [true, false], ""),
        (&[(ENDPOINT, &url), ("OTEL_TRACES_EXPORTER", "none")], [false, true], ""),
        (&[(ENDPOINT, &url), ("OTEL_EXPORTER_OTLP_PROTOCOL", "http/json")], [true, true], "gRPC"),
        (&[(ENDPOINT, &url), ("OTEL_EXPORTER_OTLP_TIMEOUT", "5s")], [true, true], "whole number"),
    ];
    for (index, (variables, expected, warning)) in cases.into_iter().enumerate() {
        let mut cluster = Cluster::plan(1, &[]);
        cluster[0].name = format!("case{index}");
        cluster[0].env.extend(variables.iter().map(|&(name, value)| (name.into(), value.into())));
        export_often(&mut cluster[0]);
        cluster.start_all();
        assert!(scrape(&cluster[0]).contains("raft_is_leader"), "{variables:?}");
        let signals = || {
            let items = received(&observer, "node", &format!("case{index}").into());
            [true, false].map(|is_span| items.iter().any(|it| it["traceId"].is_string() == is_span))
        };
        wait_until(&format!("{expected:?} with {variables:?}"), || signals() == expected);
        // Stopping the node flushes whatever it has not yet exported.
        cluster[0].stop();
        assert_eq!(signals(), expected, "{variables:?}");

        let log = cluster[0].log();
        let mut about_variables = log.lines().filter(|line| line.contains("OTEL_"));
        assert_eq!(
            about_variables.any(|line| line.contains(warning)),
            !warning.is_empty(),
            "{log}"
        );
        assert!(!log.contains("hunter2"), "{log}");
    }

    let error = refusal(&mut Cluster::plan(1, &["--otlp-endpoint", &with_path])[0].command());
    assert!(error.contains("--otlp-endpoint must be an OTLP/gRPC receiver"), "{error}");
}

#[test]
fn one_trace_follows_a_write_from_a_follower_through_the_leader_to_every_apply() {
    let mut cluster = Cluster::plan(3, &[]);
    let _receiver = observe(&mut cluster);
    let (leader, followers) = cluster.roles();
    let (entry, caller) = (&cluster[followers[0]], "0123456789abcdef0123456789abcdef");
    entry.client().call("SET k v");
    let headers = format!("traceparent: 00-{caller}-0123456789abcdef-01\r\nContent-Length: 0");
    assert_eq!(entry.http_raw("DELETE /v1/kv/k", &headers, b"").0, 200);

    let own = wait_for("a span", || received(&cluster, "name", &"resp set".into()).pop());
    for trace in [&own["traceId"], &caller.into()] {
        let spans = wait_for("five spans", || {
            Some(received(&cluster, "traceId", trace)).filter(|all| all.len() == 5)
        });
        let root = spans.iter().find(|span| span["kind"] == "SPAN_KIND_SERVER").unwrap();
        let under = |parent: &Value| {
            Vec::from_iter(spans.iter().filter(|span| span["parentSpanId"] == parent["spanId"]))
        };
        let [proposal] = under(root)[..] else { panic!("{spans:?}") };
        assert_eq!(
            [&root["node"], &proposal["node"], &proposal["name"]],
            [&entry.name, &cluster[leader].name, "propose"]
        );
        let applies = under(proposal).into_iter().filter(|span| span["name"] == "apply");
        assert_eq!(BTreeSet::from_iter(applies.map(|span| span["node"].as_str())).len(), 3);
    }
    wait_until("metrics", || {
        let versions = received(&cluster, "name", &"temporal_total_versions".into());
        versions.iter().any(|metric| metric["gauge"]["dataPoints"][0]["asDouble"] == 2.0)
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn the_most_verbose_log_is_json_and_neither_it_nor_a_trace_has_a_secret_or_a_value() {
    const HIDDEN: &str = "hush";
    let mut cluster = Cluster::plan(
        2,
        &["--log", "trace,openraft=trace,opentelemetry=trace", "--log-format", "json"],
    );
    let secret = cluster.file("peer-secret", "hush-peers");
    cluster.nodes.iter_mut().for_each(|node| node.add_flags(&["--peer-secret-file", &secret]));
    cluster.protect("hush-root");
    let _receiver = observe(&mut cluster);
    for node in cluster.running() {
        node.client().pipeline([
            "SET k hush-value",
            "GETSET k hush-next",
            "GET k",
            "HISTORY k",
            "INCRBY k hush-number",
            "hush-command hush-argument",
            "ACL SETUSER ann on >hush-ann <hush-wrong",
            "AUTH ann hush-guess",
        ]);
        node.http_raw(
            "PUT /v1/kv/k",
            "Authorization: Bearer hush-root\r\nContent-Length: 16",
            br#"{"value":"hush"}"#,
        );
        let sdk = asofkv_client::Client::builder([node.grpc_address()])
            .credentials("default", "hush-root");
        sdk.build().unwrap().with_timeout(WAIT_TIMEOUT).put("k", "hush-sdk").await.unwrap();
    }
    cluster.nodes.iter_mut().for_each(Node::stop);

    let exported = fs::read_to_string(cluster.path("otlp")).unwrap();
    assert!(exported.contains("resp incrby") && !exported.contains(HIDDEN));
    // Also look for the secret as Rust prints bytes, and in the Base64 that the SDK sends.
    let spellings = [HIDDEN, "104, 117, 115, 104", "ZGVmYXVsdDpodXNo"];
    for line in cluster.nodes.iter().map(Node::log).collect::<String>().lines() {
        assert!(serde_json::from_str::<Value>(line).unwrap()["level"].is_string());
        assert!(!spellings.iter().any(|spelling| line.contains(spelling)), "{line}");
    }
}

#[test]
fn the_metrics_count_what_happened() {
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    client.pipeline([
        "SET k 1",
        "SET k 2",
        "SET brief 1 PX 1",
        "GET k",
        "MGET k no no no",
        "CAS k 1 x",
    ]);
    for line in [
        "command_duration_seconds_count{command=\"set\",protocol=\"resp\"} 3",
        "keyspace_hits_total 2",
        "keyspace_misses_total 3",
        "cas_conflicts_total 1",
        "expired_keys_total 1",
        "temporal_total_versions 3",
        "temporal_tier_versions{tier=\"archive\"} 0",
        "raft_is_leader 1",
        "raft_live_voters 1",
    ] {
        wait_until(line, || scrape(&cluster[0]).lines().any(|served| served == line));
    }
    let mut lint = isolated("promtool");
    lint.args(["check", "metrics"])
        .stdin(File::open(cluster.file("metrics", scrape(&cluster[0]))).unwrap());
    outcome(&mut lint).unwrap();
}

#[test]
fn the_survivor_of_a_lost_quorum_says_that_it_has_no_leader() {
    let mut cluster = Cluster::start(3);
    let (leader, followers) = cluster.roles();
    let says = |node: &Node, line| wait_until(line, || scrape(node).lines().any(|l| l == line));
    says(&cluster[followers[0]], "raft_has_leader 1");
    [leader, followers[1]].into_iter().for_each(|node| cluster[node].kill());
    says(&cluster[followers[0]], "raft_has_leader 0");
    cluster[followers[0]].wait_for_log("no answer from");
}

#[test]
fn the_alerts_fire_and_they_and_the_dashboard_ask_only_for_what_is_served() {
    let (cluster, dir) = (Cluster::start(1), format!("{PROJECT}/deploy/monitoring"));
    let read = |path: String| fs::read_to_string(path).unwrap();
    outcome(isolated("promtool").args(["test", "rules", &format!("{dir}/alerts.test.yaml")]))
        .unwrap();

    let dashboard: Value = serde_json::from_str(&read(format!("{dir}/dashboard.json"))).unwrap();
    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    let mut queries: Vec<_> = targets
        .map(|target| target["expr"].as_str().unwrap().replace("$__rate_interval", "1m"))
        .collect();
    let rules: Vec<_> = queries
        .iter()
        .map(|query| serde_json::json!({ "record": "panel", "expr": query }))
        .collect();
    let rules = serde_json::json!({ "groups": [{ "name": "panels", "rules": rules }] }).to_string();
    outcome(isolated("promtool").args([
        "check",
        "rules",
        "--lint=none",
        &cluster.file("rules", rules),
    ]))
    .unwrap();

    let (alerts, runbook) =
        (read(format!("{dir}/alerts.yaml")), read(format!("{PROJECT}/docs/runbook.md")));
    let fields = |name| alerts.lines().filter_map(move |line| line.trim().strip_prefix(name));
    for anchor in fields("runbook: ") {
        assert!(
            runbook.to_lowercase().contains(&format!("## {}\n", anchor.replace('-', " "))),
            "{anchor}"
        );
    }
    queries.extend(fields("expr: ").map(str::to_owned));
    let served = scrape(&cluster[0]);
    let words =
        queries.iter().flat_map(|query| query.split(|c: char| !c.is_alphanumeric() && c != '_'));
    for metric in words.filter(|word| {
        word.contains('_') && !["histogram_quantile", "predict_linear"].contains(word)
    }) {
        assert!(
            served.lines().any(|line| line.split([' ', '{']).next() == Some(metric)),
            "{metric}"
        );
    }
}
