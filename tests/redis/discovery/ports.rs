//! Tests of what the Sentinel and Cluster ports answer.

use super::{CLUSTER_PORT, SENTINEL_PORT, add_ports};
use crate::harness::*;

fn try_port(node: &Node, port: u16) -> Option<Client> {
    let mut client = Client::connect(&format!("{}:{port}", node.host)).ok()?;
    client.try_call("PING").ok().map(|_| client)
}

fn on_port(node: &Node, port: u16) -> Client {
    wait_for("the port", || try_port(node, port))
}

fn start(size: usize, flags: &[&str]) -> Cluster {
    let mut cluster = Cluster::plan(size, flags);
    add_ports(&mut cluster);
    cluster.start_all();
    cluster
}

#[test]
fn a_sentinel_names_the_leader_and_announces_a_new_one() {
    let mut cluster = start(3, &["--sentinel-name", "main"]);
    let (old, followers) = cluster.roles();
    let [mut sentinel, mut subscriber] =
        [(); 2].map(|()| on_port(&cluster[followers[0]], SENTINEL_PORT));
    wait_until("the other nodes", || sentinel.call("SENTINEL SENTINELS main").items().len() == 2);
    let master = sentinel.call("SENTINEL MASTERS").items()[0].clone();
    assert_eq!(
        ["name", "ip", "port", "flags", "num-slaves"].map(|name| master.field(name).clone()),
        ["main", &cluster[old].host, "16379", "master", "2"]
    );
    assert_eq!(
        sentinel.pipeline(["ROLE", "SENTINEL GET-PRIMARY-ADDR-BY-NAME other"]),
        "[[sentinel [main]] nil]"
    );
    assert_eq!(sentinel.info("redis_mode").unwrap(), "sentinel");
    ["GET a", "PUBLISH a b", "MONITOR"]
        .iter()
        .for_each(|it| sentinel.call(it).assert_error("ERR unknown command"));

    assert_eq!(subscriber.call("SUBSCRIBE +switch-master"), "[subscribe +switch-master :1]");
    assert_eq!(subscriber.pipeline(["PSUBSCRIBE +sw*", "PING"]), "[[psubscribe +sw* :2] [pong ]]");
    cluster[old].kill();
    let switch =
        format!("main {} 16379 {} 16379", cluster[old].host, cluster[cluster.leader()].host);
    assert_eq!(subscriber.receive().unwrap(), &*format!("[message +switch-master {switch}]"));
    assert_eq!(subscriber.receive().unwrap(), &*format!("[pmessage +sw* +switch-master {switch}]"));
    wait_until("the old leader to be down", || {
        sentinel.call("SENTINEL REPLICAS main").to_string().contains("s_down")
    });

    let before = cluster.leader();
    assert_eq!(sentinel.call("SENTINEL FAILOVER main"), "+OK");
    assert_ne!(cluster.leader(), before);
}

#[test]
fn the_cluster_port_has_one_shard_and_the_ordinary_port_does_not_change() {
    let (cluster, redis) = (start(3, &[]), Redis::start(&["--cluster-enabled", "yes"]));
    let (leader, followers) = cluster.roles();
    let [mut master, mut replica] =
        [leader, followers[0]].map(|it| on_port(&cluster[it], CLUSTER_PORT));
    wait_until("all nodes", || {
        [&mut master, &mut replica]
            .iter_mut()
            .all(|it| it.call("CLUSTER SLOTS").items()[0].items().len() == 5)
    });
    let slots = replica.call("CLUSTER SLOTS").to_string();
    assert!(
        slots.starts_with(&format!("[[:0 :16383 [{} :{CLUSTER_PORT} ", cluster[leader].host)),
        "{slots}"
    );
    assert!(master.call("CLUSTER NODES").to_string().contains("myself,master - 0 0 "));
    assert_eq!(
        replica.call("CLUSTER SHARDS").items()[0].field("nodes").items()[0].field("id"),
        &master.call("CLUSTER MYID")
    );
    assert_eq!(
        [&mut master, &mut replica].map(|it| it.call("ROLE").items()[0].clone()),
        ["master", "slave"]
    );
    assert_eq!(master.info("cluster_enabled").unwrap(), "1");
    let slots =
        ["a", "{a}b", "{}a", "a{b}{c}", "{{a}}", "}{é"].map(|key| format!("CLUSTER KEYSLOT {key}"));
    assert_eq!(replica.pipeline(&slots), redis.client().pipeline(&slots));

    assert_eq!(master.pipeline(["MSET a 1 b 2", "MGET a b"]), "[+OK [1 2]]");
    let moved = format!("-MOVED 15495 {}:{CLUSTER_PORT}", cluster[leader].host);
    assert_eq!([replica.call("GET a"), replica.call("DBSIZE")], [&*moved, ":2"]);
    assert_eq!(replica.pipeline(["READONLY", "GET a", "DEL a"]), &*format!("[+OK 1 {moved}]"));

    let mut ordinary = cluster[followers[0]].client();
    assert!(ordinary.call("CLUSTER SLOTS").to_string().ends_with("cluster support disabled"));
    assert_eq!(
        [ordinary.info("role").unwrap(), ordinary.call("GET a").to_string()],
        ["master", "1"]
    );
}

#[test]
fn both_ports_need_a_login_and_give_out_the_advertised_host() {
    let mut cluster = Cluster::plan(1, &["--advertise-host", "KV.example"]);
    add_ports(&mut cluster);
    cluster.protect("root");
    cluster.start_all();
    cluster[0].client().call("ACL SETUSER app on >pw ~app:* +@read");
    for (port, line) in [
        (SENTINEL_PORT, "SENTINEL GET-MASTER-ADDR-BY-NAME mymaster"),
        (CLUSTER_PORT, "CLUSTER SLOTS"),
    ] {
        let mut client = on_port(&cluster[0], port);
        [line, "ROLE", "INFO", "SUBSCRIBE a"]
            .iter()
            .for_each(|it| client.call(it).assert_error("NOAUTH"));
        client.call("AUTH app wrong").assert_error("WRONGPASS");
        assert!(client.pipeline(["AUTH app pw", line]).to_string().contains("[kv.example "));
        (port == SENTINEL_PORT)
            .then(|| client.call("SENTINEL FAILOVER mymaster").assert_error("NOPERM"));
    }
}

#[test]
fn a_node_without_a_quorum_sends_its_clients_away_until_it_has_one_again() {
    let mut cluster = start(3, &[]);
    let (leader, followers) = cluster.roles();
    let mut clients =
        [SENTINEL_PORT, CLUSTER_PORT, 16379].map(|port| on_port(&cluster[leader], port));
    let mut reader = cluster[leader].client();
    reader.pipeline(["SET a 1", "READONLY"]);
    followers.iter().for_each(|&index| cluster[index].kill());
    assert!(clients.iter_mut().all(Client::is_closed));
    assert!(
        [SENTINEL_PORT, CLUSTER_PORT]
            .iter()
            .all(|&port| try_port(&cluster[leader], port).is_none())
    );
    assert_eq!([reader.call("GET a"), cluster[leader].client().call("PING")], ["1", "+PONG"]);

    cluster[followers[0]].start();
    assert!(
        on_port(&cluster[leader], CLUSTER_PORT)
            .call("CLUSTER INFO")
            .to_string()
            .contains("cluster_state:ok")
    );
}

#[test]
fn each_node_of_a_local_cluster_takes_the_next_port() {
    let (dir, host) = (tempfile::tempdir().unwrap(), private_host());
    let flags =
        ["--sentinel-addr", &format!("{host}:26379"), "--cluster-addr", &format!("{host}:27379")];
    let _dev = start_dev(dir.path(), free_dev_port(), &flags);
    let ask = |port: u16, line| {
        Some(Client::connect(&format!("{host}:{port}")).ok()?.try_call(line).ok()?.to_string())
    };
    wait_until("the Sentinels", || {
        ask(26381, "SENTINEL SENTINELS mymaster").is_some_and(|it| it.contains("port 26380"))
    });
    wait_until("the cluster", || {
        ask(27380, "CLUSTER NODES").is_some_and(|it| it.contains(":27381@"))
    });
}
