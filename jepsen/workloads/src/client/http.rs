//! One HTTP/1.1 connection, through hyper.
//!
//! Every error is compared with the documented table of status codes. Whether a write may have been
//! applied is taken from the `x-outcome` header alone, so the checkers verify that header.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http_body_util::BodyExt;
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper::{Method, Request};
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tokio::time::timeout;

use super::{Address, CONNECT_TIMEOUT, Version};
use crate::history::Failure;

const PORT: u16 = 8379;
const PAGE: usize = 1000;

/// The errors that the workloads can get: how the message starts, and the documented status.
const STATUSES: [(&str, u16); 7] = [
    ("NOTFOUND", 404),
    ("CONFLICT", 409),
    ("COMPACTED", 410),
    ("ERR the archive is unavailable", 502),
    ("CLUSTERDOWN", 503),
    ("UNCERTAIN", 504),
    ("OOM", 507),
];

pub struct Http {
    address: Address,
    connection: Option<SendRequest<String>>,
}

impl Http {
    /// The connection opens on the first call, and reopens after a call that broke it or was
    /// cancelled.
    pub fn to(address: &Address) -> Self {
        Self { address: address.clone(), connection: None }
    }

    /// Returns a key's entry, now or at a log time.
    pub async fn get(&mut self, key: &str, at: Option<u64>) -> Result<Option<Version>, Failure> {
        let query = at.map(|time| format!("?at={time}")).unwrap_or_default();
        match self.call(Method::GET, &format!("/v1/kv/{key}{query}"), None).await {
            Err(Failure::Unexpected(text)) if text.starts_with("NOTFOUND") => Ok(None),
            entry => version(&entry?).map(Some),
        }
    }

    /// Writes a value, and replaces the key's TTL as `SET` does.
    pub async fn put(
        &mut self,
        key: &str,
        value: &str,
        ttl_ms: Option<u64>,
    ) -> Result<Version, Failure> {
        let body = match ttl_ms {
            Some(ms) => json!({ "value": value, "ttlSeconds": ms as f64 / 1000.0 }),
            None => json!({ "value": value, "clearTTL": true }),
        };
        version(&self.call(Method::PUT, &format!("/v1/kv/{key}"), Some(body)).await?)
    }

    /// Writes a value if the key is at this version. Otherwise the call fails as not applied.
    pub async fn swap(&mut self, key: &str, expected: u64, value: &str) -> Result<(), Failure> {
        let body = json!({ "expectedVersion": expected, "value": value });
        self.call(Method::POST, &format!("/v1/kv/{key}:cas"), Some(body)).await.map(drop)
    }

    pub async fn now(&mut self) -> Result<u64, Failure> {
        let answer = self.call(Method::GET, "/v1/time?at=now", None).await?;
        nanos(&answer["time"]).ok_or_else(|| Failure::Unexpected(format!("not a time: {answer}")))
    }

    /// Returns a key's newest `limit` versions, newest first.
    pub async fn history(&mut self, key: &str, limit: usize) -> Result<Vec<Version>, Failure> {
        self.list(&format!("/v1/versions?key={key}"), limit).await
    }

    /// Returns the versions under a prefix between two times, oldest first.
    pub async fn changes(
        &mut self,
        prefix: &str,
        after: u64,
        through: u64,
    ) -> Result<Vec<Version>, Failure> {
        let route = format!("/v1/changes?prefix={prefix}&after={after}&through={through}");
        self.list(&route, usize::MAX).await
    }

    /// Follows a listing's cursors until it ends or has given `limit` versions.
    async fn list(&mut self, route: &str, limit: usize) -> Result<Vec<Version>, Failure> {
        let (mut versions, mut cursor) = (Vec::new(), String::new());
        loop {
            let wanted = PAGE.min(limit - versions.len());
            let path = format!("{route}&limit={wanted}&cursor={cursor}");
            let page = self.call(Method::GET, &path, None).await?;
            let not_a_page = || Failure::Unexpected(format!("not a page: {page}"));
            for entry in page["entries"].as_array().ok_or_else(not_a_page)? {
                versions.push(version(entry)?);
            }
            match page["cursor"].as_str() {
                Some(next) if versions.len() < limit => next.clone_into(&mut cursor),
                _ => return Ok(versions),
            }
        }
    }

    async fn call(
        &mut self,
        method: Method,
        path: &str,
        body: Option<Value>,
    ) -> Result<Value, Failure> {
        let credentials = STANDARD.encode(format!("default:{}", self.address.access.password));
        let request = (Request::builder().method(method).uri(path))
            .header("host", self.address.ip.to_string())
            .header("authorization", format!("Basic {credentials}"))
            .body(body.map(|body| body.to_string()).unwrap_or_default())
            .map_err(|error| Failure::Unexpected(error.to_string()))?;
        let mut connection = self.open().await.map_err(|e| Failure::NotApplied(e.to_string()))?;
        let broken = |error: hyper::Error| Failure::Unknown(error.to_string());
        let (head, body) = connection.send_request(request).await.map_err(broken)?.into_parts();
        let body = body.collect().await.map_err(broken)?.to_bytes();
        self.connection = Some(connection);

        let body: Value = serde_json::from_slice(&body)
            .map_err(|error| Failure::Unexpected(format!("status {}: {error}", head.status)))?;
        if head.status.is_success() {
            return Ok(body);
        }
        let outcome = head.headers.get("x-outcome").and_then(|value| value.to_str().ok());
        Err(failure(head.status.as_u16(), outcome, body["error"].as_str().unwrap_or_default()))
    }

    /// Returns the last connection if it can take another request, or else a new one.
    async fn open(&mut self) -> anyhow::Result<SendRequest<String>> {
        if let Some(mut connection) = self.connection.take()
            && connection.ready().await.is_ok()
        {
            return Ok(connection);
        }
        let dial = self.address.dial(PORT, self.address.access.uses_tls);
        let stream = timeout(CONNECT_TIMEOUT, dial).await??;
        let (connection, driver) = handshake(TokioIo::new(stream)).await?;
        tokio::spawn(driver);
        Ok(connection)
    }
}

/// Classifies an error response. As over the other protocols, `NOTFOUND` and `COMPACTED` are
/// unexpected unless the caller recognizes them.
fn failure(status: u16, outcome: Option<&str>, text: &str) -> Failure {
    let is_documented = STATUSES.iter().any(|&(start, of)| text.starts_with(start) && of == status);
    match (is_documented, status, outcome) {
        (true, 504, Some("unknown")) => Failure::Unknown(text.to_owned()),
        (true, 409 | 503, Some("not-applied")) => Failure::NotApplied(text.to_owned()),
        (true, 404 | 410 | 502 | 507, Some("not-applied")) => super::other_refusal(text.to_owned()),
        _ => Failure::Unexpected(format!("status {status} with x-outcome {outcome:?}: {text}")),
    }
}

fn nanos(time: &Value) -> Option<u64> {
    time.as_str()?.parse::<jiff::Timestamp>().ok()?.as_nanosecond().try_into().ok()
}

fn version(entry: &Value) -> Result<Version, Failure> {
    let version = || {
        Some(Version {
            key: entry["key"].as_str()?.to_owned(),
            number: entry["version"].as_u64()?,
            timestamp: nanos(&entry["updatedAt"])?,
            value: entry["value"].as_str().map(str::to_owned),
            deadline_ms: nanos(&entry["expiresAt"]).map(|nanos| nanos / 1_000_000),
        })
    };
    version().ok_or_else(|| Failure::Unexpected(format!("not an entry: {entry}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_must_have_its_documented_status_and_outcome() {
        let [down, uncertain] = ["CLUSTERDOWN no quorum", "UNCERTAIN no quorum"];
        assert_eq!(failure(503, Some("not-applied"), down), Failure::NotApplied(down.into()));
        assert_eq!(failure(504, Some("unknown"), uncertain), Failure::Unknown(uncertain.into()));
        for (status, outcome, text) in [
            (504, Some("not-applied"), uncertain),
            (503, Some("not-applied"), uncertain),
            (503, Some("unknown"), down),
            (503, None, down),
            (500, Some("not-applied"), "ERR the store failed"),
            (400, Some("not-applied"), "NOTFOUND no such key"),
        ] {
            let failure = failure(status, outcome, text);
            assert!(matches!(&failure, Failure::Unexpected(cause) if cause.starts_with("status")));
        }
    }

    #[test]
    fn an_entry_gives_its_times_exactly() {
        let entry = json!({
            "key": "k", "version": 2, "value": "v",
            "updatedAt": "1970-01-01T00:00:01.000000007Z",
            "expiresAt": "1970-01-01T00:00:02.500000000Z",
        });
        let Version { timestamp, deadline_ms, .. } = version(&entry).unwrap();
        assert_eq!((timestamp, deadline_ms), (1_000_000_007, Some(2500)));
        assert!(version(&json!({ "key": "k" })).is_err());
    }
}
