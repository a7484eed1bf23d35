//! Checks what must hold for every value and for every payload.

use asofkv_rdb::{Error, Field, Stream, Value, dump, dump_libraries, restore, restore_libraries};
use rand::prelude::*;

use crate::random::Random;
use crate::{NO_LIMIT, recorded, sealed, unsealed};

#[test]
fn values_survive_a_round_trip() {
    for seed in 0..1000 {
        let value = Random::new(seed).value(true);
        assert!(restore(&dump(&value), NO_LIMIT) == Ok(value), "seed {seed}");
    }
}

#[test]
fn an_entry_may_have_more_elements_than_a_listpack_can_count() {
    let entries = vec![(1, vec![b"a".to_vec(); 70_000])];
    let value =
        Value::Stream(Stream { entries, last_id: 1, entries_added: 1, ..Stream::default() });
    assert!(restore(&dump(&value), NO_LIMIT) == Ok(value));
}

#[test]
fn deadlines_are_clamped_to_those_that_redis_can_hold() {
    let hash = |time| Value::Hash(vec![Field { name: vec![], value: vec![], deadline_ms: time }]);
    for (given, kept) in [(i64::MIN, 1), (0, 1), (i64::MAX, (1 << 48) - 1)] {
        assert_eq!(restore(&dump(&hash(Some(given))), NO_LIMIT), Ok(hash(Some(kept))));
    }
}

#[test]
fn libraries_survive_a_round_trip() {
    let mut random = Random::new(0);
    for count in 0..5 {
        let sources: Vec<_> = (0..count).map(|_| random.short_string()).collect();
        let payload = dump_libraries(sources.iter().map(Vec::as_slice));
        assert_eq!(restore_libraries(&payload, NO_LIMIT), Ok(sources));
    }
}

/// Returns small payloads in every layout.
fn samples() -> impl Iterator<Item = Vec<u8>> {
    let generated = (0..100).map(|seed| dump(&Random::new(seed).value(true)));
    let recorded = recorded::payloads().map(|(_, _, payload)| payload);
    generated.filter(|payload| payload.len() < 1000).chain(recorded)
}

#[test]
fn truncated_and_extended_payloads_are_refused() {
    for payload in samples() {
        let (body, version) = unsealed(&payload);
        for length in 0..payload.len() {
            assert_eq!(restore(&payload[..length], NO_LIMIT), Err(Error::Footer));
        }
        for length in 0..body.len() {
            assert!(restore(&sealed(&body[..length], version), NO_LIMIT).is_err());
        }
        assert!(restore(&sealed(&[body, &[0]].concat(), version), NO_LIMIT).is_err());
    }
}

#[test]
fn changed_payloads_are_refused_or_give_valid_values() {
    let mut random = StdRng::seed_from_u64(0);
    for payload in samples() {
        let (body, version) = unsealed(&payload);
        for _ in 0..3000 {
            let mut body = body.to_vec();
            for _ in 0..random.random_range(1..=3) {
                let any = random.random();
                let byte =
                    *[0, 1, 0x7f, 0x80, 0x81, 0xc3, 0xff, any, any].choose(&mut random).unwrap();
                *body.choose_mut(&mut random).unwrap() = byte;
            }
            let changed = sealed(&body, version);
            let _ = restore_libraries(&changed, NO_LIMIT);
            if let Ok(value) = restore(&changed, NO_LIMIT) {
                assert!(restore(&dump(&value), NO_LIMIT).is_ok(), "{changed:02x?}");
            }
        }
    }
}
