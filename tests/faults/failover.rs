//! Tests of losing the leader or the quorum.

use std::time::{Duration, Instant};

use crate::harness::*;

const LONGEST_PAUSE: Duration = Duration::from_secs(3);
const LONGEST_WAIT: Duration = Duration::from_secs(5);

/// Asserts that the replies to `INCR` are unique, increase for each client, and have no gaps.
fn assert_exactly_once(cluster: &Cluster, load: Load) {
    let mut counts = Vec::new();
    for report in load.finish() {
        assert!(report.longest_wait < LONGEST_PAUSE, "a client waited {:?}", report.longest_wait);
        let own: Vec<_> = report.replies.iter().map(Value::number).collect();
        assert!(own.is_sorted(), "a reply reached the wrong client");
        counts.extend(own);
    }
    counts.sort();
    assert!(counts.iter().copied().eq(1..=counts.len() as i64), "an increment was lost or doubled");
    assert_eq!(cluster.agreed("GET counter").number(), counts.len() as i64);
    assert_eq!(cluster.agreed("VERSIONS counter").number(), counts.len() as i64);
}

fn increments(cluster: &Cluster, nodes: &[usize]) -> Load {
    let load = Load::start(nodes.iter().cycle().take(8).map(|&node| &cluster[node]), |_, _| {
        "INCR counter".into()
    });
    load.wait_for_more(50);
    load
}

#[test]
fn increments_through_followers_survive_the_leaders_death_exactly_once() {
    // Repeat, because only some kills catch an entry that is replicated but not yet answered.
    for _ in 0..3 {
        let mut cluster = Cluster::start(3);
        let (leader, followers) = cluster.roles();
        let load = increments(&cluster, &followers);
        cluster[leader].kill();
        load.wait_for_more(50);
        cluster.start_all();
        assert_exactly_once(&cluster, load);
    }
}

#[test]
fn five_nodes_survive_the_loss_of_two() {
    let mut cluster = Cluster::start(5);
    let (leader, followers) = cluster.roles();
    let load = increments(&cluster, &followers[1..]);
    cluster[followers[0]].kill();
    load.wait_for_more(20);
    cluster[leader].kill();
    load.wait_for_more(50);
    assert_exactly_once(&cluster, load);
}

#[test]
fn the_first_read_after_an_election_sees_every_write_with_its_deadline_unmoved() {
    let mut cluster = Cluster::start(3);
    let (leader, followers) = cluster.roles();
    let mut client = cluster[leader].client();
    let written =
        client.pipeline(["SET lease mine EX 1000", "PEXPIRETIME lease", "SET last write"]);
    cluster[leader].kill();

    let expected = format!("[write {}]", written.items()[1]);
    for follower in followers {
        assert_eq!(
            cluster[follower].client().pipeline(["GET last", "PEXPIRETIME lease"]),
            &*expected
        );
    }
}

#[test]
fn a_leader_that_is_frozen_replaced_and_resumed_serves_no_stale_read() {
    let cluster = Cluster::start(3);
    let (leader, followers) = cluster.roles();
    let (mut reader, mut writer) = (cluster[leader].client(), cluster[leader].client());
    assert_eq!(reader.call("SET flag old"), "+OK");
    assert_eq!(writer.call("PING"), "+PONG");
    let load = increments(&cluster, &followers);

    cluster[leader].signal(Signal::STOP);
    cluster.leader_among(&followers);
    assert_eq!(cluster[followers[0]].client().call("SET flag new"), "+OK");
    // These requests are in the node's sockets when it resumes and still believes that it leads.
    reader.send(b"GET flag\r\n").unwrap();
    writer.send(b"APPEND flag er\r\n").unwrap();
    cluster[leader].signal(Signal::CONT);

    assert!(reader.receive().unwrap().to_string().starts_with("new"));
    assert_eq!(writer.receive().unwrap(), ":5");
    load.wait_for_more(20);
    assert_exactly_once(&cluster, load);
}

#[test]
fn a_node_without_a_quorum_refuses_in_time_and_still_serves_the_past() {
    for survivor_leads in [true, false] {
        let mut cluster = Cluster::start(3);
        let (leader, followers) = cluster.roles();
        let survivor = if survivor_leads { leader } else { followers[0] };
        let mut client = cluster[survivor].client();
        client.call("SET price 10");
        let then = client.call("TEMPORAL NOW");
        assert_eq!(client.pipeline(["SET price 20", "GET price"]), "[+OK 20]");
        (0..3).filter(|&node| node != survivor).for_each(|node| cluster[node].kill());

        let timed = |lines: Vec<&'static str>| {
            let mut client = cluster[survivor].client();
            let started = Instant::now();
            let replies = client.pipeline(lines);
            assert!(started.elapsed() < LONGEST_WAIT, "an error took {:?}", started.elapsed());
            replies
        };
        let (writes, reads) = std::thread::scope(|threads| {
            let reads = threads.spawn(|| timed(vec!["GET price"; 3000]));
            (timed(vec!["INCR maybe"; 3000]), reads.join().unwrap())
        });
        reads.items().iter().for_each(|reply| reply.assert_error("CLUSTERDOWN"));
        let uncertain = writes
            .items()
            .iter()
            .filter(|reply| reply.to_string().starts_with("-UNCERTAIN"))
            .count();
        writes.items()[uncertain..].iter().for_each(|reply| reply.assert_error("CLUSTERDOWN"));
        // By now the node knows that it has no leader, so it can say that the write was not
        // applied.
        timed(vec!["SET never 1"]).items()[0].assert_error("CLUSTERDOWN");

        let started = Instant::now();
        assert_eq!(client.call(&format!("GET price AT {then}")), "10");
        assert_eq!(client.call("GET price AT -1h"), "nil");
        assert_eq!(client.call(&format!("DIFF price -1h {then}")).items().len(), 1);
        assert_eq!(client.pipeline(["PING", "READONLY", "GET price"]), "[+PONG +OK 20]");
        assert!(started.elapsed() < LONGEST_PAUSE, "a local read waited for a quorum");

        cluster.start_all();
        assert_eq!(client.call("SET price 30"), "+OK");
        assert_eq!(cluster.agreed("EXISTS never"), ":0");
        assert!(cluster.agreed("VERSIONS maybe").number() <= uncertain as i64);
    }
}

#[test]
fn writes_through_an_isolated_leader_are_applied_once_when_it_returns() {
    let (cluster, network) = Network::start(3);
    let (leader, followers) = cluster.roles();
    let load = Load::start([&cluster[leader]; 4], |_, _| "INCR counter".into());
    load.wait_for_more(20);

    followers.iter().for_each(|&follower| network.cut(leader, follower));
    cluster.leader_among(&followers);
    assert_eq!(cluster[followers[0]].client().call("SET progress 1"), "+OK");
    network.heal();
    load.wait_for_more(20);

    let replies: Vec<_> = load.finish().into_iter().flat_map(|report| report.replies).collect();
    let count = |start: &str| {
        replies.iter().filter(|reply| reply.to_string().starts_with(start)).count() as i64
    };
    let counter = cluster.agreed("GET counter").number();
    assert!((count(":")..=count(":") + count("-UNCERTAIN")).contains(&counter));
}

#[test]
fn a_majority_that_can_talk_makes_progress_in_a_partial_partition() {
    let (cluster, network) = Network::start(5);
    let (leader, followers) = cluster.roles();
    // The old leader can reach only one node. The majority needs that node's vote, because the
    // fifth node is cut off.
    let (majority, lost) = (&followers[..3], followers[3]);
    followers[1..].iter().for_each(|&follower| network.cut(leader, follower));
    majority.iter().for_each(|&node| network.cut(lost, node));

    let mut client = cluster[majority[1]].client();
    wait_until("a write", || client.call("SET progress 1") == "+OK");
    let load = increments(&cluster, majority);
    network.heal();
    load.wait_for_more(50);
    cluster.nodes.iter().for_each(Node::wait_until_ready);
    assert_exactly_once(&cluster, load);
}

#[test]
fn readonly_reads_without_a_quorum_follow_the_clock() {
    let mut cluster = Cluster::start(3);
    let (leader, followers) = cluster.roles();
    let mut client = cluster[followers[0]].client();
    let replies = client.pipeline(["SET lock v PX 3000", "SET kept v", "GET kept", "READONLY"]);
    assert_eq!(replies, "[+OK +OK v +OK]");
    cluster[leader].kill();
    cluster[followers[1]].kill();

    wait_until("the lock to expire", || client.call("PTTL lock") == ":-2");
    assert_eq!(client.pipeline(["GET lock", "DBSIZE", "GET kept"]), "[nil :1 v]");
    assert_eq!(client.call("GET lock AT -1h"), "nil");
    assert_eq!(client.call("GET kept AT -2s"), "v");
    wait_until("the past to move on", || client.call("GET lock AT -1s") == "nil");
    assert_eq!(client.call("GET kept AT -1s"), "v");
}
