//! Tests that exceeding a limit gives a prompt error that names it, and does not affect other
//! clients.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::harness::*;

const MIB: usize = 1 << 20;

#[test]
fn a_frame_past_a_limit_is_refused_from_its_header() {
    let cluster = Cluster::start(1);
    let value = [b"$16777216\r\n", &vec![b'x'; 16 * MIB][..], b"\r\n"].concat();
    let frames = [
        (b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$16777217\r\n".to_vec(), "limited to 16 MiB"),
        (b"*1000001\r\n".to_vec(), "limited to a million arguments"),
        (
            [b"*9\r\n$4\r\nMSET\r\n", &value.repeat(3)[..], b"$16777216\r\n"].concat(),
            "limited to 64 MiB",
        ),
        (vec![b'x'; 65 << 10], "limited to 64 KiB"),
        // A client that sends the whole frame before it reads must still receive the error.
        (Client::encode(&[b"SET", &b"k"[..], &vec![b'x'; 17 * MIB]]), "limited to 16 MiB"),
    ];
    for (frame, limit) in frames {
        let mut client = cluster[0].client();
        client.send(&frame).unwrap();
        let reply = client.receive().unwrap().to_string();
        assert!(reply.starts_with("-ERR Protocol error") && reply.contains(limit), "{reply}");
    }
    assert_eq!(cluster.agreed("DBSIZE"), ":0");
}

#[test]
fn what_is_just_within_a_limit_works() {
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    let longest_key = "k".repeat(64 << 10);
    assert_eq!(client.call(&format!("SET {longest_key} v")), "+OK");
    client
        .call(&format!("SET {longest_key}k v"))
        .assert_error("ERR key is longer than the limit of 64 KiB");

    let mut words = vec!["k"; 1_000_000];
    words[0] = "EXISTS";
    assert_eq!(client.call_words(&words), ":0");

    client.send(format!("ECHO {}\r\n", &longest_key[5..]).as_bytes()).unwrap();
    assert_eq!(client.receive().unwrap(), &longest_key[5..]);
}

#[test]
fn a_transaction_past_the_limit_is_dropped_whole() {
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    let set = format!("SET big {}", "x".repeat(16 * MIB));
    let replies =
        client.pipeline(["MULTI", "SET small 1", &set, &set, &set, &set, "EXEC", "DBSIZE"]);
    replies.items()[5]
        .assert_error("ERR a transaction, with its watched keys, is limited to 64 MiB");
    replies.items()[6].assert_error("EXECABORT");
    assert_eq!(replies.items()[7], ":0");
}

#[test]
fn what_is_only_announced_takes_no_memory() {
    let cluster = Cluster::start(1);
    let before = cluster[0].peak_bytes();
    let announce = |_| {
        let mut client = cluster[0].client();
        client.send(b"PING\r\n*1000000\r\n$16777216\r\nx").unwrap();
        assert_eq!(client.receive().unwrap(), "+PONG");
        client
    };
    let _clients: Vec<_> = (0..200).map(announce).collect();
    assert!(cluster[0].peak_bytes() < before + 32 * MIB as u64);
}

#[test]
fn a_client_that_does_not_read_is_slowed_then_dropped() {
    let cluster = Cluster::start(1);
    let (mut bystander, mut hoarder) = (cluster[0].client(), cluster[0].client());
    bystander.call(&format!("SET big {}", "x".repeat(MIB)));
    let before = cluster[0].peak_bytes();

    let id = hoarder.call("CLIENT ID").number();
    hoarder.send(&[&b"GET big\r\n".repeat(5000)[..], b"SET reached 1\r\n"].concat()).unwrap();
    wait_until("the client to be dropped", || {
        bystander.call(&format!("CLIENT LIST ID {id}")) == ""
    });
    assert_eq!(bystander.call("GET reached"), "nil");
    assert!(
        cluster[0].peak_bytes() < before + 300 * MIB as u64,
        "5 GB of replies must not be held"
    );
}

#[test]
fn a_long_pipeline_may_be_sent_before_any_reply_is_read() {
    let cluster = Cluster::start(1);
    let echo = format!("ECHO {}", "x".repeat(1000));
    let replies = cluster[0].client().pipeline(std::iter::repeat_n(&echo, 30_000));
    assert!(replies.items().iter().all(|reply| *reply == &echo[5..]));
}

#[test]
fn large_replies_to_a_pipelines_writes_are_bounded() {
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    client.call(&format!("SET big {}", "x".repeat(16 * MIB)));
    let read_in_a_write = "EVAL return(redis.call('getex','big')) 0";
    let replies =
        client.pipeline([read_in_a_write; 5].into_iter().chain(["GETDEL big", "INCR small"]));
    replies.items()[5].assert_error("ERR the replies to a pipeline's writes are limited to 64 MiB");
    assert_eq!(replies.items()[6], ":1");
    assert_eq!(client.call("EXISTS big"), ":1");
}

#[test]
fn a_client_past_the_limit_is_turned_away_until_another_leaves() {
    let files = getrlimit(Resource::Nofile).maximum.unwrap_or(u64::MAX).min(30_000);
    setrlimit(Resource::Nofile, Rlimit { current: Some(files), ..getrlimit(Resource::Nofile) })
        .unwrap();
    let cluster = Cluster::start(1);
    let mut first = cluster[0].client();
    let limit: usize = first.info("maxclients").unwrap().parse().unwrap();
    assert!(limit == 10_000 || files < 11_500);
    wait_until("earlier clients to leave", || first.info("connected_clients").unwrap() == "1");

    let connect = |_| {
        let mut client = cluster[0].client();
        assert_eq!(client.call("PING"), "+PONG");
        client
    };
    let mut others: Vec<_> = (1..limit).map(connect).collect();
    cluster[0].client().call("PING").assert_error("ERR max number of clients reached");
    assert_eq!(first.call("SET still working"), "+OK");
    others.pop();
    wait_until("a free connection", || cluster[0].client().call("PING") == "+PONG");
}
