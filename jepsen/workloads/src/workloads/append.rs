//! The list-append workload: transactions that read lists and append unique elements to them, so
//! that each list shows the order of its writes. A list is stored as a Redis list, or as a string
//! with commas.

use std::collections::BTreeMap;

use asofkv_client::{Client, Compare, Operation as SdkStep, Put, Timestamp, Txn};
use rand::Rng;
use rand::rngs::StdRng;
use redis::FromRedisValue;
use serde::Serialize;

use super::{UniqueIds, Workload};
use crate::client::{Connection, number, texts, value_of};
use crate::history::Failure;

/// The keys in use form a sliding window, which keeps the lists short.
const KEYS_AT_A_TIME: u64 = 4;
const STEPS_BEFORE_SLIDING: u64 = 40;

#[derive(Clone, Debug, Serialize)]
#[serde(tag = "f", rename = "txn")]
pub struct Call {
    pub value: Vec<Step>,
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Step {
    Read(String),
    Append(String, u64),
}

/// The list that each read in a transaction returned.
pub type Lists = Vec<Vec<i64>>;

pub struct Append {
    ids: UniqueIds,
    prefix: &'static str,
    has_lists: bool,
}

impl Append {
    pub fn to_strings() -> Self {
        Self::to_strings_under("append:")
    }

    pub fn to_strings_under(prefix: &'static str) -> Self {
        Self { ids: UniqueIds::default(), prefix, has_lists: false }
    }

    pub fn to_lists() -> Self {
        Self { ids: UniqueIds::default(), prefix: "list:", has_lists: true }
    }

    /// Returns every key that a call may have used so far.
    pub fn keys(&self) -> impl Iterator<Item = String> {
        (0..self.ids.taken() / STEPS_BEFORE_SLIDING + KEYS_AT_A_TIME).map(|key| self.key(key))
    }

    fn key(&self, number: u64) -> String {
        format!("{}{number}", self.prefix)
    }

    fn command(&self, step: &Step) -> String {
        match step {
            Step::Read(key) if self.has_lists => format!("LRANGE {key} 0 -1"),
            Step::Read(key) => format!("GET {key}"),
            Step::Append(key, element) if self.has_lists => format!("RPUSH {key} {element}"),
            Step::Append(key, element) => format!("APPEND {key} {element},"),
        }
    }
}

impl Workload for Append {
    type Call = Call;
    type Answer = Lists;
    type Memory = ();

    fn choose(&self, (): &(), rng: &mut StdRng) -> Call {
        let steps = (0..rng.random_range(1..=4)).map(|_| {
            let id = self.ids.take();
            let key = id / STEPS_BEFORE_SLIDING + rng.random_range(0..KEYS_AT_A_TIME);
            let key = self.key(key);
            if rng.random() { Step::Read(key) } else { Step::Append(key, id) }
        });
        Call { value: steps.collect() }
    }

    async fn perform(
        &self,
        Call { value: steps }: &Call,
        connection: &mut Connection,
        (): &mut (),
    ) -> Result<Lists, Failure> {
        let commands = steps.iter().map(|step| self.command(step));
        let replies: Vec<Vec<String>> = match connection {
            Connection::Resp(resp) => {
                let replies: Vec<redis::Value> =
                    resp.transaction(&Vec::from_iter(commands)).await?;
                let texts = |reply| Vec::from_redis_value(reply).unwrap_or_default();
                replies.into_iter().map(texts).collect()
            }
            Connection::Sdk(sdk) if self.has_lists => {
                let steps = commands.map(|command| SdkStep::command(command.split(' ')));
                let outcomes = sdk.txn(steps.fold(Txn::new(), Txn::then)).await?.outcomes;
                outcomes.into_iter().filter_map(|step| step.reply).map(texts).collect()
            }
            Connection::Sdk(sdk) => {
                optimistically(sdk, steps).await?.into_iter().map(Vec::from_iter).collect()
            }
            Connection::Http(_) => unreachable!("HTTP has no transactions"),
        };
        if replies.len() != steps.len() {
            return Err(Failure::Unexpected(format!("{replies:?} has not one reply a step")));
        }
        let reads = steps.iter().zip(replies).filter(|(step, _)| matches!(step, Step::Read(_)));
        reads
            .map(|(_, texts)| texts.join(",").split_terminator(',').map(number).collect())
            .collect()
    }

    fn closing_calls(&self, _: u64) -> Vec<Call> {
        self.keys().map(|key| Call { value: vec![Step::Read(key)] }).collect()
    }
}

/// Runs the steps with optimistic concurrency control, to exercise the SDK's comparisons. It reads
/// the lists first, and writes them only if they are unchanged.
async fn optimistically(sdk: &Client, steps: &[Step]) -> Result<Vec<Option<String>>, Failure> {
    let (mut txn, mut lists) = (Txn::new(), BTreeMap::new());
    for step in steps {
        txn = match step {
            Step::Read(key) => txn.then(SdkStep::get(key)),
            Step::Append(key, element) => {
                if !lists.contains_key(key) {
                    let found = sdk.get(key).await?;
                    let written = found.as_ref().map_or(Timestamp(0), |found| found.timestamp);
                    txn = txn.when(Compare::timestamp(key, written));
                    lists.insert(key, value_of(found).unwrap_or_default());
                }
                let list = lists.entry(key).or_default();
                *list += &format!("{element},");
                txn.then(Put::new(key, list))
            }
        };
    }
    let outcome = sdk.txn(txn).await?;
    if !outcome.succeeded {
        return Err(Failure::NotApplied("a list has changed".to_owned()));
    }
    Ok(outcome.outcomes.into_iter().map(|step| value_of(step.version)).collect())
}
