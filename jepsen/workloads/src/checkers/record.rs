//! The keys' final histories, and the check that they contain exactly what the clients wrote. The
//! TTL, history and watch checkers all build on it.

use std::collections::{BTreeMap, HashMap};

use crate::client::Version;
use crate::history::{Ending, Operation};
use crate::verdict::{Anomaly, Verdict};
use crate::workloads::versioned::{Answer, Call, Write};

pub type Op = Operation<Call, Answer>;

pub struct Record<'a> {
    /// Each key's versions, oldest first.
    histories: BTreeMap<&'a str, &'a [Version]>,
    /// The writes, keyed by their unique values.
    writes: HashMap<&'a str, (&'a Op, &'a Write)>,
    /// The versions, grouped by value.
    versions: HashMap<&'a str, Vec<&'a Version>>,
}

impl<'a> Record<'a> {
    /// Indexes the operations. Fails with an unknown verdict if the final history of some write's
    /// first key could not be read.
    pub fn of(operations: &'a [Op]) -> Result<Self, Verdict> {
        let (mut histories, mut writes) = (BTreeMap::new(), HashMap::new());
        for operation in operations {
            match (&operation.call, &operation.outcome) {
                (Call::History { key, .. }, Ok(Answer::Versions(versions))) => {
                    histories.insert(key.as_str(), versions.as_slice());
                }
                (Call::Write(write), _) => drop(writes.insert(&*write.value, (operation, write))),
                _ => {}
            }
        }
        let mut keys = writes.values().map(|(_, write)| &write.keys[0]);
        if let Some(key) = keys.find(|key| !histories.contains_key(key.as_str())) {
            return Err(Verdict::Unknown(format!("the history of {key} could not be read")));
        }
        let mut versions = HashMap::<_, Vec<_>>::new();
        for version in histories.values().copied().flatten() {
            if let Some(value) = &version.value {
                versions.entry(value.as_str()).or_default().push(version);
            }
        }
        Ok(Self { histories, writes, versions })
    }

    pub fn histories(&self) -> impl Iterator<Item = &'a [Version]> {
        self.histories.values().copied()
    }

    pub fn history(&self, key: &str) -> &'a [Version] {
        self.histories.get(key).copied().unwrap_or_default()
    }

    pub fn writer_of(&self, value: Option<&str>) -> Option<&'a Op> {
        Some(self.writes.get(value?)?.0)
    }

    pub fn version_with(&self, value: &str) -> Option<&'a Version> {
        self.versions.get(value)?.first().copied()
    }

    pub fn alive_at(&self, key: &str, time: u64) -> Option<&'a Version> {
        let history = self.history(key);
        let newest = history[..history.partition_point(|v| v.timestamp <= time)].last()?;
        (newest.value.is_some() && newest.deadline().is_none_or(|end| time < end)).then_some(newest)
    }

    pub fn anomalies(&self, operations: &[Op]) -> Vec<Anomaly> {
        let of_writes = self.writes.values().filter_map(|&(operation, write)| {
            Some(Anomaly::new(self.problem_with(operation, write)?, [operation]))
        });
        let of_versions = self.unexplained_versions().into_iter().map(Anomaly::of_the_cluster);
        of_writes.chain(self.out_of_order(operations)).chain(of_versions).collect()
    }

    fn problem_with(&self, operation: &Op, write: &Write) -> Option<String> {
        let versions = self.versions.get(&*write.value).map_or(&[][..], Vec::as_slice);
        let Some(timestamp) = versions.first().map(|first| first.timestamp) else {
            return operation.outcome.is_ok().then(|| "an acknowledged write is lost".to_owned());
        };
        let mut keys: Vec<_> =
            write.keys.iter().filter(|key| self.histories.contains_key(key.as_str())).collect();
        keys.sort();
        let deadline_ms = write.ttl_ms.map(|ttl| timestamp / 1_000_000 + ttl);
        let problem = if operation.ending() == Ending::Fail {
            "a refused write is in the history"
        } else if versions.iter().any(|version| version.deadline_ms != deadline_ms) {
            "a version has a write's value without its deadline"
        } else if !versions.iter().map(|version| &version.key).eq(keys) {
            "a write is not once in the history of each of its keys"
        } else if versions.iter().any(|version| version.timestamp != timestamp)
            || matches!(operation.outcome, Ok(Answer::Time(Some(told))) if told != timestamp)
        {
            "a write has more than one timestamp"
        } else if write.deletes.iter().any(|key| self.alive_at(key, timestamp).is_some()) {
            "a transaction's deletion is lost"
        } else {
            return None;
        };
        Some(format!("{problem}: {versions:?}"))
    }

    fn unexplained_versions(&self) -> Vec<String> {
        let by_timestamp: HashMap<_, _> = (self.writes.iter())
            .filter_map(|(value, (_, write))| Some((self.version_with(value)?.timestamp, write)))
            .collect();
        let first_in = |history: &[Version]| {
            history.iter().enumerate().find_map(|(index, version)| {
                let is_written = match &version.value {
                    Some(value) => self.writes.contains_key(value.as_str()),
                    None => (by_timestamp.get(&version.timestamp))
                        .is_some_and(|write| write.deletes.contains(&version.key)),
                };
                let follows = version.number == index as u64 + 1
                    && history[..index].last().is_none_or(|v| v.timestamp < version.timestamp);
                match (is_written, follows) {
                    (true, true) => None,
                    (false, _) => Some(format!("nobody wrote {version:?}")),
                    (_, false) => Some(format!("{version:?} does not follow the one before it")),
                }
            })
        };
        self.histories().filter_map(first_in).collect()
    }

    /// Checks that timestamps respect real-time order. A write's timestamp must be later than every
    /// timestamp that was returned before the write was invoked. A reading of log time must not be
    /// earlier than any of those.
    fn out_of_order(&self, operations: &[Op]) -> Vec<Anomaly> {
        let timed = operations.iter().filter_map(|op| match (&op.call, &op.outcome) {
            (Call::Write(write), _) => Some((op, self.version_with(&write.value)?.timestamp, 1)),
            (Call::Now, Ok(Answer::Time(Some(time)))) => Some((op, *time, 0)),
            _ => None,
        });
        let mut by_start: Vec<_> = timed.collect();
        by_start.sort_by_key(|(operation, ..)| operation.invoked);
        let mut by_end: Vec<_> = by_start.iter().filter(|(op, ..)| op.outcome.is_ok()).collect();
        by_end.sort_by_key(|(operation, ..)| operation.completed);

        let (mut ended, mut latest) = (by_end.into_iter().peekable(), None::<(&Op, u64)>);
        let check = |&(operation, time, step): &(&Op, u64, u64)| {
            while let Some(&(earlier, time, _)) = ended.next_if(|(op, ..)| op.precedes(operation)) {
                latest = latest.filter(|&(_, latest)| latest > time).or(Some((earlier, time)));
            }
            let (earlier, before) = latest.filter(|&(_, before)| time < before + step)?;
            let summary = format!("time went back, from {before} to {time}");
            Some(Anomaly::new(summary, [earlier, operation]))
        };
        by_start.iter().filter_map(check).collect()
    }
}

/// Sample operations for the checkers' tests. In them, the harness's clock and log time are the
/// same.
#[cfg(test)]
pub mod samples {
    use super::*;
    use crate::history::at;

    pub const MS: u64 = 1_000_000;

    /// A write at the time `start`, which is also its value.
    pub fn write(key: &str, start: u64, ttl_ms: Option<u64>) -> Op {
        let (keys, value) = (vec![key.to_owned()], start.to_string());
        let write = Write { keys, value, ttl_ms, deletes: Vec::new() };
        at(start..start + 1, Call::Write(write), Ok(Answer::Time(None)))
    }

    pub fn version(key: &str, number: u64, written: u64, deadline_ms: Option<u64>) -> Version {
        let (key, value) = (key.to_owned(), Some(written.to_string()));
        Version { timestamp: written * MS, key, number, value, deadline_ms }
    }

    pub fn history(key: &str, versions: &[Version]) -> Op {
        let call = Call::History { key: key.to_owned(), through: u64::MAX };
        at(900..901, call, Ok(Answer::Versions(versions.to_vec())))
    }
}

#[cfg(test)]
mod tests {
    use super::samples::*;
    use super::*;
    use crate::history::{REFUSED, TIMED_OUT, at};
    use crate::verdict::Grade;

    fn check(mut operations: Vec<Op>, versions: &[Version]) -> Verdict {
        operations.push(history("k", versions));
        let record = Record::of(&operations).unwrap();
        Verdict::of(record.anomalies(&operations), String::new())
    }

    #[test]
    fn the_history_must_be_what_was_written() {
        let writes = || vec![write("k", 10, None), write("k", 20, Some(5))];
        let [first, second] = [version("k", 1, 10, None), version("k", 2, 20, Some(25))];
        let with = |other: Version| check(writes(), &[first.clone(), other]);
        assert_eq!(with(second.clone()).grade(), Grade::Valid);

        with(version("k", 2, 20, None)).assert_shows("without its deadline");
        with(version("k", 3, 20, Some(25))).assert_shows("does not follow");
        with(version("k", 2, 30, None)).assert_shows("is lost");
        with(version("k", 2, 30, None)).assert_shows("nobody wrote");
        with(Version { value: None, ..second.clone() }).assert_shows("nobody wrote");
        with(Version { value: first.value.clone(), deadline_ms: None, ..second })
            .assert_shows("not once");
    }

    #[test]
    fn only_a_write_of_unknown_outcome_may_be_there_or_not() {
        let ending = |failure| vec![Op { outcome: Err(failure), ..write("k", 10, None) }];
        let there = [version("k", 1, 10, None)];
        assert_eq!(check(ending(TIMED_OUT), &there).grade(), Grade::Valid);
        assert_eq!(check(ending(TIMED_OUT), &[]).grade(), Grade::Valid);
        check(ending(REFUSED), &there).assert_shows("refused");
        assert_eq!(Record::of(&ending(REFUSED)).err().unwrap().grade(), Grade::Unknown);
    }

    #[test]
    fn timestamps_must_follow_real_time() {
        let now = |start, time| at(start..start + 1, Call::Now, Ok(Answer::Time(Some(time))));
        let with = |now| check(vec![write("k", 10, None), now], &[version("k", 1, 10, None)]);
        assert_eq!(with(now(20, 10 * MS)).grade(), Grade::Valid);
        with(now(20, 10 * MS - 1)).assert_shows("time went back");
        with(now(0, 10 * MS)).assert_shows("time went back");
    }
}
