//! Tests of `CLIENT TRACKING`, with the writes coming through another node.

use super::blocking::blocked;
use crate::harness::*;

fn tracking(node: &Node, options: &str) -> Client {
    let mut client = node.client();
    client.call("HELLO 3");
    assert_eq!(client.call(format!("CLIENT TRACKING ON {options}").trim_end()), "+OK");
    client
}

#[track_caller]
fn expect(client: &mut Client, push: &str) {
    assert_eq!(client.receive().unwrap(), push);
}

#[test]
fn a_read_key_is_invalidated_once_by_a_write_an_expiry_or_a_flush_even_after_an_election() {
    let mut cluster = Cluster::start(3);
    let (leader, followers) = cluster.roles();
    let (mut reader, mut writer) =
        (tracking(&cluster[followers[0]], ""), cluster[followers[1]].client());
    reader.pipeline(["GET a", "HGET h f", "EVAL_RO return(1) 1 scripted"]);
    for line in ["SET unread 1", "SET a 1", "SET a 2"] {
        writer.call(line);
    }
    expect(&mut reader, "[invalidate [a]]");
    for (line, key) in [("HSET h f v", "h"), ("SET scripted 1", "scripted")] {
        writer.call(line);
        expect(&mut reader, &format!("[invalidate [{key}]]"));
    }

    writer.call("SET brief v PX 2000");
    // If the reader's node applied the write during the tracked read, it would invalidate the key.
    cluster[followers[0]].client().call("EXISTS brief");
    assert_eq!(reader.call("EXISTS brief"), ":1");
    expect(&mut reader, "[invalidate [brief]]");
    assert_eq!(reader.call("EXISTS brief"), ":0");
    writer.call("FLUSHALL");
    expect(&mut reader, "[invalidate nil]");

    assert_eq!(reader.call("GET a"), "nil");
    cluster[leader].kill();
    writer.call("SET a 3");
    let push = reader.receive().unwrap();
    assert!(push == "[invalidate [a]]" || push == "[invalidate nil]", "{push}");
}

#[test]
fn a_flush_of_all_the_databases_is_announced_once() {
    let cluster = Cluster::start(1);
    let (mut reader, mut writer) = (tracking(&cluster[0], ""), cluster[0].client());
    for _ in 0..1000 {
        writer.call("FLUSHALL");
        expect(&mut reader, "[invalidate nil]");
        assert_eq!(reader.call("PING"), "+PONG");
    }
}

#[test]
fn a_connections_own_write_is_invalidated_with_its_reply_unless_it_says_noloop() {
    let cluster = Cluster::start(3);
    let node = &cluster[cluster.roles().1[0]];
    let mut client = tracking(node, "");
    for _ in 0..50 {
        client.call("GET a");
        assert_eq!(client.call("SET a 1"), "+OK");
        assert_eq!(client.call("PING"), "[invalidate [a]]");
        expect(&mut client, "+PONG");
    }

    let mut client = tracking(node, "NOLOOP");
    assert_eq!(client.pipeline(["GET a", "SET a 2", "GET a"]), "[1 +OK 2]");
    assert_eq!(client.call("PING"), "+PONG");
    node.client().call("SET a 3");
    expect(&mut client, "[invalidate [a]]");
}

#[test]
fn optin_optout_and_broadcast_choose_the_keys() {
    let cluster = Cluster::start(1);
    let mut writer = cluster[0].client();
    for (options, reads, invalidated) in [
        ("OPTIN", &["GET a", "CLIENT CACHING YES", "GET b", "GET c"][..], "b"),
        ("OPTIN", &["CLIENT CACHING YES", "MULTI", "GET a", "GET c", "EXEC", "GET b"], "a c"),
        ("OPTOUT", &["GET a", "CLIENT CACHING NO", "GET b", "GET c"], "a c"),
        ("BCAST PREFIX a PREFIX c", &["GET b"], "a c"),
        ("BCAST", &["PING"], "a b c"),
    ] {
        let mut reader = tracking(&cluster[0], options);
        reader.pipeline(reads);
        writer.call("MSET a 1 b 2 c 3");
        let mut names = Vec::new();
        while names.len() < invalidated.split(' ').count() {
            names.extend(reader.receive().unwrap().items()[1].items().iter().map(Value::to_string));
        }
        assert_eq!(names.join(" "), invalidated, "{options}");
        assert_eq!(reader.call("PING"), "+PONG");
    }
}

#[test]
fn invalidations_are_redirected_to_a_subscriber_even_while_the_reader_is_blocked() {
    let cluster = Cluster::start(3);
    let mut subscriber = cluster[0].client();
    let id = subscriber.call("CLIENT ID").number();
    subscriber.call("SUBSCRIBE __redis__:invalidate");
    cluster[1]
        .client()
        .call(&format!("CLIENT TRACKING ON REDIRECT {id}"))
        .assert_error("ERR The client ID");

    let mut reader = tracking(&cluster[0], &format!("REDIRECT {id}"));
    reader.pipeline(["GET a", "GET b"]);
    reader.send_line("BLPOP l 0");
    let _other = blocked(&cluster[0], "BLPOP m 0");
    wait_until("the reader to block", || cluster[0].info_number("blocked_clients") == 2);
    cluster[1].client().call("SET a 1");
    expect(&mut subscriber, "[message __redis__:invalidate [a]]");

    drop(subscriber);
    wait_until("the subscriber to go", || {
        cluster[0].client().call(&format!("CLIENT LIST ID {id}")) == ""
    });
    cluster[1].client().call("SET b 1");
    expect(&mut reader, &format!("[tracking-redir-broken :{id}]"));
}

#[test]
fn a_node_that_is_cut_off_tells_its_clients_to_empty_their_caches() {
    let mut cluster = Cluster::start(3);
    let mut reader = tracking(&cluster[0], "");
    reader.call("GET a");
    [1, 2].into_iter().for_each(|node| cluster[node].kill());
    expect(&mut reader, "[invalidate nil]");
}

#[test]
fn a_broadcast_names_only_keys_that_the_user_may_read_and_goes_to_no_other_user() {
    let cluster = Cluster::start(1);
    let (mut admin, mut ann) = (cluster[0].client(), cluster[0].client());
    admin.call("ACL SETUSER ann on >pw ~ann:* +@read");
    ann.call("HELLO 3 AUTH ann pw");
    ann.call(&format!("CLIENT TRACKING ON BCAST REDIRECT {}", admin.call("CLIENT ID").number()))
        .assert_error("ERR The client ID");
    ann.call("CLIENT TRACKING ON BCAST");
    admin.call("MSET secret 1 ann:a 2");
    expect(&mut ann, "[invalidate [ann:a]]");
}

#[test]
fn keys_beyond_the_tables_limit_are_invalidated_to_make_room() {
    let cluster = Cluster::start(1);
    let (mut reader, name) = (tracking(&cluster[0], ""), "k".repeat(60_000));
    let replies = (0..700).map(|number| reader.call(&format!("EXISTS {name}{number}")));
    assert!(replies.into_iter().any(|reply| matches!(reply, Value::List('>', _))));
    assert!(cluster[0].info_number("tracking_total_keys") < 600);
}

#[test]
fn invalidations_arrive_during_wait_and_never_go_to_another_user() {
    let cluster = Cluster::start(1);
    let (mut reader, mut writer) = (tracking(&cluster[0], ""), cluster[0].client());
    reader.call("GET a");
    reader.send_line("WAIT 5 0");
    wait_until("the wait", || writer.call("CLIENT LIST").to_string().contains("flags=bt"));
    writer.call("SET a 1");
    expect(&mut reader, "[invalidate [a]]");

    let mut target = cluster[0].client();
    let id = target.pipeline(["HELLO 3", "CLIENT ID"]).items()[1].number();
    let mut reader = tracking(&cluster[0], &format!("REDIRECT {id}"));
    reader.call("GET a");
    target.pipeline(["ACL SETUSER ann on >pw +ping", "AUTH ann pw"]);
    writer.call("SET a 2");
    expect(&mut reader, &format!("[tracking-redir-broken :{id}]"));
    assert_eq!(target.call("PING"), "+PONG");
}
