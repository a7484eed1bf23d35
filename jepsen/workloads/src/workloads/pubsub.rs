//! The pub/sub workload. Every client publishes unique messages to one channel, and also subscribes
//! to it on a second connection to its node.

use std::time::Duration;

use rand::Rng;
use rand::rngs::StdRng;
use serde::Serialize;
use tokio::time::timeout;

use super::script::OVER_THE_LIMIT;
use super::{UniqueIds, Workload};
use crate::client::{Connection, Protocol, Resp, Subscription, number};
use crate::history::Failure;

const CHANNEL: &str = "pubsub:channel";
const PATTERN: &str = "pubsub:*";
const COUNTER: &str = "pubsub:transactions";
const ROLLED_BACK_SCRIPT: &str =
    "redis.call('PUBLISH', ARGV[1], ARGV[2]) return string.rep('x', 2^30)";
/// The start of the messages that subscribers send to themselves at the end of the run.
const MARKER: &str = "marker:";
/// How long a healthy cluster may take to deliver a message that it has acknowledged.
const DELIVERY_LIMIT: Duration = Duration::from_secs(20);

#[derive(Clone, Debug, Serialize)]
#[serde(tag = "f", rename_all = "lowercase")]
pub enum Call {
    /// Publishes one message by itself, or several in a transaction that also increments a counter.
    /// A publication that `is_rolled_back` comes from a script that then exceeds a limit.
    Publish { messages: Vec<i64>, is_rolled_back: bool },
    /// Takes the messages that have arrived. Without a subscription, it opens one instead.
    Receive { then_closes: bool },
    /// Waits until the subscription has delivered everything that was published before this call.
    Drain,
}

#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub enum Answer {
    /// The value that a transaction gave the counter.
    Published(Option<i64>),
    Received(Received),
}

#[derive(Clone, Debug, Serialize)]
pub struct Received {
    pub subscription: u64,
    pub messages: Vec<i64>,
    pub state: State,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Open,
    Closed,
    /// A message that was published after the call began has arrived.
    Drained,
    /// The connection is open, but an acknowledged message has not arrived in time.
    Stalled,
}

#[derive(Default)]
pub struct PubSub {
    messages: UniqueIds,
    subscriptions: UniqueIds,
}

#[derive(Default)]
pub struct Subscriber {
    subscription: Option<(u64, Subscription)>,
    /// The messages that no answer has reported yet. They are kept here, because a call may time
    /// out after it has taken some.
    unreported: Vec<String>,
}

impl Workload for PubSub {
    type Call = Call;
    type Answer = Answer;
    type Memory = Subscriber;

    const PROTOCOLS: &[Protocol] = &[Protocol::Resp];

    fn choose(&self, _: &Subscriber, rng: &mut StdRng) -> Call {
        let (count, is_rolled_back) = match rng.random_range(0..20) {
            0 => (1, true),
            1..4 => (2, false),
            4..12 => (1, false),
            _ => return Call::Receive { then_closes: rng.random_bool(0.01) },
        };
        let messages = (0..count).map(|_| self.messages.take().cast_signed()).collect();
        Call::Publish { messages, is_rolled_back }
    }

    async fn perform(
        &self,
        call: &Call,
        connection: &mut Connection,
        subscriber: &mut Subscriber,
    ) -> Result<Answer, Failure> {
        let Connection::Resp(resp) = connection else { unreachable!("only RESP has pub/sub") };
        if let Call::Publish { messages, is_rolled_back } = call {
            return publish(resp, messages, *is_rolled_back).await.map(Answer::Published);
        }
        let Some((id, subscription)) = &mut subscriber.subscription else {
            let id = self.subscriptions.take();
            let name = if id.is_multiple_of(2) { CHANNEL } else { PATTERN };
            subscriber.subscription = Some((id, Subscription::open(resp.address(), name).await?));
            let opened = Received { subscription: id, messages: Vec::new(), state: State::Open };
            return Ok(Answer::Received(opened));
        };
        let (id, unreported) = (*id, &mut subscriber.unreported);
        let state = match call {
            Call::Receive { then_closes } => {
                let is_open = subscription.take_arrived(unreported) && !then_closes;
                if is_open { State::Open } else { State::Closed }
            }
            _ => {
                let marker = format!("{MARKER}{}", self.messages.take());
                drain(resp, subscription, &marker, unreported).await?
            }
        };
        if state == State::Closed {
            subscriber.subscription = None;
        }
        let messages = unreported.drain(..).filter(|message| !message.starts_with(MARKER));
        let messages = messages.map(|message| number(&message)).collect::<Result<_, _>>()?;
        Ok(Answer::Received(Received { subscription: id, messages, state }))
    }

    fn closing_calls(&self, _: u64) -> Vec<Call> {
        Vec::new()
    }

    /// Each subscriber must reach the end of the run, which exposes one that has silently stalled.
    fn last_call(&self, subscriber: &Subscriber, _: u64) -> Option<Call> {
        subscriber.subscription.is_some().then_some(Call::Drain)
    }
}

async fn publish(
    resp: &mut Resp,
    messages: &[i64],
    is_rolled_back: bool,
) -> Result<Option<i64>, Failure> {
    let publish = |message: &i64| format!("PUBLISH {CHANNEL} {message}");
    match messages {
        [message] if is_rolled_back => {
            let script = ["EVAL", ROLLED_BACK_SCRIPT, "0", CHANNEL, &message.to_string()];
            Err(match resp.words::<()>(&script).await {
                Ok(()) => Failure::Unexpected("the script exceeded no limit".to_owned()),
                Err(Failure::Unexpected(text)) if text.contains(OVER_THE_LIMIT) => {
                    Failure::NotApplied(text)
                }
                Err(failure) => failure,
            })
        }
        [message] => resp.call::<u64>(&publish(message)).await.map(|_| None),
        _ => {
            let commands = messages.iter().map(publish).chain([format!("INCR {COUNTER}")]);
            Ok(resp.transaction::<Vec<i64>>(&Vec::from_iter(commands)).await?.pop())
        }
    }
}

/// Publishes the marker, and takes messages until it arrives.
async fn drain(
    resp: &mut Resp,
    subscription: &mut Subscription,
    marker: &str,
    into: &mut Vec<String>,
) -> Result<State, Failure> {
    if !subscription.is_open().await {
        subscription.take_arrived(into);
        return Ok(State::Closed);
    }
    resp.call::<u64>(&format!("PUBLISH {CHANNEL} {marker}")).await?;
    let until_the_marker = async {
        while let Some(message) = subscription.next().await {
            if message == marker {
                return State::Drained;
            }
            into.push(message);
        }
        State::Closed
    };
    Ok(timeout(DELIVERY_LIMIT, until_the_marker).await.unwrap_or(State::Stalled))
}
