//! Pins that keep garbage collection from removing what a long read, a watch or a backup still
//! needs.
//!
//! Each node reports its oldest pin to the others, and the leader does not move the watermarks past
//! the oldest in the cluster. Every pin expires, so a stuck reader cannot stop collection.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use asofkv_commands::FeedHolds;
use asofkv_store::{Pin, Store, Timestamp};
use parking_lot::Mutex;

/// This node's pins, and the oldest pin that each other node has reported.
#[derive(Default)]
pub struct GcPins {
    own: Mutex<OwnPins>,
    /// The oldest pin of each live node, as of the last status exchange.
    reported: Mutex<Vec<Timestamp>>,
    /// What this node has found out about the feeds while it led.
    pub feed_holds: Mutex<Arc<FeedHolds>>,
}

#[derive(Default)]
struct OwnPins {
    last_serial: u64,
    by_serial: BTreeMap<u64, Lease>,
}

struct Lease {
    time: Timestamp,
    /// The pin expires once log time is this far past `time`.
    lifetime: Duration,
}

/// Holds the cluster's watermarks at or before a log time, until it is dropped or expires.
pub struct WatermarkPin<'a> {
    pins: &'a GcPins,
    serial: u64,
}

/// Holds the watermarks, and also keeps this node's store from collecting what is readable now.
pub struct GcPin<'a> {
    _watermarks: WatermarkPin<'a>,
    store: Weak<Store>,
    pin: Pin,
}

impl GcPins {
    pub fn pin_watermarks(&self, time: Timestamp, lifetime: Duration) -> WatermarkPin<'_> {
        let mut own = self.own.lock();
        own.last_serial += 1;
        let serial = own.last_serial;
        own.by_serial.insert(serial, Lease { time, lifetime });
        WatermarkPin { pins: self, serial }
    }

    pub fn pin(&self, store: &Arc<Store>) -> GcPin<'_> {
        let _watermarks = self.pin_watermarks(store.time(), Pin::LIFETIME);
        GcPin { _watermarks, store: Arc::downgrade(store), pin: store.pin() }
    }

    pub fn set_reported(&self, oldest_of_each_node: Vec<Timestamp>) {
        *self.reported.lock() = oldest_of_each_node;
    }

    /// Returns this node's oldest pin that has not expired at log time `now`.
    pub fn oldest_here(&self, now: Timestamp) -> Option<Timestamp> {
        let own = self.own.lock();
        let live = own.by_serial.values().filter(|lease| now.since(lease.time) <= lease.lifetime);
        live.map(|lease| lease.time).min()
    }

    /// Returns the oldest pin of any live node. One on a node that is far behind counts as expired.
    pub fn oldest_in_cluster(&self, now: Timestamp) -> Option<Timestamp> {
        let reported = self.reported.lock();
        let live = reported.iter().copied().filter(|&time| now.since(time) <= Pin::LIFETIME);
        live.chain(self.oldest_here(now)).min()
    }
}

impl WatermarkPin<'_> {
    pub fn move_to(&self, time: Timestamp) {
        self.pins.own.lock().by_serial.entry(self.serial).and_modify(|lease| lease.time = time);
    }
}

impl Drop for WatermarkPin<'_> {
    fn drop(&mut self) {
        self.pins.own.lock().by_serial.remove(&self.serial);
    }
}

impl GcPin<'_> {
    pub fn has_lapsed(&self) -> bool {
        self.pin.has_lapsed()
    }

    /// Whether it pins this store. That is false once a snapshot has replaced the store.
    pub fn is_on(&self, store: &Arc<Store>) -> bool {
        self.store.as_ptr() == Arc::as_ptr(store)
    }
}
