//! The bounded queue of messages that wait for one subscriber.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use asofkv_commands::{Message, MessageKind};
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;

/// A subscriber may always have `ASSURED_BYTES` waiting. It may have up to `SUBSCRIBER_BYTES` while
/// the total for all subscribers is within `SHARED_BYTES`.
const ASSURED_BYTES: usize = 64 << 10;
pub const SUBSCRIBER_BYTES: usize = 32 << 20;
const SHARED_BYTES: usize = 256 << 20;

/// A message, counted once however many subscribers it waits for.
pub struct SharedMessage {
    message: Message,
    all_bytes: Arc<AtomicUsize>,
}

impl SharedMessage {
    /// Copies the message, because a slice would keep its whole log entry in memory.
    pub fn new(
        kind: MessageKind,
        channel: &[u8],
        payload: &[u8],
        all_bytes: &Arc<AtomicUsize>,
    ) -> Arc<Self> {
        let [channel, payload] = [channel, payload].map(Bytes::copy_from_slice);
        let shared =
            Self { message: Message { kind, channel, payload }, all_bytes: all_bytes.clone() };
        all_bytes.fetch_add(shared.bytes(), Relaxed);
        Arc::new(shared)
    }

    fn bytes(&self) -> usize {
        const OVERHEAD_BYTES: usize = 128;
        OVERHEAD_BYTES + self.message.channel.len() + self.message.payload.len()
    }
}

impl Drop for SharedMessage {
    fn drop(&mut self) {
        self.all_bytes.fetch_sub(self.bytes(), Relaxed);
    }
}

/// A published message, as one subscriber receives it.
pub struct Delivery {
    /// The pattern that matched, or `None` if the subscription is to the channel itself.
    pub pattern: Option<Bytes>,
    pub message: Message,
}

/// The subscriber has missed messages. Its connection must be closed, because that is the only way
/// for the client to find out.
pub struct Dropped;

#[derive(Default)]
pub struct Mailbox {
    queue: Mutex<Queue>,
    pub arrival: Notify,
}

#[derive(Default)]
struct Queue {
    messages: VecDeque<(Option<Bytes>, Arc<SharedMessage>)>,
    bytes: usize,
    is_dropped: bool,
}

impl Mailbox {
    pub fn put(&self, pattern: Option<&Bytes>, shared: &Arc<SharedMessage>) {
        let mut queue = self.queue.lock();
        let is_node_full = shared.all_bytes.load(Relaxed) > SHARED_BYTES;
        let limit = if is_node_full { ASSURED_BYTES } else { SUBSCRIBER_BYTES };
        if queue.bytes > limit {
            *queue = Queue { is_dropped: true, ..Queue::default() };
        } else if !queue.is_dropped {
            queue.bytes += shared.bytes();
            queue.messages.push_back((pattern.cloned(), shared.clone()));
        }
        self.arrival.notify_one();
    }

    pub fn drop_subscriber(&self) {
        *self.queue.lock() = Queue { is_dropped: true, ..Queue::default() };
        self.arrival.notify_one();
    }

    pub fn len(&self) -> Result<usize, Dropped> {
        let queue = self.queue.lock();
        if queue.is_dropped { Err(Dropped) } else { Ok(queue.messages.len()) }
    }

    pub fn take(&self) -> Result<Delivery, Dropped> {
        let mut queue = self.queue.lock();
        let (pattern, shared) = queue.messages.pop_front().ok_or(Dropped)?;
        queue.bytes -= shared.bytes();
        Ok(Delivery { pattern, message: shared.message.clone() })
    }
}
