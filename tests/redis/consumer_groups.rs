//! Tests of consumer groups across nodes, elections and history. `like_redis` checks their replies.

use std::thread;

use super::blocking::blocked;
use crate::harness::*;

#[test]
fn each_entry_is_delivered_once_through_an_election_and_groups_outlast_a_restart() {
    const ENTRIES: usize = 400;
    let mut cluster = Cluster::start(3);
    let (leader, followers) = cluster.roles();
    let mut producer = cluster[followers[0]].client();
    producer.call("XGROUP CREATE x g 0 MKSTREAM");
    let consume = |(mut client, name): (Client, usize)| {
        let mut taken = Vec::new();
        loop {
            let reply =
                client.call(&format!("XREADGROUP GROUP g c{name} COUNT 1 BLOCK 0 STREAMS x >"));
            let [id, fields] = reply.items()[0].items()[1].items()[0].items() else {
                panic!("{reply}")
            };
            if fields.field("n") == &"end" {
                return taken;
            }
            taken.push(fields.field("n").number() as usize);
            assert_eq!(client.call(&format!("XACK x g {id}")), ":1");
        }
    };
    let clients = followers.iter().cycle().map(|&node| cluster[node].client()).zip(0..4);
    let consumers = Vec::from_iter(clients.map(|it| thread::spawn(move || consume(it))));
    for number in 0..ENTRIES {
        producer.call(&format!("XADD x * n {number}"));
        (number == ENTRIES / 2).then(|| cluster[leader].kill());
    }
    producer.pipeline(["XADD x * n end"; 4]);
    let mut taken = Vec::from_iter(consumers.into_iter().flat_map(|it| it.join().unwrap()));
    taken.sort_unstable();
    assert_eq!(taken, Vec::from_iter(0..ENTRIES));

    // Only the creation and the entries are in the stream's history.
    assert_eq!(producer.call("VERSIONS x").number() as usize, 1 + ENTRIES + 4);
    let (groups, pending) = (producer.call("XINFO GROUPS x"), producer.call("XPENDING x g"));
    assert_eq!(
        [groups.items()[0].field("pending"), groups.items()[0].field("lag")],
        [&":4", &":0"]
    );
    cluster.kill_all();
    cluster.start_all();
    assert_eq!(
        [cluster.agreed("XINFO GROUPS x"), cluster.agreed("XPENDING x g")],
        [groups, pending]
    );
}

#[test]
fn a_blocked_consumer_is_told_when_its_group_or_stream_goes_and_wakes_when_it_is_rewound() {
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    for (line, reply) in [
        ("XGROUP SETID x g 0", "[[x [[1-0 [a b]]]]]"),
        ("XGROUP DESTROY x g", "-NOGROUP"),
        ("DEL x", "-NOGROUP"),
        ("FLUSHALL", "-NOGROUP"),
        ("SET x text", "-WRONGTYPE"),
    ] {
        client.pipeline(["DEL x", "XADD x 1 a b", "XGROUP CREATE x g $"]);
        let mut consumer = blocked(&cluster[0], "XREADGROUP GROUP g c BLOCK 0 STREAMS x >");
        client.call(line);
        assert!(consumer.receive().unwrap().to_string().starts_with(reply), "{line}");
        cluster.wait_for_info("blocked_clients", 0);
    }
}

#[test]
fn groups_can_be_read_in_the_past_come_back_with_a_revert_and_are_not_inherited() {
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    client.pipeline(["XADD x 1 a b", "XGROUP CREATE x g 0", "XREADGROUP GROUP g c STREAMS x >"]);
    let (before, pending) = (client.call("TEMPORAL NOW"), "[:1 1-0 1-0 [[c 1]]]");
    client.call("XACK x g 1");
    assert_eq!(client.call(&format!("ASOF {before} XPENDING x g")), pending);
    let groups = client.call(&format!("ASOF {before} XINFO GROUPS x"));
    assert_eq!(groups.items()[0].field("pending"), &":1");

    // The leader removes the groups of a flushed stream by itself, which is one more version.
    client.call("FLUSHALL");
    let versions = cluster[0].info_number("total_versions");
    wait_until("the groups to be removed", || cluster[0].info_number("total_versions") > versions);
    assert_eq!(client.call(&format!("REVERT x AT {before}")), ":1");
    assert_eq!(client.call("XPENDING x g"), pending);

    assert_eq!(client.pipeline(["SWAPDB 0 1", "SELECT 1", "XPENDING x g"]).items()[2], pending);
    let [_, _, groups] = client.transaction(["FLUSHDB", "XADD x 1 a b", "XINFO GROUPS x"]);
    assert_eq!(groups, "[]");
}

#[test]
fn a_group_named_like_a_keyword_does_not_hide_the_stream_from_the_rights_check() {
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    client.pipeline([
        "XGROUP CREATE secret streams 0 MKSTREAM",
        "ACL SETUSER ann on >pw ~mine ~STREAMS +@all",
    ]);
    client.call("AUTH ann pw");
    client.call("XREADGROUP GROUP streams mine STREAMS secret >").assert_error("NOPERM");
}

#[test]
fn a_reverted_stream_delivers_its_next_entry_even_if_its_old_groups_are_no_longer_retained() {
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    client.call("CONFIG SET temporal.retention.prefix:x 1h");
    client.pipeline(["XADD x 1 a b", "XGROUP CREATE x g $"]);
    let before = client.call("TEMPORAL NOW");
    let go_on_and_revert = |client: &mut Client| {
        client.pipeline(["DEL x", "XADD x 9 a b", "XGROUP CREATE x g 0", "XGROUP CREATE x new $"]);
        client.call("XREADGROUP GROUP g c STREAMS x >");
        assert_eq!(client.call(&format!("REVERT x AT {before}")), ":1");
        assert_eq!(client.call("XPENDING x g").items()[0], ":0");
        client.call("XADD x 2 c d");
        assert_eq!(client.call("XREADGROUP GROUP g c STREAMS x >"), "[[x [[2-0 [c d]]]]]");
        client.call("XINFO GROUPS x").items().len()
    };
    assert_eq!(go_on_and_revert(&mut client), 1);

    client.call("CONFIG SET temporal.retention.default 0");
    wait_until("the watermark", || client.call("TEMPORAL WATERMARK y").number() > before.number());
    assert_eq!(go_on_and_revert(&mut client), 2);
}
