//! The script workload: the list-append workload's transactions, as Lua scripts.
//!
//! A script is sent whole or called by its digest, and may end in one of the two kinds of failure.
//! One that exceeds a limit must lose its writes. One that raises an error must keep them over
//! RESP, as in Redis, and lose them over gRPC, where no call that fails writes anything.

use parking_lot::Mutex;
use rand::Rng;
use rand::rngs::StdRng;
use serde::Serialize;

use super::append::{self, Append, Lists, Step};
use super::{UniqueIds, Workload};
use crate::client::{Connection, Version, number, texts};
use crate::history::Failure;

pub const PREFIX: &str = "script:";

/// `ARGV` has an element to append, or an empty string to read, for each key. Its last argument
/// says how to end.
const SOURCE: &str = "
    local lists = {}
    for step, key in ipairs(KEYS) do
        if ARGV[step] == '' then
            lists[#lists + 1] = redis.call('GET', key) or ''
        else
            redis.call('APPEND', key, ARGV[step] .. ',')
        end
    end
    if ARGV[#ARGV] == 'Raises' then error('raised on purpose') end
    if ARGV[#ARGV] == 'ExceedsLimit' then return string.rep('x', 2^30) end
    return lists";
const RAISED: &str = "raised on purpose";
/// Part of the error of a script that needs too much memory.
pub const OVER_THE_LIMIT: &str = "used more than the limit";

#[derive(Clone, Debug, Serialize)]
#[serde(tag = "f", rename_all = "lowercase")]
pub enum Call {
    Eval { value: Vec<Step>, source: Source, end: End },
    History { key: String, through: u64 },
}

/// How the node gets the script.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Source {
    Sent,
    /// A new variant of the script is loaded first. No call ever sends that variant again, so every
    /// later call by its digest depends on this one `SCRIPT LOAD`.
    Load(u64),
    Digest(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum End {
    Returns,
    Raises,
    ExceedsLimit,
}

#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub enum Answer {
    Lists(Lists),
    Versions(Vec<Version>),
}

pub struct Script {
    transactions: Append,
    variants: UniqueIds,
    /// The digests of the scripts whose loading has been acknowledged.
    digests: Mutex<Vec<String>>,
}

impl Default for Script {
    fn default() -> Self {
        let (variants, digests) = Default::default();
        Self { transactions: Append::to_strings_under(PREFIX), variants, digests }
    }
}

impl Workload for Script {
    type Call = Call;
    type Answer = Answer;
    type Memory = ();

    fn choose(&self, (): &(), rng: &mut StdRng) -> Call {
        let append::Call { value: mut steps } = self.transactions.choose(&(), rng);
        let end = match rng.random_range(0..10) {
            0 if steps.iter().any(is_append) => End::Raises,
            1 if steps.iter().any(is_append) => End::ExceedsLimit,
            _ => End::Returns,
        };
        // A script that fails cannot return what it has read.
        steps.retain(|step| end == End::Returns || is_append(step));
        let digests = self.digests.lock();
        let source = match rng.random_range(0..50) {
            0 => Source::Load(self.variants.take()),
            1..25 if !digests.is_empty() => {
                Source::Digest(digests[rng.random_range(0..digests.len())].clone())
            }
            _ => Source::Sent,
        };
        Call::Eval { value: steps, source, end }
    }

    async fn perform(
        &self,
        call: &Call,
        connection: &mut Connection,
        (): &mut (),
    ) -> Result<Answer, Failure> {
        match call {
            Call::Eval { value: steps, source, end } => {
                let reply = self.eval(steps, source, *end, connection).await;
                outcome(reply, *end, matches!(connection, Connection::Resp(_))).map(Answer::Lists)
            }
            Call::History { key, through } => {
                let mut versions = connection.history(key, usize::MAX).await?;
                versions.retain(|version| version.timestamp <= *through);
                Ok(Answer::Versions(versions))
            }
        }
    }

    fn closing_calls(&self, through: u64) -> Vec<Call> {
        let calls = self.transactions.keys().flat_map(|key| {
            let value = vec![Step::Read(key.clone())];
            let read = Call::Eval { value, source: Source::Sent, end: End::Returns };
            [read, Call::History { key, through }]
        });
        calls.collect()
    }
}

impl Script {
    async fn eval(
        &self,
        steps: &[Step],
        source: &Source,
        end: End,
        connection: &mut Connection,
    ) -> Result<Vec<String>, Failure> {
        let (command, script) = match (source, &mut *connection) {
            (Source::Digest(digest), _) => ("EVALSHA", digest.clone()),
            (Source::Load(variant), Connection::Resp(resp)) => {
                let load = ["SCRIPT", "LOAD", &format!("{SOURCE} -- {variant}")];
                let digest: String = resp.words(&load).await.map_err(Failure::before_the_write)?;
                self.digests.lock().push(digest.clone());
                ("EVALSHA", digest)
            }
            _ => ("EVAL", SOURCE.to_owned()),
        };
        let suffix = if steps.iter().any(is_append) { "" } else { "_RO" };
        let (keys, elements): (Vec<_>, Vec<_>) = (steps.iter())
            .map(|step| match step {
                Step::Read(key) => (key.clone(), String::new()),
                Step::Append(key, element) => (key.clone(), element.to_string()),
            })
            .unzip();
        let head = vec![format!("{command}{suffix}"), script, keys.len().to_string()];
        let words = [head, keys, elements, vec![format!("{end:?}")]].concat();
        match connection {
            Connection::Resp(resp) => resp.words(&words).await,
            Connection::Sdk(sdk) => Ok(texts(sdk.command(words).await?)),
            Connection::Http(_) => unreachable!("HTTP has no scripts"),
        }
    }
}

fn is_append(step: &Step) -> bool {
    matches!(step, Step::Append(..))
}

/// Says what the reply promises about the script's writes. The checker then verifies that.
fn outcome(reply: Result<Vec<String>, Failure>, end: End, is_resp: bool) -> Result<Lists, Failure> {
    match (reply, end) {
        (Ok(lists), End::Returns) => {
            lists.iter().map(|list| list.split_terminator(',').map(number).collect()).collect()
        }
        (Ok(reply), _) => Err(Failure::Unexpected(format!("the script returned {reply:?}"))),
        (Err(Failure::Unexpected(text)), End::Raises) if text.contains(RAISED) => {
            if is_resp {
                Ok(Lists::new())
            } else {
                Err(Failure::NotApplied(text))
            }
        }
        (Err(Failure::Unexpected(text)), End::ExceedsLimit) if text.contains(OVER_THE_LIMIT) => {
            Err(Failure::NotApplied(text))
        }
        (Err(failure), _) => Err(failure),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_failure_that_a_script_was_told_to_have_is_expected() {
        let error = |text: &str| Err(Failure::Unexpected(text.to_owned()));
        let is_unexpected =
            |reply, end| matches!(outcome(reply, end, true), Err(Failure::Unexpected(_)));
        assert_eq!(outcome(error(RAISED), End::Raises, true), Ok(Lists::new()));
        assert_eq!(
            outcome(error(RAISED), End::Raises, false),
            Err(Failure::NotApplied(RAISED.into()))
        );
        let over = outcome(error(OVER_THE_LIMIT), End::ExceedsLimit, true);
        assert!(matches!(over, Err(Failure::NotApplied(_))));
        assert!(is_unexpected(error("NOSCRIPT No matching script"), End::Raises));
        assert!(is_unexpected(error(RAISED), End::Returns));
        assert!(is_unexpected(Ok(Vec::new()), End::ExceedsLimit));
    }
}
