//! `SLOWLOG`: the latest commands that took longer than `slowlog-log-slower-than`.

use std::collections::VecDeque;

use asofkv_commands::{Args, Refusal, Reply, parse_integer};
use parking_lot::Mutex;

use super::{at_most_one, unix_time};
use crate::resp::clients::Client;

/// A longer command is cut short, as in Redis.
const MAX_WORDS: usize = 32;
const MAX_WORD_BYTES: usize = 128;
const DEFAULT_COUNT: usize = 10;

#[derive(Default)]
pub struct SlowLog(Mutex<Entries>);

#[derive(Default)]
struct Entries {
    newest_first: VecDeque<Reply>,
    next_id: i64,
}

fn shortened(word: &[u8]) -> Reply {
    Reply::bulk(match word.split_at_checked(MAX_WORD_BYTES) {
        Some((start, rest @ [_, ..])) => {
            [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => word.to_vec(),
    })
}

impl SlowLog {
    pub fn add<'w>(
        &self,
        client: &Client,
        micros: i64,
        mut words: impl Iterator<Item = &'w [u8]>,
        capacity: usize,
    ) {
        let mut kept = Vec::from_iter(words.by_ref().take(MAX_WORDS).map(shortened));
        if let more @ 1.. = words.count() {
            kept[MAX_WORDS - 1] = Reply::bulk(format!("... ({} more arguments)", more + 1));
        }
        let name = client.activity.lock().name.clone();
        let mut entries = self.0.lock();
        let numbers = [entries.next_id, unix_time().as_secs() as i64, micros].map(Reply::Integer);
        let rest = [Reply::Array(kept), Reply::bulk(client.address.to_string()), Reply::bulk(name)];
        entries.next_id += 1;
        entries.newest_first.push_front(Reply::Array([numbers, rest].concat()));
        entries.newest_first.truncate(capacity);
    }

    pub fn get(&self, args: Args<'_>) -> Result<Reply, Refusal> {
        at_most_one(args, "slowlog", "GET")?;
        let count = match args.0.first().map(|count| parse_integer(count)) {
            None => DEFAULT_COUNT,
            Some(Some(-1)) => usize::MAX,
            Some(Some(count @ 0..)) => count as usize,
            _ => return Err(Refusal::fixed("ERR count should be greater than or equal to -1")),
        };
        Ok(Reply::Array(self.0.lock().newest_first.iter().take(count).cloned().collect()))
    }

    pub fn len(&self) -> usize {
        self.0.lock().newest_first.len()
    }

    pub fn reset(&self) {
        self.0.lock().newest_first.clear();
    }
}
