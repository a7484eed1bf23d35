//! The history of a run: each client operation with its timing and outcome, and how to save them.

use std::io::{self, Write};
use std::time::Duration;

use serde::Serialize;
use serde_json::{Value, json};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The call had no effect: it was never sent, or the cluster said so. The checkers verify that.
    NotApplied(String),
    /// The call may have taken effect, or may still do so.
    Unknown(String),
    /// The call got an answer that it should never get, which is an anomaly in itself.
    Unexpected(String),
}

impl Failure {
    /// Reclassifies a failure that came before the operation's write was sent. The write then
    /// certainly had no effect.
    pub fn before_the_write(self) -> Self {
        match self {
            Self::Unknown(cause) => Self::NotApplied(cause),
            other => other,
        }
    }

    pub fn cause(&self) -> &str {
        let (Self::NotApplied(cause) | Self::Unknown(cause) | Self::Unexpected(cause)) = self;
        cause
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Ending {
    Ok,
    Fail,
    Info,
}

impl Ending {
    pub fn name(self) -> &'static str {
        ["ok", "fail", "info"][self as usize]
    }
}

#[derive(Clone, Debug)]
pub struct Operation<C, A> {
    /// The logical process. A client takes a new number after each unknown outcome, because that
    /// call may still be running.
    pub process: u64,
    /// The protocol and the node that the call went through.
    pub route: String,
    pub call: C,
    pub invoked: Duration,
    pub completed: Duration,
    pub outcome: Result<A, Failure>,
}

impl<C, A> Operation<C, A> {
    pub fn ending(&self) -> Ending {
        match self.outcome {
            Ok(_) => Ending::Ok,
            Err(Failure::NotApplied(_)) => Ending::Fail,
            Err(Failure::Unknown(_) | Failure::Unexpected(_)) => Ending::Info,
        }
    }

    /// Whether this was acknowledged before the other was invoked.
    pub fn precedes(&self, other: &Self) -> bool {
        self.outcome.is_ok() && self.completed < other.invoked
    }
}

/// Returns the invocation and the completion of each operation, sorted by time. The flag is true
/// for a completion.
pub fn events<C, A>(operations: &[Operation<C, A>]) -> Vec<(&Operation<C, A>, bool)> {
    let mut events: Vec<_> = operations.iter().flat_map(|op| [(op, false), (op, true)]).collect();
    events.sort_by_key(|&(op, ends)| (if ends { op.completed } else { op.invoked }, ends));
    events
}

/// Saves a history as JSON, with one event on each line. The field `f` names the call. The answer
/// goes into `value`, or into `answer` if the call already has a value.
pub fn save<C: Serialize, A: Serialize>(
    operations: &[Operation<C, A>],
    file: &mut dyn Write,
) -> io::Result<()> {
    for (operation, is_completion) in events(operations) {
        let mut event = json!(operation.call);
        let time = if is_completion { operation.completed } else { operation.invoked };
        event["type"] = json!(if is_completion { operation.ending().name() } else { "invoke" });
        (event["process"], event["route"]) = (json!(operation.process), json!(operation.route));
        event["time"] = json!(time.as_nanos() as u64);
        match operation.outcome.as_ref().map(|answer| json!(answer)) {
            _ if !is_completion => {}
            Ok(answer) if event["value"].is_null() => event["value"] = answer,
            Ok(Value::Null) => {}
            Ok(answer) => event["answer"] = answer,
            Err(failure) => event["error"] = json!(failure.cause()),
        }
        writeln!(file, "{event}")?;
    }
    file.flush()
}

/// Builds an operation between two times in milliseconds, for tests.
pub fn at<C, A>(
    span: std::ops::Range<u64>,
    call: C,
    outcome: Result<A, Failure>,
) -> Operation<C, A> {
    let [invoked, completed] = [span.start, span.end].map(Duration::from_millis);
    Operation { process: span.start, route: String::new(), call, invoked, completed, outcome }
}

#[cfg(test)]
pub const REFUSED: Failure = Failure::NotApplied(String::new());
#[cfg(test)]
pub const TIMED_OUT: Failure = Failure::Unknown(String::new());
