//! Tests of keyspace notifications across nodes and elections. `like_redis` checks their names.

use crate::harness::*;

fn listener(node: &Node, line: &str) -> Client {
    let mut client = node.client();
    client.call(line);
    client
}

fn payloads(listener: &mut Client, count: usize) -> Vec<String> {
    Vec::from_iter(
        (0..count).map(|_| listener.receive().unwrap().items().last().unwrap().to_string()),
    )
}

#[test]
fn every_node_announces_each_expiry_once_and_in_one_order_through_an_election() {
    const KEYS: usize = 300;
    let mut cluster = Cluster::start(3);
    let (leader, followers) = cluster.roles();
    let mut client = cluster[followers[0]].client();
    client.pipeline(["SET earlier v PX 1", "CONFIG SET notify-keyspace-events Ex"]);
    wait_until("the first key to expire", || client.call("EXISTS earlier") == ":0");
    let mut listeners = Vec::from_iter(
        followers.iter().map(|&n| listener(&cluster[n], "SUBSCRIBE __keyevent@0__:expired")),
    );

    client.pipeline((0..KEYS).map(|number| format!("SET k{number} v PX {}", 300 + 10 * number)));
    client.pipeline(["SET kept v PX 400", "PERSIST kept", "SET deleted v PX 400", "DEL deleted"]);
    let is_ours = |name: &String| name != "earlier";
    let mut heard = Vec::from_iter(listeners.iter_mut().map(|it| payloads(it, 20)));
    cluster[leader].kill();
    for (listener, heard) in listeners.iter_mut().zip(&mut heard) {
        heard.retain(is_ours);
        heard.extend(payloads(listener, KEYS - heard.len()));
        assert_eq!(*heard, Vec::from_iter((0..KEYS).map(|number| format!("k{number}"))));
    }
}

#[test]
fn an_expiry_comes_before_the_write_that_makes_the_key_again() {
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    client.call("CONFIG SET notify-keyspace-events K$x");
    let mut listener = listener(&cluster[0], "SUBSCRIBE __keyspace@0__:lock");
    for _ in 0..50 {
        wait_until("the lock", || client.call("SET lock v NX PX 5") == "+OK");
    }
    assert_eq!(payloads(&mut listener, 100), ["set", "expired"].repeat(50));
}

#[test]
fn more_keys_than_a_page_can_expire_at_one_instant() {
    const KEYS: usize = 20_000;
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    client.call("CONFIG SET notify-keyspace-events Ex");
    let mut listener = listener(&cluster[0], "SUBSCRIBE __keyevent@0__:expired");
    let script = format!("for\ti=1,{}\tdo\tredis.call('set',ARGV[1]..i,1,'px',200)end", KEYS / 2);
    let [_, _] = client.transaction(["a", "b"].map(|prefix| format!("EVAL {script} 0 {prefix}")));
    let names = std::collections::BTreeSet::from_iter(payloads(&mut listener, KEYS));
    assert_eq!(names.len(), KEYS);
    client.call("SET last v PX 1");
    assert_eq!(payloads(&mut listener, 1), ["last"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn expired_fields_reverts_and_writes_through_the_sdk_are_announced() {
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    client.call("CONFIG SET notify-keyspace-events KA");
    let mut listener = listener(&cluster[0], "SUBSCRIBE __keyspace@0__:k");
    client.call("HSETEX k PX 1 FIELDS 1 a 1");
    assert_eq!(payloads(&mut listener, 4), ["hset", "hexpire", "hexpired", "del"]);
    cluster.sdk().put("k", "v").await.unwrap();
    let before = client.call("TEMPORAL NOW");
    client.pipeline(["DEL k".to_owned(), format!("REVERT k AT {before}")]);
    assert_eq!(payloads(&mut listener, 3), ["set", "del", "restore"]);
}
