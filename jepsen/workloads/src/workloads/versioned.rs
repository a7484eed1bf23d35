//! The calls that the TTL, history and watch workloads share. Each of those ends by reading its
//! keys' full histories, and everything else that it saw is checked against them.

use std::time::Duration;

use asofkv_client::{Operation as SdkStep, Put, Txn};
use serde::Serialize;

use crate::client::{Connection, Version};
use crate::history::Failure;

#[derive(Clone, Debug, Serialize)]
#[serde(tag = "f", rename_all = "kebab-case")]
pub enum Call {
    Write(Write),
    /// Reads a value and its deadline. If `timed` is set, it also reads log time before and after.
    Read {
        key: String,
        timed: bool,
    },
    ReadAt {
        key: String,
        at: u64,
    },
    Now,
    Newest {
        key: String,
    },
    /// Fetches the changes to the watched keys since `after`. It returns whatever has arrived or,
    /// if `through` is set, everything up to that time.
    Follow {
        after: u64,
        through: Option<u64>,
    },
    History {
        key: String,
        through: u64,
    },
}

/// One write transaction. Its value is unique.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Write {
    pub keys: Vec<String>,
    pub value: String,
    pub ttl_ms: Option<u64>,
    pub deletes: Vec<String>,
}

#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub enum Answer {
    /// A log time, or the timestamp of a write if the protocol gives it.
    Time(Option<u64>),
    Found(Found),
    Compacted {
        compacted: String,
    },
    Versions(Vec<Version>),
    Updates {
        updates: Vec<Update>,
        has_expiries: bool,
    },
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Found {
    pub value: Option<String>,
    pub deadline_ms: Option<u64>,
    /// Log times from before and after the read.
    pub between: Option<(u64, u64)>,
}

/// The events of one timestamp. An update with no versions is a progress mark.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Update {
    pub timestamp: u64,
    pub written: Vec<Version>,
    pub expired: Vec<Version>,
}

pub const NEWEST: usize = 5;

/// HTTP has no transactions, so it can write only one key at a time.
pub fn has_http_route(call: &Call) -> bool {
    !matches!(call, Call::Write(write) if write.keys.len() + write.deletes.len() > 1)
}

/// Performs any call except [`Call::Follow`].
pub async fn perform(call: &Call, connection: &mut Connection) -> Result<Answer, Failure> {
    Ok(match call {
        Call::Write(write) => Answer::Time(write.send(connection).await?),
        Call::Read { key, timed: false } => Answer::Found(read(key, connection).await?),
        Call::Read { key, timed: true } => {
            let (before, found) = (connection.now().await?, read(key, connection).await?);
            Answer::Found(Found { between: Some((before, connection.now().await?)), ..found })
        }
        Call::ReadAt { key, at } => match connection.get_at(key, *at).await {
            Err(Failure::Unexpected(text)) if text.starts_with("COMPACTED") => {
                Answer::Compacted { compacted: text }
            }
            value => Answer::Found(Found { value: value?, ..Found::default() }),
        },
        Call::Now => Answer::Time(Some(connection.now().await?)),
        Call::Newest { key } => Answer::Versions(connection.history(key, NEWEST).await?),
        Call::History { key, through } => {
            let mut versions = connection.history(key, usize::MAX).await?;
            // A write that timed out may be applied after the end of the run.
            versions.retain(|version| version.timestamp <= *through);
            Answer::Versions(versions)
        }
        Call::Follow { .. } => unreachable!("the watch workload follows by itself"),
    })
}

async fn read(key: &str, connection: &mut Connection) -> Result<Found, Failure> {
    let (value, deadline_ms) = match connection {
        Connection::Resp(resp) => {
            let both = [format!("GET {key}"), format!("PEXPIRETIME {key}")];
            let (value, deadline): (_, i64) = resp.transaction(&both).await?;
            (value, deadline.try_into().ok())
        }
        Connection::Sdk(sdk) => {
            let found = sdk.get(key).await?.map(Version::from);
            found.map_or((None, None), |version| (version.value, version.deadline_ms))
        }
        Connection::Http(http) => {
            let found = http.get(key, None).await?;
            found.map_or((None, None), |version| (version.value, version.deadline_ms))
        }
    };
    Ok(Found { value, deadline_ms, between: None })
}

impl Write {
    async fn send(&self, connection: &mut Connection) -> Result<Option<u64>, Failure> {
        let Self { keys, value, ttl_ms, deletes } = self;
        let is_single = keys.len() + deletes.len() == 1;
        match connection {
            Connection::Resp(resp) => {
                let ttl = ttl_ms.map(|ms| format!(" PX {ms}")).unwrap_or_default();
                let sets = keys.iter().map(|key| format!("SET {key} {value}{ttl}"));
                let commands: Vec<_> =
                    sets.chain(deletes.iter().map(|key| format!("DEL {key}"))).collect();
                if is_single {
                    resp.call::<()>(&commands[0]).await?;
                } else {
                    resp.transaction::<Vec<String>>(&commands).await?;
                }
                Ok(None)
            }
            Connection::Sdk(sdk) => {
                let put = |key| match ttl_ms {
                    Some(ms) => Put::new(key, value).ttl(Duration::from_millis(*ms)).into(),
                    None => SdkStep::from(Put::new(key, value)),
                };
                let outcome = if is_single {
                    Some(sdk.write(put(&keys[0])).await?)
                } else {
                    let steps = keys.iter().map(put).chain(deletes.iter().map(SdkStep::delete));
                    let txn = steps.fold(Txn::new(), Txn::then);
                    sdk.txn(txn).await?.outcomes.into_iter().next()
                };
                Ok(outcome.and_then(|outcome| Some(outcome.version?.timestamp.0)))
            }
            Connection::Http(http) => Ok(Some(http.put(&keys[0], value, *ttl_ms).await?.timestamp)),
        }
    }
}
