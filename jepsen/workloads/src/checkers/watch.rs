//! Checks that watches have no gaps, duplicates or reordering. Each range of events that a watcher
//! received must equal the same range of the final histories.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included};

use super::record::{Op, Record};
use crate::verdict::{Anomaly, Verdict};
use crate::workloads::versioned::{Answer, Call, Update};

pub fn check(operations: &[Op]) -> Verdict {
    let record = match Record::of(operations) {
        Ok(record) => record,
        Err(verdict) => return verdict,
    };
    let timeline = timeline(&record);
    let (mut anomalies, mut written, mut expired) = (record.anomalies(operations), 0, 0);
    for follow in operations {
        if let (Call::Follow { after, through }, Ok(Answer::Updates { updates, has_expiries })) =
            (&follow.call, &follow.outcome)
        {
            written += updates.iter().map(|update| update.written.len()).sum::<usize>();
            expired += updates.iter().map(|update| update.expired.len()).sum::<usize>();
            let end = through.or(updates.last().map(|last| last.timestamp)).unwrap_or(*after);
            let due = timeline.range((Excluded(*after), Included(end.max(*after))));
            let due =
                due.map(|(_, update)| update).filter(|u| *has_expiries || !u.written.is_empty());
            let got = &updates[..updates.partition_point(|update| update.timestamp <= end)];
            let problem =
                if [*after].into_iter().chain(updates.iter().map(|u| u.timestamp)).is_sorted() {
                    first_difference(due, got)
                } else {
                    Some("a watch went back in time".to_owned())
                };
            anomalies.extend(problem.map(|problem| Anomaly::new(problem, [follow])));
        }
    }
    let checked = format!("watchers got {written} versions and {expired} expiries");
    let is_idle = written == 0 || expired == 0;
    Verdict::of(anomalies, checked.clone()).unless(is_idle.then_some(checked))
}

fn timeline(record: &Record<'_>) -> BTreeMap<u64, Update> {
    let mut timeline = BTreeMap::new();
    for history in record.histories() {
        for (index, version) in history.iter().enumerate() {
            let superseded = history.get(index + 1).map_or(u64::MAX, |next| next.timestamp);
            let at = |timestamp| Update { timestamp, ..Update::default() };
            let written = version.timestamp;
            timeline.entry(written).or_insert(at(written)).written.push(version.clone());
            if let Some(deadline) = version.deadline().filter(|&deadline| deadline <= superseded) {
                timeline.entry(deadline).or_insert(at(deadline)).expired.push(version.clone());
            }
        }
    }
    timeline
}

fn first_difference<'a>(due: impl Iterator<Item = &'a Update>, got: &[Update]) -> Option<String> {
    let sorted = |update: &Update| {
        let mut update = update.clone();
        update.written.sort();
        update.expired.sort();
        update
    };
    let events = got.iter().filter(|update| update.written.len() + update.expired.len() > 0);
    let (mut due, mut got) = (due.map(sorted), events.map(sorted));
    loop {
        match (due.next(), got.next()) {
            (None, None) => return None,
            (due, got) if due == got => {}
            (due, got) => return Some(format!("a watcher got {got:?} in place of {due:?}")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::checkers::record::samples::*;
    use crate::history::at;
    use crate::verdict::Grade;

    #[test]
    fn gaps_repeats_and_reordering_are_found() {
        let [first, second] = [version("k", 1, 10, Some(15)), version("k", 2, 20, None)];
        let update = |ms, written: &[_], expired: &[_]| Update {
            timestamp: ms * MS,
            written: written.to_vec(),
            expired: expired.to_vec(),
        };
        let versions = [first, second];
        let all = [
            update(10, &versions[..1], &[]),
            update(15, &[], &versions[..1]),
            update(20, &versions[1..], &[]),
            update(30, &[], &[]),
        ];
        let follow = |order: &[usize]| {
            let updates = order.iter().map(|&index| all[index].clone()).collect();
            let answer = Answer::Updates { updates, has_expiries: true };
            let follow = at(50..51, Call::Follow { after: 0, through: None }, Ok(answer));
            check(&[write("k", 10, Some(5)), write("k", 20, None), follow, history("k", &versions)])
        };
        assert_eq!(follow(&[0, 1, 2, 3]).grade(), Grade::Valid);
        assert_eq!(follow(&[0, 1]).grade(), Grade::Valid);
        assert_eq!(follow(&[0]).grade(), Grade::Unknown);
        for order in [&[0, 2][..], &[0, 1, 3], &[0, 0, 1]] {
            follow(order).assert_shows("in place of");
        }
        follow(&[1, 0, 2]).assert_shows("back in time");
    }
}
