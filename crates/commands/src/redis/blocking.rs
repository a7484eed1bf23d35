//! What a blocking command such as `BLPOP` waits for.
//!
//! Evaluating such a command never waits. It makes one attempt, and replies nil if there is nothing
//! to take. Outside a transaction or a script, the gateway then waits and tries again.

use std::time::Duration;

use asofkv_store::Kind;
use bytes::Bytes;

use crate::redis::handlers::streams::XRead;
use crate::value::LongDouble;
use crate::{Command, Group, Refusal};

pub struct Wait {
    /// The client is woken when one of these keys is written with the type `kind`.
    pub keys: Vec<Bytes>,
    pub kind: Kind,
    /// `None` means that the client waits for ever.
    pub timeout: Option<Duration>,
}

impl Command {
    /// Returns `None` unless this is a well-formed blocking command.
    pub fn wait(&self) -> Option<Wait> {
        if !self.spec.blocks {
            return None;
        }
        let args = self.args().0;
        let (kind, timeout) = match self.spec.group {
            Group::Stream => (Kind::Stream, XRead::parse(self.args()).ok()?.block?),
            group => {
                let timeout =
                    if self.spec.name.ends_with("mpop") { args.first() } else { args.last() };
                let kind = if group == Group::List { Kind::List } else { Kind::SortedSet };
                (kind, parse_timeout(timeout?).ok()?)
            }
        };
        let is_move = matches!(self.spec.name, "blmove" | "brpoplpush");
        let keys = self.keys().take(if is_move { 1 } else { usize::MAX }).cloned().collect();
        Some(Wait { keys, kind, timeout: Some(timeout).filter(|timeout| !timeout.is_zero()) })
    }
}

/// Parses a timeout in seconds.
pub(crate) fn parse_timeout(text: &[u8]) -> Result<Duration, Refusal> {
    let not_a_float = Refusal::fixed("ERR timeout is not a float or out of range");
    let millis = (LongDouble::parse(text).ok_or(not_a_float)?.to_double() * 1000.0).ceil();
    if millis >= i64::MAX as f64 {
        return Err(Refusal::fixed("ERR timeout is out of range"));
    }
    timeout_of_millis(millis as i64)
}

pub(crate) fn timeout_of_millis(millis: i64) -> Result<Duration, Refusal> {
    let millis = u64::try_from(millis).map_err(|_| Refusal::fixed("ERR timeout is negative"))?;
    Ok(Duration::from_millis(millis))
}
