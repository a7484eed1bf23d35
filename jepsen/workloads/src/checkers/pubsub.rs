//! Checks that every subscription delivers an unbroken part of one order of messages. A node may
//! disconnect a subscriber, but it may not skip, repeat or reorder anything before it does.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::history::{Ending, Operation};
use crate::verdict::{Anomaly, Verdict};
use crate::workloads::pubsub::{Answer, Call, State};

type Op = Operation<Call, Answer>;

/// The call that published each message.
type Publishers<'a> = BTreeMap<i64, &'a Op>;

/// Everything that one subscription delivered.
struct Deliveries<'a> {
    opening: &'a Op,
    /// Each message, and the call that received it.
    messages: Vec<(i64, &'a Op)>,
    /// The last call that received anything, and the state that it left.
    last: (&'a Op, State),
}

pub fn check(operations: &[Op]) -> Verdict {
    let publishers: Publishers = (operations.iter())
        .flat_map(|operation| published(operation).iter().map(move |&id| (id, operation)))
        .collect();
    let subscriptions = subscriptions(operations);
    let mut anomalies: Vec<_> = (subscriptions.iter())
        .filter_map(|one| one.misdelivery(&publishers).or_else(|| one.omission(&publishers)))
        .collect();
    anomalies.extend(disagreements(&subscriptions, &publishers));

    let deliveries: usize = subscriptions.iter().map(|one| one.messages.len()).sum();
    let checked = format!(
        "{} subscriptions got {deliveries} messages, in one order and without gaps",
        subscriptions.len()
    );
    let has_delivered = |route: &String| {
        subscriptions.iter().any(|one| one.opening.route == *route && !one.messages.is_empty())
    };
    let routes: BTreeSet<_> = operations.iter().map(|operation| &operation.route).collect();
    let silent = routes.into_iter().find(|route| !has_delivered(route));
    Verdict::of(anomalies, checked).unless(silent.map(|route| format!("{route} got no message")))
}

fn published(operation: &Op) -> &[i64] {
    if let Call::Publish { messages, .. } = &operation.call { messages } else { &[] }
}

fn subscriptions(operations: &[Op]) -> Vec<Deliveries<'_>> {
    let mut in_order: Vec<_> = operations.iter().collect();
    in_order.sort_by_key(|operation| operation.invoked);
    let mut subscriptions = BTreeMap::new();
    for call in in_order {
        let Ok(Answer::Received(received)) = &call.outcome else { continue };
        let last = (call, received.state);
        let opened = Deliveries { opening: call, messages: Vec::new(), last };
        let deliveries = subscriptions.entry(received.subscription).or_insert(opened);
        deliveries.messages.extend(received.messages.iter().map(|&message| (message, call)));
        deliveries.last = last;
    }
    subscriptions.into_values().collect()
}

impl<'a> Deliveries<'a> {
    /// Finds the first message that should not have arrived, or not at that place.
    fn misdelivery(&self, publishers: &Publishers<'a>) -> Option<Anomaly> {
        let mut seen = BTreeSet::new();
        // Of the publishers so far: the last to begin, and the last to increment the counter.
        let (mut latest, mut counted) = (None::<&Op>, None::<(i64, &Op)>);
        for (index, &(message, receipt)) in self.messages.iter().enumerate() {
            let publisher = publishers.get(&message).filter(|op| op.invoked <= receipt.completed);
            let Some(&publisher) = publisher else {
                return Some(Anomaly::new(format!("nobody had published {message}"), [receipt]));
            };
            let count = match publisher.outcome {
                Ok(Answer::Published(count)) => count,
                _ => None,
            };
            let next_in_transaction = published(publisher).iter().skip_while(|&&m| m != message);
            let next = next_in_transaction.copied().nth(1).zip(self.messages.get(index + 1));
            let (problem, other) = if publisher.ending() == Ending::Fail {
                ("was refused or rolled back", None)
            } else if !seen.insert(message) {
                ("arrived twice", None)
            } else if latest.is_some_and(|latest| publisher.precedes(latest)) {
                ("arrived after a later one", latest)
            } else if count.zip(counted).is_some_and(|(count, (earlier, _))| count < earlier) {
                ("is not in the order of its transaction's write", counted.map(|(_, op)| op))
            } else if next.is_some_and(|(expected, &(found, _))| expected != found) {
                ("is not followed by the rest of its transaction", None)
            } else {
                latest = latest.filter(|op| op.invoked > publisher.invoked).or(Some(publisher));
                counted = count.map(|count| (count, publisher)).or(counted);
                continue;
            };
            let involved = [publisher, receipt].into_iter().chain(other);
            return Some(Anomaly::new(format!("message {message} {problem}"), involved));
        }
        None
    }

    /// Finds an acknowledged message that is missing, although it was published after the
    /// subscription opened and before something that did arrive.
    fn omission(&self, publishers: &Publishers<'a>) -> Option<Anomaly> {
        let reached = match self.last {
            (call, State::Stalled) => {
                return Some(Anomaly::new("an open subscription delivers nothing more", [call]));
            }
            (call, State::Drained) => call.invoked,
            _ => (self.messages.iter())
                .filter_map(|(message, _)| Some(publishers.get(message)?.invoked))
                .fold(Duration::ZERO, Duration::max),
        };
        let arrived: BTreeSet<_> = self.messages.iter().map(|&(message, _)| message).collect();
        let (message, publisher) = publishers.iter().find(|&(message, publisher)| {
            let is_due = self.opening.precedes(publisher) && publisher.completed < reached;
            is_due && publisher.outcome.is_ok() && !arrived.contains(message)
        })?;
        let summary = format!("the acknowledged message {message} was skipped");
        Some(Anomaly::new(summary, [self.opening, publisher]))
    }
}

/// Checks that a message has the same neighbours wherever it arrives. This also covers the messages
/// whose publishers overlapped or got no answer.
fn disagreements(subscriptions: &[Deliveries<'_>], publishers: &Publishers<'_>) -> Vec<Anomaly> {
    let mut neighbours = BTreeMap::new();
    let first_in = |deliveries: &Deliveries<'_>| {
        let pairs = deliveries.messages.windows(2).flat_map(|pair| {
            let (first, second) = (pair[0].0, pair[1].0);
            [(first, "after", second), (second, "before", first)]
        });
        pairs.into_iter().find_map(|(message, side, here)| {
            let elsewhere = *neighbours.entry((message, side)).or_insert(here);
            (elsewhere != here).then(|| {
                let summary = format!(
                    "one subscriber got {here} right {side} {message}, and another {elsewhere}"
                );
                let involved = [message, here, elsewhere].map(|id| publishers.get(&id).copied());
                Anomaly::new(summary, involved.into_iter().flatten())
            })
        })
    };
    subscriptions.iter().filter_map(first_in).collect()
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;
    use crate::history::{Failure, REFUSED, TIMED_OUT, at};
    use crate::verdict::Grade;
    use crate::workloads::pubsub::Received;

    fn publish(span: Range<u64>, messages: &[i64], count: Result<Option<i64>, Failure>) -> Op {
        let call = Call::Publish { messages: messages.to_vec(), is_rolled_back: false };
        at(span, call, count.map(Answer::Published))
    }

    /// Each subscription opens before all the publishing, and reports after it.
    fn check_with(publishing: &[Op], subscriptions: &[(&[i64], State)]) -> Verdict {
        let receipts = subscriptions.iter().zip(0..).flat_map(|(&(messages, state), id)| {
            [(0..1, Vec::new(), State::Open), (90..91, messages.to_vec(), state)].map(
                |(span, messages, state)| {
                    let received = Received { subscription: id, messages, state };
                    at(span, Call::Drain, Ok(Answer::Received(received)))
                },
            )
        });
        check(&publishing.iter().cloned().chain(receipts).collect::<Vec<_>>())
    }

    #[test]
    fn a_subscriber_may_be_disconnected_but_misses_nothing_before_that() {
        let three = [1, 2, 3].map(|id| publish(10 * id..10 * id + 1, &[id as i64], Ok(None)));
        let got = |messages, state| check_with(&three, &[(messages, state)]);
        assert_eq!(got(&[1, 2, 3], State::Drained).grade(), Grade::Valid);
        assert_eq!(got(&[1], State::Closed).grade(), Grade::Valid);
        assert_eq!(got(&[], State::Closed).grade(), Grade::Unknown);
        got(&[1, 3], State::Closed).assert_shows("2 was skipped");
        got(&[2, 3], State::Closed).assert_shows("1 was skipped");
        got(&[1, 2], State::Drained).assert_shows("3 was skipped");
        got(&[1, 2, 3], State::Stalled).assert_shows("nothing more");
        got(&[1, 2, 2, 3], State::Drained).assert_shows("twice");
        got(&[1, 3, 2], State::Drained).assert_shows("after a later one");
        got(&[1, 2, 3, 4], State::Drained).assert_shows("nobody had published 4");
    }

    #[test]
    fn messages_of_unknown_outcome_reach_all_subscribers_or_none_in_one_order() {
        let unknown = [1, 2, 3].map(|id| publish(10..20, &[id], Err(TIMED_OUT)));
        let with = |other| check_with(&unknown, &[(&[1, 2, 3], State::Open), (other, State::Open)]);
        assert_eq!(with(&[2, 3]).grade(), Grade::Valid);
        with(&[1, 3]).assert_shows("got 3 right after 1");
        with(&[2, 1, 3]).assert_shows("got 1 right after 2");
        check_with(&[publish(10..20, &[1], Err(REFUSED))], &[(&[1], State::Open)])
            .assert_shows("rolled back");
    }

    #[test]
    fn a_transactions_messages_stay_together_in_the_order_of_its_write() {
        let both = [publish(10..20, &[1, 2], Ok(Some(8))), publish(10..20, &[3, 4], Ok(Some(7)))];
        let got = |messages| check_with(&both, &[(messages, State::Drained)]);
        assert_eq!(got(&[3, 4, 1, 2]).grade(), Grade::Valid);
        got(&[1, 2, 3, 4]).assert_shows("order of its transaction's write");
        got(&[3, 1, 4, 2]).assert_shows("rest of its transaction");
    }
}
