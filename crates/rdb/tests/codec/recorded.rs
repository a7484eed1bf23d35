//! Checks the payloads in `payloads.txt`, which servers other than Redis 7.0 produced.

use asofkv_rdb::{Consumer, Error, Field, Group, Pending, Stream, Value, dump, restore};

use crate::{NO_LIMIT, hex, sorted, words};

/// Returns the name of the expected value, the server and the payload of each line.
pub fn payloads() -> impl Iterator<Item = (&'static str, &'static str, Vec<u8>)> {
    let lines = include_str!("payloads.txt").lines();
    lines.filter(|line| !line.is_empty() && !line.starts_with('#')).map(|line| {
        let parts: Vec<_> = line.split(", ").collect();
        (parts[0], parts[1], hex(parts[2]))
    })
}

fn id(milliseconds: u128, sequence: u128) -> u128 {
    milliseconds << 64 | sequence
}

fn hash(deadlines: [Option<i64>; 3]) -> Value {
    let pairs = words("a b c").into_iter().zip(words("1 x 3"));
    let field = |((name, value), deadline_ms)| Field { name, value, deadline_ms };
    Value::Hash(pairs.zip(deadlines).map(field).collect())
}

fn stream(counters: bool) -> Value {
    let pending = [id(1, 5), id(2, 1)].map(|id| Pending { id, delivered_ms: 1000, deliveries: 7 });
    let consumers = vec![
        Consumer { name: b"c".into(), seen_ms: 0, active_ms: Some(0), pending: pending.into() },
        Consumer {
            name: b"d".into(),
            seen_ms: 0,
            active_ms: (!counters).then_some(0),
            pending: vec![],
        },
    ];
    let entries_read = counters.then_some(2);
    Value::Stream(Stream {
        entries: vec![
            (id(1, 5), words("a 1")),
            (id(3, 0), words("b 3 c 4")),
            (id(4, 0), words("a 5")),
        ],
        last_id: id(4, 0),
        max_deleted_id: if counters { id(2, 1) } else { 0 },
        entries_added: if counters { 4 } else { 3 },
        groups: vec![Group { name: b"g".into(), last_id: id(2, 1), entries_read, consumers }],
    })
}

fn expected(name: &str) -> Value {
    let long = "ab".repeat(35);
    match name {
        "string" => Value::String(long.into()),
        "list" => Value::List(words(&format!(
            "0 12 13 -1 127 -4096 4096 -32769 8388608 -2147483649 007 {long}"
        ))),
        "integers" => Value::Set(words("-70000 1 2")),
        "set" => Value::Set(words("1 a b")),
        "sorted set" => {
            Value::SortedSet(words("a b c").into_iter().zip([-f64::INFINITY, 1.5, 3.0]).collect())
        }
        "hash" => hash([None; 3]),
        "deadlines" => hash([Some(4_000_000_000_000), None, Some(4_000_000_000_500)]),
        "stream" => stream(true),
        "stream without counters" => stream(false),
        "idempotent stream" => {
            let first = id(9_000_000_000_000, 0);
            let entries = vec![(first, words("a 1")), (first + 1, words("a 2"))];
            Value::Stream(Stream {
                entries,
                last_id: first + 1,
                entries_added: 2,
                ..Stream::default()
            })
        }
        _ => panic!("no value is named {name}"),
    }
}

/// Replaces the times that came from the server's clock with 0, if they are plausible.
fn without_clock(mut value: Value) -> Value {
    if let Value::Stream(stream) = &mut value {
        for consumer in stream.groups.iter_mut().flat_map(|group| &mut group.consumers) {
            for time in consumer.active_ms.iter_mut().chain([&mut consumer.seen_ms]) {
                assert_eq!(std::mem::take(time).ilog10(), 12);
            }
        }
    }
    value
}

#[test]
fn other_servers_payloads_are_read() {
    for (name, server, payload) in payloads() {
        let restored = restore(&payload, NO_LIMIT).map(sorted).map(without_clock);
        match name {
            "unsupported" => {
                assert!(matches!(restored, Err(Error::Unsupported(_))), "{restored:?}")
            }
            _ => assert_eq!(restored, Ok(expected(name)), "{name} from {server}"),
        }
    }
}

#[test]
fn a_hash_with_deadlines_is_written_as_redis_7_4_writes_it() {
    let table =
        payloads().find(|(_, server, payload)| *server == "Redis 7.4.7" && payload[0] == 24);
    let (_, _, payload) = table.unwrap();
    assert_eq!(dump(&restore(&payload, NO_LIMIT).unwrap()), payload);
}

#[test]
fn every_layout_keeps_to_the_limit() {
    for (name, server, payload) in payloads().filter(|(name, ..)| *name != "unsupported") {
        assert_eq!(restore(&payload, 130), Err(Error::TooLarge), "{name} from {server}");
        assert!(restore(&payload, 4096).is_ok(), "{name} from {server}");
    }
}

#[test]
fn both_forms_of_a_listpack_elements_size_are_read() {
    // A list of one element whose size is 16,383, as Redis 7 and as Redis 8.8 end it.
    for size in ["00ffff", "7fff"] {
        let (element, size) = (vec![b'x'; 16_378], hex(size));
        let total = 6 + 16_383 + size.len() as u32 + 1;
        let node = [&total.to_le_bytes()[..], &hex("0100 f0 fa3f0000"), &element, &size, &[0xff]];
        let body = [&hex("12 01 02 80")[..], &total.to_be_bytes(), &node.concat()].concat();
        assert!(restore(&crate::sealed(&body, 10), NO_LIMIT) == Ok(Value::List(vec![element])));
    }
}
