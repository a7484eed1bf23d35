//! The watch workload. Every client writes keys and also follows their changes, either with an SDK
//! watch or by paging through `CHANGES` or its HTTP route.

use asofkv_client::{Client, Event, Timestamp};
use futures_util::FutureExt;
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;

use super::versioned::{self, Answer, Call, Update, Write};
use super::{UniqueIds, Workload};
use crate::client::{Connection, Protocol};
use crate::history::Failure;

const PREFIX: &str = "watch:";
const KEYS: u64 = 12;
/// How far a watcher sometimes rewinds. It is far enough to read from the archive.
const REWIND_NANOS: u64 = 8_000_000_000;
/// The number of closing replays. It is enough for each protocol and node to replay the whole run.
const REPLAYS: usize = 16;

pub struct Watch {
    ids: UniqueIds,
    start: u64,
}

#[derive(Default)]
pub struct Watcher {
    /// The watcher has received every event up to this time.
    position: u64,
    watch: Option<asofkv_client::Watch>,
}

impl Watch {
    pub fn starting_at(start: u64) -> Self {
        Self { ids: UniqueIds::default(), start }
    }
}

fn keys() -> impl Iterator<Item = String> {
    (0..KEYS).map(|key| format!("{PREFIX}{key}"))
}

impl Workload for Watch {
    type Call = Call;
    type Answer = Answer;
    type Memory = Watcher;

    const PROTOCOLS: &[Protocol] = Protocol::ALL;

    fn choose(&self, watcher: &Watcher, rng: &mut StdRng) -> Call {
        if rng.random_bool(0.6) {
            let rewind = if rng.random_bool(0.003) { REWIND_NANOS } else { 0 };
            let after = watcher.position.saturating_sub(rewind).max(self.start);
            return Call::Follow { after, through: None };
        }
        let count = rng.random_range(1..=3);
        let mut keys = keys().choose_multiple(rng, count);
        Call::Write(Write {
            deletes: if count == 3 && rng.random() { keys.split_off(2) } else { Vec::new() },
            keys,
            value: self.ids.take().to_string(),
            ttl_ms: rng.random_bool(0.3).then(|| rng.random_range(5..300)),
        })
    }

    fn has_http_route(call: &Call) -> bool {
        versioned::has_http_route(call)
    }

    async fn perform(
        &self,
        call: &Call,
        connection: &mut Connection,
        watcher: &mut Watcher,
    ) -> Result<Answer, Failure> {
        let &Call::Follow { after, through } = call else {
            return versioned::perform(call, connection).await;
        };
        let (updates, has_expiries) = match connection {
            Connection::Sdk(sdk) => (watcher.receive(sdk, after, through).await?, true),
            _ => (watcher.page(connection, after, through).await?, false),
        };
        Ok(Answer::Updates { updates, has_expiries })
    }

    fn closing_calls(&self, through: u64) -> Vec<Call> {
        let replays = vec![Call::Follow { after: self.start, through: Some(through) }; REPLAYS];
        replays.into_iter().chain(keys().map(|key| Call::History { key, through })).collect()
    }

    /// Each watcher must reach the end of the run, which exposes a watch that has silently stalled.
    fn last_call(&self, watcher: &Watcher, end: u64) -> Option<Call> {
        let after = watcher.position.max(self.start);
        (after < end).then_some(Call::Follow { after, through: Some(end) })
    }
}

impl Watcher {
    async fn page(
        &mut self,
        connection: &mut Connection,
        after: u64,
        through: Option<u64>,
    ) -> Result<Vec<Update>, Failure> {
        let through = match through {
            Some(through) => through,
            None => connection.now().await?,
        };
        let versions = match connection {
            Connection::Resp(resp) => resp.changes(PREFIX, after, through).await?,
            Connection::Http(http) => http.changes(PREFIX, after, through).await?,
            Connection::Sdk(_) => unreachable!("the SDK has watches"),
        };
        let updates = versions.chunk_by(|a, b| a.timestamp == b.timestamp).map(|written| Update {
            timestamp: written[0].timestamp,
            written: written.to_vec(),
            expired: Vec::new(),
        });
        self.position = through;
        Ok(updates.chain([Update { timestamp: through, ..Update::default() }]).collect())
    }

    /// Receives updates from an SDK watch. The watch stays open between calls, so the SDK itself
    /// must resume it after a fault.
    async fn receive(
        &mut self,
        sdk: &Client,
        after: u64,
        through: Option<u64>,
    ) -> Result<Vec<Update>, Failure> {
        if self.position != after {
            (self.position, self.watch) = (after, None);
        }
        let open = || sdk.watch_prefix(PREFIX).after(Timestamp(after));
        let (watch, mut updates) = (self.watch.get_or_insert_with(open), Vec::new());
        loop {
            let must_wait = through.map_or(updates.is_empty(), |end| self.position < end);
            let next = if must_wait {
                watch.next().await?
            } else if let Some(next) = watch.next().now_or_never() {
                next?
            } else {
                return Ok(updates);
            };
            let mut update = Update { timestamp: next.timestamp.0, ..Update::default() };
            for event in next.events {
                match event {
                    Event::Written(version) => update.written.push(version.into()),
                    Event::Expired(version) => update.expired.push(version.into()),
                }
            }
            self.position = update.timestamp;
            updates.push(update);
        }
    }
}
