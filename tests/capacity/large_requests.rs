//! Tests that a request that changes very many members is atomic, and holds up only its own keys.

use super::{copy_of, run_all, with_a_follower_left_behind};
use crate::harness::*;

/// Adds the members from 0 up to `count` to a collection. `command` includes the key.
fn build(client: &mut Client, command: &str, count: usize, member: impl Fn(usize) -> String) {
    for first in (0..count).step_by(1000) {
        let members = Vec::from_iter((first..count.min(first + 1000)).map(&member));
        run_all(client, [format!("{command} {}", members.join(" "))]);
    }
}

#[test]
fn a_hash_that_is_larger_than_a_request_is_renamed_into_place() {
    const FIELDS: usize = 70_000;
    let mut cluster = Cluster::start_with(3, &["--log-retention", "1MiB"]);
    let value = "v".repeat(1000);
    with_a_follower_left_behind(&mut cluster, |client| {
        build(client, "HSET new", FIELDS, |n| format!("f{n} {value}"));
        assert_eq!(client.pipeline(["HSET live old 1", "RENAME new live"]), "[:1 +OK]");
    });
    let assert_renamed = |cluster: &Cluster| {
        assert_eq!(cluster.agreed("HLEN live").number(), FIELDS as i64);
        assert_eq!(cluster.agreed("HMGET live f69999 old"), &*format!("[{value} nil]"));
        assert_eq!(cluster.agreed("VERSIONS live"), ":2");
        assert_eq!(cluster.agreed("EXISTS new"), ":0");
    };
    assert_renamed(&cluster);
    cluster.run("audit verify").unwrap();
    assert_renamed(&copy_of(&cluster, &[], &[]));
}

#[test]
fn other_keys_are_written_during_a_large_request_and_its_own_keys_wait() {
    const MEMBERS: usize = 200_000;
    let cluster = Cluster::start(3);
    let node = &cluster[cluster.roles().1[0]];
    let mut client = node.client();
    build(&mut client, "SADD source", MEMBERS, |n| format!("member:{n}"));

    let others = Load::start([node], |_, _| "INCR other".to_owned());
    let own = Load::start([node], |_, count| format!("SADD source added:{count}"));
    own.wait_for_more(10);
    let [before, copied, after] =
        ["GET other", "SUNIONSTORE copy source", "GET other"].map(|line| client.call(line));
    own.wait_for_more(10);
    assert!(own.finish()[0].replies.iter().all(|reply| *reply == ":1"));
    others.finish();

    let count = |reply: &Value| reply.to_string().parse::<u64>().unwrap();
    assert!(count(&after) > count(&before) + 10, "{before} and {after}");
    let written_at = client.call("HISTORY copy").items()[0].field("timestamp").clone();
    assert_eq!(cluster.agreed(&format!("ASOF {written_at} SCARD source")), copied);
    assert_eq!(cluster.agreed("SCARD copy"), copied);
}

#[test]
fn large_requests_happen_once_and_whole_through_the_loss_of_the_leader() {
    const MEMBERS: usize = 21_000;
    let mut cluster = Cluster::start(3);
    build(&mut cluster[0].client(), "RPUSH 0", MEMBERS, |n| format!("{n:0200}"));
    let mut renames = 0;
    for _ in 0..3 {
        let (leader, followers) = cluster.roles();
        let rename = move |_, count| format!("RENAME {} {}", renames + count, renames + count + 1);
        let load = Load::start([&cluster[followers[0]]], rename);
        load.wait_for_more(1);

        // A rename takes about ten entries, and this lands among them.
        let index = || cluster[leader].info_number("raft_last_log_index");
        let first = index();
        wait_until("some pieces to be staged", || index() >= first + 3);
        cluster[leader].kill();
        load.wait_for_more(2);
        let replies = &load.finish()[0].replies;
        assert!(replies.iter().all(|reply| *reply == "+OK"), "{replies:?}");
        renames += replies.len();
        cluster.start_all();
        assert_eq!(cluster.agreed("KEYS *"), &*format!("[{renames}]"));
        assert_eq!(
            cluster.agreed(&format!("LINDEX {renames} -1")),
            &*format!("{:0200}", MEMBERS - 1)
        );
    }
    cluster.run("audit verify").unwrap();
}

#[test]
fn large_trims_keep_the_rest_and_the_past() {
    const MEMBERS: usize = 60_000;
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    build(&mut client, "RPUSH list", MEMBERS, |n| n.to_string());
    build(&mut client, "ZADD zset", MEMBERS, |n| format!("{n} m{n}"));
    let before = client.call("TEMPORAL NOW");
    let trims = [
        "LTRIM list 30000 -1",
        "RPUSH list end",
        "ZREMRANGEBYSCORE zset 0 (30000",
        "ZADD zset 0 m0",
    ];
    assert_eq!(client.pipeline(trims), "[+OK :30001 :30000 :1]");
    assert_eq!(client.pipeline(["LINDEX list 0", "ZRANGE zset 0 1"]), "[30000 [m0 m30000]]");
    let past = ["LINDEX list 1", "ZRANGE zset 0 1"].map(|read| format!("ASOF {before} {read}"));
    assert_eq!(client.pipeline(past), "[1 [m0 m1]]");
}

#[test]
fn a_ttl_in_a_large_request_counts_from_the_time_at_which_it_takes_effect() {
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    build(&mut client, "SADD new", 30_000, |n| n.to_string());
    let replies = client.transaction([
        "RENAME new live",
        "PEXPIRE live 60000",
        "SET fixed 1 PXAT 4000000000000",
    ]);
    assert_eq!(replies, ["+OK", ":1", "+OK"]);
    let written_at = client.call("HISTORY live").items()[0].field("timestamp").to_string();
    let written_ms = written_at.trim_start_matches(':').parse::<i64>().unwrap() / 1_000_000;
    assert_eq!(client.call("PEXPIRETIME live").number(), written_ms + 60_000);
    assert_eq!(client.call("PEXPIRETIME fixed"), ":4000000000000");
}
