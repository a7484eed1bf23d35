//! Checks that scripts are strictly serializable, and that each writes at one timestamp of its own.

use std::collections::BTreeMap;

use crate::history::Operation;
use crate::verdict::{Anomaly, Verdict};
use crate::workloads::append::{self, Lists, Step};
use crate::workloads::script::{Answer, Call, End, OVER_THE_LIMIT};

type Op = Operation<Call, Answer>;

pub fn check(operations: &[Op]) -> Verdict {
    let transactions: Vec<_> = operations.iter().filter_map(transaction).collect();
    let serializable = match super::append(&transactions) {
        Verdict::Valid(remark) => remark,
        other => return other,
    };
    let [raised, stopped] = [End::Raises, End::ExceedsLimit].map(|wanted| {
        let has_ended_so = |op: &&Op| match (&op.call, &op.outcome) {
            (Call::Eval { end, .. }, _) if *end != wanted => false,
            (Call::Eval { .. }, Ok(_)) => true,
            (Call::Eval { .. }, Err(failure)) => failure.cause().contains(OVER_THE_LIMIT),
            (Call::History { .. }, _) => false,
        };
        operations.iter().filter(has_ended_so).count()
    });
    let failures = format!("{raised} raised an error and {stopped} exceeded a limit");
    Verdict::of(timestamp_anomalies(operations), format!("{serializable}; {failures}"))
        .unless((raised == 0 || stopped == 0).then_some(failures))
}

fn transaction(operation: &Op) -> Option<Operation<append::Call, Lists>> {
    let Op { process, route, call, invoked, completed, outcome } = operation.clone();
    let Call::Eval { value, .. } = call else { return None };
    let outcome = outcome.map(|answer| match answer {
        Answer::Lists(lists) => lists,
        Answer::Versions(_) => Lists::new(),
    });
    Some(Operation { process, route, call: append::Call { value }, invoked, completed, outcome })
}

/// The last element of each version's list names the script that wrote the version.
fn timestamp_anomalies(operations: &[Op]) -> Vec<Anomaly> {
    let mut writers = BTreeMap::new();
    for (index, operation) in operations.iter().enumerate() {
        let Call::Eval { value: steps, .. } = &operation.call else { continue };
        for step in steps {
            if let Step::Append(_, element) = step {
                writers.insert(element.to_string(), index);
            }
        }
    }
    let versions = operations.iter().flat_map(|operation| match &operation.outcome {
        Ok(Answer::Versions(versions)) => &versions[..],
        _ => &[],
    });
    let (mut timestamps, mut scripts, mut anomalies) = (BTreeMap::new(), BTreeMap::new(), vec![]);
    for version in versions {
        let last = version.value.as_deref().and_then(|list| list.split_terminator(',').next_back());
        let Some(&script) = last.and_then(|element| writers.get(element)) else {
            anomalies.push(Anomaly::of_the_cluster(format!("no script wrote {version:?}")));
            continue;
        };
        if *timestamps.entry(script).or_insert(version.timestamp) != version.timestamp {
            let summary = "a script's writes have more than one timestamp";
            anomalies.push(Anomaly::new(summary, [&operations[script]]));
        }
        let other = *scripts.entry(version.timestamp).or_insert(script);
        if other != script {
            let both = [&operations[other], &operations[script]];
            anomalies.push(Anomaly::new("two scripts wrote at one timestamp", both));
        }
    }
    anomalies
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::client::Version;
    use crate::history::{Failure, at};
    use crate::verdict::Grade;
    use crate::workloads::script::Source;

    fn eval(start: u64, value: Vec<Step>, end: End, outcome: Result<Lists, Failure>) -> Op {
        let call = Call::Eval { value, source: Source::Sent, end };
        at(start..start + 1, call, outcome.map(Answer::Lists))
    }

    /// One script appends 1 to `x` and 2 to `y`, one appends 3 to `x` and raises an error, and one
    /// appends 4 to `x` and exceeds a limit.
    fn check_with(final_x: &[i64], versions: &[(u64, &str)]) -> Verdict {
        let append = |key: &str, element| Step::Append(key.to_owned(), element);
        let over = Failure::NotApplied(OVER_THE_LIMIT.to_owned());
        let versions = versions.iter().map(|&(timestamp, list)| Version {
            timestamp,
            key: String::new(),
            number: 0,
            value: Some(list.to_owned()),
            deadline_ms: None,
        });
        let history = Call::History { key: String::new(), through: 0 };
        check(&[
            eval(0, vec![append("x", 1), append("y", 2)], End::Returns, Ok(vec![])),
            eval(2, vec![append("x", 3)], End::Raises, Ok(vec![])),
            eval(4, vec![append("x", 4)], End::ExceedsLimit, Err(over)),
            eval(6, vec![Step::Read("x".into())], End::Returns, Ok(vec![final_x.to_vec()])),
            at(8..9, history, Ok(Answer::Versions(versions.collect()))),
        ])
    }

    #[test]
    fn an_error_keeps_the_writes_and_a_limit_discards_them() {
        assert_eq!(check_with(&[1, 3], &[]).grade(), Grade::Valid);
        assert_eq!(check_with(&[1], &[]).grade(), Grade::Invalid);
        check_with(&[1, 3, 4], &[]).assert_shows("G1a");
        check_with(&[1, 3, 3], &[]).assert_shows("duplicate");
    }

    #[test]
    fn a_script_has_one_timestamp_of_its_own() {
        let with = |versions| check_with(&[1, 3], versions);
        assert_eq!(with(&[(10, "1,"), (10, "2,"), (20, "1,3,")]).grade(), Grade::Valid);
        with(&[(10, "1,"), (11, "2,")]).assert_shows("more than one timestamp");
        with(&[(10, "1,"), (10, "1,3,")]).assert_shows("two scripts");
        with(&[(10, "1,9,")]).assert_shows("no script wrote");
    }

    #[test]
    fn a_run_without_failing_scripts_does_not_pass() {
        let read = eval(0, vec![Step::Read("x".into())], End::Returns, Ok(vec![vec![]]));
        assert_eq!(check(&[read]).grade(), Grade::Unknown);
    }
}
