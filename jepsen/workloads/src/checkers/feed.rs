//! Checks that a feed has each write once and in real-time order, and that no reader sees a gap.
//!
//! The feed as it is listed at the end is the reference. Every read must be a slice of it.

use std::collections::BTreeMap;

use crate::history::{Ending, Operation};
use crate::verdict::{Anomaly, Verdict};
use crate::workloads::consumer_group::Entry;
use crate::workloads::feed::{Answer, COUNT, Call};

type Op = Operation<Call, Answer>;

pub fn check(operations: &[Op]) -> Verdict {
    let answered = || operations.iter().filter_map(|op| Some((op, op.outcome.as_ref().ok()?)));
    let Some((finish, whole)) = answered().rfind(|(op, _)| matches!(op.call, Call::Finish)) else {
        return Verdict::Unknown("the feed was not listed at the end".to_owned());
    };
    let (writes, mut anomalies) = match_writes(operations, &whole.entries, finish);
    let places = BTreeMap::from_iter(whole.entries.iter().zip(0..).map(|((id, _), at)| (id, at)));
    let (mut consumed_by, mut read) = (BTreeMap::new(), 0);
    for (op, Answer { entries, .. }) in answered() {
        let start = match (&op.call, entries.first()) {
            (Call::Read { after: None, .. }, _) => Some(0),
            (Call::Read { after: Some(id), .. }, _) => places.get(id).map(|at| at + 1),
            (Call::Consume { .. }, Some((id, _))) => places.get(id).copied(),
            _ => continue,
        };
        let Some(start) =
            start.filter(|&start: &usize| whole.entries[start..].starts_with(entries))
        else {
            anomalies.push(Anomaly::new("a read has a gap, or another order than the feed", [op]));
            continue;
        };
        if let Call::Consume { .. } = op.call {
            let twice = entries.iter().find_map(|(id, _)| consumed_by.insert(id, op));
            anomalies.extend(
                twice.map(|other| Anomaly::new("an entry was consumed twice", [other, op])),
            );
        } else if let Some(&Some(next)) = writes.get(start + entries.len())
            && entries.len() < COUNT
            && next.precedes(op)
        {
            anomalies.push(Anomaly::new("a read lacks an acknowledged write", [next, op]));
        }
        read += entries.len();
    }
    // A write of unknown outcome may take effect between the two listings.
    let (delivered, rest) = whole.entries.split_at(whole.pending.len().min(whole.entries.len()));
    let is_late = writes[delivered.len()..].iter().flatten().all(|write| !write.precedes(finish));
    if !delivered.iter().map(|(id, _)| id).eq(&whole.pending) || !(rest.is_empty() || is_late) {
        anomalies.push(Anomaly::new("the group has skipped an entry", [finish]));
    }
    let checked = format!("{read} entries were read from a feed of {}", whole.entries.len());
    Verdict::of(anomalies, checked).unless((read == 0).then(|| "no entry was read".to_owned()))
}

/// Returns the write of each entry, and what is wrong with the feed as a whole.
fn match_writes<'a>(
    operations: &'a [Op],
    feed: &[Entry],
    finish: &Op,
) -> (Vec<Option<&'a Op>>, Vec<Anomaly>) {
    let mut unlisted = BTreeMap::from_iter(operations.iter().filter_map(|op| match op.call {
        Call::Write { value, .. } if op.ending() != Ending::Fail => Some((value, op)),
        _ => None,
    }));
    let (mut writes, mut anomalies, mut latest) = (Vec::new(), Vec::new(), None::<&Op>);
    for (id, value) in feed {
        let write = unlisted.remove(value);
        match (write, latest) {
            (None, _) => anomalies
                .push(Anomaly::of_the_cluster(format!("{id} is repeated, or nobody wrote it"))),
            (Some(write), Some(earlier)) if write.precedes(earlier) => {
                anomalies.push(Anomaly::new("two writes are out of order", [write, earlier]));
            }
            _ => {}
        }
        latest = latest.into_iter().chain(write).max_by_key(|op| op.invoked);
        writes.push(write);
    }
    let lost = unlisted.into_values().filter(|write| write.precedes(finish));
    anomalies.extend(lost.map(|write| Anomaly::new("a write is missing from the feed", [write])));
    (writes, anomalies)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::history::at;
    use crate::verdict::Grade;

    /// Checks a history in which 1, 2 and 3 are written before the reads.
    fn verdict(reads: &[(Call, &[i64])], feed: &[i64], pending: &[i64]) -> Verdict {
        let id = |value: &i64| format!("{value}-0");
        let answer = |values: &[i64], pending: &[i64]| Answer {
            entries: values.iter().map(|value| (id(value), *value)).collect(),
            pending: pending.iter().map(id).collect(),
        };
        let writes = (1..=3).map(|value| (Call::Write { key: 0, value }, Answer::default()));
        let reads = reads.iter().map(|(call, values)| (call.clone(), answer(values, &[])));
        let steps = writes
            .chain(reads)
            .chain([(Call::Finish, answer(feed, pending))])
            .zip((0..).step_by(10));
        check(&Vec::from_iter(
            steps.map(|((call, answer), start)| at(start..start + 1, call, Ok(answer))),
        ))
    }

    #[test]
    fn gaps_repeats_and_reorderings_are_found() {
        const ALL: &[i64] = &[1, 2, 3];
        let (read, consume) = (
            Call::Read { after: Some("1-0".into()), blocks: false },
            Call::Consume { blocks: false },
        );
        assert_eq!(
            verdict(&[(read.clone(), &[2, 3]), (consume.clone(), ALL)], ALL, ALL).grade(),
            Grade::Valid
        );
        verdict(&[(read.clone(), &[3])], ALL, ALL).assert_shows("a gap");
        verdict(&[(read, &[2])], ALL, ALL).assert_shows("lacks an acknowledged");
        verdict(&[(consume.clone(), &[1, 2]), (consume, &[2])], ALL, ALL).assert_shows("twice");
        verdict(&[], &[1, 3, 2], &[1, 3, 2]).assert_shows("out of order");
        verdict(&[], &[1, 3], &[1, 3]).assert_shows("missing");
        verdict(&[], &[1, 2, 3, 3], &[1, 2, 3, 3]).assert_shows("repeated");
        verdict(&[], ALL, &[1, 3]).assert_shows("skipped");
        verdict(&[], ALL, &[1, 2]).assert_shows("skipped");
    }
}
