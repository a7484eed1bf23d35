//! Tests of the PROXY protocol, and of the HAProxy configuration that the project ships.

use std::fs::{self, File};

use crate::harness::*;

#[test]
fn haproxy_keeps_one_address_working_and_history_names_the_real_client() {
    // The test's own connections come from 127.0.0.1, and HAProxy's from another address.
    let (proxy_host, mut cluster) = (private_host(), Cluster::plan(3, &[]));
    cluster.nodes.iter_mut().for_each(|node| node.add_flags(&["--proxy-protocol", &proxy_host]));
    cluster.start_all();
    let shipped = fs::read_to_string(format!("{PROJECT}/deploy/haproxy/haproxy.cfg")).unwrap();
    let config = cluster.file(
        "haproxy.cfg",
        shipped.replace(
            "defaults\n",
            &format!("defaults\n source {proxy_host}\n option log-health-checks\n"),
        ),
    );
    let (mut haproxy, address) = (isolated("/usr/sbin/haproxy"), format!("{proxy_host}:16379"));
    haproxy.args(["-db", "-f", &config]).envs([
        ("LISTEN", &*address),
        ("RESP_PORT", "16379"),
        ("HTTP_PORT", "18379"),
    ]);
    haproxy.envs(
        cluster.nodes.iter().zip(1..).map(|(node, number)| (format!("NODE{number}"), &node.host)),
    );
    let log = cluster.path("haproxy.log");
    let _haproxy = Process(haproxy.stderr(File::create(&log).unwrap()).spawn().unwrap());
    // Until a node has passed its first check, one failure is enough to take it out.
    wait_until("the checks", || {
        fs::read_to_string(&log).unwrap().matches("succeeded").count() >= 3
    });
    let client_of = |node: &Node| {
        wait_for("a connection to that node", || {
            let clients = (0..3).filter_map(|_| Client::connect(&address).ok());
            Vec::from_iter(clients)
                .into_iter()
                .find_map(|mut it| (it.info("raft_node")? == node.name).then_some(it))
        })
    };

    let (leader, followers) = cluster.roles();
    let [mut stranded, mut surviving] =
        [leader, followers[0]].map(|index| client_of(&cluster[index]));
    assert_eq!(stranded.call("SET a 1"), "+OK");
    assert_eq!(cluster.agreed("HISTORY a").items()[0].field("writer"), &"127.0.0.1");

    // A frozen node closes no connection itself.
    cluster[leader].signal(Signal::STOP);
    assert!(stranded.is_closed());
    assert_eq!(surviving.call("INCR a"), ":2");
    for expected in 3..10 {
        assert_eq!(Client::connect(&address).unwrap().call("INCR a").number(), expected);
    }
    cluster[leader].signal(Signal::CONT);
    assert_eq!(client_of(&cluster[leader]).call("GET a"), "9");
}

#[test]
fn a_header_is_required_from_a_proxy_and_believed_from_no_one_else() {
    const HEADER: &[u8] = b"PROXY TCP4 192.0.2.7 192.0.2.1 4000 6379\r\n";
    let mut cluster = Cluster::start_with(1, &["--proxy-protocol", "192.0.2.0/24"]);
    let mut client = cluster[0].client();
    client.send(HEADER).unwrap();
    client.receive().unwrap().assert_error("ERR unknown command 'PROXY'");

    cluster[0].kill();
    cluster[0].flags = ["--proxy-protocol", "192.0.2.0/24, 127.0.0.0/8"].map(String::from).into();
    cluster[0].start();
    cluster[0]
        .client()
        .call("PING")
        .assert_error("ERR a connection from this address must begin with a PROXY header");
    let mut client = cluster[0].client();
    client.send(&[HEADER, b"SET a 1\r\n"].concat()).unwrap();
    assert_eq!(client.receive().unwrap(), "+OK");
    assert!(client.call("CLIENT INFO").to_string().contains(" addr=192.0.2.7:4000 "));

    let mut http = Client::connect(&cluster[0].http_address()).unwrap();
    let put = b"PUT /v1/kv/a HTTP/1.0\r\nContent-Length: 13\r\n\r\n{\"value\":\"2\"}";
    http.send(&[HEADER, put].concat()).unwrap();
    assert!(http.receive().unwrap().to_string().ends_with("200 OK"));
    cluster.run("set a 3").unwrap();
    assert_eq!(
        cluster.column("history a", "writer"),
        serde_json::json!(["127.0.0.1", "192.0.2.7", "192.0.2.7"])
    );
}
