//! Tests of bootstrapping a cluster, of the checks on the data directory, and of `asofkv dev`.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};

use crate::harness::*;

fn http_status(node: &Node, path: &str) -> String {
    let mut http = wait_for("HTTP", || TcpStream::connect(format!("{}:18379", node.host)).ok());
    write!(http, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
    let mut response = String::new();
    http.read_to_string(&mut response).unwrap();
    response.split(' ').nth(1).unwrap().to_owned()
}

#[test]
fn nodes_bootstrap_a_cluster_in_any_order() {
    for order in [&[0, 1, 2][..], &[2, 1, 0], &[3, 0, 4, 2, 1]] {
        let mut cluster = Cluster::plan(order.len(), &[]);
        for &node in order {
            if let Some(early) = cluster.running().next() {
                assert_eq!(
                    [http_status(early, "/healthz"), http_status(early, "/readyz")],
                    ["200", "503"]
                );
            }
            cluster[node].start();
        }
        assert_eq!(cluster[order[0]].client().call("SET k v"), "+OK");
        assert_eq!(cluster.agreed("GET k"), "v");
        assert_eq!(cluster[0].info_number("raft_voters"), order.len() as u64);
        wait_until("readiness", || http_status(&cluster[0], "/readyz") == "200");
    }
}

#[test]
fn nodes_with_different_peer_lists_bootstrap_nothing_and_say_why() {
    let mut cluster = Cluster::plan(2, &[]);
    cluster[1].peers.reverse();
    cluster.nodes.iter_mut().for_each(Node::start);
    wait_until("a warning", || {
        cluster.running().all(|node| node.log().contains("--peers must be the same"))
    });
    assert!(cluster.running().all(|node| node.info("raft_voters") == "0"));
}

#[test]
fn a_data_directory_that_is_not_this_nodes_to_use_is_refused_untouched() {
    let (mut cluster, mut second) = (Cluster::start(1), Cluster::plan(1, &[]));
    cluster[0].client().call("SET k v");
    second[0].dir = cluster[0].dir.clone();
    assert!(refusal(&mut second[0].command()).contains("is in use by another process"));
    cluster[0].signal(Signal::TERM);
    assert!(cluster[0].wait_for_exit().success());

    second[0].name = "other".to_owned();
    assert!(refusal(&mut second[0].command()).contains("belongs to the node \"n0\""));

    let (identity, log) = (cluster[0].dir.join("identity"), cluster[0].dir.join("log"));
    let original = fs::read_to_string(&identity).unwrap();
    fs::write(&identity, original.replace("format 2", "format 3")).unwrap();
    let listing = || {
        Command::new("ls").args(["-lR", "--full-time"]).arg(&second[0].dir).output().unwrap().stdout
    };
    let before = listing();
    assert!(refusal(&mut cluster[0].command()).contains("has format 3, which is newer"));
    assert_eq!(listing(), before);
    fs::write(&identity, original.replace("features ", "features time-travel ")).unwrap();
    let before = listing();
    assert!(refusal(&mut cluster[0].command()).contains("requires the feature \"time-travel\""));
    assert_eq!(listing(), before);

    // Save the file as a Windows editor might, with a byte-order mark and CRLF.
    fs::write(&identity, format!("\u{feff}{}", original.replace('\n', "\r\n"))).unwrap();
    fs::rename(&log, log.with_extension("away")).unwrap();
    assert!(refusal(&mut cluster[0].command()).contains("has lost its log"));
    fs::create_dir(&log).unwrap();
    assert!(refusal(&mut cluster[0].command()).contains("has lost its log"));
    fs::rename(log.with_extension("away"), &log).unwrap();
    cluster.start_all();
    assert_eq!(cluster.agreed("GET k"), "v");
}

#[test]
fn a_port_in_use_is_an_error_that_names_its_flag() {
    let cluster = Cluster::plan(1, &[]);
    for (port, flag) in [
        (16379, "--resp-addr"),
        (17379, "--grpc-addr"),
        (18379, "--http-addr"),
        (19379, "--peer-addr"),
    ] {
        let _taken = TcpListener::bind((&*cluster[0].host, port)).unwrap();
        let error = refusal(&mut cluster[0].command());
        assert!(
            error.contains(&format!(":{port} is already in use")) && error.contains(flag),
            "{error}"
        );
    }
}

#[test]
fn a_flag_can_be_given_as_a_variable() {
    let mut cluster = Cluster::plan(1, &[]);
    cluster[0].env.push(("ASOFKV_MEMORY_BUDGET".to_owned(), "64mib".to_owned()));
    cluster.start_all();
    assert_eq!(cluster[0].info_number("maxmemory"), 64 << 20);
}

#[test]
fn dev_runs_its_suggestions_stops_every_node_and_finds_its_data_again() {
    let (dir, port) = (tempfile::tempdir().unwrap(), free_dev_port());
    let (mut process, welcome) = start_dev(dir.path(), port, &[]);
    let suggestions = welcome.lines().filter(|line| line.contains("redis-cli"));
    let run = |line| {
        String::from_utf8(Command::new("sh").args(["-c", line]).output().unwrap().stdout).unwrap()
    };
    let outputs: Vec<_> = suggestions.map(run).collect();
    assert_eq!(outputs[..2], ["OK\n", "15\n"]);
    assert!(outputs[2].starts_with("version\n2\n"));

    let error = refusal(&mut dev(dir.path(), port));
    assert!(error.contains("already in use") && error.contains("--port"), "{error}");
    assert!(
        refusal(&mut dev(dir.path(), free_dev_port())).contains("is in use by another process")
    );

    process.signal(Signal::INT);
    assert!(process.wait().success());
    assert!(dev_addresses(port).all(|address| TcpStream::connect(address).is_err()));
    assert!(refusal(dev(dir.path(), port).args(["--nodes", "5"])).contains("use --nodes 3"));
    assert!(refusal(dev(dir.path(), port).arg("--demo")).contains("that is no demo"));

    // The data can be reused on other ports, and the nodes stop when `dev` is killed.
    let port = free_dev_port();
    let (process, _) = start_dev(dir.path(), port, &[]);
    assert_eq!(
        Client::connect(&format!("127.0.0.1:{}", port + 1)).unwrap().call("GET price"),
        "15"
    );
    drop(process);
    wait_until("the nodes to stop", || {
        dev_addresses(port).all(|address| TcpStream::connect(address).is_err())
    });
}

/// They would destroy RocksDB's global tables while the node's threads may still be using them.
#[test]
fn a_node_exits_without_running_static_destructors() {
    let cluster = Cluster::plan(1, &[]);
    let output =
        cluster[0].command().env("LD_DEBUG", "files").stdin(Stdio::null()).output().unwrap();
    let trace = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && trace.contains("calling init"), "{trace}");
    assert!(!trace.contains("calling fini"));
}
