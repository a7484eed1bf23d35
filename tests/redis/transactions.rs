//! Tests of pipelines, `MULTI` and `WATCH` across nodes.

use std::time::{Duration, Instant};

use crate::harness::*;

#[test]
fn a_pipeline_keeps_its_order_and_shares_log_entries() {
    let cluster = Cluster::start(3);
    let (leader, followers) = cluster.roles();
    let before = cluster[leader].info_number("raft_last_log_index");
    let commands = ["GET counter", "INCR counter", "PING", "VERSIONS counter"];
    let replies = cluster[followers[0]].client().pipeline(commands.repeat(2000));

    for (count, replies) in replies.items().chunks(4).enumerate() {
        let seen = if count == 0 { "nil".to_owned() } else { count.to_string() };
        let replies = Value::List('*', replies.to_vec());
        assert_eq!(replies, &*format!("[{seen} :{0} +PONG :{0}]", count + 1));
    }
    let entries = cluster[leader].info_number("raft_last_log_index") - before;
    assert!(entries < 50, "2,000 writes took {entries} entries");
}

#[test]
fn a_transaction_is_seen_whole_and_has_one_timestamp() {
    let cluster = Cluster::start(3);
    let readers = Load::start(cluster.running(), |_, _| "MGET left right".into());
    let mut client = cluster[0].client();
    for _ in 0..200 {
        client.pipeline(["MULTI", "INCR left", "INCR right", "EXEC"]);
    }
    for reply in readers.finish().iter().flat_map(|report| &report.replies) {
        assert_eq!(reply.items()[0], reply.items()[1]);
    }
    assert_eq!(cluster.agreed("HISTORY left"), cluster.agreed("HISTORY right"));
    assert_eq!(cluster.agreed("VERSIONS left"), ":200");
}

#[test]
fn watch_guards_a_read_and_write_against_clients_of_every_node() {
    let cluster = Cluster::start(3);
    cluster[0].client().call("SET balance 0");
    let add_fifty = |mut client: Client| {
        let mut added = 0;
        for _ in 0..10_000 {
            let balance = client.pipeline(["WATCH balance", "GET balance"]).items()[1].number();
            let replies =
                client.pipeline(["MULTI", &format!("SET balance {}", balance + 1), "EXEC"]);
            added += usize::from(replies.items()[2] == "[+OK]");
            if added == 50 {
                return;
            }
        }
    };
    std::thread::scope(|threads| {
        cluster
            .running()
            .map(Node::client)
            .for_each(|client| drop(threads.spawn(move || add_fifty(client))));
    });
    assert_eq!(cluster.agreed("GET balance"), "150");
}

#[test]
fn watch_notices_expiry_and_a_key_that_came_and_went() {
    let cluster = Cluster::start(3);
    let (mut watcher, mut other) = (cluster[0].client(), cluster[1].client());
    let exec =
        |client: &mut Client| client.pipeline(["MULTI", "SET done 1", "EXEC"]).items()[2].clone();

    watcher.call("WATCH k");
    other.pipeline(["SET k 1", "DEL k"]);
    assert_eq!(exec(&mut watcher), "nil");

    watcher.pipeline(["SET k 1 PX 200", "WATCH k"]);
    wait_until("the key to expire", || other.call("EXISTS k") == ":0");
    assert_eq!(exec(&mut watcher), "nil");

    // A key that had expired before `WATCH` does not abort the transaction.
    watcher.call("WATCH k");
    assert_eq!(exec(&mut watcher), "[+OK]");
}

#[test]
fn flushes_and_counts_take_their_place_among_concurrent_writes() {
    let cluster = Cluster::start(3);
    let load = Load::start(cluster.running(), |_, _| "INCR counter".into());
    let mut client = cluster[0].client();
    for _ in 0..20 {
        load.wait_for_more(1);
        let replies =
            client.pipeline(["MULTI", "FLUSHALL", "DBSIZE", "INCR counter", "DBSIZE", "EXEC"]);
        assert_eq!(replies.items()[5], "[+OK :0 :1 :1]");
        assert_eq!(client.call("FLUSHALL"), "+OK");
    }
    drop(load.finish());

    let mut last_value = 0;
    for (number, version) in (1..).zip(cluster.agreed("DIFF counter -1h now").items()) {
        assert_eq!(version.field("version").number(), number);
        let value = if *version.field("op") == "DEL" { 0 } else { version.field("value").number() };
        assert!([0, 1, last_value + 1].contains(&value), "{value} follows {last_value}");
        assert!(last_value > 0 || value == 1);
        last_value = value;
    }
}

#[test]
fn a_name_and_an_origin_given_inside_a_transaction_label_its_writes() {
    let cluster = Cluster::start(1);
    cluster[0].client().pipeline([
        "MULTI",
        "CLIENT SETNAME feed",
        "CLIENT ORIGIN CDC",
        "SET k v",
        "CLIENT ORIGIN APP",
        "EXEC",
    ]);
    let history = cluster.agreed("HISTORY k");
    assert_eq!(
        ["writer", "op"].map(|name| history.items()[0].field(name).clone()),
        ["feed", "CDC"]
    );
}

#[test]
fn slow_requests_are_not_mistaken_for_a_lost_quorum_and_starve_no_other_node() {
    let cluster = Cluster::start(3);
    let (_, followers) = cluster.roles();
    let mut client = cluster[followers[0]].client();
    client.call(&format!("MSET a {} b {}", "ab".repeat(2000), "ba".repeat(2000)));
    let slow = ["MULTI", "INCR slow", "LCS a b LEN", "EXEC"];
    let started = Instant::now();
    client.pipeline(slow);
    // Send enough transactions to outlast the five seconds that a request may wait for a quorum.
    let count = (Duration::from_secs(8).div_duration_f64(started.elapsed()) as usize).min(250);

    let load = Load::start([&cluster[followers[1]]], |_, _| "INCR quick".into());
    let replies = client.pipeline(slow.repeat(count));
    for (done, replies) in (2..).zip(replies.items().chunks(4)) {
        assert_eq!(replies[3], &*format!("[:{done} :3999]"));
    }
    let quick = load.finish().remove(0).replies;
    assert!(quick.iter().map(Value::number).eq(1..=quick.len() as i64) && quick.len() > count / 10);
}
