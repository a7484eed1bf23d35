//! Checks TTLs: a read's value and deadline must come from the same write, and an expired key must
//! never reappear.

use std::collections::HashMap;

use super::record::{Op, Record};
use crate::verdict::{Anomaly, Verdict};
use crate::workloads::versioned::{Answer, Call, Found};

pub fn check(operations: &[Op]) -> Verdict {
    let record = match Record::of(operations) {
        Ok(record) => record,
        Err(verdict) => return verdict,
    };
    let reads = operations.iter().filter_map(|op| match (&op.call, &op.outcome) {
        (Call::Read { key, .. }, Ok(Answer::Found(found))) => Some((op, key.as_str(), found)),
        _ => None,
    });
    let mut reads: Vec<_> = reads.collect();
    reads.sort_by_key(|(read, ..)| read.completed);

    let mut anomalies = record.anomalies(operations);
    anomalies.extend(reads.iter().filter_map(|&(read, key, found)| {
        let write = record.writer_of(found.value.as_deref());
        Some(Anomaly::new(problem_with(&record, key, found)?, write.into_iter().chain([read])))
    }));
    anomalies.extend(returns(&record, &reads));

    let was_written = |read: &Op, key| {
        let first = record.history(key).first().and_then(|first| first.value.as_deref());
        record.writer_of(first).is_some_and(|write| write.precedes(read))
    };
    let absent =
        reads.iter().filter(|(read, key, found)| found.value.is_none() && was_written(read, key));
    let absent = absent.count();
    let checked = format!("{} reads, of which {absent} found the key expired", reads.len());
    Verdict::of(anomalies, checked).unless((absent == 0).then(|| "no key expired".to_owned()))
}

fn problem_with(record: &Record<'_>, key: &str, found: &Found) -> Option<&'static str> {
    let version = found.value.as_deref().and_then(|value| record.version_with(value));
    let version = version.filter(|version| version.key == key);
    if version.is_some() != found.value.is_some() {
        return Some("a read found a value that is not in the history");
    }
    if version.and_then(|version| version.deadline_ms) != found.deadline_ms {
        return Some("a read found a value with another deadline than its write's");
    }
    // The live version changes only at a write or a deadline, so only those times need checking.
    let (from, to) = found.between?;
    let history = record.history(key);
    let first = history.partition_point(|version| version.timestamp <= from).saturating_sub(1);
    let changes = history[first..].iter().take_while(|version| version.timestamp <= to);
    let changes =
        changes.flat_map(|version| version.deadline().into_iter().chain([version.timestamp]));
    let mut instants = changes.filter(|time| (from..=to).contains(time)).chain([from]);
    (!instants.any(|time| record.alive_at(key, time) == version)).then_some(match version {
        Some(_) => "a read found a value that was no longer alive",
        None => "a key was absent before its deadline",
    })
}

/// Finds values that were present, then absent, and then present again. `reads` must be sorted by
/// completion time.
fn returns(record: &Record<'_>, reads: &[(&Op, &str, &Found)]) -> Vec<Anomaly> {
    let (mut first_sightings, mut absences) = (HashMap::new(), HashMap::<_, Vec<&Op>>::new());
    let returned = |&(read, key, found): &(_, _, &Found)| {
        let absences = absences.entry(key).or_default();
        let Some(value) = found.value.clone() else {
            absences.push(read);
            return None;
        };
        let write = record.writer_of(Some(&value)).filter(|write| write.outcome.is_ok());
        let sighting: &Op = first_sightings.entry(value).or_insert(read);
        let there = write.filter(|write| write.completed < sighting.completed).unwrap_or(sighting);
        let mut since = absences.iter().rev().take_while(|gone| gone.completed > there.completed);
        let gone = since.find(|gone| there.precedes(gone) && gone.precedes(read))?;
        Some(Anomaly::new("an expired key has returned", [there, gone, read]))
    };
    reads.iter().filter_map(returned).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::checkers::record::samples::*;
    use crate::history::at;
    use crate::verdict::Grade;

    /// Checks one read of a key that is alive from 10 to 50 ms, and that is read as absent at 100.
    fn check_read(start: u64, found: Option<Option<u64>>, between: Option<(u64, u64)>) -> Verdict {
        let read = |start, found| {
            let call = Call::Read { key: "k".to_owned(), timed: true };
            at(start..start + 1, call, Ok(Answer::Found(found)))
        };
        let found = Found {
            value: found.map(|_| "10".to_owned()),
            deadline_ms: found.flatten(),
            between: between.map(|(from, to)| (from * MS, to * MS)),
        };
        let (write, history) =
            (write("k", 10, Some(40)), history("k", &[version("k", 1, 10, Some(50))]));
        check(&[write, read(start, found), read(100, Found::default()), history])
    }

    #[test]
    fn a_read_must_fit_some_instant_while_it_ran() {
        for found in [None, Some(Some(50))] {
            assert_eq!(check_read(49, found, Some((49, 50))).grade(), Grade::Valid);
        }
        check_read(20, Some(None), None).assert_shows("another deadline");
        check_read(20, None, Some((20, 49))).assert_shows("before its deadline");
        check_read(50, Some(Some(50)), Some((50, 51))).assert_shows("no longer alive");
        check_read(110, Some(Some(50)), None).assert_shows("has returned");
    }
}
