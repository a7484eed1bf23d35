//! A client-side cache of `GET` results, which one RESP3 connection with `CLIENT TRACKING` keeps
//! current.
//!
//! It applies replies and invalidations strictly in the order in which they arrive. So an
//! invalidation that overtakes its reply leaves a stale entry, as the workload needs it to.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use redis::{PushKind, Value};
use tokio::time::{Instant, timeout, timeout_at};

use super::frames::Frames;
use super::resp::parse;
use super::{Address, CONNECT_TIMEOUT};
use crate::history::Failure;

/// The connection counts as ended if a command has no reply for this long. A machine that has lost
/// power cannot close its connections.
const REPLY_LIMIT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cached {
    pub value: Option<String>,
    /// The number of the reply that the value came from, which is unique on the connection.
    pub reply: u64,
}

pub struct Cache {
    /// This is `None` once the connection has ended.
    frames: Option<Frames>,
    /// When each unanswered command was sent, and its key if it is a `GET`. The connection outlives
    /// a call that is cancelled, so there can be several.
    unanswered: VecDeque<(Instant, Option<String>)>,
    replies: u64,
    entries: BTreeMap<String, Cached>,
    /// How many entries were dropped because an invalidation named their key.
    pub invalidations: u64,
    /// How many null invalidations have arrived.
    pub flushes: u64,
}

impl Cache {
    /// Connects, logs in and turns tracking on.
    pub async fn open(address: &Address) -> Result<Self, Failure> {
        let open = async {
            let frames = Frames::connect(address).await;
            let frames = Some(frames.map_err(|error| Failure::NotApplied(error.to_string()))?);
            let (unanswered, replies, entries, invalidations, flushes) = Default::default();
            let mut cache = Self { frames, unanswered, replies, entries, invalidations, flushes };
            let hello = ["HELLO", "3", "AUTH", "default", &address.access.password];
            for command in [&hello[..], &["CLIENT", "TRACKING", "ON"]] {
                parse::<()>(cache.call(command, None).await?)?;
            }
            Ok::<_, Failure>(cache)
        };
        // A node that is catching up may not know the password or the cluster version yet.
        match timeout(CONNECT_TIMEOUT, open).await {
            Ok(opened) => opened.map_err(|failure| Failure::NotApplied(failure.cause().to_owned())),
            Err(late) => Err(Failure::NotApplied(late.to_string())),
        }
    }

    pub fn is_open(&self) -> bool {
        self.frames.is_some()
    }

    pub fn entries(&self) -> &BTreeMap<String, Cached> {
        &self.entries
    }

    /// Applies everything that has arrived, without waiting for more.
    pub fn apply_arrived(&mut self) -> Result<(), Failure> {
        while let Some(next) = self.frames.as_mut().and_then(Frames::try_next) {
            match next {
                Some(frame) => _ = self.apply(frame)?,
                None => self.close(),
            }
        }
        Ok(())
    }

    /// Reads a key from the node, and caches its value.
    pub async fn fetch(&mut self, key: &str) -> Result<Option<String>, Failure> {
        parse(self.call(&["GET", key], Some(key.to_owned())).await?)
    }

    /// Makes a round trip, which shows that the connection is live and applies what it had in
    /// transit.
    pub async fn ping(&mut self) -> Result<(), Failure> {
        parse(self.call(&["PING"], None).await?)
    }

    async fn call(&mut self, words: &[&str], key: Option<String>) -> Result<Value, Failure> {
        self.frames.iter().for_each(|frames| frames.send(words));
        self.unanswered.push_back((Instant::now(), key));
        while let (Some(frames), Some(&(sent, _))) = (&mut self.frames, self.unanswered.front()) {
            let Ok(Some(frame)) = timeout_at(sent + REPLY_LIMIT, frames.next()).await else {
                break;
            };
            if let Some(reply) = self.apply(frame)?.filter(|_| self.unanswered.is_empty()) {
                return Ok(reply);
            }
        }
        self.close();
        Err(Failure::NotApplied("the tracking connection has ended".to_owned()))
    }

    /// Returns the frame if it is a reply.
    fn apply(&mut self, frame: Value) -> Result<Option<Value>, Failure> {
        if let Value::Push { kind, data } = frame {
            return self.invalidate(&kind, &data).map(|()| None);
        }
        let Some((_, key)) = self.unanswered.pop_front() else {
            return Err(Failure::Unexpected(format!("{frame:?} answers no command")));
        };
        self.replies += 1;
        if let (Some(key), Ok(value)) = (key, parse(frame.clone())) {
            self.entries.insert(key, Cached { value, reply: self.replies });
        }
        Ok(Some(frame))
    }

    fn invalidate(&mut self, kind: &PushKind, data: &[Value]) -> Result<(), Failure> {
        match (kind, data) {
            (PushKind::Invalidate, [Value::Nil]) => {
                self.entries.clear();
                self.flushes += 1;
            }
            (PushKind::Invalidate, [keys @ Value::Array(_)]) => {
                for key in parse::<Vec<String>>(keys.clone())? {
                    self.invalidations += u64::from(self.entries.remove(&key).is_some());
                }
            }
            _ => return Err(Failure::Unexpected(format!("a push of {kind:?} with {data:?}"))),
        }
        Ok(())
    }

    fn close(&mut self) {
        self.frames = None;
        self.entries.clear();
    }
}
