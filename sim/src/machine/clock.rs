//! A machine's wall clock and boot clock.

use std::time::Duration;

use asofkv_store::Timestamp;
use parking_lot::Mutex;

use crate::determinism::{EPOCH, elapsed};

/// A reading counts as skewed once it is off by this many seconds, which no healthy clock is.
const CLEAR_SKEW: f64 = 0.2;

/// How a wall clock differs from the true time, in seconds.
#[derive(Clone, Copy, Default)]
pub struct Skew {
    pub lead: f64,
    /// What the lead grows by in each second.
    pub gain: f64,
}

pub struct SimClock {
    /// Even a healthy wall clock is ahead or behind by this many seconds.
    usual_lead: f64,
    /// How fast the boot clock runs, relative to the true time.
    boot_rate: f64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    skew: Skew,
    skewed_at: Duration,
    booted_at: Duration,
    /// How often the wall clock has shown a clearly wrong time since the skew was set.
    readings: u64,
}

impl SimClock {
    pub fn new(usual_lead: f64, boot_rate: f64) -> Self {
        Self { usual_lead, boot_rate, state: Mutex::default() }
    }

    pub fn wall(&self) -> Timestamp {
        let (mut state, now) = (self.state.lock(), elapsed());
        let gained = state.skew.gain * now.saturating_sub(state.skewed_at).as_secs_f64();
        state.readings += u64::from((state.skew.lead + gained).abs() > CLEAR_SKEW);
        let lead_nanos = (self.usual_lead + state.skew.lead + gained) * 1e9;
        Timestamp(((EPOCH + now).as_nanos() as u64).saturating_add_signed(lead_nanos as i64))
    }

    pub fn boot(&self) -> i64 {
        let uptime = elapsed().saturating_sub(self.state.lock().booted_at);
        (uptime.as_nanos() as f64 * self.boot_rate) as i64
    }

    pub fn reboot(&self) {
        self.state.lock().booted_at = elapsed();
    }

    /// Sets the skew, and returns how many readings the previous one made clearly wrong.
    pub fn set_skew(&self, skew: Skew) -> u64 {
        let mut state = self.state.lock();
        (state.skew, state.skewed_at) = (skew, elapsed());
        std::mem::take(&mut state.readings)
    }
}
