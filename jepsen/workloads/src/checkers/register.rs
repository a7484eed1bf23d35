//! Checks registers for linearizability, one key at a time, with `porcupine-rs`.

use std::collections::{BTreeMap, HashSet};
use std::time::{Duration, Instant};

use porcupine_rs::CheckResult;
use serde_json::Value;

use crate::history::{Ending, Operation};
use crate::verdict::{Anomaly, Verdict};
use crate::workloads::register::{Call, MISMATCH};

type Op = Operation<Call, Value>;

const SHRUNK_KEYS: usize = 3;
const SHRINKING_TIME: Duration = Duration::from_secs(3);

#[derive(Clone)]
struct Register;

impl porcupine_rs::Model for Register {
    type State = Value;
    /// A call, and its answer if it got one.
    type Op = (Call, Option<Value>);
    type Metadata = ();

    fn init() -> Value {
        Value::Null
    }

    fn step(held: &Value, (call, answer): &Self::Op) -> (bool, Value) {
        match call {
            Call::Read { .. } => (answer.as_ref() == Some(held), held.clone()),
            Call::Write { value, .. } => (true, value.clone()),
            Call::Cas { value: (from, _), .. } if *answer == Some(MISMATCH) => {
                (from != held, held.clone())
            }
            Call::Cas { value: (from, to), .. } if from == held => (true, to.clone()),
            Call::Cas { .. } => (answer.is_none(), held.clone()),
        }
    }
}

pub fn check(operations: &[Op], time_limit: Duration) -> Verdict {
    let deadline = Instant::now() + time_limit;
    let mut by_key = BTreeMap::<_, Vec<_>>::new();
    for operation in operations {
        let is_read = written(operation).is_none();
        if operation.ending() == Ending::Ok || (operation.ending() == Ending::Info && !is_read) {
            by_key.entry(operation.call.key()).or_default().push(operation);
        }
    }

    let (keys, mut anomalies, mut undecided) = (by_key.len(), Vec::new(), 0);
    for of_key in by_key.into_values().map(without_unseen_writes) {
        match search(&of_key, deadline) {
            CheckResult::Ok => {}
            CheckResult::Unknown => undecided += 1,
            CheckResult::Illegal => {
                let few = if anomalies.len() < SHRUNK_KEYS { shrink(of_key) } else { of_key };
                anomalies.push(Anomaly::new("no order of these operations explains them", few));
            }
        }
    }
    let none_succeeded = operations.iter().all(|operation| operation.outcome.is_err());
    Verdict::of(
        anomalies,
        format!("{} operations on {keys} key(s) are linearizable", operations.len()),
    )
    .unless((undecided > 0).then(|| format!("the search ran out of time for {undecided} key(s)")))
    .unless(none_succeeded.then(|| "no operation succeeded".to_owned()))
}

/// Drops the writes of unknown outcome whose values nobody observed. They can be assumed not to
/// have happened, and each would double the search space. Failed compare-and-swaps that such a
/// write could explain are dropped too.
fn without_unseen_writes(operations: Vec<&Op>) -> Vec<&Op> {
    let seen: HashSet<_> = operations.iter().filter_map(|operation| needed(operation)).collect();
    let (mut kept, unseen): (Vec<_>, Vec<_>) = (operations.iter().copied())
        .partition(|op| op.outcome.is_ok() || written(op).is_some_and(|v| seen.contains(v)));
    kept.retain(|operation| !unseen.iter().any(|write| may_rely_on(operation, write)));
    kept
}

fn is_mismatch(operation: &Op) -> bool {
    matches!(operation.call, Call::Cas { .. }) && operation.outcome == Ok(MISMATCH)
}

fn written(operation: &Op) -> Option<&Value> {
    match &operation.call {
        Call::Read { .. } => None,
        Call::Write { value, .. } | Call::Cas { value: (_, value), .. } => {
            Some(value).filter(|_| !is_mismatch(operation))
        }
    }
}

/// Returns the value that the register must have held for the operation to have its effect.
fn needed(operation: &Op) -> Option<&Value> {
    match &operation.call {
        Call::Read { .. } => operation.outcome.as_ref().ok(),
        Call::Write { .. } => None,
        Call::Cas { value: (from, _), .. } => Some(from).filter(|_| !is_mismatch(operation)),
    }
}

fn may_rely_on(operation: &Op, write: &Op) -> bool {
    written(write).is_some_and(|value| {
        needed(operation) == Some(value)
            || (is_mismatch(operation) && write.invoked <= operation.completed)
    })
}

fn search(operations: &[&Op], deadline: Instant) -> CheckResult {
    let Some(time_limit) = deadline.checked_duration_since(Instant::now()) else {
        return CheckResult::Unknown;
    };
    let operations = operations.iter().map(|op| porcupine_rs::Operation::<Register> {
        client_id: None,
        call_time: op.invoked.as_nanos() as i64,
        return_time: if op.outcome.is_ok() { op.completed.as_nanos() as i64 } else { i64::MAX },
        op: (op.call.clone(), op.outcome.as_ref().ok().cloned()),
        metadata: None,
    });
    porcupine_rs::check_operations_timeout(&operations.collect::<Vec<_>>(), time_limit)
}

/// Minimizes a non-linearizable history by removing operations while the rest stays illegal. A
/// write is removed only once nothing needs its value, so that the removal itself cannot be what
/// makes the rest illegal.
fn shrink(mut operations: Vec<&Op>) -> Vec<&Op> {
    let deadline = Instant::now() + SHRINKING_TIME;
    operations.sort_by_key(|operation| operation.invoked);
    loop {
        let before = operations.len();
        for index in (0..before).rev() {
            let mut rest = operations.clone();
            let left_out = rest.remove(index);
            if !rest.iter().any(|other| may_rely_on(other, left_out))
                && search(&rest, deadline) == CheckResult::Illegal
            {
                operations = rest;
            }
        }
        if operations.len() == before {
            return operations;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::checkers::SEARCH_TIMEOUT;
    use crate::history::{Failure, REFUSED, TIMED_OUT, at};
    use crate::verdict::Grade;

    fn write(start: u64, value: u64, outcome: Result<(), Failure>) -> Op {
        let call = Call::Write { key: String::new(), value: value.into() };
        at(start..start + 1, call, outcome.map(|()| Value::Null))
    }

    fn read(start: u64, value: u64) -> Op {
        at(start..start + 1, Call::Read { key: String::new() }, Ok(value.into()))
    }

    #[test]
    fn a_stale_read_is_shown_with_only_the_two_writes_that_make_it_stale() {
        let pairs = (0..20).flat_map(|n| [write(10 * n, n, Ok(())), read(10 * n + 5, n)]);
        let mut operations: Vec<_> = pairs.collect();
        assert_eq!(check(&operations, SEARCH_TIMEOUT).grade(), Grade::Valid);

        operations[15] = read(75, 6);
        let verdict = check(&operations, SEARCH_TIMEOUT);
        let shown = verdict.shown_anomalies()[0].operations.iter().map(|op| op.invoked.as_millis());
        assert_eq!(shown.collect::<Vec<_>>(), [60, 70, 75]);
    }

    #[test]
    fn a_swap_may_say_that_it_found_another_value_only_if_it_could_have() {
        let swap = Call::Cas { key: String::new(), value: (1.into(), 3.into()) };
        let history = |other| {
            [write(0, 1, Ok(())), write(10, 2, other), at(20..21, swap.clone(), Ok(MISMATCH))]
        };
        let grades = [Ok(()), Err(TIMED_OUT), Err(REFUSED)]
            .map(|other| check(&history(other), SEARCH_TIMEOUT).grade());
        assert_eq!(grades, [Grade::Valid, Grade::Valid, Grade::Invalid]);
    }

    #[test]
    fn a_write_that_timed_out_may_land_at_any_later_time_and_a_refused_one_never() {
        let history = |outcome| [write(0, 1, outcome), write(10, 2, Ok(())), read(20, 1)];
        assert_eq!(check(&history(Err(TIMED_OUT)), SEARCH_TIMEOUT).grade(), Grade::Valid);
        assert_eq!(check(&history(Err(REFUSED)), SEARCH_TIMEOUT).grade(), Grade::Invalid);
    }
}
