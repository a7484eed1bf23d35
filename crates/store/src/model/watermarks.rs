//! Watermarks: for each prefix of key names, the oldest time that can still be read.
//!
//! A version *ends* when the next one is written or at its end of life, whichever is first. It is
//! visible as long as it ends after its key's watermark:
//!
//! ```text
//!            v1        v2              v3 (deleted)    v4
//!   key   ───●─────────●───────────────○───────────────●──────►
//!                           ▲                  ▲
//!                  here: v2 v3 v4        here: v4
//! ```

use std::collections::BTreeMap;
use std::ops::Bound::{Included, Unbounded};

use super::encoding::{Decoder, put_bytes, put_varint};
use super::error::Result;
use super::sampling::SampledSpan;
use super::time::Timestamp;

/// This encodes the empty prefix with the time zero, which is never listed.
const BEFORE_SPANS: [u8; 2] = [0, 0];

/// Returns the value of the longest key in `map` that is a prefix of `name`.
pub fn longest_prefix<'a, T>(map: &'a BTreeMap<Vec<u8>, T>, mut name: &[u8]) -> Option<&'a T> {
    // Usually the map has only the empty prefix. The search below would pass that to `memcmp`, which
    // is slow on some processors if it is given the dangling pointer of an empty vector.
    if let (1, Some((only, value))) = (map.len(), map.first_key_value())
        && only.is_empty()
    {
        return Some(value);
    }
    loop {
        let (nearest, value) = map.range::<[u8], _>((Unbounded, Included(name))).next_back()?;
        if name.starts_with(nearest) {
            return Some(value);
        }
        name = &name[..name.iter().zip(nearest).take_while(|(a, b)| a == b).count()];
    }
}

/// The watermarks of all keys. A name has the watermark of its longest listed prefix, in every
/// database, or zero if none is listed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Watermarks {
    by_prefix: BTreeMap<Vec<u8>, Timestamp>,
    highest: Timestamp,
    sampled: Vec<SampledSpan>,
}

impl Watermarks {
    pub fn of(&self, name: &[u8]) -> Timestamp {
        longest_prefix(&self.by_prefix, name).copied().unwrap_or_default()
    }

    /// Returns the time from which every key can be read.
    pub fn highest(&self) -> Timestamp {
        self.highest
    }

    /// Returns the time from which every key that starts with `prefix` can be read.
    pub fn highest_under(&self, prefix: &[u8]) -> Timestamp {
        self.under(prefix).fold(self.of(prefix), Timestamp::max)
    }

    /// Returns the time before which no key can be read.
    pub fn lowest(&self) -> Timestamp {
        self.by_prefix.values().copied().fold(self.of(b""), Timestamp::min)
    }

    /// Returns the time before which no key that starts with `prefix` can be read.
    pub fn lowest_under(&self, prefix: &[u8]) -> Timestamp {
        self.under(prefix).fold(self.of(prefix), Timestamp::min)
    }

    fn under(&self, prefix: &[u8]) -> impl Iterator<Item = Timestamp> {
        let from_prefix = self.by_prefix.range::<[u8], _>((Included(prefix), Unbounded));
        from_prefix.take_while(move |(longer, _)| longer.starts_with(prefix)).map(|(_, &time)| time)
    }

    pub fn sampled_spans(&self) -> &[SampledSpan] {
        &self.sampled
    }

    #[must_use]
    pub fn with_sampled_spans(self, sampled: Vec<SampledSpan>) -> Self {
        Self { sampled, ..self }
    }

    pub(crate) fn spans_of(&self, name: &[u8]) -> impl Iterator<Item = &SampledSpan> {
        self.sampled.iter().filter(move |span| name.starts_with(&span.prefix))
    }

    /// Returns the time up to which sampling may have dropped versions of a key.
    pub fn sampled_through(&self, name: &[u8]) -> Timestamp {
        self.spans_of(name).map(|span| span.through).max().unwrap_or_default()
    }

    /// Like [`Watermarks::sampled_through`], for any key that starts with `prefix`.
    pub fn sampled_under(&self, prefix: &[u8]) -> Timestamp {
        let longer = self.sampled.iter().filter(|span| span.prefix.starts_with(prefix));
        longer.map(|span| span.through).fold(self.sampled_through(prefix), Timestamp::max)
    }

    /// Returns a copy that also hides the sampled spans. An audit can check nothing before these.
    #[must_use]
    pub fn past_sampled_spans(&self) -> Self {
        let prefixes = self.sampled.iter().map(|span| &span.prefix[..]);
        self.raised(prefixes, |prefix| self.sampled_through(prefix))
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&[u8], Timestamp)> {
        self.by_prefix.iter().map(|(prefix, &time)| (&prefix[..], time))
    }

    /// Returns a copy in which each listed or `named` prefix is raised to its `target`.
    ///
    /// No name's watermark moves back. A new prefix starts from its parent's watermark, and a
    /// prefix stays listed as long as it differs from its parent.
    pub fn raised<'a>(
        &'a self,
        named: impl IntoIterator<Item = &'a [u8]>,
        target: impl Fn(&[u8]) -> Timestamp,
    ) -> Self {
        let prefixes = self.iter().map(|(prefix, _)| prefix).chain(named).chain([&b""[..]]);
        let raised = prefixes.map(|prefix| (prefix.to_vec(), self.of(prefix).max(target(prefix))));
        Self::from_iter(raised).with_sampled_spans(self.sampled.clone())
    }

    /// Returns the old and the new watermark of each prefix whose watermark differs in `later`.
    pub(crate) fn moves_to(&self, later: &Self) -> Vec<(Timestamp, Timestamp)> {
        let prefixes = self.by_prefix.keys().chain(later.by_prefix.keys());
        let moves = prefixes.map(|prefix| (self.of(prefix), later.of(prefix)));
        moves.filter(|(from, to)| from != to).collect()
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        for (prefix, time) in self.iter() {
            put_bytes(&mut out, prefix);
            put_varint(&mut out, time.0);
        }
        if !self.sampled.is_empty() {
            out.extend(BEFORE_SPANS);
            self.sampled.iter().for_each(|span| span.encode(&mut out));
        }
        out
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self> {
        let mut fields = Decoder(bytes);
        let (mut pairs, mut sampled) = (Vec::new(), Vec::new());
        while !fields.is_empty() && !fields.0.starts_with(&BEFORE_SPANS) {
            pairs.push((fields.bytes()?.to_vec(), Timestamp(fields.varint()?)));
        }
        fields.0 = fields.0.strip_prefix(&BEFORE_SPANS).unwrap_or_default();
        while !fields.is_empty() {
            sampled.push(SampledSpan::decode(&mut fields)?);
        }
        Ok(Self::from_iter(pairs).with_sampled_spans(sampled))
    }
}

impl FromIterator<(Vec<u8>, Timestamp)> for Watermarks {
    fn from_iter<I: IntoIterator<Item = (Vec<u8>, Timestamp)>>(pairs: I) -> Self {
        let mut watermarks = Self::default();
        // Sorting puts each prefix after its parent.
        for (prefix, time) in BTreeMap::from_iter(pairs) {
            if watermarks.of(&prefix) != time {
                watermarks.highest = watermarks.highest.max(time);
                watermarks.by_prefix.insert(prefix, time);
            }
        }
        watermarks
    }
}
