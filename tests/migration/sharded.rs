//! Tests of importing a Redis Cluster.

use super::Follower;
use super::writes::Writer;
use crate::harness::*;

/// Starts two masters, and a replica of the second.
fn redis_cluster() -> [Redis; 3] {
    let nodes = [(); 3]
        .map(|()| Redis::start(&["--cluster-enabled", "yes", "--cluster-node-timeout", "1000"]));
    let mut clients = nodes.each_ref().map(Redis::client);
    for (client, node) in clients.iter_mut().zip(&nodes) {
        client
            .call(&format!("CONFIG SET cluster-announce-ip {0} bind-source-addr {0}", node.host()));
    }
    for (index, slots) in ["0 8000", "8001 16383"].into_iter().enumerate() {
        clients[index].pipeline([
            format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1),
            format!("CLUSTER ADDSLOTSRANGE {slots}"),
        ]);
    }
    nodes[1..]
        .iter()
        .for_each(|node| _ = clients[0].call(&format!("CLUSTER MEET {} 16379", node.host())));
    let replicate = format!("CLUSTER REPLICATE {}", clients[1].call("CLUSTER MYID"));
    wait_until("the replica", || clients[2].call(&replicate) == "+OK");
    wait_until("the cluster", || {
        clients[2].info("master_link_status").as_deref() == Some("up")
            && clients.iter_mut().all(|it| {
                it.call("CLUSTER INFO").to_string().contains("state:ok")
                    && it.call("CLUSTER NODES").to_string().contains("slave")
            })
    });
    clients[..2].iter_mut().for_each(|client| _ = client.call(super::LIBRARY));
    nodes
}

#[track_caller]
fn assert_same(masters: [&Redis; 2], cluster: &Cluster) {
    let theirs =
        masters.iter().flat_map(|master| super::contents(&mut master.client(), Release::Redis7));
    // A cluster has only one database, and refuses to select another.
    let theirs = theirs.filter(|(key, _)| key.starts_with(['0', 'f'])).collect();
    assert_eq!(super::contents(&mut cluster[0].client(), Release::Redis7), theirs);
    assert!(masters.iter().all(|master| master.client().call("DBSIZE").number() > 5));
}

#[test]
fn every_shard_is_copied_and_then_followed_through_a_flush_a_failover_and_a_slot_migration() {
    let (cluster, mut nodes) = (Cluster::start(1), redis_cluster());
    let write = |masters: [&Redis; 2], seed| {
        let writer = Writer::start(masters.map(Redis::client).into(), seed);
        writer.wait_for_more();
        writer.stop();
    };
    write([&nodes[0], &nodes[1]], 1);
    assert!(
        cluster.run(&format!("import {}", nodes[2].url())).unwrap().ends_with("and skipped 0.\n")
    );
    assert_same([&nodes[0], &nodes[1]], &cluster);

    let mut follower = Follower::start(&cluster, &nodes[1].url());
    nodes[0].client().call("FLUSHALL");
    write([&nodes[0], &nodes[1]], 3);
    assert_eq!(nodes[1].client().pipeline(["INCR {0}n", "WAIT 2 0"]).items()[1], ":2");
    nodes[1].kill();
    nodes[2].client().call("CLUSTER FAILOVER TAKEOVER");
    follower.wait_for(&format!("Resuming {}", nodes[2].address));
    let [mut to, mut from] = [0, 2].map(|index| nodes[index].client());
    wait_until("the failover", || {
        [&mut to, &mut from]
            .iter_mut()
            .all(|it| it.call("CLUSTER INFO").to_string().contains("state:ok"))
    });
    write([&nodes[0], &nodes[2]], 5);

    let [to_id, from_id] = [&mut to, &mut from].map(|client| client.call("CLUSTER MYID"));
    let slot = from.call("CLUSTER KEYSLOT {0}").number();
    assert_eq!(to.call(&format!("CLUSTER SETSLOT {slot} IMPORTING {from_id}")), "+OK");
    from.call(&format!("CLUSTER SETSLOT {slot} MIGRATING {to_id}"));
    for key in from.call(&format!("CLUSTER GETKEYSINSLOT {slot} 1000")).items() {
        assert_eq!(from.call(&format!("MIGRATE {} 16379 {key} 0 9000", nodes[0].host())), "+OK");
    }
    [to, from]
        .iter_mut()
        .for_each(|client| _ = client.call(&format!("CLUSTER SETSLOT {slot} NODE {to_id}")));
    write([&nodes[0], &nodes[2]], 7);
    assert!(follower.stop(Signal::INT).contains("moving keys between its shards"));
    assert_same([&nodes[0], &nodes[2]], &cluster);
    cluster.run(&format!("import {} --verify", nodes[0].url())).unwrap();
}
