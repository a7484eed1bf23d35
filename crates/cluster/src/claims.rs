//! Reads that may last: each keeps its data on this node, and the cluster's watermarks behind it.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use asofkv_store::{Pin, Store, Timestamp};
use parking_lot::Mutex;

/// The log time at which each read began, oldest first.
#[derive(Default)]
pub struct Claims(Mutex<(u64, BTreeMap<u64, Timestamp>)>);

pub struct Claim<'a> {
    claims: &'a Claims,
    serial: u64,
    store: Weak<Store>,
    pin: Pin,
}

impl Claims {
    pub fn claim(&self, store: &Arc<Store>) -> Claim<'_> {
        let (serial, by_serial) = &mut *self.0.lock();
        *serial += 1;
        by_serial.insert(*serial, store.time());
        Claim { claims: self, serial: *serial, store: Arc::downgrade(store), pin: store.pin() }
    }

    /// When the oldest read began that still counts at `now`.
    pub fn oldest(&self, now: Timestamp) -> Option<Timestamp> {
        self.0.lock().1.values().copied().find(|&began| counts(began, now))
    }
}

/// A stuck read, or one on a node that is far behind, must not stop collection.
pub fn counts(began: Timestamp, now: Timestamp) -> bool {
    now.since(began) <= Pin::LIFETIME
}

impl Claim<'_> {
    pub fn has_lapsed(&self) -> bool {
        self.pin.has_lapsed()
    }

    /// False once a snapshot has replaced the store.
    pub fn is_on(&self, store: &Arc<Store>) -> bool {
        self.store.as_ptr() == Arc::as_ptr(store)
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.claims.0.lock().1.remove(&self.serial);
    }
}
