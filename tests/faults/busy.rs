//! Tests that a busy leader is not mistaken for an outage, and that it schedules clients fairly.

use std::thread;
use std::time::{Duration, Instant};

use crate::harness::*;

#[track_caller]
fn assert_no_errors(load: Load) {
    for reply in load.finish().iter().flat_map(|report| &report.replies) {
        assert!(!reply.to_string().starts_with('-'), "{reply}");
    }
}

#[test]
fn endless_scripts_on_every_node_do_not_look_like_a_lost_quorum() {
    let cluster = Cluster::start(3);
    let mut writer = cluster[cluster.roles().1[0]].client();
    thread::scope(|scope| {
        for node in cluster.nodes.iter().cycle().take(6) {
            scope.spawn(|| {
                for _ in 0..2 {
                    let words: [&[u8]; 3] = [b"EVAL", b"while true do end", b"0"];
                    let reply = node.client().call_words(&words).to_string();
                    assert!(reply.starts_with("-ERR") && reply.contains("script"), "{reply}");
                }
            });
        }
        let reads = Load::start(cluster.running(), |_, _| "GET k".to_owned());
        (0..3).for_each(|_| assert_eq!(writer.pipeline(["SET k v PX 1", "DEL other"]), "[+OK :0]"));
        assert_no_errors(reads);
    });
}

#[test]
fn a_slow_apply_holds_requests_back_but_is_not_taken_for_a_lost_quorum() {
    for size in [1, 3] {
        let mut cluster = Cluster::plan(size, &["--memory-budget", "8MiB"]);
        let disks: Vec<_> = cluster.nodes.iter_mut().map(FaultyDisk::under).collect();
        cluster.start_all();
        disks.iter().for_each(|disk| disk.stall("/store-"));
        let writes = Load::start(cluster.running(), |_, count| format!("SET key {count:050000}"));
        let reads = Load::start(cluster.running(), |_, _| "STRLEN key".to_owned());

        let (mut applied, mut since) = (0, Instant::now());
        wait_until("apply to stand still for longer than a quorum is waited for", || {
            let now_applied = cluster[0].info_number("raft_applied_index");
            if std::mem::replace(&mut applied, now_applied) != now_applied {
                since = Instant::now();
            }
            since.elapsed() > Duration::from_secs(6)
        });
        disks.iter().for_each(FaultyDisk::repair);
        writes.wait_for_more(5);
        [writes, reads].into_iter().for_each(assert_no_errors);
    }
}

#[test]
fn removing_much_of_a_large_sorted_set_fails_nobody() {
    let cluster = Cluster::start(3);
    let (leader, followers) = cluster.roles();
    let mut client = cluster[leader].client();
    for first in (0..1_000_000).step_by(10_000) {
        let members: String = (first..first + 10_000).map(|n| format!(" {n} m{n}")).collect();
        assert_eq!(client.call(&format!("ZADD z{members}")), ":10000");
    }
    let others =
        Load::start(cluster.running(), |_, count| ["INCR n", "ZCARD z"][count % 2].to_owned());
    others.wait_for_more(2);
    assert_eq!(cluster[followers[0]].client().call("ZREMRANGEBYSCORE z 0 399999"), ":400000");
    others.wait_for_more(2);
    assert_no_errors(others);
    assert_eq!(cluster.agreed("ZCARD z"), ":600000");
}

/// Sends a pipeline of 1,000 commands. Half of them rewrite a 1 MB bitmap, and the other half count
/// those in the key `bits`.
fn send_slow_pipeline(node: &Node) -> Client {
    let mut client = node.client();
    let setup =
        ["CONFIG SET temporal.enabled false".to_owned(), format!("SET map {}", noise(1 << 20))];
    assert_eq!(client.pipeline(setup), "[+OK +OK]");
    let pair = |_| ["BITOP NOT map map", "INCR bits"];
    let lines =
        (0..500).flat_map(pair).map(|line| Client::encode(&Vec::from_iter(line.split(' '))));
    client.send(&lines.collect::<Vec<_>>().concat()).unwrap();
    client
}

#[track_caller]
fn assert_slow_pipeline_ran_once_and_in_order(mut client: Client) {
    for count in 1..=500 {
        assert_eq!(client.receive().unwrap().number(), 1 << 20);
        assert_eq!(client.receive().unwrap().number(), count);
    }
}

#[test]
fn a_slow_pipeline_takes_turns_with_the_clients_of_every_node() {
    let cluster = Cluster::start(3);
    let slow = send_slow_pipeline(&cluster[cluster.roles().1[0]]);
    wait_until("the pipeline to begin", || cluster[0].client().call("EXISTS bits") == ":1");
    for node in cluster.running() {
        // Measure the wait by the pipeline's progress, not by time. `INCRBY 0` queues like any
        // write.
        let mut client = node.client();
        let [before, after] = [(); 2].map(|()| client.call("INCRBY bits 0").number());
        assert!(after < 500 && after - before < 50, "{}: from {before} to {after}", node.name);
    }
    assert_slow_pipeline_ran_once_and_in_order(slow);
}

#[test]
fn a_pipeline_that_takes_turns_is_applied_once_across_an_election() {
    // The next leader, n2, may run the previous release, which never defers a request itself.
    for is_previous_release in [false, true] {
        let mut cluster = Cluster::plan(3, &[]);
        cluster[2].is_previous_release = is_previous_release;
        cluster.start_all();
        wait_until("the transfer", || cluster.run("leader transfer n0").is_ok());
        let slow = send_slow_pipeline(&cluster[1]);
        let others = Load::start([&cluster[1]; 2], |_, _| "INCR n".to_owned());
        others.wait_for_more(10);
        if is_previous_release {
            wait_until("the transfer", || cluster.run("leader transfer n2").is_ok());
        }
        cluster[0].kill();

        assert_slow_pipeline_ran_once_and_in_order(slow);
        let count: usize = others.finish().iter().map(|report| report.replies.len()).sum();
        assert_eq!(cluster.agreed("MGET bits n"), &*format!("[500 {count}]"));
    }
}

#[test]
fn a_pipeline_of_scripts_that_each_need_an_entry_takes_turns() {
    let (cluster, network) = Network::start(3);
    network.set_round_trip(Duration::from_millis(5));
    let script = ["EVAL", "redis.call('DBSIZE') return redis.call('INCR', 'runs')", "0"];
    let mut slow = cluster[0].client();
    slow.send(&Client::encode(&script).repeat(500)).unwrap();
    wait_until("the pipeline to begin", || cluster[1].client().call("EXISTS runs") == ":1");
    for node in cluster.running() {
        assert!(node.client().call("INCRBY runs 0").number() < 500, "{}", node.name);
    }
    (1..=500).for_each(|count| assert_eq!(slow.receive().unwrap().number(), count));
}
