//! A busy leader is not an outage, and clients take turns.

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
