//! Tests of replacing passwords, certificates and peer secrets while the nodes run.

use std::fs;

use crate::harness::*;

const RELOADED: &str = "reloaded the credentials";

/// Makes a change to files that these nodes read, and waits until each of them logs `message`.
#[track_caller]
fn change(nodes: &[Node], message: &str, change: impl FnOnce()) {
    let count = |node: &Node| node.log().matches(message).count();
    let before = Vec::from_iter(nodes.iter().map(count));
    change();
    for (node, before) in nodes.iter().zip(before) {
        wait_until(message, || count(node) > before);
    }
}

fn copy<const N: usize>(from: &[String; N], to: &[String; N]) {
    from.iter().zip(to).for_each(|(from, to)| _ = fs::copy(from, to).unwrap());
}

fn log_in(node: &Node, password: &str) -> Value {
    Client::connect(&node.address()).unwrap().call_words(&["AUTH", password])
}

#[track_caller]
fn assert_no_errors(load: Load) {
    load.wait_for_more(20);
    for reply in load.finish().iter().flat_map(|report| &report.replies) {
        assert_eq!(*reply, "+OK");
    }
}

#[test]
fn a_new_password_applies_to_later_logins() {
    let mut cluster = Cluster::plan(1, &[]);
    cluster.protect("first");
    cluster.start_all();
    let (node, mut open) = (&cluster[0], cluster[0].client());

    change(&cluster.nodes, RELOADED, || _ = cluster.file("password", "\u{feff}second\r\n"));
    assert_eq!(log_in(node, "second"), "+OK");
    log_in(node, "first").assert_error("WRONGPASS");
    let over_http =
        |password| node.http_raw("GET /v1/kv", &format!("Authorization: Bearer {password}"), b"").0;
    assert_eq!(["first", "second"].map(over_http), [401, 200]);
    assert_eq!(open.call("SET k v"), "+OK");
    let printed = cluster.run(&format!("get k --password-file {}", cluster.path("password")));
    assert_eq!(printed.unwrap().trim_end(), "v");

    // The documented way to have both passwords valid for a while.
    assert_eq!(open.call("ACL SETUSER default >second"), "+OK");
    change(&cluster.nodes, RELOADED, || _ = cluster.file("password", "third"));
    assert!(["second", "third"].iter().all(|password| log_in(node, password) == "+OK"));
    assert_eq!(open.call("ACL SETUSER default nopass"), "+OK");
    log_in(node, "second").assert_error("WRONGPASS");
    assert_eq!(log_in(node, "third"), "+OK");
    Client::connect(&node.address()).unwrap().call("GET k").assert_error("NOAUTH");
    assert!(!["first", "second", "third"].iter().any(|password| node.log().contains(password)));
}

#[test]
fn a_file_that_cannot_be_used_leaves_the_old_credentials_and_raises_a_metric() {
    let mut cluster = Cluster::plan(1, &[]);
    cluster.protect("first");
    cluster.start_all();
    let (node, path) = (&cluster[0], cluster.path("password"));
    let is_failing = || {
        let metrics = node.http_raw("GET /metrics", "Accept: */*", b"").1;
        let line = metrics.lines().find(|line| line.starts_with("credentials_reload_failing"));
        line.unwrap().ends_with(" 1")
    };
    assert!(!is_failing());

    for (contents, cause) in
        [(Some(""), "it is empty"), (Some("a\nb"), "several lines"), (None, "No such file")]
    {
        change(&cluster.nodes, cause, || match contents {
            Some(contents) => fs::write(&path, contents).unwrap(),
            None => fs::remove_file(&path).unwrap(),
        });
        assert!(is_failing());
        assert_eq!(log_in(node, "first"), "+OK");
        Client::connect(&node.address()).unwrap().call("GET k").assert_error("NOAUTH");
    }
    change(&cluster.nodes, RELOADED, || _ = cluster.file("password", "second"));
    assert!(!is_failing());
    assert_eq!(log_in(node, "second"), "+OK");
}

#[test]
fn every_protocol_serves_a_renewed_certificate() {
    let mut cluster = Cluster::plan(1, &[]);
    let [[old, _], [new, _]] = ["old", "new"].map(|name| certify(&cluster, name, None));
    let [used, renewed] =
        [("used", "old"), ("renewed", "new")].map(|(name, by)| certify(&cluster, name, Some(by)));
    cluster[0].add_flags(&["--tls-cert", &used[0], "--tls-key", &used[1]]);
    cluster[0].start();
    cluster.run(&format!("set k v --tls-ca {old} --timeout 1m")).unwrap();
    let node = &cluster[0];
    let verifies = |authority: &str| {
        [node.address(), node.grpc_address(), node.http_address()].map(|address| {
            let mut openssl = isolated("openssl");
            openssl.args(["s_client", "-verify_return_error", "-CAfile", authority]);
            outcome(openssl.args(["-connect", &address])).is_ok()
        })
    };

    change(&cluster.nodes, "--tls-cert and --tls-key", || _ = fs::copy(&renewed[0], &used[0]));
    assert_eq!([verifies(&old), verifies(&new)], [[true; 3], [false; 3]]);
    change(&cluster.nodes, RELOADED, || copy(&renewed, &used));
    assert_eq!([verifies(&old), verifies(&new)], [[false; 3], [true; 3]]);
    assert_eq!(cluster.run(&format!("get k --tls-ca {new}")).unwrap().trim_end(), "v");
}

/// Starts three nodes that each have their own file with the peer secret `old`.
fn with_secret_files(flags: &[&str]) -> Cluster {
    let mut cluster = Cluster::plan(3, flags);
    for index in 0..3 {
        let file = cluster.file(&format!("secret-{index}"), "old");
        cluster[index].add_flags(&["--peer-secret-file", &file]);
    }
    cluster.start_all();
    cluster
}

#[test]
fn the_peer_secret_is_replaced_one_node_at_a_time_without_an_error() {
    let mut cluster = with_secret_files(&[]);
    let load = Load::start(&cluster.nodes, |client, count| format!("SET k{client} {count}"));
    for index in 0..3 {
        let write = || _ = cluster.file(&format!("secret-{index}"), "new");
        change(&cluster.nodes[index..=index], RELOADED, write);
        // Open streams are not checked again. A new leader has to open its own.
        let next = &cluster[cluster.roles().1[0]].name;
        cluster.run(&format!("leader transfer {next}")).unwrap();
        load.wait_for_more(20);
    }
    assert_no_errors(load);

    // After a restart, a node knows only the new secret.
    cluster[0].stop();
    cluster.start_all();
    assert_eq!(cluster[0].client().call("SET k v"), "+OK");
}

#[test]
fn the_old_peer_secret_is_refused_after_the_overlap() {
    let mut cluster = with_secret_files(&["--peer-secret-overlap", "3s"]);
    change(&cluster.nodes, "a replaced peer secret is no longer accepted", || {
        (0..3).for_each(|index| _ = cluster.file(&format!("secret-{index}"), "new"));
    });
    cluster.leader();
    assert_eq!(cluster[0].client().call("SET k v"), "+OK");

    let old = cluster.file("old", "old");
    let stranger = cluster.add_node();
    stranger.add_flags(&["--peer-secret-file", &old]);
    stranger.start();
    stranger.wait_for_log("it has another --peer-secret-file");
    assert_eq!(stranger.info("raft_applied_index"), "0");
}

#[test]
fn the_peers_move_to_a_new_authority_without_an_error() {
    let mut cluster = Cluster::plan(3, &[]);
    let [old, new] =
        ["old", "new"].map(|name| fs::read_to_string(&certify(&cluster, name, None)[0]).unwrap());
    let [used, renewed] =
        [("used", "old"), ("renewed", "new")].map(|(name, by)| certify(&cluster, name, Some(by)));
    let trusted = cluster.file("trusted", &old);
    for node in &mut cluster.nodes {
        node.add_flags(&["--peer-tls-cert", &used[0], "--peer-tls-key", &used[1]]);
        node.add_flags(&["--peer-tls-ca", &trusted]);
    }
    cluster.start_all();
    let load = Load::start(&cluster.nodes, |client, count| format!("SET k{client} {count}"));

    let not_a_certificate = "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n";
    change(&cluster.nodes, "--peer-tls-ca", || _ = cluster.file("trusted", not_a_certificate));
    change(&cluster.nodes, RELOADED, || _ = cluster.file("trusted", old + &new));
    change(&cluster.nodes, RELOADED, || copy(&renewed, &used));
    change(&cluster.nodes, RELOADED, || _ = cluster.file("trusted", &new));
    assert_no_errors(load);

    // A restarted node knows only the new authority. It must call the others and be called by them.
    let follower = cluster.roles().1[0];
    cluster[follower].stop();
    cluster.start_all();
    assert_eq!(cluster[follower].client().call("SET k v"), "+OK");
    assert_eq!(cluster.agreed("GET k"), "v");
}
