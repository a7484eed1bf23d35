//! Checks reads of the past. Each must agree with the key's final history, whichever node served it
//! and whenever it ran.

use super::record::{Op, Record};
use crate::client::Version;
use crate::verdict::{Anomaly, Verdict};
use crate::workloads::history::{BRIEF, BRIEF_RETENTION, KEPT};
use crate::workloads::versioned::{Answer, Call, NEWEST};

pub fn check(operations: &[Op]) -> Verdict {
    let record = match Record::of(operations) {
        Ok(record) => record,
        Err(verdict) => return verdict,
    };
    let mut times: Vec<_> = (operations.iter())
        .filter_map(|op| match (&op.call, &op.outcome) {
            (Call::Now, Ok(Answer::Time(Some(time)))) => Some((op.invoked, *time)),
            _ => None,
        })
        .collect();
    times.sort_unstable();

    let (mut anomalies, mut answered, mut compacted) = (record.anomalies(operations), 0, 0);
    for read in operations {
        let anomaly = match (&read.call, &read.outcome) {
            (Call::ReadAt { key, at }, Ok(Answer::Found(found))) => {
                answered += usize::from(key.starts_with(BRIEF));
                let alive = record.alive_at(&key.replace(BRIEF, KEPT), *at);
                let value = alive.and_then(|version| version.value.as_deref());
                (found.value.as_deref() != value).then(|| {
                    let summary = format!("a read of the past should have found {alive:?}");
                    Anomaly::new(summary, record.writer_of(value).into_iter().chain([read]))
                })
            }
            (Call::ReadAt { key, at }, Ok(Answer::Compacted { .. })) => {
                compacted += 1;
                let later = times.get(times.partition_point(|&(began, _)| began <= read.completed));
                let retention = BRIEF_RETENTION.as_nanos() as u64;
                let is_retained = later.is_some_and(|&(_, now)| at + retention >= now);
                (key.starts_with(KEPT) || is_retained)
                    .then(|| Anomaly::new("a time within the retention is compacted", [read]))
            }
            (Call::Newest { key }, Ok(Answer::Versions(found))) => {
                newest(&record, read, key, found)
            }
            _ => None,
        };
        anomalies.extend(anomaly);
    }
    let versions: usize = record.histories().map(<[_]>::len).sum();
    let checked = format!(
        "{versions} versions; near the watermark, {answered} reads answered and {compacted} compacted"
    );
    let is_one_sided = answered == 0 || compacted == 0;
    Verdict::of(anomalies, checked.clone()).unless(is_one_sided.then_some(checked))
}

fn newest(record: &Record<'_>, read: &Op, key: &str, found: &[Version]) -> Option<Anomaly> {
    let (history, end) = (record.history(key), found.last().map_or(0, |last| last.number as usize));
    if history.get(end.saturating_sub(NEWEST)..end) != Some(found) {
        return Some(Anomaly::new("these versions are no part of the final history", [read]));
    }
    let next = record.writer_of(history.get(end)?.value.as_deref())?;
    next.precedes(read).then(|| Anomaly::new("an acknowledged write is missing", [next, read]))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::checkers::record::samples::*;
    use crate::history::at;
    use crate::verdict::Grade;
    use crate::workloads::versioned::Found;

    fn read_at(key: &str, ms: u64, value: Option<Option<&str>>) -> Op {
        let answer = value.map_or(Answer::Compacted { compacted: String::new() }, |value| {
            Answer::Found(Found { value: value.map(str::to_owned), ..Found::default() })
        });
        at(100..101, Call::ReadAt { key: key.to_owned(), at: ms * MS }, Ok(answer))
    }

    fn check_with(read: Op) -> Verdict {
        let now = at(200..201, Call::Now, Ok(Answer::Time(Some(6015 * MS))));
        let versions = [version(KEPT, 1, 10, None), version(KEPT, 2, 20, None)];
        let (writes, brief) =
            ([10, 20].map(|ms| write(KEPT, ms, None)), read_at(BRIEF, 5, Some(None)));
        check(&[&writes[..], &[read, brief, now, history(KEPT, &versions)]].concat())
    }

    #[test]
    fn a_past_read_gives_the_version_of_its_time_or_is_below_the_watermark() {
        assert_eq!(check_with(read_at(BRIEF, 14, None)).grade(), Grade::Valid);
        assert_eq!(check_with(read_at(BRIEF, 19, Some(Some("10")))).grade(), Grade::Unknown);
        check_with(read_at(BRIEF, 19, Some(None))).assert_shows("should have found");
        check_with(read_at(KEPT, 20, Some(Some("10")))).assert_shows("should have found");
        check_with(read_at(BRIEF, 15, None)).assert_shows("within the retention");
        check_with(read_at(KEPT, 1, None)).assert_shows("within the retention");
    }

    #[test]
    fn the_newest_versions_are_current_and_stay() {
        let newest = |versions: &[Version]| {
            let call = Call::Newest { key: KEPT.to_owned() };
            check_with(at(100..101, call, Ok(Answer::Versions(versions.to_vec()))))
        };
        newest(&[version(KEPT, 1, 10, None)]).assert_shows("is missing");
        newest(&[version(KEPT, 2, 20, None)]).assert_shows("no part");
    }
}
