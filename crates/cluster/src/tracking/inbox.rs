//! The bounded list of changed keys that wait for one tracking client.

use asofkv_store::Timestamp;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;

/// A client that is further behind than this is told to empty its cache instead.
const INBOX_BYTES: usize = 1 << 20;
const CHANGE_BYTES: usize = 64;

#[derive(Clone, Copy)]
pub enum Cause {
    /// A write with this timestamp.
    Write(Timestamp),
    Expiry,
    /// The key has not changed, but is no longer tracked.
    Eviction,
}

#[derive(Default)]
pub struct Inbox {
    contents: Mutex<Contents>,
    pub arrival: Notify,
}

#[derive(Default)]
struct Contents {
    changes: Vec<(Bytes, Cause)>,
    bytes: usize,
    needs_flush: bool,
    is_closed: bool,
}

impl Inbox {
    /// Returns false if the client has left.
    pub fn put(&self, name: &[u8], cause: Cause) -> bool {
        let mut contents = self.contents.lock();
        if contents.is_closed {
            return false;
        } else if contents.bytes > INBOX_BYTES {
            *contents = Contents { needs_flush: true, ..Contents::default() };
        } else if !contents.needs_flush {
            contents.bytes += CHANGE_BYTES + name.len();
            contents.changes.push((Bytes::copy_from_slice(name), cause));
        }
        self.arrival.notify_one();
        true
    }

    pub fn put_flush(&self) {
        *self.contents.lock() = Contents { needs_flush: true, ..Contents::default() };
        self.arrival.notify_one();
    }

    /// Returns `None` if the client has to empty its cache.
    pub fn take(&self) -> Option<Vec<(Bytes, Cause)>> {
        let Contents { changes, needs_flush, .. } = std::mem::take(&mut *self.contents.lock());
        (!needs_flush).then_some(changes)
    }

    pub fn close(&self) {
        *self.contents.lock() = Contents { is_closed: true, ..Contents::default() };
    }

    pub fn is_closed(&self) -> bool {
        self.contents.lock().is_closed
    }
}
