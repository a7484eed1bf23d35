//! The register workload: reads, writes and compare-and-swaps of one key at a time.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use asofkv_client::{Compare, Put, Txn};
use rand::Rng;
use rand::rngs::StdRng;
use serde::Serialize;
use serde_json::Value;

use super::{UniqueIds, Workload};
use crate::client::{Connection, Protocol, Resp, number};
use crate::history::Failure;

/// The search for a linearization is exponential, so the clients keep moving to a new key.
const CALLS_FOR_A_KEY: u64 = 150;
/// The answer to a compare-and-swap that did not find the expected value.
pub const MISMATCH: Value = Value::Bool(false);

#[derive(Clone, Debug, Serialize)]
#[serde(tag = "f", rename_all = "lowercase")]
pub enum Call {
    Read { key: String },
    Write { key: String, value: Value },
    Cas { key: String, value: (Value, Value) },
}

impl Call {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Read { .. } => "read",
            Self::Write { .. } => "write",
            Self::Cas { .. } => "cas",
        }
    }

    pub fn key(&self) -> &str {
        let (Self::Read { key } | Self::Write { key, .. } | Self::Cas { key, .. }) = self;
        key
    }
}

#[derive(Default)]
pub struct Register {
    ids: UniqueIds,
    /// The next compare-and-swap expects this value, so that many of them succeed.
    last_written: AtomicI64,
}

fn key(id: u64) -> String {
    format!("register:{}", id / CALLS_FOR_A_KEY)
}

impl Workload for Register {
    type Call = Call;
    type Answer = Value;
    type Memory = ();

    const PROTOCOLS: &[Protocol] = Protocol::ALL;

    fn choose(&self, (): &(), rng: &mut StdRng) -> Call {
        let id = self.ids.take();
        let replace = || self.last_written.swap(id.cast_signed(), Relaxed);
        match rng.random_range(0..4) {
            0 => {
                replace();
                Call::Write { key: key(id), value: id.into() }
            }
            1 => Call::Cas { key: key(id), value: (replace().into(), id.into()) },
            _ => Call::Read { key: key(id) },
        }
    }

    async fn perform(
        &self,
        call: &Call,
        connection: &mut Connection,
        (): &mut (),
    ) -> Result<Value, Failure> {
        let applied = match (call, connection) {
            (Call::Read { key }, connection) => {
                return Ok(connection.get(key).await?.as_deref().map(number).transpose()?.into());
            }
            (Call::Write { key, value }, Connection::Resp(resp)) => {
                resp.call::<()>(&format!("SET {key} {value}")).await.map(|()| true)?
            }
            (Call::Write { key, value }, Connection::Sdk(sdk)) => {
                sdk.write(Put::new(key, value.to_string())).await.map(|_| true)?
            }
            (Call::Write { key, value }, Connection::Http(http)) => {
                http.put(key, &value.to_string(), None).await.map(|_| true)?
            }
            (Call::Cas { key, value: (from, to) }, Connection::Http(http)) => {
                match http.get(key, None).await.map_err(Failure::before_the_write)? {
                    Some(head) if head.value == Some(from.to_string()) => {
                        http.swap(key, head.number, &to.to_string()).await.map(|()| true)?
                    }
                    _ => false,
                }
            }
            (Call::Cas { key, value: (from, to) }, Connection::Resp(resp)) => {
                if to.as_u64().is_some_and(|id| id % 2 == 0) {
                    swap_by_version(resp, key, &from.to_string(), to).await?
                } else {
                    swap_by_watch(resp, key, &from.to_string(), to).await?
                }
            }
            (Call::Cas { key, value: (from, to) }, Connection::Sdk(sdk)) => {
                let swap = Txn::new().when(Compare::value(key, from.to_string()));
                sdk.txn(swap.then(Put::new(key, to.to_string()))).await?.succeeded
            }
        };
        Ok(if applied { Value::Null } else { MISMATCH })
    }

    fn closing_calls(&self, _: u64) -> Vec<Call> {
        let firsts = (0..self.ids.taken()).step_by(CALLS_FOR_A_KEY as usize);
        firsts.map(|id| Call::Read { key: key(id) }).collect()
    }
}

async fn swap_by_version(
    resp: &mut Resp,
    key: &str,
    from: &str,
    to: &Value,
) -> Result<bool, Failure> {
    match resp.history(key, 1).await.map_err(Failure::before_the_write)?.pop() {
        Some(head) if head.value.as_deref() == Some(from) => {
            let swap = format!("CAS {key} {} {to}", head.number);
            Ok(resp.call::<Option<u64>>(&swap).await?.is_some())
        }
        _ => Ok(false),
    }
}

async fn swap_by_watch(
    resp: &mut Resp,
    key: &str,
    from: &str,
    to: &Value,
) -> Result<bool, Failure> {
    let look = ["UNWATCH", &format!("WATCH {key}"), &format!("GET {key}")];
    let found: Option<String> = resp.pipeline(&look).await.map_err(Failure::before_the_write)?;
    if found.as_deref() != Some(from) {
        return Ok(false);
    }
    let replies: Option<Vec<String>> = resp.transaction(&[format!("SET {key} {to}")]).await?;
    replies.map(|_| true).ok_or_else(|| Failure::NotApplied("the transaction aborted".to_owned()))
}
