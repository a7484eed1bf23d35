//! Transactions that read lists and append to them. A list shows the order of all its writes.

use std::collections::BTreeMap;

use asofkv_client::{Client, Compare, Operation as SdkStep, Put, Timestamp, Txn};
use rand::Rng;
use rand::rngs::StdRng;
use serde::Serialize;

use super::{Tickets, Workload};
use crate::checkers;
use crate::client::{Connection, number, value_of};
use crate::history::{Failure, Operation};
use crate::verdict::Verdict;

/// The keys in use are a window that slides, which keeps the lists short.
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

/// What each read found.
pub type Lists = Vec<Vec<i64>>;

#[derive(Default)]
pub struct Append(Tickets);

impl Workload for Append {
    type Call = Call;
    type Answer = Lists;
    type Memory = ();

    fn choose(&self, (): &(), rng: &mut StdRng) -> Call {
        let steps = (0..rng.random_range(1..=4)).map(|_| {
            let ticket = self.0.take();
            let key = ticket / STEPS_BEFORE_SLIDING + rng.random_range(0..KEYS_AT_A_TIME);
            let key = format!("append:{key}");
            if rng.random() { Step::Read(key) } else { Step::Append(key, ticket) }
        });
        Call { value: steps.collect() }
    }

    async fn perform(
        &self,
        Call { value: steps }: &Call,
        connection: &mut Connection,
        (): &mut (),
    ) -> Result<Lists, Failure> {
        let replies: Vec<Option<String>> = match connection {
            Connection::Resp(resp) => {
                let commands = steps.iter().map(|step| match step {
                    Step::Read(key) => format!("GET {key}"),
                    Step::Append(key, element) => format!("APPEND {key} {element},"),
                });
                resp.transaction(&commands.collect::<Vec<_>>()).await?
            }
            Connection::Sdk(sdk) => optimistically(sdk, steps).await?,
        };
        if replies.len() != steps.len() {
            return Err(Failure::Unexpected(format!("{replies:?} has not one reply a step")));
        }
        let reads = steps.iter().zip(replies).filter(|(step, _)| matches!(step, Step::Read(_)));
        let list = |text: String| text.split_terminator(',').map(number).collect();
        reads.map(|(_, text)| list(text.unwrap_or_default())).collect()
    }

    fn closing_calls(&self, _: u64) -> Vec<Call> {
        let keys = 0..self.0.taken() / STEPS_BEFORE_SLIDING + KEYS_AT_A_TIME;
        keys.map(|key| Call { value: vec![Step::Read(format!("append:{key}"))] }).collect()
    }

    fn check(operations: &[Operation<Call, Lists>]) -> Verdict {
        checkers::append(operations)
    }
}

/// The SDK cannot append, so it reads those lists first, and writes them if they are unchanged.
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
