//! Reads that may last: each keeps its data on this node, and the cluster's watermarks behind it.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use asofkv_store::{Pin, Store, Timestamp};
use parking_lot::Mutex;

/// The last serial number given out, and the claims by theirs.
#[derive(Default)]
pub struct Claims(Mutex<(u64, BTreeMap<u64, Term>)>);

/// A claim's log time, and for how long after that it counts.
type Term = (Timestamp, Duration);

/// A claim on the cluster's watermarks alone.
pub struct Ticket<'a> {
    claims: &'a Claims,
    serial: u64,
}

pub struct Claim<'a> {
    _ticket: Ticket<'a>,
    store: Weak<Store>,
    pin: Pin,
}

impl Claims {
    pub fn ticket(&self, time: Timestamp, lifetime: Duration) -> Ticket<'_> {
        let (serial, by_serial) = &mut *self.0.lock();
        *serial += 1;
        by_serial.insert(*serial, (time, lifetime));
        Ticket { claims: self, serial: *serial }
    }

    pub fn claim(&self, store: &Arc<Store>) -> Claim<'_> {
        let _ticket = self.ticket(store.time(), Pin::LIFETIME);
        Claim { _ticket, store: Arc::downgrade(store), pin: store.pin() }
    }

    /// The oldest that still counts at `now`.
    pub fn oldest(&self, now: Timestamp) -> Option<Timestamp> {
        let claims = self.0.lock();
        claims
            .1
            .values()
            .filter(|(time, lifetime)| now.since(*time) <= *lifetime)
            .map(|(time, _)| *time)
            .min()
    }
}

impl Ticket<'_> {
    pub fn move_to(&self, time: Timestamp) {
        self.claims.0.lock().1.entry(self.serial).and_modify(|claim| claim.0 = time);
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

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.claims.0.lock().1.remove(&self.serial);
    }
}
