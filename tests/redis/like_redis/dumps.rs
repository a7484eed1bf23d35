//! Moves values and libraries between AsofKV and real servers with `DUMP` and `RESTORE`.

use super::Pair;
use crate::harness::*;

fn payload(client: &mut Client, line: &str) -> Vec<u8> {
    let Value::Bulk(_, bytes) = client.call(line) else { panic!("{line} gave no payload") };
    bytes
}

fn lines(text: &str) -> Vec<String> {
    text.split("; ").map(str::to_owned).collect()
}

/// Makes each key on both servers, and then replaces it on each with the other's dump.
fn exchange(pair: &mut Pair, keys: &[(String, &str)]) {
    for (writes, reads) in keys {
        pair.compare(&lines(&format!("FLUSHALL; {writes}")));
        let [ours, theirs] = [&mut pair.ours, &mut pair.redis].map(|it| payload(it, "DUMP k"));
        for (client, payload) in [(&mut pair.ours, theirs), (&mut pair.redis, ours)] {
            client.call_words(&[b"RESTORE", &b"k"[..], b"0", &payload]).assert_error("BUSYKEY");
            assert_eq!(
                client.call_words(&[b"RESTORE", &b"k"[..], b"900000", &payload, b"REPLACE"]),
                "+OK"
            );
        }
        pair.compare(&lines(&format!("TYPE k; TTL k; {reads}")));
    }
}

fn every_type() -> Vec<(String, &'static str)> {
    let many = |each: fn(usize) -> String| Vec::from_iter((0..700).map(each)).join(" ");
    let stream = "XADD k 1 a b; XADD k 2 a c d 7; XADD k 3 e f; XADD k 4 e f; XGROUP CREATE k g 0; XGROUP CREATE k idle $; \
                  XREADGROUP GROUP g ann COUNT 2 STREAMS k >; XREADGROUP GROUP g bob COUNT 1 STREAMS k >; XDEL k 2";
    vec![
        ("SET k -12".to_owned(), "GET k"),
        (format!("SET k {}", "compressible".repeat(900)), "GET k"),
        ("RPUSH k a 1 -70000 é".to_owned(), "LRANGE k 0 -1"),
        (format!("RPUSH k {}", many(|n| noise(n % 90))), "LRANGE k 0 -1"),
        ("SADD k 1 2 300000".to_owned(), "SMEMBERS k"),
        (format!("SADD k {}", many(|n| format!("m{n}"))), "SMEMBERS k"),
        ("HSET k b 1 a text".to_owned(), "HMGET k a b; HLEN k"),
        (format!("HSET k {}", many(|n| format!("f{n} {n}"))), "HMGET k f0 f699; HLEN k"),
        ("ZADD k 1.5 a -inf b 3 c".to_owned(), "ZRANGE k 0 -1 WITHSCORES"),
        (format!("ZADD k {}", many(|n| format!("{n}.25 m{n}"))), "ZRANGE k 0 -1 WITHSCORES"),
        (
            stream.to_owned(),
            "XRANGE k - +; XINFO STREAM k; XINFO GROUPS k; XPENDING k g - + 9; XREADGROUP GROUP g ann STREAMS k >",
        ),
    ]
}

#[test]
fn every_type_moves_to_and_from_redis() {
    let mut pair = Pair::start();
    exchange(&mut pair, &every_type());
    pair.converse(&["dump none; restore a -1 x; restore a 0 x; restore a 0 x idletime -1; restore a 0 x freq 300; restore a 0 x freq 1 idletime 1; set a text; dump a"]);
}

#[test]
fn every_type_moves_to_and_from_valkey_and_field_deadlines_come_from_it() {
    let Some(valkey) = Redis::valkey() else { return };
    let mut pair = Pair::against(valkey, &[]);
    exchange(&mut pair, &every_type());

    pair.compare(&lines("HSET h a 1 b 2; HPEXPIREAT h 4000000000123 FIELDS 1 b"));
    for payload in [&mut pair.ours, &mut pair.redis].map(|it| payload(it, "DUMP h")) {
        assert_eq!(
            pair.ours.call_words(&[b"RESTORE", &b"h"[..], b"0", &payload, b"REPLACE"]),
            "+OK"
        );
        pair.compare(&lines("HPEXPIRETIME h FIELDS 2 a b; HMGET h a b"));
    }
}

#[test]
fn libraries_move_to_and_from_redis() {
    let mut pair = Pair::start();
    pair.compare(&lines(
        "FUNCTION LOAD #!lua\tname=lib\nredis.register_function('f',function()return(7)end)",
    ));
    let [ours, theirs] = [&mut pair.ours, &mut pair.redis].map(|it| payload(it, "FUNCTION DUMP"));
    let replies = [(&mut pair.ours, theirs), (&mut pair.redis, ours)].map(|(client, payload)| {
        ["APPEND", "REPLACE", "FLUSH"].map(|policy| {
            client.call_words(&[b"FUNCTION", &b"RESTORE"[..], &payload, policy.as_bytes()])
        })
    });
    assert_eq!(replies[0], replies[1]);
    pair.compare(&lines("FCALL f 0; FUNCTION LIST WITHCODE"));
}
