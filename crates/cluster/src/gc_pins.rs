//! Reads that may last: each keeps its data on this node, and the cluster's watermarks behind it.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use asofkv_store::{Pin, Store, Timestamp};
use parking_lot::Mutex;

/// The last serial number given out, and the claims by theirs.
#[derive(Default)]
pub struct GcPins(Mutex<(u64, BTreeMap<u64, Lease>)>);

/// A claim's log time, and for how long after that it counts.
type Lease = (Timestamp, Duration);

/// A claim on the cluster's watermarks alone.
pub struct WatermarkPin<'a> {
    gc_pins: &'a GcPins,
    serial: u64,
}

pub struct GcPin<'a> {
    _watermarks: WatermarkPin<'a>,
    store: Weak<Store>,
    pin: Pin,
}

impl GcPins {
    pub fn pin_watermarks(&self, time: Timestamp, lifetime: Duration) -> WatermarkPin<'_> {
        let (serial, by_serial) = &mut *self.0.lock();
        *serial += 1;
        by_serial.insert(*serial, (time, lifetime));
        WatermarkPin { gc_pins: self, serial: *serial }
    }

    pub fn pin(&self, store: &Arc<Store>) -> GcPin<'_> {
        let _watermarks = self.pin_watermarks(store.time(), Pin::LIFETIME);
        GcPin { _watermarks, store: Arc::downgrade(store), pin: store.pin() }
    }

    /// The oldest that still counts at `now`.
    pub fn oldest(&self, now: Timestamp) -> Option<Timestamp> {
        let gc_pins = self.0.lock();
        gc_pins
            .1
            .values()
            .filter(|(time, lifetime)| now.since(*time) <= *lifetime)
            .map(|(time, _)| *time)
            .min()
    }
}

impl WatermarkPin<'_> {
    pub fn move_to(&self, time: Timestamp) {
        self.gc_pins.0.lock().1.entry(self.serial).and_modify(|gc_pin| gc_pin.0 = time);
    }
}

/// A stuck read, or one on a node that is far behind, must not stop collection.
pub fn counts(began: Timestamp, now: Timestamp) -> bool {
    now.since(began) <= Pin::LIFETIME
}

impl GcPin<'_> {
    pub fn has_lapsed(&self) -> bool {
        self.pin.has_lapsed()
    }

    /// False once a snapshot has replaced the store.
    pub fn is_on(&self, store: &Arc<Store>) -> bool {
        self.store.as_ptr() == Arc::as_ptr(store)
    }
}

impl Drop for WatermarkPin<'_> {
    fn drop(&mut self) {
        self.gc_pins.0.lock().1.remove(&self.serial);
    }
}
