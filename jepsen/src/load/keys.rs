//! The keys of one writer of the background load, and the check of their replies.
//!
//! Every write is a `SET … GET`, so its reply shows whether the key's previous write survived. No
//! history needs to be kept for that, which at this rate would be too large to check.

use std::collections::HashSet;
use std::ops::Range;

use asofkv_workloads::history::Failure;
use rand::Rng;
use rand::distr::Alphanumeric;

pub const PREFIX: &str = "load:";
/// This exceeds the longest pipeline, so that no pipeline writes a key twice.
pub const KEYS: u64 = 2000;
/// Each value is its write's number, followed by this many bytes that do not compress.
const PADDING_BYTES: usize = 48;

pub struct Keys {
    writer: String,
    /// The number of the next write. Write `n` goes to the key `n % KEYS`.
    next: u64,
    /// Each key's last acknowledged write.
    acknowledged: Vec<Option<u64>>,
    /// The writes of unknown outcome that have not been seen. Each may still be applied, once.
    uncertain: HashSet<u64>,
    pub problems: Vec<String>,
}

impl Keys {
    pub fn of(writer: &str) -> Self {
        let (acknowledged, uncertain) = (vec![None; KEYS as usize], HashSet::new());
        Self { writer: writer.to_owned(), next: 0, acknowledged, uncertain, problems: Vec::new() }
    }

    /// Returns the numbers and the commands of the next writes.
    pub fn next_writes(&mut self, count: u64) -> (Range<u64>, Vec<String>) {
        let (numbers, mut rng) = (self.next..self.next + count, rand::rng());
        self.next = numbers.end;
        let commands = numbers.clone().map(|number| {
            let padding = (&mut rng).sample_iter(Alphanumeric).take(PADDING_BYTES);
            let padding: String = padding.map(char::from).collect();
            format!("SET {} {number}:{padding} GET", self.key(number))
        });
        (numbers, commands.collect())
    }

    fn key(&self, number: u64) -> String {
        format!("{PREFIX}{}:{}", self.writer, number % KEYS)
    }

    /// Checks and records a write's reply. Returns whether the write was acknowledged.
    pub fn note(&mut self, number: u64, reply: Result<Option<String>, Failure>) -> bool {
        let replaced = match reply {
            Ok(replaced) => replaced,
            Err(Failure::NotApplied(_)) => return false,
            Err(failure) => {
                if let Failure::Unexpected(cause) = failure {
                    self.problems.push(format!("a write of {} got {cause}", self.key(number)));
                }
                self.uncertain.insert(number);
                return false;
            }
        };
        let expected = self.acknowledged[(number % KEYS) as usize].replace(number);
        let is_explained = match replaced.as_deref().map(write_number) {
            None => expected.is_none(),
            Some(None) => false,
            Some(Some(found)) => {
                Some(found) == expected
                    || (found % KEYS == number % KEYS && self.uncertain.remove(&found))
            }
        };
        if !is_explained {
            let key = self.key(number);
            self.problems.push(format!(
                "write {number} of {key} replaced {replaced:?}, and not the write {expected:?}"
            ));
        }
        true
    }
}

fn write_number(value: &str) -> Option<u64> {
    value.split_once(':')?.0.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMED_OUT: Result<Option<u64>, Failure> = Err(Failure::Unknown(String::new()));
    const REFUSED: Result<Option<u64>, Failure> = Err(Failure::NotApplied(String::new()));

    /// Writes one key repeatedly. A reply gives the position in the list of the write it replaced.
    fn problems(replies: &[Result<Option<u64>, Failure>]) -> usize {
        let mut keys = Keys::of("n0");
        for (reply, index) in replies.iter().cloned().zip(0..) {
            let reply = reply.map(|replaced| replaced.map(|index| format!("{}:x", index * KEYS)));
            assert_eq!(reply.is_ok(), keys.note(index * KEYS, reply));
        }
        keys.problems.len()
    }

    #[test]
    fn a_lost_refused_or_repeated_write_is_found() {
        assert_eq!(problems(&[Ok(None), Ok(Some(0)), REFUSED, Ok(Some(1))]), 0);
        assert_eq!(problems(&[Ok(None), Ok(None)]), 1);
        assert_eq!(problems(&[Ok(None), Ok(Some(0)), Ok(Some(0))]), 1);
        assert_eq!(problems(&[REFUSED, Ok(Some(0))]), 1);
        assert_eq!(problems(&[Err(Failure::Unexpected("ERR".into()))]), 1);
    }

    #[test]
    fn a_write_of_unknown_outcome_may_be_applied_late_but_only_once() {
        assert_eq!(problems(&[TIMED_OUT, Ok(None), Ok(Some(0)), Ok(Some(2))]), 0);
        assert_eq!(problems(&[TIMED_OUT, Ok(Some(0)), Ok(Some(0))]), 1);
    }
}
