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

/// What the log would show of each command in a batch. A command has gone to the leader by the time
/// that it is known to be slow, and copying its start here costs less than cloning it.
#[derive(Default)]
pub struct Excerpts {
    bytes: Vec<u8>,
    /// Each word's start in `bytes`, and its full length.
    words: Vec<(usize, usize)>,
}

/// One command among the [`Excerpts`].
#[derive(Clone, Copy)]
pub struct Excerpt {
    first_word: usize,
    words: usize,
}

impl Excerpts {
    #[inline]
    pub fn add<'w>(&mut self, words: impl ExactSizeIterator<Item = &'w [u8]>) -> Excerpt {
        let excerpt = Excerpt { first_word: self.words.len(), words: words.len() };
        for word in words.take(MAX_WORDS) {
            self.words.push((self.bytes.len(), word.len()));
            self.bytes.extend_from_slice(&word[..word.len().min(MAX_WORD_BYTES)]);
        }
        excerpt
    }

    /// Keeps enough memory for an ordinary batch.
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.bytes.shrink_to(MAX_WORDS * MAX_WORD_BYTES);
        self.words.clear();
        self.words.shrink_to(2 * MAX_WORDS);
    }

    pub fn get(&self, Excerpt { first_word, words }: Excerpt) -> Vec<Reply> {
        let shortened = |&(start, len): &(usize, usize)| {
            let more = len.checked_sub(MAX_WORD_BYTES).filter(|&more| more > 0);
            let more = more.map(|more| format!("... ({more} more bytes)")).unwrap_or_default();
            Reply::bulk([&self.bytes[start..][..len.min(MAX_WORD_BYTES)], more.as_bytes()].concat())
        };
        let mut kept =
            Vec::from_iter(self.words[first_word..][..words.min(MAX_WORDS)].iter().map(shortened));
        if words > MAX_WORDS {
            kept[MAX_WORDS - 1] =
                Reply::bulk(format!("... ({} more arguments)", words - MAX_WORDS + 1));
        }
        kept
    }
}

impl SlowLog {
    pub fn add(&self, client: &Client, micros: i64, words: Vec<Reply>, capacity: usize) {
        let name = client.activity.lock().name.clone();
        let mut entries = self.0.lock();
        let numbers = [entries.next_id, unix_time().as_secs() as i64, micros].map(Reply::Integer);
        let rest =
            [Reply::Array(words), Reply::bulk(client.address.to_string()), Reply::bulk(name)];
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
