//! Tests of who can reach a node: listeners, TLS, peer credentials and cross-origin requests.

use std::io::ErrorKind;

use crate::harness::*;

#[test]
fn no_port_opens_beyond_loopback_without_credentials_or_the_flag() {
    let cluster = Cluster::plan(1, &[]);
    let secret = cluster.file("secret", "a secret\n");
    // Run in a separate network namespace, where nobody can connect to the open port.
    let serve = |flags: &[&str]| {
        let mut command = isolated("unshare");
        command.args(["--map-root-user", "--net"]).arg(asofkv().get_program());
        command.args(["serve", "--stop-with-stdin", "--data-dir"]).arg(&cluster[0].dir);
        outcome(command.args(flags))
    };
    for (flag, remedy, no_remedy) in [
        ("--resp-addr", "--password-file", "--peer-secret-file"),
        ("--grpc-addr", "--password-file", "--peer-secret-file"),
        ("--http-addr", "--password-file", "--peer-secret-file"),
        ("--sentinel-addr", "--password-file", "--peer-secret-file"),
        ("--cluster-addr", "--password-file", "--peer-secret-file"),
        ("--peer-addr", "--peer-secret-file", "--password-file"),
    ] {
        let error = serve(&[flag, "0.0.0.0:7000", no_remedy, &secret]).unwrap_err();
        assert!([flag, remedy, "--insecure"].iter().all(|word| error.contains(word)), "{error}");
        serve(&[flag, "0.0.0.0:7000", remedy, &secret]).unwrap();
        serve(&[flag, "0.0.0.0:7000", "--insecure"]).unwrap();
    }
    assert!(
        serve(&["--password-file", &cluster.file("empty", "\n")]).unwrap_err().contains("empty")
    );
}

#[test]
fn every_protocol_speaks_tls_and_nothing_else() {
    let mut cluster = Cluster::plan(1, &[]);
    let ([authority, other_key], [stranger, _]) =
        (certify(&cluster, "ca", None), certify(&cluster, "stranger", None));
    let [certificate, key] = certify(&cluster, "node", Some("ca"));
    let mismatch =
        refusal(cluster[0].command().args(["--tls-cert", &certificate, "--tls-key", &other_key]));
    assert!(mismatch.contains("--tls-cert and --tls-key"), "{mismatch}");
    cluster[0].add_flags(&["--tls-cert", &certificate, "--tls-key", &key]);
    cluster[0].start();

    // This value spans many TLS records, and exceeds the socket's buffers.
    let value = noise(4 << 20);
    let mut set = cluster.command(&format!("set k --tls-ca {authority} --timeout 1m"));
    outcome(set.stdin(std::fs::File::open(cluster.file("value", &value)).unwrap())).unwrap();
    let mut redis = isolated("redis-cli");
    redis.args([
        "--tls",
        "--cacert",
        &authority,
        "-h",
        &cluster[0].host,
        "-p",
        "16379",
        "GET",
        "k",
    ]);
    assert!(outcome(&mut redis).unwrap().trim_end() == value);
    let fetch = "import sys, urllib.request as u; print(u.urlopen(sys.argv[1]).read())";
    let url = format!("https://{}:18379/v1/kv/k", cluster[0].host);
    assert!(
        outcome(python().args(["-c", fetch, &url]).env("SSL_CERT_FILE", &authority))
            .unwrap()
            .contains(&value)
    );

    cluster
        .run(&format!(
            "bench --resp {} --tls-ca {authority} --clients 2 --keys 9 --duration 50ms",
            cluster[0].address()
        ))
        .unwrap();

    assert!(cluster[0].client().try_call("PING").is_err());
    assert!(cluster.run("get k --timeout 300ms").unwrap_err().contains("--tls-ca"));
    assert!(cluster.run(&format!("get k --timeout 1s --tls-ca {stranger}")).is_err());
}

/// Starts three founding nodes with the flags `founders`, and two more with the flags in
/// `strangers`. Asserts that only the founders become members.
fn only_the_founders_get_in(mut cluster: Cluster, founders: &[&str], strangers: [&[&str]; 2]) {
    let peers: Vec<_> = cluster.nodes[..3].iter().map(Node::peer_address).collect();
    for (node, flags) in cluster.nodes.iter_mut().zip([founders; 3].into_iter().chain(strangers)) {
        node.peers.clone_from(&peers);
        node.add_flags(flags);
        node.start();
    }
    assert_eq!(cluster[1].client().call("SET k v"), "+OK");
    for stranger in &cluster.nodes[3..] {
        stranger.wait_for_log(&format!("waiting for {} (", peers[0]));
        assert_eq!(stranger.info("raft_applied_index"), "0");
    }
    assert_eq!(cluster.column("member list", "name"), serde_json::json!(["n0", "n1", "n2"]));
}

#[test]
fn a_peer_needs_the_secret() {
    let cluster = Cluster::plan(5, &[]);
    let [right, wrong] = ["right", "wrong"].map(|secret| cluster.file(secret, secret));
    only_the_founders_get_in(
        cluster,
        &["--peer-secret-file", &right],
        [&["--peer-secret-file", &wrong], &[]],
    );
}

#[test]
fn a_peer_needs_a_certificate_from_the_authority() {
    let cluster = Cluster::plan(5, &[]);
    let [[authority, _], _] = ["ca", "other"].map(|name| certify(&cluster, name, None));
    let pairs =
        [("node", "ca"), ("stranger", "other")].map(|(name, by)| certify(&cluster, name, Some(by)));
    let [right, wrong] = pairs.each_ref().map(|[certificate, key]| {
        ["--peer-tls-cert", certificate, "--peer-tls-key", key, "--peer-tls-ca", &authority]
    });
    only_the_founders_get_in(cluster, &right, [&wrong, &[]]);
}

#[test]
fn a_page_of_another_origin_cannot_use_a_node_on_loopback() {
    let cluster = Cluster::start(1);
    let (node, body) = (&cluster[0], r#"{"value": "v"}"#);
    let put = |headers: &str| {
        let headers = format!("{headers}\r\nContent-Length: {}", body.len());
        node.http_raw("PUT /v1/kv/k", &headers, body.as_bytes()).0
    };
    for headers in [
        "Host: localhost:8379\r\nOrigin: https://page.example",
        "Host: localhost:8379\r\nOrigin: http://localhost:3000",
        "Host: localhost:8379\r\nOrigin: null",
        // DNS rebinding: the page's own host name resolves to this node.
        "Host: page.example:8379\r\nOrigin: http://page.example:8379",
        "Host: page.example:8379\r\nAuthorization: Bearer any",
    ] {
        assert_eq!(put(headers), 403, "{headers}");
    }
    assert_eq!(node.http_raw("GET /v1/kv", "Host: page.example:8379", b"").0, 403);

    // On the RESP port, the lines of a form's body could be taken for inline commands.
    for method in ["POST", "PUT", "SET"] {
        let mut browser = node.client();
        browser
            .send(format!("{method} / HTTP/1.1\r\nHost: localhost\r\n\r\nSET k v\r\n").as_bytes())
            .unwrap();
        let end = std::iter::repeat_with(|| browser.receive()).find_map(Result::err).unwrap();
        assert!([ErrorKind::UnexpectedEof, ErrorKind::ConnectionReset].contains(&end.kind()));
    }
    assert_eq!(cluster.agreed("DBSIZE"), ":0");
    assert_eq!(put("Host: localhost:8379\r\nOrigin: http://localhost:8379"), 201);
    node.client().call("ACL SETUSER default >known");
    assert_eq!(put("Host: proxy.example\r\nAuthorization: Bearer known"), 200);
}

#[test]
fn little_is_read_from_a_client_that_has_not_logged_in() {
    let mut cluster = Cluster::plan(1, &[]);
    cluster.protect("secret");
    cluster.start_all();
    let mut stranger = Client::connect(&cluster[0].address()).unwrap();
    stranger.send(b"*2\r\n$4\r\nAUTH\r\n$17000\r\n").unwrap();
    assert!(stranger.receive().unwrap().to_string().contains("16 KiB"));
    assert_eq!(cluster[0].http_raw("PUT /v1/kv/k", "Content-Length: 1000000", b"").0, 401);

    let mut hasty = Client::connect(&cluster[0].address()).unwrap();
    assert_eq!(hasty.pipeline(["AUTH secret", &format!("SET k {}", noise(17_000))]), "[+OK +OK]");
}
