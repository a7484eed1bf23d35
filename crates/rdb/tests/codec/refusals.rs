//! Checks that each kind of bad payload is refused for the right reason.

use asofkv_rdb::{Consumer, Error, Field, Group, Pending, Stream, Value};
use asofkv_rdb::{dump, dump_libraries, restore, restore_libraries};

use crate::{NO_LIMIT, hex, sealed, unsealed, words};

#[track_caller]
fn assert_malformed(payload: &[u8], problem: &'static str) {
    assert_eq!(restore(payload, NO_LIMIT), Err(Error::Malformed(problem)));
}

#[test]
fn wrong_footers() {
    for version in [15, 79, 81, u16::MAX] {
        assert_eq!(restore(&sealed(&[0, 0], version), NO_LIMIT), Err(Error::Footer));
    }
    let mut payload = dump(&Value::String(b"a".into()));
    payload[2] = b'b';
    assert_eq!(restore(&payload, NO_LIMIT), Err(Error::Footer));
    assert_eq!(restore_libraries(&payload, NO_LIMIT), Err(Error::Footer));
}

#[test]
fn types_that_belong_elsewhere() {
    assert_malformed(&sealed(&[22], 12), "the type is unknown");
    assert_malformed(&sealed(&[24], 80), "the type is unknown");
    assert_malformed(&dump_libraries([&b"a"[..]].into_iter()), "the type is unknown");
    let refusal = Error::Malformed("a record is not a function library");
    assert_eq!(restore_libraries(&dump(&Value::String(vec![])), NO_LIMIT), Err(refusal));
}

#[test]
fn broken_encodings() {
    for (body, problem) in [
        ("00 00 00", "there are bytes after the value"),
        ("00 81 ffffffffffffffff", "the data ends too early"),
        ("01 81 ffffffffffffffff 00", "the data ends too early"),
        ("00 c3 02 81 7fffffffffffffff 0061", "a compressed string has the wrong length"),
        ("00 c3 04 03 0061 2000", "a compressed string has the wrong length"),
        ("00 c3 04 04 0061 2001", "a compressed string refers to bytes before its start"),
        ("0b 0c 02000000 02000000 0200 0100", "an intset is out of order"),
        ("14 09 09000000 0200 0101 ff", "a container's count is wrong"),
        ("14 09 09000000 0100 0102 ff", "a listpack element's size is wrong"),
        ("14 0a 0a000000 0100 0101 ff ff", "a container has bytes after its end"),
        ("10 09 09000000 0100 0101 ff", "a container has too few elements"),
        ("11 0e 0e000000 0200 0101 836e616e04 ff", "a score is not a number"),
        ("12 01 02 07 07000000 0000 ff", "a list is empty"),
        ("0f 00 01 0000 00", "a stream's length is wrong"),
    ] {
        assert_malformed(&sealed(&hex(body), 11), problem);
    }
}

#[test]
fn impossible_collections() {
    let field = Field { name: vec![], value: vec![], deadline_ms: None };
    for (value, problem) in [
        (Value::List(vec![]), "a list is empty"),
        (Value::Set(vec![]), "a set is empty"),
        (Value::SortedSet(vec![]), "a sorted set is empty"),
        (Value::Hash(vec![]), "a hash is empty"),
        (Value::Set(words("a b a")), "a set has a member twice"),
        (Value::SortedSet(vec![(vec![], 1.0), (vec![], 2.0)]), "a sorted set has a member twice"),
        (Value::SortedSet(vec![(vec![], f64::NAN)]), "a score is not a number"),
        (Value::Hash(vec![field; 2]), "a hash has a field twice"),
    ] {
        assert_malformed(&dump(&value), problem);
    }
}

fn changed_stream(change: fn(&mut Stream)) -> Vec<u8> {
    let pending = vec![Pending { id: 1, delivered_ms: 0, deliveries: 1 }];
    let consumers = vec![Consumer { name: vec![], seen_ms: 0, active_ms: None, pending }];
    let groups = vec![Group { name: vec![], last_id: 1, entries_read: None, consumers }];
    let entries = vec![(1, words("a 1")), (2, words("a 2"))];
    let mut stream = Stream { entries, last_id: 2, max_deleted_id: 0, entries_added: 2, groups };
    change(&mut stream);
    dump(&Value::Stream(stream))
}

#[test]
fn impossible_streams() {
    let check = |change, problem| assert_malformed(&changed_stream(change), problem);
    check(|s| s.entries.reverse(), "a stream's ids do not ascend from 0-1");
    check(|s| s.entries[1].0 = 1, "a stream's ids do not ascend from 0-1");
    check(|s| s.entries[0].0 = 0, "a stream's ids do not ascend from 0-1");
    check(|s| s.last_id = 1, "a stream has an entry after its last id");
    check(|s| s.entries[1].1.clear(), "a stream entry has no fields");
    check(|s| s.entries_added = 1, "a stream's count of added entries is wrong");
    check(|s| s.entries_added = 1 << 63, "a stream's count of added entries is wrong");
    check(|s| s.groups[0].entries_read = Some(1 << 63), "a group has read too many entries");
    check(|s| s.groups.extend_from_within(..), "a stream has a group twice");
    check(|s| s.groups[0].consumers.extend_from_within(..), "a group lists a pending entry twice");
    let repeat_idle_consumer = |s: &mut Stream| {
        s.groups[0].consumers[0].pending.clear();
        s.groups[0].consumers.extend_from_within(..);
    };
    check(repeat_idle_consumer, "a group has a consumer twice");
}

#[test]
fn inconsistent_pending_lists() {
    let payload = changed_stream(|_| {});
    // The body ends with the consumer's count of pending entries and its only id.
    let (body, version) = unsealed(&payload);
    let with_ids = |ids: &[u128]| {
        let mut body = [&body[..body.len() - 17], &[ids.len() as u8]].concat();
        body.extend(ids.iter().flat_map(|id| id.to_be_bytes()));
        sealed(&body, version)
    };
    assert!(restore(&with_ids(&[1]), NO_LIMIT).is_ok());
    assert_malformed(&with_ids(&[]), "a pending entry has no consumer");
    for ids in [&[2][..], &[1, 1]] {
        assert_malformed(
            &with_ids(ids),
            "a consumer's pending entry is unknown or has another owner",
        );
    }
}

#[test]
fn small_payloads_that_expand_past_the_limit() {
    let empty_strings = dump(&Value::List(vec![vec![]; 2000]));
    let announced_length = sealed(&hex("00 c3 02 80 7fffffff 0061"), 10);
    // The entries of a node share the 40-byte name of their field.
    let entries = (1..=90).map(|id| (id, vec![vec![b'f'; 40], vec![]])).collect();
    let stream = Stream { entries, last_id: 90, entries_added: 90, ..Stream::default() };
    for payload in [empty_strings, announced_length, dump(&Value::Stream(stream))] {
        assert!(payload.len() < 5000);
        assert_eq!(restore(&payload, 20_000), Err(Error::TooLarge));
    }
    let libraries = dump_libraries([&[][..]; 2000].into_iter());
    assert_eq!(restore_libraries(&libraries, 20_000), Err(Error::TooLarge));
}
