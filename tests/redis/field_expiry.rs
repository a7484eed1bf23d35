//! Tests of the deadlines of hash fields, as time passes. `like_redis` checks the commands' replies.

use crate::harness::*;

#[test]
fn a_field_is_hidden_at_its_deadline_in_the_present_and_the_past_and_then_removed() {
    let cluster = Cluster::start(3);
    let mut client = cluster[cluster.roles().1[0]].client();
    client.pipeline(["HSET h lasting 1", "HSETEX h PX 400 FIELDS 1 brief 2"]);
    let written = client.call("HISTORY h LIMIT 1").items()[0].clone();
    let deadline = written.field("field_expires_at").items()[0].items()[1].number();
    assert_eq!(written.field("value"), &"[[brief 2]]");

    wait_until("the field to expire", || client.call("HGET h brief") == "nil");
    assert_eq!(client.pipeline(["HLEN h", "HGETALL h"]), "[:1 [lasting 1]]");
    for (nanos, expected) in
        [(deadline * 1_000_000 - 1, "[:2 2]"), (deadline * 1_000_000, "[:1 nil]")]
    {
        let reads = ["HLEN h", "HGET h brief"].map(|read| format!("ASOF {nanos} {read}"));
        assert_eq!(client.pipeline(reads), expected);
    }
    wait_until("the removal", || client.call("VERSIONS h") == ":3");
    let removal = client.call("HISTORY h LIMIT 1").items()[0].clone();
    assert_eq!([removal.field("value"), removal.field("writer")], [&"[[brief nil]]", &"asofkv"]);
}

#[test]
fn cold_and_renamed_hashes_go_with_their_last_fields_under_a_new_leader() {
    const HASHES: usize = 600;
    let mut cluster = Cluster::start_with(3, &["--key-cache", "0"]);
    let (leader, followers) = cluster.roles();
    let mut client = cluster[followers[0]].client();
    for number in 0..HASHES {
        let [first, second] =
            [1500, 2000].map(|ms| format!("HSETEX h{number} PX {ms} FIELDS 1 f{ms} v"));
        client.pipeline([second, first, format!("RENAME h{number} moved{number}")]);
    }
    cluster[leader].kill();
    wait_until("the hashes to go", || client.call("DBSIZE") == ":0");
}

#[test]
fn a_deadline_that_is_put_off_keeps_its_field_until_the_new_one() {
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    let [_, _, _] = client.transaction([
        "HSETEX h PX 100 FIELDS 2 a 1 b 2",
        "HPEXPIRE h 700 FIELDS 1 a",
        "HPERSIST h FIELDS 1 b",
    ]);
    wait_until("the removal", || client.call("VERSIONS h") == ":2");
    let [removal, write] = &client.call("HISTORY h").items().to_vec()[..] else { unreachable!() };
    assert!(removal.field("timestamp").number() - write.field("timestamp").number() >= 699_000_000);
    assert_eq!(client.call("HGETALL h"), "[b 2]");
}

#[test]
fn a_revert_does_not_count_a_field_that_has_expired_since() {
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    let [_, _, _] = client.transaction([
        "HSETEX only PX 100 FIELDS 1 a 1",
        "HSETEX both PX 100 FIELDS 1 a 1",
        "HSET both b 2",
    ]);
    let before = client.call("HISTORY only").items().last().unwrap().field("timestamp").clone();
    wait_until("the removal", || client.call("VERSIONS both") == ":2");
    let reverts = ["only", "both"].map(|key| format!("REVERT {key} AT {before}"));
    assert_eq!(client.pipeline(&reverts), "[:0 :0]");
    client.call("DEL both");
    assert_eq!(client.pipeline([&*reverts[1], "HGETALL both"]), "[:1 [b 2]]");
}
