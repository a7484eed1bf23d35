//! Sampling rules, and the [sampled spans](SampledSpan) that follow from them.

use std::collections::BTreeMap;
use std::time::Duration;

use asofkv_store::{SampledSpan, Timestamp, Watermarks};

use crate::time::parse_duration;
use crate::{limits, printable};

const MAX_EVERY: u64 = 100_000;
/// Younger versions may still be needed by a pipeline's reads.
const MIN_AGE: Duration = Duration::from_secs(1);

/// The rule for each prefix. No prefix starts with another.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sampling(pub BTreeMap<Vec<u8>, SamplingRule>);

/// Keeps one in `every` of the versions that were superseded more than `age` ago.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SamplingRule {
    pub every: u64,
    pub age: Duration,
}

impl SamplingRule {
    fn parse(text: &[u8]) -> Result<Self, String> {
        let text = String::from_utf8_lossy(text);
        let [every, after, age @ ..] = &Vec::from_iter(text.split_whitespace())[..] else {
            return Err(Self::malformed(&text));
        };
        let every = every.parse().ok().filter(|_| after.eq_ignore_ascii_case("after"));
        let every = every.ok_or_else(|| Self::malformed(&text))?;
        match parse_duration(age.join(" ").as_bytes())? {
            _ if !(2..=MAX_EVERY).contains(&every) => Err("N must be from 2 to 100000".to_owned()),
            age if age < MIN_AGE => Err(format!("the duration must be at least {MIN_AGE:?}")),
            age => Ok(Self { every, age }),
        }
    }

    fn malformed(text: &str) -> String {
        format!("'{}' is not like '10 after 24h'", printable(text.as_bytes()))
    }
}

impl Sampling {
    /// An empty value removes the rule.
    pub(super) fn set(&mut self, prefix: &[u8], value: &[u8]) -> Result<(), String> {
        self.0.remove(prefix);
        if value.is_empty() {
            return Ok(());
        } else if let Some(other) = self.0.keys().find(|other| overlap(other, prefix)) {
            return Err(format!("it overlaps the rule for '{}'", printable(other)));
        } else if self.0.len() >= limits::SAMPLING_RULES {
            return Err("there can be at most 100 sampling rules".to_owned());
        }
        self.0.insert(prefix.to_vec(), SamplingRule::parse(value)?);
        Ok(())
    }

    /// Extends the spans as the rules allow at `as_of`. Each of `limits` is a prefix that must keep all
    /// its versions from some time on.
    pub(super) fn extend(
        &self,
        watermarks: Watermarks,
        as_of: Timestamp,
        limits: &[(&[u8], Timestamp)],
    ) -> Watermarks {
        let mut spans = watermarks.sampled_spans().to_vec();
        for (prefix, &SamplingRule { every, age }) in &self.0 {
            let limits = limits.iter().filter(|(other, _)| overlap(other, prefix));
            let through = limits.map(|(_, time)| *time).fold(as_of.minus(age), Timestamp::min);
            match spans.iter_mut().rfind(|span| span.prefix == *prefix) {
                Some(last) if last.every == every => last.through = last.through.max(through),
                last => {
                    let after = last.map_or(Timestamp::ZERO, |last| last.through);
                    let span = SampledSpan { prefix: prefix.clone(), every, after, through };
                    spans.extend((through > after).then_some(span));
                }
            }
        }
        spans.retain(|span| span.through > watermarks.lowest_under(&span.prefix));
        watermarks.with_sampled_spans(spans)
    }
}

fn overlap(one: &[u8], other: &[u8]) -> bool {
    one.starts_with(other) || other.starts_with(one)
}
