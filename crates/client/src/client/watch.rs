//! Watches: ordered streams of changes that resume on another node when one fails.

use std::collections::VecDeque;
use std::time::Duration;

use asofkv_proto::api::watch_request::Keys;
use asofkv_proto::current as pb;
use prost::Message;
use tokio::time::{Instant, sleep, timeout};
use tonic::Streaming;

use crate::endpoints::RETRY_PAUSE;
use crate::{Client, Error, Result, Time, Timestamp, Version};

/// A node that sends nothing for this long is considered dead. A working node sends a progress
/// mark, or ends the watch, much sooner.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(10);
/// The size at which an update is split. It exceeds the largest transaction, so only `FLUSHDB` and
/// `FLUSHALL` can reach it.
const UPDATE_BYTES: usize = 128 << 20;

/// Everything that happened to the watched keys at one timestamp.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Update {
    /// The timestamp of the events. It never decreases from one update to the next, and repeats
    /// only when a flush of millions of keys is split over several updates.
    pub timestamp: Timestamp,
    /// The events, which include all the watched versions of a transaction. An update with no
    /// events is a progress mark.
    pub events: Vec<Event>,
}

/// Something that happened to a key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// A new version, which may be a deletion.
    Written(Version),
    /// This version's deadline has passed.
    Expired(Version),
}

/// Delivers every version and expiry of the watched keys, exactly once and in order, even when
/// nodes fail.
///
/// ```no_run
/// # async fn run(client: asofkv_client::Client) -> asofkv_client::Result<()> {
/// let mut watch = client.watch_prefix("flag:").after("-5m");
/// loop {
///     for event in watch.next().await?.events {
///         println!("{event:?}");
///     }
/// }
/// # }
/// ```
#[must_use = "a watch starts with its first `next`"]
pub struct Watch {
    client: Client,
    /// The request that would resume the watch where the last response ended.
    request: pb::WatchRequest,
    has_started: bool,
    node: usize,
    stream: Option<Streaming<pb::WatchResponse>>,
    ready: VecDeque<Update>,
    /// The events received so far for an incomplete timestamp, and their size in bytes.
    partial: Option<(Update, usize)>,
}

impl Watch {
    pub(crate) fn new(client: &Client, keys: Keys) -> Self {
        let request = pb::WatchRequest { db: client.db, keys: Some(keys), after: None, skip: 0 };
        let node = rand::random_range(0..client.endpoints.nodes.len());
        Self {
            client: client.clone(),
            request,
            has_started: false,
            node,
            stream: None,
            ready: VecDeque::new(),
            partial: None,
        }
    }

    /// Starts the watch just after `time`, which must be retained, instead of at the present.
    pub fn after(mut self, time: impl Into<Time>) -> Self {
        self.request.after = Some(time.into().into());
        self
    }

    /// Waits for the next update. The first one is a progress mark with the time that the watch
    /// starts after.
    ///
    /// This method is cancel safe. [`Error::Unavailable`] means that no node has served the watch
    /// within the client's timeout; you can call the method again and will miss nothing. After
    /// [`Error::OtherCluster`], the history that the watch was following is gone.
    pub async fn next(&mut self) -> Result<Update> {
        let mut last_served = Instant::now();
        loop {
            if let Some(update) = self.ready.pop_front() {
                return Ok(update);
            }
            let node = self.node;
            let silent =
                |client: &Client| client.endpoints.nodes[node].failed("it has gone silent");
            match timeout(SILENCE_TIMEOUT, self.receive())
                .await
                .unwrap_or_else(|_| Err(silent(&self.client)))
            {
                // A node without a quorum still accepts a watch, and sends a mark for the position
                // that the watch already had. That is not progress, so the timeout keeps running.
                Ok(response)
                    if self.request.after == Some(Time::At(Timestamp(response.through)).into())
                        && response.events.is_empty()
                        && self.has_started => {}
                Ok(response) => {
                    self.has_started = true;
                    self.take(response);
                    last_served = Instant::now();
                }
                Err(error) => {
                    (self.stream, self.node) =
                        (None, (node + 1) % self.client.endpoints.nodes.len());
                    if !matches!(error, Error::Unavailable(_))
                        || last_served.elapsed() > self.client.timeout
                    {
                        return Err(error);
                    }
                    sleep(RETRY_PAUSE).await;
                }
            }
        }
    }

    async fn receive(&mut self) -> Result<pb::WatchResponse> {
        let endpoints = &self.client.endpoints;
        let node = &endpoints.nodes[self.node];
        let stream = match &mut self.stream {
            Some(stream) => stream,
            closed => {
                let (mut client, request) = (node.client(), self.request.clone());
                closed.insert(endpoints.open_stream(node, request, |it| client.watch(it)).await?)
            }
        };
        let response = stream.message().await.map_err(|status| node.error(&status))?;
        response.ok_or_else(|| node.failed("it ended the watch"))
    }

    fn take(&mut self, pb::WatchResponse { events, through, skip }: pb::WatchResponse) {
        let (through, is_mark) = (Timestamp(through), events.is_empty());
        (self.request.after, self.request.skip) = (Some(Time::At(through).into()), skip);
        for event in events {
            let (timestamp, bytes) = (Timestamp(event.timestamp), event.encoded_len());
            let whole = self
                .partial
                .take_if(|(update, size)| update.timestamp != timestamp || *size > UPDATE_BYTES);
            self.ready.extend(whole.map(|(update, _)| update));
            let (update, size) =
                self.partial.get_or_insert((Update { timestamp, events: Vec::new() }, 0));
            let version = event.version.unwrap_or_default().into();
            update.events.push(if event.expired {
                Event::Expired(version)
            } else {
                Event::Written(version)
            });
            *size += bytes;
        }
        if skip == 0 {
            self.ready.extend(self.partial.take().map(|(update, _)| update));
            self.ready.extend(is_mark.then(|| Update { timestamp: through, events: Vec::new() }));
        }
    }
}
