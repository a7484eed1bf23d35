//! Tests of Lua scripts on a cluster. `crates/lua` tests the interpreter, and `like_redis` compares
//! the replies with Redis's.

use crate::harness::*;

fn eval(client: &mut Client, script: &str) -> Value {
    client.call_words(&["EVAL", script, "0"])
}

#[test]
fn a_script_runs_once_at_one_timestamp_through_any_node_and_stays_loaded() {
    let mut cluster = Cluster::start(3);
    let script = "redis.call('hset', KEYS[1], 'time', redis.call('time')[2]) return redis.call('incr', 'runs')";
    let sha = cluster[0].client().call_words(&["SCRIPT", "LOAD", script]);
    let run = format!("EVALSHA {sha} 1 h");
    for (node, runs) in cluster.running().zip(1..) {
        assert_eq!(node.client().call(&run).number(), runs);
    }
    let [of_hash, of_counter] =
        ["h", "runs"].map(|key| cluster.agreed(&format!("HISTORY {key} LIMIT 1")));
    assert_eq!(of_hash.items()[0].field("timestamp"), of_counter.items()[0].field("timestamp"));

    let (leader, followers) = cluster.roles();
    let load = Load::start([&cluster[followers[0]]], move |_, _| run.clone());
    load.wait_for_more(100);
    cluster[leader].kill();
    load.wait_for_more(100);
    let acknowledged = load.finish()[0].replies.len();
    assert_eq!(cluster.agreed("GET runs").number() as usize, 3 + acknowledged);

    cluster.kill_all();
    cluster.start_all();
    let mut client = cluster[1].client();
    assert_eq!(client.pipeline(["FLUSHALL", &format!("EVALSHA {sha} 1 h")]), "[+OK :1]");
    cluster[2].client().call("SCRIPT FLUSH");
    client.call(&format!("EVALSHA {sha} 1 h")).assert_error("NOSCRIPT");
}

#[test]
fn a_script_past_a_limit_writes_nothing_and_causes_no_election() {
    let cluster = Cluster::start(3);
    let (term, mut client) = (cluster[cluster.leader()].info("raft_term"), cluster[0].client());
    for (script, cause) in [
        ("while true do end", "limit of 2 s"),
        ("while true do pcall(redis.call, 'incr', 'k') end", "limit of 2 s"),
        ("local t = {} for i = 1, 1e9 do t[i] = string.rep('x', 1e6) .. i end", "128 MiB"),
        ("for i = 1, 99 do redis.pcall('set', i, string.rep('x', 1e6)) end", "64 MiB"),
    ] {
        let reply = eval(&mut client, &format!("redis.call('set', 'k', 1) {script}")).to_string();
        assert!(reply.starts_with("-ERR") && reply.contains(cause), "{script}: {reply}");
    }
    assert_eq!(client.call("CHANGES -1h now"), "[0 []]");
    assert!(cluster.running().all(|node| node.info("raft_term") == term));
}

#[test]
fn a_script_sees_every_earlier_write_and_can_read_the_past() {
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    let (count, flush) = ("EVAL return#redis.call('keys','*') 0", "EVAL redis.call('flushall') 0");
    let replies =
        client.pipeline(["SADD a 1", "SET b 1", count, flush, "SADD a 2", count, "SMEMBERS a"]);
    assert_eq!(replies, "[:1 +OK :2 nil :1 :1 [2]]");

    let then = client.call("TEMPORAL NOW");
    client.call("SADD a 3");
    let sha = client.call("SCRIPT LOAD return(redis.call('smembers','a'))");
    assert_eq!(client.call(&format!("ASOF {then} EVALSHA_RO {sha} 0")), "[2]");
    assert_eq!(
        eval(&mut client, &format!("return redis.call('asof', '{then}', 'scard', 'a')")),
        ":1"
    );
    eval(&mut client, "return redis.call('asof', 'now', 'eval_ro', '', 0)")
        .assert_error("ERR This Redis command is not allowed");
}

#[test]
fn a_script_has_its_callers_rights_whichever_keys_it_declares() {
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    client.pipeline([
        "SET secret 1",
        "RPUSH own:l 1",
        "ACL SETUSER ann on >ann %RW~own:* +@all -del",
        "AUTH ann ann",
    ]);
    assert_eq!(eval(&mut client, "return redis.call('incr', 'own:n')"), ":1");
    for call in [
        "'get', 'secret'",
        "'del', 'own:n'",
        "'history', 'own:n'",
        "'sort', 'own:l', 'get', 'secret*'",
        "'sort', 'own:l', 'store', 'secret'",
        "'keys', '*'",
    ] {
        eval(&mut client, &format!("return redis.call({call})")).assert_error("NOPERM");
    }
    eval(&mut client, "return redis.call('config', 'set', 'temporal.enabled', 'no')")
        .assert_error("ERR");
    assert_eq!(
        eval(
            &mut client,
            "return {redis.acl_check_cmd('get', 'own:n'), redis.acl_check_cmd('get', 'secret')}"
        ),
        "[:1 nil]"
    );
    assert_eq!(client.call("ASOF now EVAL_RO return(redis.call('get','own:n')) 0"), "1");
    for line in [
        "ASOF -1s EVAL_RO return(redis.call('get','own:n')) 0",
        "EVAL return(1) 1 secret",
        "ZUNIONSTORE own:z 1 secret",
        "XREAD STREAMS secret 0",
        "LMPOP 1 secret LEFT",
    ] {
        client.call(line).assert_error("NOPERM");
    }
}

#[test]
fn what_a_script_overwrites_is_not_kept_and_one_command_cannot_take_long() {
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    eval(
        &mut client,
        "local v = string.rep('v', 1e6) for i = 1, 400 do redis.call('hset', 'h', 'f', v) end",
    );
    assert!(cluster[0].peak_bytes() < 200 << 20, "{} MiB", cluster[0].peak_bytes() >> 20);

    eval(
        &mut client,
        "for i = 1, 3000 do redis.call('sadd', 's', i) end redis.call('setbit', 'b', 1e8, 1)",
    );
    for line in ["SUNIONSTORE out s", "SINTER s", "BITOP OR out b"] {
        let repeats = line[line.len() - 2..].repeat(4000);
        client.call(&format!("{line}{repeats}")).assert_error("ERR the command would take more");
    }
    assert_ne!(
        eval(&mut client, "return {math.random(1e9), math.random(1e9)}"),
        eval(&mut client, "return {math.random(1e9), math.random(1e9)}")
    );
}
