//! Checks that no increment is lost or applied twice. The counter workload chooses its increments
//! so that every observed sum shows which of them it includes.

use std::collections::BTreeMap;

use crate::history::{Ending, Operation};
use crate::verdict::{Anomaly, Verdict};
use crate::workloads::counter::{Call, PLACES};

type Op = Operation<Call, i64>;

pub fn check(operations: &[Op]) -> Verdict {
    let mut by_key = BTreeMap::<_, Vec<_>>::new();
    for operation in operations {
        let (Call::Add { key, .. } | Call::Read { key }) = &operation.call;
        by_key.entry(key).or_default().push(operation);
    }
    let increments = operations.iter().filter_map(place).count();
    let anomalies = by_key.values().filter_map(|of_key| first_anomaly(of_key));
    Verdict::of(anomalies.collect(), format!("none of {increments} increments is lost or doubled"))
}

fn place(operation: &Op) -> Option<u64> {
    if let Call::Add { place, .. } = operation.call { Some(place) } else { None }
}

fn first_anomaly(operations: &[&Op]) -> Option<Anomaly> {
    let sums = || operations.iter().filter_map(|&op| Some((op, *op.outcome.as_ref().ok()?)));
    for ((observer, sum), digit) in
        sums().flat_map(|seen| (0..PLACES).map(move |digit| (seen, digit)))
    {
        let add = operations.iter().copied().find(|operation| place(operation) == Some(digit));
        let is_own = place(observer) == Some(digit);
        let problem = match (sum >> (2 * digit) & 3, add) {
            (2.., _) => "an increment was applied more than once",
            (1, None) => "a sum has an increment that nobody made",
            (1, Some(add)) if add.ending() == Ending::Fail => "a refused increment was applied",
            (1, Some(add)) if add.invoked > observer.completed => "a sum has a later increment",
            (0, Some(add)) if is_own || add.precedes(observer) => {
                "an acknowledged increment is missing"
            }
            _ => continue,
        };
        return Some(Anomaly::new(problem, add.filter(|_| !is_own).into_iter().chain([observer])));
    }

    let mut pairs = sums().flat_map(|first| sums().map(move |second| (first, second)));
    pairs.find_map(|((first, one), (second, other))| {
        let problem = match (one & !other != 0, other & !one != 0) {
            (true, true) => "each of two sums has an increment that the other lacks",
            (true, false) if first.precedes(second) => "an increment that was seen is gone",
            _ => return None,
        };
        Some(Anomaly::new(problem, [first, second]))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::history::{Failure, REFUSED, TIMED_OUT, at};
    use crate::verdict::Grade;

    fn add(start: u64, place: u64, sum: Result<i64, Failure>) -> Op {
        at(start..start + 5, Call::Add { key: String::new(), place }, sum)
    }

    fn read(start: u64, sum: i64) -> Op {
        at(start..start + 5, Call::Read { key: String::new() }, Ok(sum))
    }

    #[test]
    fn an_increment_of_unknown_outcome_hides_nothing() {
        let ending_in = |sum| check(&[add(0, 0, Ok(1)), add(10, 1, Err(TIMED_OUT)), read(20, sum)]);
        assert_eq!([1, 5].map(|sum| ending_in(sum).grade()), [Grade::Valid; 2]);
        ending_in(2).assert_shows("more than once");
        ending_in(4).assert_shows("is missing");
        ending_in(17).assert_shows("nobody made");
    }

    #[test]
    fn sums_must_fit_one_order() {
        check(&[add(0, 0, Err(REFUSED)), read(10, 1)]).assert_shows("refused");
        check(&[read(0, 1), add(10, 0, Ok(1))]).assert_shows("later increment");
        check(&[add(0, 0, Ok(1)), add(1, 1, Ok(4))]).assert_shows("the other lacks");
        check(&[add(0, 0, Err(TIMED_OUT)), read(10, 1), read(20, 0)]).assert_shows("is gone");
    }
}
