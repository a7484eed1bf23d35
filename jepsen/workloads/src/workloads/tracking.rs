//! The tracking workload. Every client keeps a cache of `GET` results on a connection with
//! `CLIENT TRACKING`. On a second connection to its node, it writes unique values and reads the real
//! ones to compare them with its cache.
//!
//! The keys that are written change as the run goes on. Otherwise the invalidation for the next
//! write would soon repair the effect of a missing one.

use std::mem::take;
use std::time::Duration;

use rand::Rng;
use rand::rngs::StdRng;
use serde::Serialize;
use tokio::time::{Instant, sleep};

use super::{UniqueIds, Workload};
use crate::client::{Cache, Connection, Protocol, Resp};
use crate::history::Failure;

pub const PREFIX: &str = "tracking:";
const WRITES_PER_KEY: u64 = 6;
/// This many keys are being written at any time. They are read, and so are as many older ones.
const ACTIVE_KEYS: u64 = 4;
const LONGEST_TTL_MS: u64 = 2000;
/// How long a healthy cluster may take to invalidate every stale entry.
pub const SETTLING_LIMIT: Duration = Duration::from_secs(20);
const SETTLING_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, Serialize)]
#[serde(tag = "f", rename_all = "lowercase")]
pub enum Call {
    Write {
        key: String,
        value: u64,
        ttl_ms: Option<u64>,
    },
    /// Reads a key from the cache, or else from the node.
    Read {
        key: String,
    },
    /// Compares the whole cache with the real values.
    Compare,
    /// Compares until no entry is stale, or until [`SETTLING_LIMIT`] has passed.
    Settle,
}

#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub enum Answer {
    Written,
    Read { value: Option<String>, is_hit: bool },
    Compared(Comparison),
}

/// The entries that were cached before their real values were read, and still were after a later
/// round trip on the tracking connection.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Comparison {
    pub connection: u64,
    pub stale: Vec<Stale>,
    /// How many entries had the real value.
    pub fresh: usize,
    /// How many entries were invalidated by name since the last comparison.
    pub invalidations: u64,
    /// How many null invalidations arrived since the last comparison.
    pub flushes: u64,
}

#[derive(Clone, Debug, Serialize)]
pub struct Stale {
    pub key: String,
    /// The number of the connection's reply that was cached.
    pub reply: u64,
    pub cached: Option<String>,
    pub real: Option<String>,
}

#[derive(Default)]
pub struct Tracking {
    values: UniqueIds,
    connections: UniqueIds,
}

impl Workload for Tracking {
    type Call = Call;
    type Answer = Answer;
    /// The cache, and the number of its connection.
    type Memory = Option<(u64, Cache)>;

    const PROTOCOLS: &[Protocol] = &[Protocol::Resp, Protocol::Resp];
    const CLUSTER_VERSION: u32 = 2;

    fn choose(&self, _: &Self::Memory, rng: &mut StdRng) -> Call {
        let oldest = self.values.taken() / WRITES_PER_KEY;
        let key = |offset: u64| format!("{PREFIX}{}", oldest + offset);
        match rng.random_range(0..20) {
            0..5 => Call::Write {
                key: key(ACTIVE_KEYS + rng.random_range(0..ACTIVE_KEYS)),
                value: self.values.take(),
                ttl_ms: rng.random_bool(0.3).then(|| rng.random_range(20..LONGEST_TTL_MS)),
            },
            5..9 => Call::Compare,
            _ => Call::Read { key: key(rng.random_range(0..2 * ACTIVE_KEYS)) },
        }
    }

    async fn perform(
        &self,
        call: &Call,
        connection: &mut Connection,
        memory: &mut Self::Memory,
    ) -> Result<Answer, Failure> {
        let Connection::Resp(resp) = connection else { unreachable!("only RESP has tracking") };
        match call {
            Call::Write { key, value, ttl_ms } => {
                let expiry = ttl_ms.map(|ms| format!(" PX {ms}")).unwrap_or_default();
                resp.call(&format!("SET {key} {value}{expiry}")).await.map(|()| Answer::Written)
            }
            Call::Read { key } => {
                let (_, cache) = self.current_cache(resp, memory).await?;
                Ok(match cache.entries().get(key) {
                    Some(cached) => Answer::Read { value: cached.value.clone(), is_hit: true },
                    None => Answer::Read { value: cache.fetch(key).await?, is_hit: false },
                })
            }
            Call::Compare => self.compare(resp, memory).await.map(Answer::Compared),
            Call::Settle => self.settle(resp, memory).await.map(Answer::Compared),
        }
    }

    fn closing_calls(&self, _: u64) -> Vec<Call> {
        Vec::new()
    }

    fn last_call(&self, _: &Self::Memory, _: u64) -> Option<Call> {
        Some(Call::Settle)
    }
}

impl Tracking {
    /// Brings the cache up to date with what has arrived. If its connection has ended, this opens
    /// another with an empty cache.
    async fn current_cache<'a>(
        &self,
        resp: &Resp,
        memory: &'a mut Option<(u64, Cache)>,
    ) -> Result<&'a mut (u64, Cache), Failure> {
        memory.iter_mut().try_for_each(|(_, cache)| cache.apply_arrived())?;
        let current = match memory.take().filter(|(_, cache)| cache.is_open()) {
            Some(current) => current,
            None => (self.connections.take(), Cache::open(resp.address()).await?),
        };
        Ok(memory.insert(current))
    }

    /// The real values are read on the other connection, because a read on the cache's own would
    /// have the node track their keys again.
    async fn compare(
        &self,
        resp: &mut Resp,
        memory: &mut Option<(u64, Cache)>,
    ) -> Result<Comparison, Failure> {
        let (connection, cache) = self.current_cache(resp, memory).await?;
        let entries = cache.entries().clone();
        let mget = Vec::from_iter(["MGET"].into_iter().chain(entries.keys().map(String::as_str)));
        let real: Vec<Option<String>> =
            if entries.is_empty() { Vec::new() } else { resp.words(&mget).await? };
        cache.ping().await?;

        let mut comparison = Comparison {
            connection: *connection,
            invalidations: take(&mut cache.invalidations),
            flushes: take(&mut cache.flushes),
            ..Comparison::default()
        };
        let remaining = (entries.into_iter().zip(real))
            .filter(|((key, cached), _)| cache.entries().get(key) == Some(cached));
        for ((key, cached), real) in remaining {
            if cached.value == real {
                comparison.fresh += 1;
            } else {
                let (reply, cached) = (cached.reply, cached.value);
                comparison.stale.push(Stale { key, reply, cached, real });
            }
        }
        Ok(comparison)
    }

    async fn settle(
        &self,
        resp: &mut Resp,
        memory: &mut Option<(u64, Cache)>,
    ) -> Result<Comparison, Failure> {
        // The last values with a TTL expire first, so that their invalidations are checked too.
        sleep(Duration::from_millis(LONGEST_TTL_MS)).await;
        let deadline = Instant::now() + SETTLING_LIMIT;
        loop {
            let is_last = Instant::now() >= deadline;
            let comparison = self.compare(resp, memory).await?;
            if is_last || comparison.stale.is_empty() {
                return Ok(comparison);
            }
            sleep(SETTLING_INTERVAL).await;
        }
    }
}
