//! A connection that uses RESP, the SDK or HTTP, and the calls that all of them support.

mod address;
mod cache;
mod frames;
mod http;
mod network;
mod resp;
mod subscription;

use std::time::Duration;

use asofkv_client::{Client, Error, Timestamp, Value};
use serde::Serialize;

pub use self::address::{Access, Address};
pub use self::cache::{Cache, Cached};
pub use self::http::Http;
pub use self::network::{Network, Socket};
pub use self::resp::Resp;
pub use self::subscription::Subscription;
use crate::history::Failure;

/// This is longer than a node waits for a quorum, so that the SDK's retries are exercised.
pub const SDK_TIMEOUT: Duration = Duration::from_secs(7);
const CONNECT_TIMEOUT: Duration = Duration::from_millis(900);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Resp,
    Sdk,
    Http,
}

impl Protocol {
    pub const ALL: &[Self] = &[Self::Resp, Self::Sdk, Self::Http];
}

pub enum Connection {
    Resp(Resp),
    Sdk(Client),
    Http(Http),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Version {
    pub timestamp: u64,
    pub key: String,
    pub number: u64,
    pub value: Option<String>,
    pub deadline_ms: Option<u64>,
}

impl Version {
    /// Returns the deadline in nanoseconds, like a timestamp.
    pub fn deadline(&self) -> Option<u64> {
        self.deadline_ms.map(|ms| ms * 1_000_000)
    }
}

impl From<asofkv_client::Version> for Version {
    fn from(version: asofkv_client::Version) -> Self {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self {
            timestamp: version.timestamp.0,
            key: text(&version.key),
            number: version.number,
            value: version.value.as_deref().map(text),
            deadline_ms: version.expires_at_unix_ms.map(i64::cast_unsigned),
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Uncertain(text) => Self::Unknown(text),
            Error::Unavailable(text) | Error::Conflict(text) => Self::NotApplied(text),
            Error::Compacted(text) => Self::Unexpected(text),
            other => other_refusal(other.to_string()),
        }
    }
}

/// Classifies any other error as unexpected, except the two that faults can cause: an archive that
/// fails or does not answer in time, and a full disk.
fn other_refusal(text: String) -> Failure {
    if text.contains("the archive is unavailable") || text.contains("OOM the disk of") {
        Failure::NotApplied(text)
    } else {
        Failure::Unexpected(text)
    }
}

pub fn value_of(version: Option<asofkv_client::Version>) -> Option<String> {
    Version::from(version?).value
}

/// Returns all the strings in a command's reply, flattening any arrays.
pub fn texts(reply: Value) -> Vec<String> {
    match reply {
        Value::Text(text) => vec![String::from_utf8_lossy(&text).into_owned()],
        Value::List(items) => items.into_iter().flat_map(texts).collect(),
        _ => Vec::new(),
    }
}

pub fn number(text: &str) -> Result<i64, Failure> {
    text.parse().map_err(|_| Failure::Unexpected(format!("{text:?} was never written")))
}

impl Connection {
    pub fn sdk(nodes: &[&Address]) -> anyhow::Result<Self> {
        let (endpoints, access) =
            (nodes.iter().map(|node| format!("{}:7379", node.ip)), &nodes[0].access);
        let builder = Client::builder(endpoints).credentials("default", &access.password);
        let builder = if access.uses_tls { builder.tls(&access.authority_pem) } else { builder };
        let client = builder.build_with_channels(&|endpoint| access.network.channel(endpoint))?;
        Ok(Self::Sdk(client.with_timeout(SDK_TIMEOUT)))
    }

    pub async fn get(&mut self, key: &str) -> Result<Option<String>, Failure> {
        match self {
            Self::Resp(resp) => resp.call(&format!("GET {key}")).await,
            Self::Sdk(sdk) => Ok(value_of(sdk.get(key).await?)),
            Self::Http(http) => Ok(http.get(key, None).await?.and_then(|found| found.value)),
        }
    }

    pub async fn get_at(&mut self, key: &str, time: u64) -> Result<Option<String>, Failure> {
        match self {
            Self::Resp(resp) => resp.call(&format!("GET {key} AT {time}")).await,
            Self::Sdk(sdk) => Ok(value_of(sdk.get_at(key, Timestamp(time)).await?)),
            Self::Http(http) => Ok(http.get(key, Some(time)).await?.and_then(|found| found.value)),
        }
    }

    /// Returns a log time at or after every acknowledged write.
    pub async fn now(&mut self) -> Result<u64, Failure> {
        match self {
            Self::Resp(resp) => resp.call("TEMPORAL NOW").await,
            Self::Sdk(sdk) => Ok(sdk.snapshot().await?.timestamp().0),
            Self::Http(http) => http.now().await,
        }
    }

    /// Returns a key's newest `limit` versions, oldest first.
    pub async fn history(&mut self, key: &str, limit: usize) -> Result<Vec<Version>, Failure> {
        let mut versions = Vec::new();
        match self {
            Self::Resp(resp) => versions = resp.history(key, limit).await?,
            Self::Http(http) => versions = http.history(key, limit).await?,
            Self::Sdk(sdk) => {
                let mut listing = sdk.history(key).page_size(limit.min(1000) as u32);
                while versions.len() < limit
                    && let Some(version) = listing.next().await?
                {
                    versions.push(version.into());
                }
            }
        }
        versions.reverse();
        Ok(versions)
    }
}
