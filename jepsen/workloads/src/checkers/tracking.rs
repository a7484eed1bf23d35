//! Checks that no client-side cache stays stale, either during the run or at its end.
//!
//! An entry may be stale for a while: its node may be paused or behind, or its invalidation may be
//! in transit. So the time counts only from a comparison in which that node itself returned another
//! value, and only while further comparisons succeed. Whether a key has expired is also left to the
//! node, so clock faults do not matter.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::history::Operation;
use crate::verdict::{Anomaly, Verdict};
use crate::workloads::tracking::{Answer, Call, Comparison, SETTLING_LIMIT, Stale};

type Op = Operation<Call, Answer>;

/// How long an entry may stay stale while its node answers.
const STALENESS_LIMIT: Duration = Duration::from_secs(10);
/// The time between two comparisons counts as at most this, because the node may have been paused.
const LONGEST_COUNTED_GAP: Duration = Duration::from_secs(1);
/// The verdict is unknown with fewer cache hits than this, or with fewer invalidations.
const MIN_EVIDENCE: u64 = 20;

pub fn check(operations: &[Op]) -> Verdict {
    let mut comparisons = Vec::from_iter(operations.iter().filter_map(|op| match &op.outcome {
        Ok(Answer::Compared(comparison)) => Some((op, comparison)),
        _ => None,
    }));
    comparisons.sort_by_key(|(operation, _)| operation.invoked);
    let finals = || comparisons.iter().filter(|(op, _)| matches!(op.call, Call::Settle));
    let unsettled = finals().filter_map(|&(operation, comparison)| {
        let Stale { key, .. } = comparison.stale.first()?;
        let summary = format!("{key} is still stale {SETTLING_LIMIT:?} after the last write");
        Some(Anomaly::new(summary, [operation]))
    });
    let anomalies = unsettled.chain(lasting_staleness(&comparisons)).collect();

    let is_hit = |op: &&Op| matches!(op.outcome, Ok(Answer::Read { is_hit: true, .. }));
    let hits = operations.iter().filter(is_hit).count() as u64;
    let mut by_route = BTreeMap::from_iter(operations.iter().map(|op| (&op.route, 0)));
    for (operation, comparison) in &comparisons {
        *by_route.entry(&operation.route).or_default() += comparison.invalidations;
    }
    let invalidations: u64 = by_route.values().sum();
    let flushes: u64 = comparisons.iter().map(|(_, comparison)| comparison.flushes).sum();
    let fresh: usize = finals().map(|(_, comparison)| comparison.fresh).sum();
    let seen = format!("{hits} cache hits, {invalidations} invalidations and {flushes} flushes");
    let silent = by_route.into_iter().find(|&(_, count)| count == 0);
    Verdict::of(anomalies, format!("{seen}; all {fresh} entries were current at the end"))
        .unless((hits.min(invalidations) < MIN_EVIDENCE).then(|| format!("only {seen}")))
        .unless(silent.map(|(route, _)| format!("{route} got no invalidation")))
        .unless((fresh == 0).then(|| "every cache was empty at the end".to_owned()))
}

/// Finds the entries that were stale for longer than the limit. The comparisons must be in order.
fn lasting_staleness(comparisons: &[(&Op, &Comparison)]) -> Vec<Anomaly> {
    let mut sightings = BTreeMap::<_, Vec<&Op>>::new();
    for &(operation, Comparison { connection, stale, .. }) in comparisons {
        for Stale { key, reply, .. } in stale {
            sightings.entry((connection, reply, key)).or_default().push(operation);
        }
    }
    let lasting = sightings.into_iter().filter_map(|((_, _, key), seen)| {
        let gaps = seen.windows(2).map(|pair| pair[1].invoked.saturating_sub(pair[0].completed));
        let lasted: Duration = gaps.map(|gap| gap.min(LONGEST_COUNTED_GAP)).sum();
        (lasted > STALENESS_LIMIT).then(|| {
            let summary = format!("{key} stayed stale for {lasted:.1?} on a live connection");
            Anomaly::new(summary, [seen[0], seen[seen.len() - 1]])
        })
    });
    lasting.collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::history::at;
    use crate::verdict::Grade;

    fn compared(second: u64, call: Call, comparison: Comparison) -> Op {
        at(1000 * second..1000 * second + 1, call, Ok(Answer::Compared(comparison)))
    }

    fn stale(connection: u64, reply: u64) -> Comparison {
        let entry = Stale { key: "k".into(), reply, cached: Some("1".into()), real: None };
        Comparison { connection, stale: vec![entry], ..Comparison::default() }
    }

    fn run(hits: usize, invalidations: u64, fresh: usize) -> Vec<Op> {
        let answer = Answer::Read { value: None, is_hit: true };
        let mut operations = vec![at(0..1, Call::Read { key: "k".into() }, Ok(answer)); hits];
        let last = Comparison { invalidations, fresh, ..Comparison::default() };
        operations.push(compared(999, Call::Settle, last));
        operations
    }

    fn check_with(others: impl IntoIterator<Item = Op>) -> Verdict {
        check(&Vec::from_iter(run(20, 20, 1).into_iter().chain(others)))
    }

    #[test]
    fn no_entry_is_stale_at_the_end() {
        assert_eq!(check_with([compared(5, Call::Compare, stale(0, 1))]).grade(), Grade::Valid);
        check_with([compared(999, Call::Settle, stale(0, 1))]).assert_shows("k is still stale");
    }

    #[test]
    fn an_entry_is_stale_only_briefly_while_its_node_answers() {
        let stale_at = |seconds: &[u64]| {
            check_with(seconds.iter().map(|&at| compared(at, Call::Compare, stale(0, 1))))
        };
        assert_eq!(stale_at(&Vec::from_iter(0..9)).grade(), Grade::Valid);
        stale_at(&Vec::from_iter(0..12)).assert_shows("k stayed stale");
        // The node was paused twice.
        assert_eq!(stale_at(&[0, 1, 60, 61, 120]).grade(), Grade::Valid);
    }

    #[test]
    fn a_key_may_be_stale_again_and_again() {
        let cached_again = (0..30).map(|at| compared(at, Call::Compare, stale(0, at)));
        assert_eq!(check_with(cached_again).grade(), Grade::Valid);
        let cached_elsewhere = (0..30).map(|at| compared(at, Call::Compare, stale(at, 1)));
        assert_eq!(check_with(cached_elsewhere).grade(), Grade::Valid);
    }

    #[test]
    fn a_run_that_hardly_used_its_caches_does_not_pass() {
        for operations in [run(19, 20, 1), run(20, 19, 1), run(20, 20, 0)] {
            assert_eq!(check(&operations).grade(), Grade::Unknown);
        }
        let other = compared(5, Call::Compare, Comparison::default());
        let verdict = check_with([Op { route: "RESP n2".into(), ..other }]);
        assert_eq!(verdict.to_string(), "unknown: RESP n2 got no invalidation");
    }
}
