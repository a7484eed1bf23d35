//! Differential tests against Redis for keys that are only on disk, and for strings that are stored
//! in chunks.

use rand::prelude::*;

use super::{Pair, fill, structures};

/// Commands on strings around the size at which they are split into chunks. `@` stands for an
/// offset in bytes, `&` for one in bits, and `$` for a value.
#[rustfmt::skip]
const LARGE_STRINGS: &[&str] = &[
    "SET %a $", "SET %a $ KEEPTTL GET", "APPEND %a $", "APPEND %a %V", "SETRANGE %a @ $", "SETRANGE %a @ %V",
    "GET %a", "MGET %a %a", "GETRANGE %a @ @", "GETRANGE %a -@ -1", "STRLEN %a", "GETDEL %a", "GETSET %a %V",
    "SETBIT %a & %v", "SETBIT %a & 1", "GETBIT %a &", "BITCOUNT %a", "BITCOUNT %a @ @", "BITPOS %a %v @",
    "BITFIELD %a SET i64 & -77 GET u13 & INCRBY i16 & 300", "BITOP %B %a %a %a", "EXPIRE %a %T", "PERSIST %a",
    "GETEX %a EX %T", "GETEX %a PXAT 1", "TTL %a", "RENAME %a %a", "COPY %a %a REPLACE", "TYPE %a", "INCR %a", "HSET %a f v",
];

fn fill_large(template: &str, random: &mut StdRng) -> String {
    let mut line = String::new();
    for character in fill(template, random).chars() {
        // Most offsets are near the edge of a chunk.
        let offset =
            (1024 * random.random_range(0..9usize) + random.random_range(0..5)).saturating_sub(2);
        match character {
            '@' => line += &offset.to_string(),
            '&' => line += &(8 * offset + random.random_range(0..8)).to_string(),
            '$' => line
                .extend(random.sample_iter(rand::distr::Alphanumeric).take(offset).map(char::from)),
            other => line.push(other),
        }
    }
    line
}

/// Compares random commands in every database. Between rounds, every key leaves RAM.
fn compare_cold(rounds: usize, mut command: impl FnMut(&mut StdRng) -> String) {
    let (mut pair, random) =
        (Pair::start_with(&["--key-cache", "0"]), &mut StdRng::seed_from_u64(1));
    for _ in 0..rounds {
        for db in 0..16 {
            pair.compare(&[format!("SELECT {db}")]);
            for _ in 0..4 {
                let mut lines =
                    Vec::from_iter((0..random.random_range(1..20)).map(|_| command(random)));
                if random.random_bool(0.3) {
                    lines = [vec!["MULTI".to_owned()], lines, vec!["EXEC".to_owned()]].concat();
                }
                pair.compare(&lines);
            }
        }
        pair.cluster.wait_for_info("resident_keys", 0);
    }
}

#[test]
fn commands_on_cold_keys_get_the_replies_of_redis() {
    let templates = [super::TEMPLATES, structures::TEMPLATES].concat();
    compare_cold(12, |random| fill(templates.choose(random).unwrap(), random));
}

#[test]
fn commands_on_chunked_strings_get_the_replies_of_redis() {
    compare_cold(6, |random| fill_large(LARGE_STRINGS.choose(random).unwrap(), random));
}
