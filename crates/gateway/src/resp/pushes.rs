//! What other connections have for a connection: the lines of `MONITOR`, and invalidations that are
//! redirected to it.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use asofkv_cluster::Invalidation;
use asofkv_commands::Reply;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::encoder::encode;
use super::socket::Socket;
use super::state::ConnectionState;

/// A connection that is further behind than this is closed, which is how its client finds out that
/// it has missed something.
const WAITING_BYTES: usize = 16 << 20;
const PUSH_BYTES: usize = 64;

pub enum Push {
    MonitorLine(Arc<str>),
    Invalidation(Invalidation),
}

#[derive(Default)]
pub struct Pushes {
    /// The waiting pushes, and their size.
    waiting: Mutex<(Vec<Push>, usize)>,
    has_any: AtomicBool,
    arrival: Notify,
}

impl Pushes {
    /// Returns false if the connection is too far behind.
    #[must_use]
    pub fn put(&self, push: Push) -> bool {
        let (waiting, bytes) = &mut *self.waiting.lock();
        *bytes += match &push {
            Push::MonitorLine(line) => PUSH_BYTES + line.len(),
            Push::Invalidation(Invalidation::Everything) => PUSH_BYTES,
            Push::Invalidation(Invalidation::Keys(names)) => {
                names.iter().map(|it| PUSH_BYTES + it.len()).sum()
            }
        };
        waiting.extend((*bytes <= WAITING_BYTES).then_some(push));
        self.has_any.store(true, SeqCst);
        self.arrival.notify_one();
        *bytes <= WAITING_BYTES
    }
}

impl ConnectionState<'_> {
    /// Whether [`ConnectionState::send_pushes`] may have anything to do.
    #[inline]
    pub fn may_have_pushes(&self) -> bool {
        self.tracking.is_some() || self.client.pushes.has_any.load(SeqCst)
    }

    pub async fn send_pushes(&mut self, socket: &mut Socket<'_>) -> io::Result<()> {
        self.client.pushes.has_any.store(false, SeqCst);
        let (waiting, _) = std::mem::take(&mut *self.client.pushes.waiting.lock());
        if let Some(monitor) = self.monitor.as_ref().filter(|_| !waiting.is_empty()) {
            let users = self.server.gateway.node.users();
            monitor
                .command
                .check_rights(&users, &self.feeds, &self.author)
                .map_err(|_| ErrorKind::PermissionDenied)?;
        }
        let mut replies = Vec::from_iter(waiting.into_iter().filter_map(|push| match push {
            Push::MonitorLine(line) => {
                self.monitor.is_some().then(|| Reply::Status(String::from(&*line).into()))
            }
            Push::Invalidation(invalidation) => self.invalidation_reply(invalidation),
        }));
        replies.extend(self.take_invalidations().await);
        for reply in replies {
            encode(&reply, self.protocol, &mut socket.output);
            socket.wait_for_capacity().await?;
        }
        Ok(())
    }

    pub async fn push_arrival(&self) {
        match &self.tracking {
            None => self.client.pushes.arrival.notified().await,
            Some(tracking) => tokio::select! {
                biased;
                () = tracking.tracker.arrival() => {}
                () = self.client.pushes.arrival.notified() => {}
            },
        }
    }
}
