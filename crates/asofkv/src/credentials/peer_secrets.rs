//! Keeps a replaced peer secret valid for a while, because the nodes get the new one at different
//! times.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// Every call to a peer carries all the valid secrets, so their number is bounded.
const MAX_REPLACED: usize = 4;

pub struct PeerSecrets {
    overlap: Duration,
    current: Option<Vec<u8>>,
    /// Each with the time at which it was replaced, oldest first.
    replaced: VecDeque<(Vec<u8>, Instant)>,
}

impl PeerSecrets {
    pub fn new(overlap: Duration) -> Self {
        Self { overlap, current: None, replaced: VecDeque::new() }
    }

    pub fn replace(&mut self, secret: Vec<u8>, now: Instant) {
        self.replaced.retain(|(old, _)| *old != secret);
        let old = self.current.take().filter(|old| *old != secret);
        self.replaced.extend(old.map(|old| (old, now)));
        if self.replaced.len() > MAX_REPLACED {
            self.replaced.pop_front();
        }
        self.current = Some(secret);
    }

    /// Drops the secrets whose overlap has ended, and returns whether there were any.
    pub fn expire(&mut self, now: Instant) -> bool {
        let count = self.replaced.len();
        self.replaced.retain(|&(_, since)| now - since < self.overlap);
        self.replaced.len() < count
    }

    /// Returns the valid secrets, oldest first.
    pub fn valid(&self) -> impl Iterator<Item = &[u8]> {
        self.replaced.iter().map(|(secret, _)| secret).chain(&self.current).map(Vec::as_slice)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    /// Loads a one-letter secret each minute.
    fn after_loading(letters: &str, start: Instant) -> PeerSecrets {
        let mut secrets = PeerSecrets::new(10 * MINUTE);
        for (minute, letter) in (0..).zip(letters.bytes()) {
            secrets.replace(vec![letter], start + minute * MINUTE);
        }
        secrets
    }

    fn valid(secrets: &PeerSecrets) -> String {
        String::from_utf8(secrets.valid().flatten().copied().collect()).unwrap()
    }

    #[test]
    fn a_replaced_secret_is_valid_until_its_overlap_ends() {
        let start = Instant::now();
        // Loading `c` again, as when another file changes, extends no overlap.
        let mut secrets = after_loading("abcc", start);
        for (minute, has_expired, left) in
            [(10, false, "abc"), (11, true, "bc"), (12, true, "c"), (99, false, "c")]
        {
            assert_eq!(secrets.expire(start + minute * MINUTE), has_expired);
            assert_eq!(valid(&secrets), left);
        }
    }

    #[test]
    fn the_valid_secrets_are_distinct_and_bounded() {
        assert_eq!(valid(&after_loading("aba", Instant::now())), "ba");
        assert_eq!(valid(&after_loading("abcdefg", Instant::now())), "cdefg");
    }
}
