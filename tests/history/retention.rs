//! Tests of retention rules, holds and garbage collection on a running cluster.

use crate::harness::*;

/// Waits until a key's watermark has passed the present.
fn wait_for_the_watermark(client: &mut Client, key: &str) {
    let now = client.call("TEMPORAL NOW").number();
    wait_until("the watermark", || {
        client.call(&format!("TEMPORAL WATERMARK {key}")).number() >= now
    });
}

#[test]
fn rules_bind_every_node_and_one_that_is_down_does_not_stop_collection() {
    let mut cluster = Cluster::start(3);
    let (leader, followers) = cluster.roles();
    let mut client = cluster[followers[0]].client();
    let rules = "temporal.retention.prefix:audit 90d temporal.retention.prefix:session:* 200ms";
    assert_eq!(client.call(&format!("CONFIG SET {rules}")), "+OK");
    let write = |value| format!("MSET audit:1 {value} session:1 {value} other {value}");
    let first = client.pipeline([write(1), "TEMPORAL NOW".into()]).items()[1].clone();

    cluster[followers[1]].kill();
    client.pipeline((2..=5).map(write));
    cluster.wait_for_info("total_versions", 11);
    cluster.start_all();
    for restarted in [false, true] {
        let counts =
            ["audit:1", "session:1", "other"].map(|key| cluster.agreed(&format!("VERSIONS {key}")));
        assert_eq!(counts, [":5", ":1", ":5"], "restarted: {restarted}");
        assert_eq!(*cluster.agreed("HISTORY session:1").items()[0].field("version"), ":5");
        assert_eq!(cluster.agreed(&format!("ASOF {first} MGET audit:1 other")), "[1 1]");
        for node in cluster.running() {
            node.client().call(&format!("GET session:1 AT {first}")).assert_error("COMPACTED");
        }
        assert_eq!(cluster.agreed("CONFIG GET temporal.retention.prefix:s*").items()[1], "200ms");
        cluster.wait_for_info("total_versions", 11);
        cluster.kill_all();
        cluster.start_all();
    }
    assert!(cluster[leader].info_number("watermark") > first.number() as u64);
}

#[test]
fn with_history_off_no_read_of_the_present_is_torn_or_refused() {
    let cluster = Cluster::start(3);
    let mut client = cluster[0].client();
    client.pipeline((0..100).map(|n| format!("SET k {n}")));
    assert_eq!(client.call("CONFIG SET temporal.enabled false temporal.gc_interval_ms 1"), "+OK");

    // By the time a read runs, the watermark has often passed the timestamp that it reads at.
    std::thread::scope(|threads| {
        for node in cluster.running() {
            threads.spawn(move || {
                let (mut client, key) = (node.client(), &node.name);
                let round = [
                    format!("SET {key} a"),
                    format!("GET {key}"),
                    format!("DEL {key}"),
                    format!("EXISTS {key}"),
                ];
                while node.info_number("collected_versions") < 3000 {
                    let replies = client.pipeline(round.iter().cycle().take(200));
                    assert!(
                        replies.items().chunks(4).all(|round| round == ["+OK", "a", ":1", ":0"]),
                        "{replies}"
                    );
                    assert_eq!(client.pipeline(["GET k AT now", "ASOF now EXISTS k"]), "[99 :1]");
                }
            });
        }
    });
    cluster.wait_for_info("total_versions", 1);
    assert_eq!(client.pipeline(["SET n0 again", "CAS n0 1 numbered-afresh"]), "[+OK :2]");

    assert_eq!(client.call("CONFIG SET temporal.enabled true"), "+OK");
    let before = client.pipeline(["SET k 100", "TEMPORAL NOW", "SET k 101"]).items()[1].clone();
    let applied = cluster[0].info_number("raft_applied_index");
    wait_until("time to pass", || cluster[0].info_number("raft_applied_index") > applied + 1);
    assert_eq!(cluster.agreed("VERSIONS k"), ":3");
    assert_eq!(cluster.agreed(&format!("GET k AT {before}")), "100");
}

#[test]
fn a_hold_outlasts_its_leader_and_a_restart_until_it_is_released() {
    let mut cluster = Cluster::start(3);
    let (leader, followers) = cluster.roles();
    let mut client = cluster[followers[0]].client();
    let then = client.pipeline(["MSET price:1 old other old", "TEMPORAL NOW"]).items()[1].clone();
    let hold = format!("TEMPORAL HOLD incident AT {then} PREFIX price:");
    let commands = ["MSET price:1 new other new", &hold, "CONFIG SET temporal.retention.default 0"];
    assert_eq!(client.pipeline(commands), "[+OK +OK +OK]");

    cluster[leader].kill();
    wait_for_the_watermark(&mut client, "other");
    cluster.kill_all();
    cluster.start_all();
    let mut client = cluster[leader].client();
    wait_for_the_watermark(&mut client, "other");
    cluster.wait_for_info("total_versions", 3);
    assert_eq!(cluster.agreed("TEMPORAL WATERMARK price:1"), then);
    assert_eq!(cluster.agreed(&format!("GET price:1 AT {then}")), "old");
    assert_eq!(*cluster.agreed("TEMPORAL HOLDS").items()[0].field("timestamp"), then);
    client.call(&format!("TEMPORAL HOLD wider AT {then}")).assert_error("COMPACTED");

    assert_eq!(client.call("TEMPORAL RELEASE incident"), ":1");
    cluster.wait_for_info("total_versions", 2);
    client.call(&format!("GET price:1 AT {then}")).assert_error("COMPACTED");
}

#[test]
fn a_long_read_on_a_follower_holds_the_watermark_until_it_ends_or_its_node_dies() {
    const LARGE_READS: usize = 16;
    let mut cluster = Cluster::start(3);
    let (leader, followers) = cluster.roles();
    let mut client = cluster[leader].client();
    client.call_words(&[&b"SET"[..], b"large", &vec![b'x'; 8 << 20]]);
    client.call("CONFIG SET temporal.retention.default 0 temporal.gc_interval_ms 50");

    for (follower, finishes) in followers.into_iter().zip([true, false]) {
        // The last `GET` cannot run until the client has read the large replies before it.
        let mut reader = cluster[follower].client();
        let reads = "GET large\r\n".repeat(LARGE_READS);
        reader.send(format!("SET k first\r\n{reads}GET k\r\n").as_bytes()).unwrap();
        assert_eq!(reader.receive().unwrap(), "+OK");
        client.call("SET k second");
        wait_until("the watermark to stand still", || {
            let [watermark, now] =
                ["WATERMARK", "NOW"].map(|what| client.call(&format!("TEMPORAL {what}")));
            now.number() - watermark.number() > 2_000_000_000
        });

        if finishes {
            (0..LARGE_READS).for_each(|_| drop(reader.receive().unwrap()));
            assert_eq!(reader.receive().unwrap(), "first");
        } else {
            cluster[follower].kill();
        }
        wait_for_the_watermark(&mut client, "k");
    }
}

#[test]
fn expired_keys_and_old_versions_give_their_disk_space_back_unread() {
    let cluster = Cluster::start_with(1, &["--memory-budget", "128MiB"]);
    let (node, mut client) = (&cluster[0], cluster[0].client());
    for round in 0..100 {
        let overwrites = (0..100).map(|key| format!("SET kept:{key} {}", noise(3000)));
        let sessions =
            (0..100).map(|key| format!("SET session:{round}:{key} {} PX 500", noise(3000)));
        client.pipeline(overwrites.chain(sessions));
    }
    assert_eq!(node.info_number("total_versions"), 20_000);
    wait_until("the history to be on disk", || node.info_number("disk_bytes") > 40 << 20);

    client.call("CONFIG SET temporal.retention.default 0");
    cluster.wait_for_info("total_versions", 100);
    wait_until("the space to come back", || bytes_under(&node.dir) < 8 << 20);
    assert!(node.info_number("ram_bytes") < 400_000);
    assert_eq!(client.call("DBSIZE"), ":100");
}
