//! Tests of nodes that follow a StatefulSet, against a stand-in for the Kubernetes API. `make
//! test-kubernetes` runs them on a real one.

use std::fs;
use std::path::PathBuf;
use std::process::Stdio;

use serde_json::json;

use crate::harness::*;

const FILE_SERVER: &str = "
import http.server, ssl, sys
host, certificate, key = sys.argv[1:]
server = http.server.ThreadingHTTPServer((host, 16443), http.server.SimpleHTTPRequestHandler)
context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain(certificate, key)
server.socket = context.wrap_socket(server.socket, server_side=True, do_handshake_on_connect=False)
server.serve_forever()";

/// An HTTPS server whose objects are files.
struct Api {
    root: PathBuf,
    _server: Process,
}

impl Api {
    /// Plans five pods, of which the first three are the founders.
    fn with_pods(replicas: usize) -> (Self, Cluster) {
        let mut cluster = Cluster::plan(3, &[]);
        (3..5).for_each(|_| _ = cluster.add_node());
        certify(&cluster, "ca", None);
        let (host, root) = (cluster[0].host.clone(), PathBuf::from(cluster.path("api")));
        cluster.file("token", "secret");
        cluster.file("namespace", "test");
        fs::create_dir(&root).unwrap();
        let mut server = python();
        server.args(["-c", FILE_SERVER, &host]).args(certify(&cluster, "api", Some("ca")));
        let _server = Process(server.current_dir(&root).stderr(Stdio::null()).spawn().unwrap());
        wait_until("the API", || std::net::TcpStream::connect((&*host, 16443)).is_ok());

        let account = cluster.path("");
        for (ordinal, node) in cluster.nodes.iter_mut().enumerate() {
            node.name = format!("kv-{ordinal}");
            node.add_flags(&["--statefulset", "kv", "--service-account-dir", &account]);
            node.env.push(("KUBERNETES_SERVICE_HOST".into(), host.clone()));
            node.env.push(("KUBERNETES_SERVICE_PORT".into(), "16443".into()));
        }
        let api = Self { root, _server };
        api.put("api/v1/namespaces/test", json!({}));
        api.scale(replicas);
        (api, cluster)
    }

    fn put(&self, path: &str, object: serde_json::Value) {
        let (path, temporary) = (self.root.join(path), self.root.join("new"));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&temporary, object.to_string())
            .and_then(|()| fs::rename(temporary, path))
            .unwrap();
    }

    fn scale(&self, replicas: usize) {
        self.put(
            "apis/apps/v1/namespaces/test/statefulsets/kv",
            json!({"spec": {"replicas": replicas}}),
        );
    }
}

fn is_ready(node: &Node) -> bool {
    node.http_raw("GET /readyz", "", b"").0 == 200
}

fn start(cluster: &mut Cluster, pods: std::ops::Range<usize>) {
    pods.clone().for_each(|pod| cluster[pod].start());
    pods.for_each(|pod| cluster[pod].wait_until_ready());
}

/// Sends all the pods SIGTERM at once, as Kubernetes does.
fn stop(cluster: &mut Cluster, pods: std::ops::Range<usize>) {
    pods.clone().for_each(|pod| cluster[pod].signal(Signal::TERM));
    pods.for_each(|pod| assert!(cluster[pod].wait_for_exit().success()));
}

#[test]
fn the_voters_follow_the_count_down_and_up_again_on_retained_volumes() {
    let (api, mut cluster) = Api::with_pods(5);
    start(&mut cluster, 0..3);
    assert!(!cluster.running().any(is_ready), "a new cluster waits for all its voters");
    start(&mut cluster, 3..5);
    wait_until("readiness", || cluster.running().all(is_ready));
    wait_until("the transfer", || cluster.run("leader transfer kv-4").is_ok());
    let load = Load::start(&cluster.nodes[..3], |_, _| "INCR n".into());

    api.scale(3);
    stop(&mut cluster, 3..5);
    assert_eq!(cluster[cluster.leader()].info("raft_voters"), "3");

    api.scale(5);
    wait_until("readiness", || cluster.running().all(is_ready));
    start(&mut cluster, 3..5);
    cluster.wait_for_info("raft_voters", 5);
    assert!(cluster.running().all(|node| node.info("damaged_directories") == "0"));

    // Pods that get no time to leave are removed by the leader.
    api.scale(3);
    (3..5).for_each(|pod| cluster[pod].kill());
    cluster.wait_for_info("raft_voters", 3);
    load.wait_for_more(10);
    let replies = Vec::from_iter(load.finish().into_iter().flat_map(|report| report.replies));
    assert_eq!(replies.iter().map(Value::number).max(), Some(replies.len() as i64));
}

#[test]
fn neither_sigterm_nor_silence_nor_a_count_of_zero_removes_a_voter() {
    let (api, mut cluster) = Api::with_pods(5);
    cluster.start_all();
    cluster.wait_for_info("raft_voters", 5);
    stop(&mut cluster, 4..5);
    api.scale(0);
    stop(&mut cluster, 3..4);
    // The leader finds a member silent after three seconds, and it ticks once a second.
    let leader = &cluster[cluster.leader()];
    let time = leader.info_number("log_time");
    wait_until("time to pass", || leader.info_number("log_time") > time + 6_000_000_000);
    assert_eq!(leader.info("raft_voters"), "5");
    stop(&mut cluster, 0..3);

    // Nor does the cluster shrink below its founders.
    api.scale(2);
    start(&mut cluster, 0..3);
    cluster.wait_for_info("raft_voters", 3);
    stop(&mut cluster, 2..3);
    assert_eq!(cluster[0].info("raft_voters"), "3");
}

#[test]
fn a_pod_that_is_asked_to_stop_waits_while_another_voter_is_down() {
    let (api, mut cluster) = Api::with_pods(3);
    start(&mut cluster, 0..3);
    cluster[0].kill();
    (1..3).for_each(|pod| cluster[pod].signal(Signal::TERM));
    (1..3).for_each(|pod| cluster[pod].wait_for_log("not stopping yet, because kv-0 must be back"));
    assert_eq!(cluster[1].client().call("SET k v"), "+OK");

    cluster[0].start();
    let has_stopped = |pod: &usize| cluster[*pod].info("raft_node").is_empty();
    let first = wait_for("one pod to stop", || (1..3).find(has_stopped));
    assert!(cluster[first].wait_for_exit().success());
    assert_eq!(cluster[0].client().call("SET k w"), "+OK");
    cluster[first].start();
    assert!(cluster[3 - first].wait_for_exit().success());

    // No pod will come back in a namespace that is being deleted.
    api.put(
        "api/v1/namespaces/test",
        json!({"metadata": {"deletionTimestamp": "2027-01-01T00:00:00Z"}}),
    );
    stop(&mut cluster, 0..1);
}
