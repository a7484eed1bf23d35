//! Checks list-append transactions for strict serializability. It uses the `adya` crate, which
//! looks for dependency cycles as Jepsen's Elle does.

use adya::{History, Opts, Valid};
use serde_json::{Value, json};

use crate::history::{Operation, events};
use crate::verdict::{Anomaly, Verdict};
use crate::workloads::append::{Call, Lists, Step};

type Op = Operation<Call, Lists>;

pub fn check(operations: &[Op]) -> Verdict {
    let events = events(operations);
    let lines: Vec<_> = events.iter().map(|&(op, ends)| event(op, ends).to_string()).collect();
    let history = match History::from_json(&lines.join("\n")) {
        Ok(history) => history,
        Err(error) => return Verdict::Unknown(format!("adya refuses the history: {error}")),
    };
    let (models, timeout) = (vec!["strict-serializable".to_owned()], super::SEARCH_TIMEOUT / 30);
    let options = Opts { models, timeout, ..Opts::default() };
    let report = adya::check(&history, adya::Workload::ListAppend, &options);

    let anomalies = report.anomalies.values().flatten().map(|anomaly| {
        let involved = anomaly.ops.iter().map(|&index| events[index as usize].0);
        Anomaly::new(format!("{}: {}", anomaly.kind, anomaly.explanation), involved)
    });
    match report.valid {
        Valid::True => {
            Verdict::Valid(format!("{} transactions are strictly serializable", operations.len()))
        }
        Valid::False => Verdict::of(anomalies.collect(), String::new()),
        Valid::Unknown => Verdict::Unknown(report.anomaly_types.join(", ")),
    }
}

/// Formats an invocation or a completion in Elle's notation.
fn event(operation: &Op, is_completion: bool) -> Value {
    let mut lists = operation.outcome.iter().filter(|_| is_completion).flatten();
    let steps = operation.call.value.iter().map(|step| match step {
        Step::Read(key) => json!(["r", key, lists.next()]),
        Step::Append(key, element) => json!(["append", key, element]),
    });
    let kind = if is_completion { operation.ending().name() } else { "invoke" };
    json!({ "type": kind, "process": operation.process, "value": steps.collect::<Vec<_>>() })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::history::{REFUSED, TIMED_OUT, at};
    use crate::verdict::Grade;

    fn read(key: &str) -> Step {
        Step::Read(key.to_owned())
    }

    fn append(key: &str, element: u64) -> Step {
        Step::Append(key.to_owned(), element)
    }

    fn txn(span: std::ops::Range<u64>, steps: &[Step], lists: &[&[i64]]) -> Op {
        at(span, Call { value: steps.to_vec() }, Ok(lists.iter().map(|l| l.to_vec()).collect()))
    }

    #[test]
    fn stale_torn_doubled_and_refused_writes_are_found() {
        let write = txn(0..5, &[append("x", 1), append("y", 2)], &[]);
        let both = [read("x"), read("y")];
        let last = txn(20..21, &both, &[&[1], &[2]]);
        let with = |other: Op| check(&[write.clone(), other, last.clone()]);

        assert_eq!(with(txn(1..2, &both, &[&[], &[]])).grade(), Grade::Valid);
        with(txn(6..7, &both, &[&[], &[]])).assert_shows("G-single-item-realtime");
        with(txn(1..2, &both, &[&[1], &[]])).assert_shows("G-single-item");
        with(txn(30..31, &both, &[&[1, 1], &[2]])).assert_shows("duplicate");

        let ending = |failure| [Op { outcome: Err(failure), ..write.clone() }, last.clone()];
        assert_eq!(check(&ending(TIMED_OUT)).grade(), Grade::Valid);
        check(&ending(REFUSED)).assert_shows("G1a");
    }

    #[test]
    fn write_skew_is_found() {
        let first = txn(0..5, &[read("x"), append("y", 1)], &[&[]]);
        let second = txn(1..6, &[read("y"), append("x", 2)], &[&[]]);
        check(&[first, second]).assert_shows("G2-item");
    }

    #[test]
    fn an_append_that_is_lost_for_good_is_found() {
        let (write, later) = (txn(0..1, &[append("x", 1)], &[]), txn(2..3, &[append("x", 2)], &[]));
        let verdict = check(&[write, later, txn(4..5, &[read("x")], &[&[2]])]);
        assert_eq!(verdict.grade(), Grade::Invalid, "{verdict}");
    }
}
