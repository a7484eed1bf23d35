//! What the simulator observes of a run: its trace, its network traffic and its invariants.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::net::IpAddr;

use parking_lot::Mutex;

use crate::determinism::elapsed;
use crate::invariants::Invariants;

/// The observations of one run, which every simulated part shares.
#[derive(Default)]
pub struct Monitor {
    /// A hash of everything that happened, and when. Two runs of a seed must have the same.
    pub trace: Mutex<blake3::Hasher>,
    pub invariants: Mutex<Invariants>,
    /// How many packets each host has sent to each other host.
    packets: Mutex<BTreeMap<(IpAddr, IpAddr), u64>>,
    violation: Mutex<Option<String>>,
}

impl Monitor {
    /// Adds an event to the trace.
    pub fn record(&self, event: &[u64]) {
        let mut trace = self.trace.lock();
        trace.update(&elapsed().as_nanos().to_le_bytes());
        event.iter().for_each(|number| _ = trace.update(&number.to_le_bytes()));
    }

    pub fn note_packet(&self, from: IpAddr, to: IpAddr, bytes: usize) {
        *self.packets.lock().entry((from, to)).or_default() += 1;
        let number = |ip| if let IpAddr::V4(ip) = ip { ip.to_bits().into() } else { 0 };
        self.record(&[number(from), number(to), bytes as u64]);
    }

    pub fn packets_sent(&self, links: &[(IpAddr, IpAddr)]) -> u64 {
        let packets = self.packets.lock();
        links.iter().filter_map(|link| packets.get(link)).sum()
    }

    /// Reports something that must never happen, which ends the run.
    pub fn report(&self, violation: impl Display) {
        let time = elapsed().as_secs_f64();
        self.violation.lock().get_or_insert_with(|| format!("at {time:.3} s, {violation}"));
    }

    /// Returns the first violation.
    pub fn violation(&self) -> Option<String> {
        self.violation.lock().clone()
    }
}
