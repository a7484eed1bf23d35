//! Tests of the blocking commands, such as `BLPOP`.

use std::collections::BTreeSet;
use std::thread;

use crate::harness::*;

/// Sends a blocking command, and returns its client once the node reports it as blocked.
pub fn blocked(node: &Node, line: &str) -> Client {
    let (mut client, before) = (node.client(), node.info_number("blocked_clients"));
    client.send_line(line);
    wait_until("the client to block", || node.info_number("blocked_clients") > before);
    client
}

#[test]
fn clients_of_any_node_wait_in_turn_and_outlast_an_election() {
    let mut cluster = Cluster::start(3);
    let (leader, followers) = cluster.roles();
    let [one, other] = [followers[0], followers[1]];
    cluster[one].client().call("XADD x 1 old entry");
    let waiting = [
        (one, "BLPOP none l 0", "[l a]"),
        (one, "BRPOP l 0", "[l c]"),
        (one, "BLMOVE l moved LEFT LEFT 0", "b"),
        (other, "BLMPOP 0 1 moved LEFT COUNT 9", "[moved [b]]"),
        (other, "BZPOPMAX z 0", "[z high 2]"),
        (other, "BZMPOP 0 1 z MIN", "[z [[low 1]]]"),
        (one, "XREAD BLOCK 0 STREAMS x $", "[[x [[2-0 [new entry]]]]]"),
        (one, "XREAD BLOCK 0 STREAMS none x 0 1", "[[x [[2-0 [new entry]]]]]"),
    ];
    let clients = waiting.map(|(node, line, reply)| (blocked(&cluster[node], line), reply));

    cluster[leader].kill();
    let writes = [
        "SET z other-type",
        "DEL z",
        "XDEL x 1",
        "RPUSH l a b c",
        "ZADD z 1 low 2 high",
        "XADD x 2 new entry",
    ];
    cluster[other].client().pipeline(writes);
    for (mut client, reply) in clients {
        assert_eq!(client.receive().unwrap(), reply);
    }
    assert_eq!(cluster.agreed("EXISTS l moved z"), ":0");
}

#[test]
fn each_element_goes_to_one_client_while_leaders_are_killed() {
    const JOBS: usize = 600;
    let mut cluster = Cluster::start(5);
    let stable: Vec<_> = cluster.roles().1.into_iter().take(3).collect();
    let take = |mut client: Client| {
        let replies = std::iter::repeat_with(|| client.call("BLPOP jobs 0").items()[1].to_string());
        replies.take_while(|job| job != "end").collect::<Vec<_>>()
    };
    let workers = stable.iter().cycle().take(6).map(|&node| cluster[node].client());
    let workers: Vec<_> = workers.map(|client| thread::spawn(move || take(client))).collect();

    let mut producer = cluster[stable[0]].client();
    for job in 0..JOBS {
        producer.call(&format!("RPUSH jobs {job}")).number();
        let leader = (job % 200 == 100).then(|| cluster.leader());
        leader
            .into_iter()
            .filter(|node| !stable.contains(node))
            .for_each(|node| cluster[node].kill());
    }
    producer.call("RPUSH jobs end end end end end end");
    let taken: Vec<_> = workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect();
    assert_eq!((taken.len(), BTreeSet::from_iter(&taken).len()), (JOBS, JOBS));
    assert!(cluster.running().count() < 5);
}

#[test]
fn a_client_that_has_left_or_timed_out_takes_nothing_and_a_pipeline_waits_its_turn() {
    let mut cluster = Cluster::start(1);
    let (node, mut client) = (&cluster[0], cluster[0].client());
    drop(blocked(node, "BLPOP l 0"));
    cluster.wait_for_info("blocked_clients", 0);
    assert_eq!(client.pipeline(["BLPOP l 0.05", "RPUSH l a", "LLEN l", "DEL l"]), "[nil :1 :1 :1]");

    let mut waiting = blocked(node, "BLPOP l 0");
    waiting.send_line("INCR after");
    assert!(client.call("CLIENT LIST").to_string().contains("flags=b"));
    assert_eq!(client.call("GET after"), "nil");
    assert_eq!(client.transaction(["RPUSH l brief", "LPOP l"]), [":1", "brief"]);
    client.call("EVAL redis.call('rpush','l','lasting') 0");
    assert_eq!([(); 2].map(|()| waiting.receive().unwrap()), ["[l lasting]", ":1"]);

    let [_mover, mut taker] =
        ["BLMOVE none l LEFT LEFT 0", "BLPOP l 0"].map(|line| blocked(node, line));
    client.call("RPUSH l past-the-mover");
    assert_eq!(taker.receive().unwrap(), "[l past-the-mover]");
    cluster.wait_for_info("blocked_clients", 1);

    let mut at_the_end = blocked(node, "BLPOP l 0");
    cluster[0].stop();
    at_the_end.receive().unwrap().assert_error("CLUSTERDOWN");
}

#[test]
fn workers_on_different_nodes_get_equal_shares() {
    const JOBS: usize = 150;
    let cluster = Cluster::start(3);
    let work = |mut client: Client| {
        let jobs = std::iter::repeat_with(|| client.call("BRPOP jobs 0").items()[1].to_string());
        jobs.take_while(|job| job != "end").count()
    };
    let clients = Vec::from_iter(cluster.running().map(Node::client));
    let workers =
        Vec::from_iter(clients.into_iter().map(|client| thread::spawn(move || work(client))));
    let mut producer = cluster[cluster.leader()].client();
    for job in 0..JOBS {
        cluster.wait_for_info("blocked_clients", 1);
        producer.call(&format!("LPUSH jobs {job}"));
        wait_until("the job to be taken", || producer.call("EXISTS jobs") == ":0");
    }
    producer.call("LPUSH jobs end end end");
    let shares = Vec::from_iter(workers.into_iter().map(|worker| worker.join().unwrap()));
    assert_eq!(shares.iter().sum::<usize>(), JOBS);
    assert!(shares.iter().all(|share| (35..=65).contains(share)), "{shares:?}");
}

#[test]
fn one_push_serves_many_clients_in_order_with_few_log_entries() {
    const CLIENTS: u64 = 500;
    let cluster = Cluster::start(1);
    let node = &cluster[0];
    let clients = Vec::from_iter((0..CLIENTS).map(|_| blocked(node, "BLPOP jobs 0")));
    let before = node.info_number("raft_applied_index");
    node.client().call(&format!(
        "RPUSH jobs {}",
        Vec::from_iter((0..CLIENTS).map(|n| n.to_string())).join(" ")
    ));
    for (number, mut client) in clients.into_iter().enumerate() {
        assert_eq!(client.receive().unwrap(), &*format!("[jobs {number}]"));
    }
    assert!(node.info_number("raft_applied_index") - before < CLIENTS / 2);
}

#[test]
fn the_clients_of_a_dead_node_keep_no_element_from_the_others() {
    let mut cluster = Cluster::start(3);
    let [doomed, other] = cluster.roles().1[..] else { unreachable!() };
    let _earlier = [(); 3].map(|()| blocked(&cluster[doomed], "BLPOP l 0"));
    let mut later = blocked(&cluster[other], "BLPOP l 0");
    cluster[doomed].kill();
    cluster[other].client().call("RPUSH l a");
    assert_eq!(later.receive().unwrap(), "[l a]");
}
