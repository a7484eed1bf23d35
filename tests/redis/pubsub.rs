//! Tests of pub/sub across nodes.

use crate::harness::*;

fn subscribed(node: &Node, lines: &[&str]) -> Client {
    let mut client = node.client();
    client.pipeline(lines);
    client
}

#[test]
fn every_node_counts_and_reaches_the_subscribers_of_all_in_one_order_through_an_election() {
    let mut cluster = Cluster::start(3);
    let (leader, followers) = cluster.roles();
    let mut by_name = subscribed(&cluster[followers[0]], &["SUBSCRIBE news.a"]);
    let mut by_pattern = subscribed(&cluster[followers[1]], &["HELLO 3", "PSUBSCRIBE news.*"]);
    let _doomed = subscribed(&cluster[leader], &["SUBSCRIBE news.a", "SUBSCRIBE other"]);
    assert_eq!(cluster.agreed("PUBSUB NUMSUB news.a none"), "[news.a :2 none :0]");
    assert_eq!(cluster.agreed("PUBSUB CHANNELS"), "[news.a other]");
    assert_eq!(cluster.agreed("PUBSUB CHANNELS o*"), "[other]");
    assert_eq!(cluster.agreed("PUBSUB NUMPAT"), ":1");

    let mut publisher = cluster[followers[0]].client();
    assert_eq!(publisher.call("PUBLISH news.a 0"), ":3");
    publisher.transaction::<2>(["SET k v", "PUBLISH news.a 1"]);
    publisher.call("EVAL redis.call('publish','news.a',2) 0");
    publisher
        .call("EVAL redis.call('publish','news.a','never')while(1)do\nend 0")
        .assert_error("ERR");
    for number in 3..200 {
        publisher.call(&format!("PUBLISH news.a {number}")).number();
        (number == 100).then(|| cluster[leader].kill());
    }
    by_name.send_line("UNSUBSCRIBE");
    for number in 0..200 {
        assert_eq!(by_name.receive().unwrap(), &*format!("[message news.a {number}]"));
        let pushed = by_pattern.receive().unwrap();
        assert_eq!(pushed, &*format!("[pmessage news.* news.a {number}]"));
        assert!(matches!(pushed, Value::List('>', _)));
    }
    assert_eq!(by_name.receive().unwrap(), "[unsubscribe news.a :0]");
    assert_eq!(by_pattern.call("GET k"), "v");

    // The dead node's lease on its subscriptions expires, while the live node's is renewed.
    wait_until("the lease to end", || publisher.call("PUBSUB CHANNELS") == "[]");
    assert_eq!(publisher.call("PUBLISH news.a last"), ":1");
    drop(by_pattern);
    wait_until("the subscriber to go", || publisher.call("PUBSUB NUMPAT") == ":0");
    assert_eq!(publisher.pipeline(["DBSIZE", "KEYS *"]), "[:1 [k]]");
}

#[test]
fn a_subscriber_that_does_not_read_is_dropped_and_holds_up_nobody() {
    let cluster = Cluster::start(1);
    let [mut stalled, mut reading] = [(); 2].map(|()| subscribed(&cluster[0], &["SUBSCRIBE c"]));
    let (mut publisher, payload) = (cluster[0].client(), "m".repeat(1 << 20));
    for _ in 0..150 {
        publisher.call(&format!("PUBLISH c {payload}")).number();
        assert_eq!(reading.receive().unwrap().items()[2], &*payload);
    }
    let received = std::iter::from_fn(|| stalled.receive().ok()).count();
    assert!(received < 150, "it was sent all of them");
    wait_until("it to be uncounted", || publisher.call("PUBSUB NUMSUB c") == "[c :1]");
}

#[test]
fn a_subscriber_is_dropped_as_soon_as_more_than_32_mib_wait_for_it() {
    let cluster = Cluster::start(1);
    let mut late = subscribed(&cluster[0], &["SUBSCRIBE c"]);
    let (mut publisher, line) = (cluster[0].client(), format!("PUBLISH c {}", "m".repeat(1 << 20)));
    // A subscriber that has caught up gets its whole allowance back.
    for _ in 0..2 {
        (0..30).for_each(|_| assert_eq!(publisher.call(&line), ":1"));
        (0..30).for_each(|_| assert_eq!(late.receive().unwrap().items()[0], "message"));
    }

    // Use a new connection, whose kernel buffers are small. Its pings keep it from timing out.
    drop(late);
    let mut stalled = subscribed(&cluster[0], &["SUBSCRIBE c"]);
    (0..48).for_each(|_| _ = publisher.call(&line).number());
    wait_until("it to be dropped", || {
        let _ = stalled.send(b"PING\r\n");
        publisher.call("PUBSUB NUMSUB c") == "[c :0]"
    });
}

#[test]
fn a_subscriber_that_reads_nothing_times_out_even_while_messages_keep_coming() {
    let cluster = Cluster::start(1);
    let _stalled = subscribed(&cluster[0], &["SUBSCRIBE c"]);
    let (mut publisher, line) = (cluster[0].client(), format!("PUBLISH c {}", "m".repeat(1 << 20)));
    (0..20).for_each(|_| assert_eq!(publisher.call(&line), ":1"));
    wait_until("it to be dropped", || publisher.call("PUBLISH c small") == ":0");
}

#[test]
fn a_user_has_only_its_own_channels_and_loses_them_with_its_rights() {
    let cluster = Cluster::start(1);
    let mut admin = cluster[0].client();
    admin.call("ACL SETUSER ann on >ann &news.* +@all");
    let mut ann = subscribed(&cluster[0], &["AUTH ann ann"]);
    for line in [
        "PUBLISH other m",
        "SUBSCRIBE news.a other",
        "PSUBSCRIBE *",
        "EVAL redis.call('publish','other',1) 0",
    ] {
        assert!(ann.call(line).to_string().contains("NOPERM"), "{line}");
    }
    assert_eq!(
        ann.pipeline(["PUBLISH news.a m", "PSUBSCRIBE news.*"]),
        "[:0 [psubscribe news.* :1]]"
    );
    admin.pipeline(["ACL SETUSER ann resetchannels", "PUBLISH news.a secret"]);
    assert!(ann.receive().is_err());
}

#[test]
fn shard_channels_reach_every_node_and_are_separate_from_other_channels() {
    let cluster = Cluster::start(3);
    let mut sharded = subscribed(&cluster[0], &["SSUBSCRIBE c"]);
    let mut plain = subscribed(&cluster[1], &["SUBSCRIBE c", "PSUBSCRIBE *"]);
    assert_eq!(cluster.agreed("PUBSUB SHARDNUMSUB c d"), "[c :1 d :0]");
    assert_eq!(cluster.agreed("PUBSUB SHARDCHANNELS"), "[c]");
    let lines = ["SPUBLISH c 1", "PUBLISH c 2", "SPUBLISH c 3"];
    assert_eq!(cluster[2].client().pipeline(lines), "[:1 :2 :1]");
    assert_eq!([(); 2].map(|()| sharded.receive().unwrap()), ["[smessage c 1]", "[smessage c 3]"]);
    assert_eq!(plain.receive().unwrap(), "[message c 2]");
}
