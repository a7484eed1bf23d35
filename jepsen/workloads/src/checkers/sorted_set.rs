//! Checks a sorted set that is used as a priority queue: each member is popped by only one client,
//! in order of score, and none is lost.

use std::collections::BTreeMap;

use crate::history::{Ending, Operation};
use crate::verdict::{Anomaly, Verdict};
use crate::workloads::sorted_set::{Call, Scored};

type Op = Operation<Call, Scored>;

pub fn check(operations: &[Op]) -> Verdict {
    let mut by_key = BTreeMap::<_, Vec<_>>::new();
    for operation in operations {
        let (Call::Add { key, .. } | Call::Pop { key, .. } | Call::Read { key }) = &operation.call;
        by_key.entry(key).or_default().push(operation);
    }
    let popped =
        operations.iter().filter(|op| is_pop(op)).map(|pop| found(pop).len()).sum::<usize>();
    let anomalies = by_key.values().filter_map(|of_key| {
        let observers = of_key.iter().filter(|op| op.outcome.is_ok() && added(op).is_none());
        observers.copied().find_map(|op| extra(op, of_key).or_else(|| missing(op, of_key)))
    });
    Verdict::of(anomalies.collect(), format!("each of {popped} members was popped once, in order"))
}

fn is_pop(operation: &Op) -> bool {
    matches!(operation.call, Call::Pop { .. })
}

fn added(operation: &Op) -> Option<(i64, i64)> {
    if let Call::Add { score, member, .. } = operation.call { Some((score, member)) } else { None }
}

fn found(operation: &Op) -> &[(i64, i64)] {
    operation.outcome.as_deref().unwrap_or_default()
}

/// Looks for a member that a pop or a read returned, but should not have.
fn extra(observer: &Op, operations: &[&Op]) -> Option<Anomaly> {
    if !found(observer).is_sorted_by_key(|&(score, member)| (score, member.to_string())) {
        return Some(Anomaly::new("members are out of order", [observer]));
    }
    found(observer).iter().find_map(|scored| {
        let add = operations.iter().copied().find(|op| added(op) == Some(*scored));
        let mut pops =
            operations.iter().copied().filter(|op| is_pop(op) && found(op).contains(scored));
        let (problem, witness) = match (add, pops.find(|pop| !std::ptr::eq(*pop, observer))) {
            (None, _) => ("nobody added a member with that score", None),
            (Some(add), _) if add.ending() == Ending::Fail => {
                ("a refused member was added", Some(add))
            }
            (Some(add), _) if add.invoked > observer.completed => {
                ("a member was found too early", Some(add))
            }
            (_, Some(pop)) if is_pop(observer) => ("a member was popped twice", Some(pop)),
            (_, Some(pop)) if pop.precedes(observer) => ("a popped member is back", Some(pop)),
            _ => return None,
        };
        Some(Anomaly::new(problem, witness.into_iter().chain([observer])))
    })
}

/// Looks for members that a pop or a read should have returned. It is an anomaly if more are
/// missing than pops of unknown outcome could have removed.
fn missing(observer: &Op, operations: &[&Op]) -> Option<Anomaly> {
    // A blocking pop on a partitioned node is not woken, so it may time out despite new members.
    if matches!(observer.call, Call::Pop { blocks: true, .. }) && found(observer).is_empty() {
        return None;
    }
    let pops = || operations.iter().filter(|op| is_pop(op) && op.invoked < observer.completed);
    let lowest =
        found(observer).first().filter(|_| is_pop(observer)).map_or(i64::MAX, |&(score, _)| score);
    let is_missed = |scored: &(i64, i64)| {
        scored.0 < lowest && pops().chain([&observer]).all(|finder| !found(finder).contains(scored))
    };
    let is_known = |add: &Op, scored| {
        add.precedes(observer)
            || operations.iter().any(|op| op.precedes(observer) && found(op).contains(&scored))
    };
    let missed: Vec<&Op> = operations
        .iter()
        .copied()
        .filter(|add| added(add).is_some_and(|scored| is_missed(&scored) && is_known(add, scored)))
        .collect();
    let unknown_pops = pops().filter(|pop| pop.ending() == Ending::Info).count();
    let problem = "a member is missing, and no pop can have taken it";
    (missed.len() > unknown_pops)
        .then(|| Anomaly::new(problem, missed.into_iter().chain([observer])))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::history::{Failure, REFUSED, TIMED_OUT, at};
    use crate::verdict::Grade;

    fn add(start: u64, member: i64, outcome: Result<Scored, Failure>) -> Op {
        at(start..start + 5, Call::Add { key: String::new(), member, score: member }, outcome)
    }

    fn scored(members: &[i64]) -> Result<Scored, Failure> {
        Ok(members.iter().map(|&member| (member, member)).collect())
    }

    fn pop(start: u64, outcome: Result<Scored, Failure>) -> Op {
        at(start..start + 5, Call::Pop { key: String::new(), blocks: false }, outcome)
    }

    fn read(start: u64, members: &[i64]) -> Op {
        at(start..start + 5, Call::Read { key: String::new() }, scored(members))
    }

    fn after_two_adds(later: impl IntoIterator<Item = Op>) -> Verdict {
        check(&Vec::from_iter(
            [add(0, 1, scored(&[])), add(1, 2, scored(&[]))].into_iter().chain(later),
        ))
    }

    #[test]
    fn a_member_that_should_not_be_there_is_found() {
        assert_eq!(
            after_two_adds([pop(10, scored(&[1])), read(12, &[1, 2])]).grade(),
            Grade::Valid
        );
        after_two_adds([pop(10, scored(&[1])), read(20, &[1, 2])]).assert_shows("is back");
        after_two_adds([pop(10, scored(&[1])), pop(11, scored(&[1]))]).assert_shows("twice");
        after_two_adds([read(10, &[2, 1])]).assert_shows("out of order");
        after_two_adds([read(10, &[1, 2, 3])]).assert_shows("nobody added");
        after_two_adds([add(2, 3, Err(REFUSED)), read(10, &[1, 2, 3])]).assert_shows("refused");
        after_two_adds([add(20, 3, scored(&[])), read(10, &[1, 2, 3])]).assert_shows("too early");
    }

    #[test]
    fn a_pop_of_unknown_outcome_excuses_one_missing_member() {
        after_two_adds([pop(10, scored(&[2]))]).assert_shows("is missing");
        after_two_adds([pop(10, Err(REFUSED)), read(20, &[2])]).assert_shows("is missing");
        assert_eq!(after_two_adds([pop(10, Err(TIMED_OUT)), read(20, &[2])]).grade(), Grade::Valid);
        after_two_adds([pop(10, Err(TIMED_OUT)), read(20, &[])]).assert_shows("is missing");
        check(&[add(0, 1, Err(TIMED_OUT)), read(10, &[1]), read(20, &[])])
            .assert_shows("is missing");
    }
}
