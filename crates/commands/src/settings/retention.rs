//! Retention rules and holds, and the watermarks that follow from them. History below a watermark
//! cannot be read, and is left to garbage collection.

use std::collections::BTreeMap;
use std::time::Duration;

use asofkv_store::{Timestamp, Watermarks, longest_prefix};
use bytes::Bytes;

use crate::{Refusal, limits};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Retention {
    /// If this is false, every retention is zero.
    pub is_enabled: bool,
    /// The retention for each prefix. The default is under the empty prefix.
    pub rules: BTreeMap<Vec<u8>, Duration>,
    /// The holds by name. An expired hold has no effect, and stays here until the holds next
    /// change.
    pub holds: BTreeMap<Bytes, Hold>,
}

/// Keeps the keys under a prefix readable from a time on, whatever the rules say.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hold {
    pub prefix: Bytes,
    pub time: Timestamp,
    pub expires_at: Timestamp,
}

impl Hold {
    /// `None` if the hold lasts until it is released.
    pub fn expires_at_unix_ms(&self) -> Option<i64> {
        (self.expires_at != Timestamp::NEVER).then(|| self.expires_at.unix_ms())
    }
}

impl Retention {
    /// The prefixes that have a rule.
    pub fn prefixes(&self) -> impl Iterator<Item = &[u8]> {
        self.rules.keys().map(Vec::as_slice)
    }

    /// The retention of a key. `Duration::MAX` means that its history is kept for ever.
    pub fn of(&self, name: &[u8]) -> Duration {
        longest_prefix(&self.rules, name).filter(|_| self.is_enabled).copied().unwrap_or_default()
    }

    /// Computes the watermarks at `now`. The rules count back from `as_of`, which is `now` or the
    /// time of the oldest GC pin.
    pub fn raise(&self, current: &Watermarks, now: Timestamp, as_of: Timestamp) -> Watermarks {
        self.raise_holding(current, now, as_of, Vec::new())
    }

    /// Like [`Retention::raise`], with further holds.
    pub(super) fn raise_holding<'a>(
        &'a self,
        current: &Watermarks,
        now: Timestamp,
        as_of: Timestamp,
        mut holds: Vec<(&'a [u8], Timestamp)>,
    ) -> Watermarks {
        holds.extend(self.holds_at(now));
        let held = holds.iter().map(|(prefix, _)| *prefix);
        current.raised(self.prefixes().chain(held), |prefix| {
            let unheld = as_of.min(now).minus(self.of(prefix));
            let covering = holds.iter().filter(|(held, _)| prefix.starts_with(held));
            covering.map(|(_, time)| *time).fold(unheld, Timestamp::min)
        })
    }

    /// The prefix and the time of each hold that has not expired.
    pub(super) fn holds_at(&self, now: Timestamp) -> impl Iterator<Item = (&[u8], Timestamp)> {
        let holds = self.holds.values().filter(move |hold| now < hold.expires_at);
        holds.map(|hold| (&hold.prefix[..], hold.time))
    }

    /// The furthest that any watermark lags behind its rule, because of holds, long reads or the
    /// lack of a leader.
    pub fn lag(&self, current: &Watermarks, now: Timestamp) -> Duration {
        let due = Self { holds: BTreeMap::new(), ..self.clone() }.raise(current, now, now);
        let prefixes = due.iter().chain(current.iter());
        let lags = prefixes.map(|(prefix, _)| due.of(prefix).since(current.of(prefix)));
        lags.max().unwrap_or_default()
    }

    /// Refuses a change that would exceed the limit on rules, holds or watermarks.
    pub(crate) fn check_growth(&self, before: &Self, marks: &Watermarks) -> Result<(), Refusal> {
        let is_new = |prefix: &[u8]| {
            !before.rules.contains_key(prefix) && marks.iter().all(|(listed, _)| listed != prefix)
        };
        let held = self.holds.iter().filter(|(name, hold)| before.holds.get(*name) != Some(hold));
        let mut prefixes = self.prefixes().chain(held.map(|(_, h)| &h.prefix[..]));
        let problem = if self.rules.len() > limits::RULES + 1 {
            "ERR there can be at most 1,000 retention rules"
        } else if self.holds.len() > limits::HOLDS {
            "ERR there can be at most 1,000 holds; release one first"
        } else if marks.iter().len() >= limits::WATERMARKS && prefixes.any(is_new) {
            "ERR 4,000 prefixes have a watermark of their own, the most that can; those of removed \
             rules count until the watermarks around them catch up"
        } else {
            return Ok(());
        };
        Err(Refusal::fixed(problem))
    }
}

/// Parses the prefix of a rule or a hold, in which `user:*` means `user:`.
pub(crate) fn parse_prefix(text: &[u8]) -> Result<&[u8], &'static str> {
    match text.strip_suffix(b"*").unwrap_or(text) {
        prefix if prefix.len() <= limits::NAME_BYTES => Ok(prefix),
        _ => Err("a prefix is limited to 1 KiB"),
    }
}
