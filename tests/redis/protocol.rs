//! Tests of malformed RESP frames, and of the commands that manage a connection.

use crate::harness::*;

#[test]
fn a_malformed_frame_closes_only_its_own_connection() {
    let cluster = Cluster::start(1);
    let mut bystander = cluster[0].client();
    let frames: [(&[u8], &str); 8] = [
        (b"*x\r\n", "invalid multibulk length"),
        (b"*1\r\n+PING\r\n", "expected '$', got '+'"),
        (b"*1\r\n\x1b", "expected '$', got '\\x1b'"),
        (b"*1\r\n$-1\r\n", "invalid bulk length"),
        (b"*1\r\n$99999999999999999999999999999999999", "invalid bulk length"),
        (b"*1\r\n$4\r\nPINGxx", "expected CRLF"),
        (b"SET k \"open\r\n", "unbalanced quotes in request"),
        (b"POST / HTTP/1.1\r\n", "this port speaks RESP"),
    ];
    for (count, (frame, error)) in (1..).zip(frames) {
        let mut client = cluster[0].client();
        client.send(&[b"INCR before\r\n", frame, b"\r\nINCR after\r\n"].concat()).unwrap();
        assert_eq!(client.receive().unwrap().number(), count);
        client.receive().unwrap().assert_error(&format!("ERR Protocol error: {error}"));
        assert!(client.is_closed());
        assert_eq!(bystander.call("GET after"), "nil");
    }
}

#[test]
fn a_pipeline_of_only_gets_has_the_replies_of_any_other() {
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    let large = format!("SET large {}", "x".repeat(100_000));
    client.pipeline(["SET a 1", "HSET hash f v", "SET brief 1 PX 1", &large, "SET gone 1"]);
    client.pipeline(["DEL gone", "ACL SETUSER ann on nopass ~a +get +ping"]);
    wait_until("the expiry", || client.call("EXISTS brief").number() == 0);
    let too_long = format!("GET {}", "k".repeat((64 << 10) + 1));
    let gets = ["get a", "GET hash", "GeT brief", "GET large", "GET gone", "GET never", "GET a"];
    let pipelines = [gets.to_vec(), gets.repeat(20), vec!["GET a", &too_long], vec!["GET hash"]];

    for setup in ["PING", "HELLO 3", "SELECT 1", "READONLY", "AUTH ann x"] {
        let mut client = cluster[0].client();
        client.call(setup);
        for gets in &pipelines {
            let counts =
                || ["keyspace_hits", "keyspace_misses"].map(|it| cluster[0].info_number(it));
            let mut run = |first: &[&str]| {
                let before = counts();
                let replies = client.pipeline(first.iter().chain(gets));
                let replies =
                    Vec::from_iter(replies.items()[first.len()..].iter().map(Value::to_string));
                (replies, [0, 1].map(|at| counts()[at] - before[at]))
            };
            assert!(run(&[]) == run(&["PING"]), "after {setup}");
        }
    }
    assert_eq!(client.pipeline(["GET a", "GET never"]), "[1 nil]");
    client.call("GET hash").assert_error("WRONGTYPE");
    assert_eq!(["MULTI", "GET a", "EXEC"].map(|line| client.call(line)), ["+OK", "+QUEUED", "[1]"]);
}

#[test]
fn what_a_client_sent_cannot_forge_a_reply() {
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    let forgery = "x\r\n+OK\r\n\x1b[2J";
    let commands: [&[&str]; 5] = [
        &[forgery, forgery],
        &["GET", "k", "AT", forgery],
        &["CONFIG", "SET", forgery, "1"],
        &["EXPIRE", "k", "1", forgery],
        &["CLIENT", "SETNAME", forgery],
    ];
    for words in commands {
        let reply = client.call_words(words);
        reply.assert_error("ERR");
        assert!(!reply.to_string().contains(char::is_control));
        assert_eq!(client.call("PING"), "+PONG");
    }
}

#[test]
fn clients_can_be_named_listed_and_killed() {
    let cluster = Cluster::start(1);
    let (mut admin, mut worker) = (cluster[0].client(), cluster[0].client());
    let id =
        worker.pipeline(["HELLO 3 SETNAME worker", "SELECT 5", "CLIENT ID"]).items()[2].number();
    let line = admin.call(&format!("CLIENT LIST ID {id}")).to_string();
    assert!(["name=worker ", "db=5 ", "resp=3"].iter().all(|field| line.contains(field)), "{line}");

    assert_eq!(admin.call(&format!("CLIENT KILL ID {id}")), ":1");
    assert!(worker.is_closed());
    assert_eq!(admin.call("QUIT"), "+OK");
    assert!(admin.is_closed());
}

#[test]
fn replies_can_be_turned_off() {
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    client
        .send(b"CLIENT REPLY SKIP\r\nINCR k\r\nINCR k\r\nCLIENT REPLY OFF\r\nINCR k\r\n")
        .unwrap();
    assert_eq!(client.receive().unwrap(), ":2");
    assert_eq!(client.pipeline(["CLIENT REPLY ON", "GET k"]), "[+OK 3]");
}

#[test]
fn info_tells_each_nodes_place_in_the_cluster() {
    let cluster = Cluster::start(3);
    let (leader, followers) = cluster.roles();
    let mut client = cluster[followers[0]].client();
    client.pipeline(["SET a 1", "SET a 2 EX 100", "SET b 1", "GET b"]);

    let fields = ["raft_role", "raft_leader", "raft_voters", "role", "total_versions", "db0"];
    assert_eq!(
        fields.map(|field| client.info(field).unwrap()),
        ["follower", &cluster[leader].name, "3", "master", "3", "keys=2,expires=1,avg_ttl=0"]
    );
    let section = client.call("INFO RAFT").to_string();
    assert!(section.starts_with("# Raft\r\n") && section.matches('#').count() == 1);
}
