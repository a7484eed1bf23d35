//! Checks that each group delivers every entry of its stream as new exactly once, and keeps it
//! pending from then until it is acknowledged.
//!
//! A read of unknown outcome may have taken entries that no client saw. They must then be pending.
//! An `XACK` of unknown outcome may take effect at any later time, or never.

use std::collections::{BTreeMap, BTreeSet};

use crate::history::{Ending, Operation};
use crate::verdict::{Anomaly, Verdict};
use crate::workloads::consumer_group::{Answer, Call, Entry, Group};

type Op = Operation<Call, Answer>;

/// What the clients saw of one entry in one group.
#[derive(Default)]
struct Life<'a> {
    /// The reads that delivered it as new.
    reads: Vec<&'a Op>,
    /// The calls that delivered it, claimed it or listed it as pending.
    sightings: Vec<&'a Op>,
    /// The calls that acknowledged it, or may have.
    acks: Vec<&'a Op>,
}

/// The entries of one group, by id.
type Lives<'a> = BTreeMap<&'a str, Life<'a>>;

pub fn check(operations: &[Op]) -> Verdict {
    let groups = BTreeSet::from_iter(operations.iter().filter_map(group_of));
    let (mut anomalies, mut undrained) = (Vec::new(), None);
    for stream in BTreeSet::from_iter(groups.iter().map(|group| group.stream)) {
        anomalies.extend(foreign_entries(operations, stream));
    }
    for &group in &groups {
        let calls = Vec::from_iter(operations.iter().filter(|op| group_of(op) == Some(group)));
        let lives = lives(&calls);
        anomalies.extend(lives.iter().filter_map(|(id, life)| life.misdelivery(id)));
        anomalies.extend(lives.iter().filter_map(|(id, life)| life.disappearance(id, &calls)));
        anomalies.extend(calls.iter().filter_map(|call| miscount(call, &lives)));
        match calls.iter().find(|op| matches!(op.call, Call::Drain { .. }) && op.outcome.is_ok()) {
            Some(drain) => anomalies.extend(losses(operations, group, &lives, drain)),
            None => undrained = Some(format!("{group:?} was not drained")),
        }
    }

    let (mut new, mut blocking, mut claimed, mut acked) = (0, 0, 0, 0);
    for operation in operations {
        let count = delivered(operation).len();
        match (&operation.call, &operation.outcome) {
            (Call::Claim { .. }, _) => claimed += count,
            (Call::Read { blocks: true, .. }, _) => {
                new += count;
                blocking += count;
            }
            (_, Ok(Answer::Acked(count))) => acked += count,
            _ => new += count,
        }
    }
    let checked = format!(
        "{new} entries were delivered as new ({blocking} to blocking reads), {claimed} claimed and \
         {acked} acknowledged"
    );
    Verdict::of(anomalies, checked.clone())
        .unless(undrained)
        .unless([blocking, claimed, acked].contains(&0).then(|| format!("only {checked}")))
}

fn group_of(operation: &Op) -> Option<Group> {
    match operation.call {
        Call::Add { .. } => None,
        Call::Read { group, .. }
        | Call::Ack { group, .. }
        | Call::Claim { group, .. }
        | Call::Pending { group }
        | Call::Drain { group } => Some(group),
    }
}

fn delivered(operation: &Op) -> &[Entry] {
    if let Ok(Answer::Entries { delivered, .. }) = &operation.outcome { delivered } else { &[] }
}

fn pending(operation: &Op) -> Option<&[String]> {
    let Ok(Answer::Entries { pending, .. }) = &operation.outcome else { return None };
    pending.as_deref()
}

/// Returns the calls that added to a stream or tried to, each with its value.
fn adds(operations: &[Op], to: u8) -> impl Iterator<Item = (i64, &Op)> {
    operations.iter().filter_map(move |operation| match operation.call {
        Call::Add { stream, value } if stream == to => Some((value, operation)),
        _ => None,
    })
}

fn lives<'a>(calls: &[&'a Op]) -> Lives<'a> {
    let mut lives = Lives::new();
    for &call in calls {
        for (id, _) in delivered(call) {
            let life = lives.entry(id).or_default();
            life.sightings.push(call);
            life.reads.extend((!matches!(call.call, Call::Claim { .. })).then_some(call));
        }
        for id in pending(call).unwrap_or_default() {
            lives.entry(id).or_default().sightings.push(call);
        }
        if let Call::Ack { ids, .. } = &call.call
            && call.ending() != Ending::Fail
        {
            ids.iter().for_each(|id| lives.entry(id).or_default().acks.push(call));
        }
    }
    lives
}

/// Checks that each entry that a stream has shown comes from one `XADD`, and each `XADD` made at
/// most one entry.
fn foreign_entries(operations: &[Op], stream: u8) -> Vec<Anomaly> {
    let adds = BTreeMap::from_iter(adds(operations, stream));
    let added = adds.iter().filter_map(|(value, &add)| match &add.outcome {
        Ok(Answer::Added(id)) => Some((id, value, add)),
        _ => None,
    });
    let calls = || operations.iter().filter(|op| group_of(op).is_some_and(|g| g.stream == stream));
    let shown = calls().flat_map(|op| delivered(op).iter().map(move |(id, value)| (id, value, op)));
    let (mut ids, mut values, mut anomalies) = (BTreeMap::new(), BTreeMap::new(), Vec::new());
    for (id, value, call) in added.chain(shown) {
        let (first_id, by_value) = *ids.entry(value).or_insert((id, call));
        let (first_value, by_id) = *values.entry(id).or_insert((value, call));
        let (summary, other) = match adds.get(value).filter(|add| add.invoked <= call.completed) {
            None => (format!("nobody had added {value}"), None),
            Some(&add) if add.ending() == Ending::Fail => {
                (format!("{value} was delivered, although it was refused"), Some(add))
            }
            _ if first_id != id => (format!("{value} has two ids"), Some(by_value)),
            _ if first_value != value => (format!("{id} has two values"), Some(by_id)),
            _ => continue,
        };
        anomalies.push(Anomaly::new(summary, [call].into_iter().chain(other)));
    }

    // A pending list has only ids. Each one that is new needs its own `XADD` of unknown outcome.
    let is_unseen =
        |(value, add): &(&i64, &&Op)| add.ending() == Ending::Info && !ids.contains_key(value);
    let listed =
        calls().flat_map(|op| pending(op).unwrap_or_default().iter().map(move |id| (id, op)));
    let unexplained = BTreeMap::from_iter(listed.filter(|(id, _)| !values.contains_key(id)));
    let surplus = unexplained.into_iter().nth(adds.iter().filter(is_unseen).count());
    anomalies.extend(surplus.map(|(id, call)| {
        Anomaly::new(format!("more entries are pending than were added, such as {id}"), [call])
    }));
    anomalies
}

impl Life<'_> {
    /// Finds a call that should not have shown the entry.
    fn misdelivery(&self, id: &str) -> Option<Anomaly> {
        if let [first, second, ..] = self.reads[..] {
            return Some(Anomaly::new(format!("{id} was delivered as new twice"), [first, second]));
        }
        let orders = [
            (&self.sightings, &self.reads, "was delivered as new when it was already pending"),
            (&self.acks, &self.sightings, "came back after it was acknowledged"),
        ];
        orders.into_iter().find_map(|(earlier, later, problem)| {
            let first =
                earlier.iter().filter(|op| op.outcome.is_ok()).min_by_key(|op| op.completed);
            let (&first, &then) = first.zip(later.iter().max_by_key(|op| op.invoked))?;
            first.precedes(then).then(|| Anomaly::new(format!("{id} {problem}"), [first, then]))
        })
    }

    /// Finds a pending list that lacks the entry, although it had been delivered and nobody had
    /// begun to acknowledge it.
    fn disappearance(&self, id: &str, calls: &[&Op]) -> Option<Anomaly> {
        let first = *self.sightings.iter().min_by_key(|op| op.completed)?;
        let list = calls.iter().find(|&&call| {
            let Some(listed) = pending(call) else { return false };
            // A drain lists the pending entries after its own reads.
            (first.precedes(call) || std::ptr::eq(first, call))
                && self.acks.iter().all(|ack| ack.invoked > call.completed)
                && !listed.iter().any(|other| other == id)
        })?;
        Some(Anomaly::new(format!("{id} is neither pending nor acknowledged"), [first, list]))
    }
}

/// Checks the count in an `XACK`'s reply. A client acknowledges only what was delivered to it, so
/// an entry counts unless another call has acknowledged it first.
fn miscount(call: &Op, lives: &Lives<'_>) -> Option<Anomaly> {
    let (Call::Ack { ids, .. }, &Ok(Answer::Acked(count))) = (&call.call, &call.outcome) else {
        return None;
    };
    let ids_without = |is_first: &dyn Fn(&Op) -> bool| {
        let is_rival = |ack: &&Op| !std::ptr::eq(*ack, call) && is_first(ack);
        ids.iter().filter(|id| !lives[id.as_str()].acks.iter().any(is_rival)).count()
    };
    let least = ids_without(&|ack| ack.invoked <= call.completed);
    let most = ids_without(&|ack| ack.precedes(call));
    let summary = format!("XACK counted {count} entries, but {least} to {most} were pending");
    (!(least..=most).contains(&count)).then(|| Anomaly::new(summary, [call]))
}

/// Finds the acknowledged `XADD`s whose entries the group has never shown.
fn losses(operations: &[Op], group: Group, lives: &Lives<'_>, drain: &Op) -> Vec<Anomaly> {
    let lost = adds(operations, group.stream).filter_map(|(_, add)| {
        let Ok(Answer::Added(id)) = &add.outcome else { return None };
        (add.precedes(drain) && !lives.contains_key(id.as_str()))
            .then(|| Anomaly::new(format!("the added entry {id} was lost"), [add, drain]))
    });
    lost.collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::history::{Failure, REFUSED, TIMED_OUT, at};
    use crate::verdict::Grade;

    const GROUP: Group = Group { stream: 0, number: 0 };
    const READ: Call = Call::Read { group: GROUP, blocks: true, abandons: false };
    const CLAIM: Call = Call::Claim { group: GROUP, min_idle_ms: 0 };

    type Step = (Call, Result<Answer, Failure>);

    fn id(value: &i64) -> String {
        format!("{value}-0")
    }

    fn entries(delivered: &[i64], pending: Option<&[i64]>) -> Result<Answer, Failure> {
        let delivered = delivered.iter().map(|value| (id(value), *value)).collect();
        Ok(Answer::Entries { delivered, pending: pending.map(|it| it.iter().map(id).collect()) })
    }

    fn add(value: i64, outcome: Result<(), Failure>) -> Step {
        (Call::Add { stream: 0, value }, outcome.map(|()| Answer::Added(id(&value))))
    }

    fn read(values: &[i64]) -> Step {
        (READ, entries(values, None))
    }

    fn claim(values: &[i64]) -> Step {
        (CLAIM, entries(values, None))
    }

    fn ack(value: i64, count: Result<usize, Failure>) -> Step {
        (Call::Ack { group: GROUP, ids: vec![id(&value)] }, count.map(Answer::Acked))
    }

    fn list(pending: &[i64]) -> Step {
        (Call::Pending { group: GROUP }, entries(&[], Some(pending)))
    }

    fn drain(delivered: &[i64], pending: &[i64]) -> Step {
        (Call::Drain { group: GROUP }, entries(delivered, Some(pending)))
    }

    fn in_order(steps: impl IntoIterator<Item = Step>) -> Vec<Op> {
        let timed = steps.into_iter().zip((0..).step_by(10));
        timed.map(|((call, outcome), start)| at(start..start + 1, call, outcome)).collect()
    }

    /// Before the steps, entry 1 is added, read, claimed and acknowledged, and entry 2 is added.
    fn history(steps: &[Step]) -> Vec<Op> {
        let start = [add(1, Ok(())), read(&[1]), claim(&[1]), ack(1, Ok(1)), add(2, Ok(()))];
        in_order(start.iter().chain(steps).cloned())
    }

    fn check_after(steps: &[Step]) -> Verdict {
        check(&history(steps))
    }

    #[track_caller]
    fn assert_valid(steps: &[Step]) {
        let verdict = check_after(steps);
        assert_eq!(verdict.grade(), Grade::Valid, "{verdict}");
    }

    #[test]
    fn an_entry_is_new_once_in_each_group() {
        assert_valid(&[read(&[2]), claim(&[2]), claim(&[2]), drain(&[], &[2])]);
        let other = Call::Drain { group: Group { number: 1, ..GROUP } };
        assert_valid(&[drain(&[2], &[2]), (other, entries(&[1, 2], Some(&[1, 2])))]);
        check_after(&[read(&[2]), drain(&[2], &[2])])
            .assert_shows("2-0 was delivered as new twice");
        check_after(&[(READ, Err(TIMED_OUT)), list(&[2]), drain(&[2], &[2])])
            .assert_shows("already pending");
    }

    #[test]
    fn an_added_entry_is_delivered_or_pending() {
        assert_valid(&[(READ, Err(TIMED_OUT)), drain(&[], &[2])]);
        assert_valid(&[add(3, Err(TIMED_OUT)), drain(&[2], &[2])]);
        check_after(&[(READ, Err(TIMED_OUT)), drain(&[], &[])]).assert_shows("2-0 was lost");
    }

    #[test]
    fn a_delivered_entry_is_pending_until_it_is_acknowledged() {
        assert_valid(&[read(&[2]), ack(2, Err(TIMED_OUT)), list(&[2]), drain(&[], &[])]);
        check_after(&[read(&[2]), ack(2, Err(REFUSED)), drain(&[], &[])]).assert_shows("neither");
        check_after(&[read(&[2]), list(&[]), ack(2, Ok(1))]).assert_shows("neither");
        check_after(&[drain(&[2], &[])]).assert_shows("neither");
    }

    #[test]
    fn an_acknowledged_entry_never_comes_back() {
        check_after(&[claim(&[1])]).assert_shows("1-0 came back");
        check_after(&[drain(&[2], &[1, 2])]).assert_shows("1-0 came back");
        let mut overlapping = history(&[drain(&[2], &[2])]);
        overlapping.push(at(25..45, CLAIM, entries(&[1], None)));
        assert_eq!(check(&overlapping).grade(), Grade::Valid);
    }

    #[test]
    fn only_the_first_acknowledgement_counts() {
        assert_valid(&[ack(1, Ok(0)), drain(&[2], &[2])]);
        assert_valid(&[read(&[2]), ack(2, Err(TIMED_OUT)), ack(2, Ok(0)), drain(&[], &[])]);
        check_after(&[ack(1, Ok(1))]).assert_shows("counted 1");
        check_after(&[read(&[2]), ack(2, Ok(0))]).assert_shows("counted 0");
    }

    #[test]
    fn each_entry_comes_from_one_add() {
        assert_valid(&[add(3, Err(TIMED_OUT)), drain(&[2, 3], &[2, 3])]);
        assert_valid(&[add(3, Err(TIMED_OUT)), (READ, Err(TIMED_OUT)), drain(&[], &[2, 3])]);
        check_after(&[read(&[3]), add(3, Ok(()))]).assert_shows("nobody had added 3");
        check_after(&[add(3, Err(REFUSED)), read(&[3])]).assert_shows("refused");
        check_after(&[drain(&[2], &[2, 3])]).assert_shows("more entries are pending");
        let shows = |id: &str, value| {
            (READ, Ok(Answer::Entries { delivered: vec![(id.to_owned(), value)], pending: None }))
        };
        check_after(&[shows("9-0", 2)]).assert_shows("2 has two ids");
        check_after(&[add(3, Err(TIMED_OUT)), shows("2-0", 3)]).assert_shows("2-0 has two values");
    }

    #[test]
    fn a_run_without_a_drain_or_a_claim_does_not_pass() {
        assert_eq!(check_after(&[]).grade(), Grade::Unknown);
        let unclaimed = in_order([add(1, Ok(())), read(&[1]), ack(1, Ok(1)), drain(&[], &[])]);
        assert_eq!(check(&unclaimed).grade(), Grade::Unknown);
    }
}
