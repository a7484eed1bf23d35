//! Faults in what a running node relies on: its disk, its clock and the archive.

use futures_util::future::join_all;
use rand::Rng;
use tokio::time::sleep;

use super::{Injection, Outcome, ms};
use crate::machine::archive::Outage;
use crate::machine::clock::Skew;
use crate::scenario::FaultKind;

const TEN_YEARS: f64 = 3650.0 * 86_400.0;
/// The cluster's time follows a majority, so their jump must not outlast the run.
const LARGEST_COMMON_JUMP: f64 = 30.0;

impl Injection<'_> {
    pub(super) async fn slow_disks(mut self) -> Outcome {
        let (victims, latency) = (self.victims(), self.duration_between(ms(30), ms(3000)));
        let slowdowns =
            victims.iter().map(|server| server.machine.disk.slow_down(latency, sleep(self.lasts)));
        let operations = join_all(slowdowns).await.iter().sum();
        Outcome::counted(&victims, operations, &format!("disk operations took up to {latency:.0?}"))
    }

    /// Skews some clocks each in its own way, or all of them alike.
    pub(super) async fn skew_clocks(mut self, kind: FaultKind) -> Outcome {
        let _lock = self.cluster.clock_lock.lock().await;
        let common = self.rng.random_bool(0.25).then(|| self.skew(kind, LARGEST_COMMON_JUMP));
        let victims = if common.is_some() {
            self.cluster.servers_and_spares().collect()
        } else {
            self.victims()
        };
        let mut skews = Vec::new();
        for server in &victims {
            let skew = common.unwrap_or_else(|| self.skew(kind, TEN_YEARS));
            server.machine.clock.set_skew(skew);
            skews.push(format!("{:+.1} s {:+.2} s/s", skew.lead, skew.gain));
        }
        sleep(self.lasts).await;
        let readings = victims.iter().map(|server| server.machine.clock.set_skew(Skew::default()));
        Outcome::counted(&victims, readings.sum(), &format!("readings off by {}", skews.join(", ")))
    }

    fn skew(&mut self, kind: FaultKind, largest_jump: f64) -> Skew {
        let sign = if self.rng.random() { 1.0 } else { -1.0 };
        match kind {
            FaultKind::ClockDrift => {
                Skew { lead: 0.0, gain: sign * self.rng.random_range(0.05..0.9) }
            }
            _ => Skew {
                lead: sign * self.rng.random_range(-1.5..largest_jump.ln()).exp(),
                gain: 0.0,
            },
        }
    }

    pub(super) async fn fail_archive(mut self) -> Outcome {
        let _lock = self.cluster.archive_lock.lock().await;
        let victims = if self.rng.random() { self.shuffled(0.0) } else { self.victims() };
        let loss = [0.0, 0.3, 1.0][self.rng.random_range(0..3)];
        let latency = self.duration_between(ms(if loss == 0.0 { 500 } else { 20 }), ms(8000));
        let set =
            |outage| victims.iter().map(|server| server.machine.archive.set_outage(outage)).sum();
        set(Some(Outage { loss, latency }));
        sleep(self.lasts).await;
        let effect =
            format!("archive messages lost or delayed, with loss {loss} and up to {latency:.0?}");
        Outcome::counted(&victims, set(None), &effect)
    }
}
