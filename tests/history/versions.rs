//! Tests of versions, reads of the past and deadlines on a running cluster. The scripts in
//! `crates/commands` test the detailed rules.

use std::time::{Duration, SystemTime};

use crate::harness::*;

#[test]
fn a_version_says_what_was_written_when_and_by_whom() {
    let cluster = Cluster::start(3);
    let (_, followers) = cluster.roles();
    let mut client = cluster[followers[0]].client();
    let writes = [
        "SET k a",
        "CLIENT SETNAME billing",
        "PEXPIREAT k 4000000000000",
        "CLIENT ORIGIN CDC",
        "SET k b",
    ];
    client.pipeline(writes.into_iter().chain(["CLIENT ORIGIN app", "DEL k"]));

    let history = cluster.agreed("HISTORY k");
    let summary = |version: &Value| {
        let fields = ["version", "op", "writer", "user", "value", "expires_at"];
        fields.map(|name| version.field(name).to_string()).join(" ")
    };
    assert_eq!(
        history.items().iter().map(summary).collect::<Vec<_>>(),
        [
            ":4 DEL billing default nil nil",
            ":3 CDC billing default b nil",
            ":2 EXPIRE billing default a :4000000000000",
            ":1 SET 127.0.0.1 default a nil",
        ]
    );
    for version in history.items() {
        for time in ["time", "timestamp"].map(|name| version.field(name)) {
            assert!(matches!(time, Value::Bulk(..)));
            assert_eq!(cluster.agreed(&format!("GET k AT {time}")), *version.field("value"));
        }
    }
    client.call("HELLO 3");
    let Value::List('%', fields) = client.call("HISTORY k").items()[0].clone() else {
        panic!("not a map")
    };
    assert_eq!(fields.len(), 16);
}

#[test]
fn a_read_on_any_node_sees_the_write_just_acknowledged_by_another() {
    let cluster = Cluster::start(3);
    let mut clients: Vec<_> = cluster.running().map(Node::client).collect();
    for count in 1..300 {
        assert_eq!(clients[count % 3].call("INCR counter").number(), count as i64);
        assert_eq!(
            clients[(count + 1 + count / 3 % 2) % 3].call("GET counter").number(),
            count as i64
        );
    }
}

#[test]
fn a_time_a_little_ahead_is_waited_for_and_its_answer_then_stands() {
    let cluster = Cluster::start(3);
    let load = Load::start([&cluster[0]], |_, _| "INCR counter".into());
    let mut client = cluster[1].client();
    let soon = client.call("TEMPORAL NOW").number() + 500_000_000;
    let first = client.call(&format!("GET counter AT {soon}"));
    assert!(SystemTime::now() >= SystemTime::UNIX_EPOCH + Duration::from_nanos(soon as u64));
    load.wait_for_more(20);
    assert_eq!(cluster.agreed(&format!("GET counter AT {soon}")).number(), first.number());

    let refusal = client.call("GET counter AT 2200-01-01").to_string();
    assert!(refusal.contains("is in the future; the cluster's time is 20"), "{refusal}");
}

#[test]
fn a_key_expires_on_every_node_and_stays_in_the_past() {
    let cluster = Cluster::start(3);
    let mut client = cluster[0].client();
    let replies = client.pipeline(["SET k forever", "SET k brief PX 150", "PEXPIRETIME k"]);
    let deadline_ms = replies.items()[2].number();
    let mut local = cluster[2].client();
    local.call("READONLY");
    wait_until("the deadline", || {
        SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64 >= deadline_ms
    });

    assert_eq!(cluster.agreed("DBSIZE"), ":0");
    assert_eq!(cluster.agreed("GET k"), "nil");
    assert_eq!(local.call("GET k"), "nil");
    assert_eq!(cluster.agreed(&format!("GET k AT {}", deadline_ms * 1_000_000 - 1)), "brief");
    assert_eq!(cluster.agreed(&format!("GET k AT {deadline_ms}")), "nil");

    // The expired key must leave RAM even though nothing reads it again.
    client.call("CONFIG SET temporal.tier.ram_age 0");
    wait_until("the key to be retired", || {
        cluster.running().all(|node| node.info_number("ram_versions") == 0)
    });
    assert_eq!(cluster.agreed(&format!("ASOF {} KEYS *", deadline_ms - 1)), "[k]");
    assert_eq!(client.pipeline(["SET k again", "VERSIONS k"]), "[+OK :3]");
}

#[test]
fn racing_expires_all_succeed_and_never_revive_a_deleted_key() {
    let cluster = Cluster::start(3);
    cluster[0].client().call("SET k v");
    let load = Load::start(cluster.nodes.iter().cycle().take(6), |_, _| "EXPIRE k 1000".into());
    load.wait_for_more(30);
    assert_eq!(cluster[1].client().call("DEL k"), ":1");
    load.wait_for_more(30);

    for report in load.finish() {
        let answers: Vec<_> = report.replies.iter().rev().map(Value::number).collect();
        assert!(answers.is_sorted() && answers[0] == 0 && answers[answers.len() - 30] == 1);
    }
    assert_eq!(cluster.agreed("EXISTS k"), ":0");
    assert_eq!(*cluster.agreed("HISTORY k LIMIT 1").items()[0].field("op"), "DEL");
}

#[test]
fn old_versions_leave_ram_under_the_budget_and_are_read_back() {
    const BUDGET: u64 = 32 << 20;
    const ROUNDS: usize = 1000;
    let cluster = Cluster::start_with(1, &["--memory-budget", "32MiB"]);
    let (node, mut client) = (&cluster[0], cluster[0].client());
    let idle_bytes = node.peak_bytes();
    let value = |round: usize| format!("{round:04}").repeat(1000);

    // Write 400 MB of history.
    let mut times = Vec::new();
    for round in 0..ROUNDS {
        let writes = (0..100).map(|key| format!("SET key:{key} {}", value(round)));
        times.push(client.pipeline(writes.chain(["TEMPORAL NOW".into()])).items()[100].clone());
    }
    wait_until("demotion", || node.info_number("ram_bytes") < BUDGET / 2);
    assert_eq!(node.info_number("total_versions"), 100_000);
    assert!(node.info_number("disk_versions") > 95_000);
    assert!(
        node.peak_bytes() < idle_bytes + 3 * BUDGET,
        "{} MiB were resident",
        node.peak_bytes() >> 20
    );

    for round in (0..ROUNDS).step_by(37) {
        assert_eq!(
            client.call(&format!("GET key:{} AT {}", round % 100, times[round])),
            &*value(round)
        );
    }
    let history = client.call("HISTORY key:7");
    assert!(
        history
            .items()
            .iter()
            .map(|v| v.field("value").to_string())
            .eq((0..ROUNDS).rev().map(value))
    );
}
