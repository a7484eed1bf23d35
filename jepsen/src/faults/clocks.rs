//! Clock faults: wall clocks that jump or drift, by means of libfaketime.

use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use rand::Rng;
use tokio::time::sleep;

use super::{FaultRecord, Injection, Kind};
use crate::cluster::Node;

const TEN_YEARS: f64 = 3650.0 * 86_400.0;
/// Long enough for the slowest drift to pass `clock.max_offset`.
const SHORTEST_DRIFT: Duration = Duration::from_secs(4);
/// How far, in seconds, a node's clock may differ from the value set. A node rereads the setting
/// once a second, so it can lag by one second's drift.
const TOLERANCE: f64 = 0.6;
const STEP: Duration = Duration::from_millis(200);

/// A clock that starts `lead` seconds ahead, and gains `gain` more each second.
#[derive(Clone, Copy)]
struct Skew {
    lead: f64,
    gain: f64,
}

impl Injection<'_> {
    pub(super) async fn skew_clocks(mut self) -> anyhow::Result<FaultRecord> {
        // Sometimes skew all clocks alike, in which case the cluster's time follows them.
        let together = self.rng.random_bool(0.25).then(|| self.skew(30.0));
        let victims = match together {
            Some(_) => self.cluster.nodes.iter().collect(),
            None => self.victims().await,
        };
        let skewed = victims.iter().map(|&node| (node, together.unwrap_or(self.skew(TEN_YEARS))));
        let (skewed, mut guards) = (skewed.collect::<Vec<_>>(), Vec::new());
        for node in &victims {
            guards.push(node.clock_lock.lock().await);
        }

        let began = Instant::now();
        let lasts =
            if self.kind == Kind::ClockDrift { self.lasts.max(SHORTEST_DRIFT) } else { self.lasts };
        let leads = try_join_all(skewed.iter().map(|&(node, skew)| skew.hold(node, lasts))).await?;
        let what = skewed.iter().map(|(node, Skew { lead, gain })| match self.kind {
            Kind::ClockDrift => format!("{} gains {gain:+.2} s a second", node.name),
            _ => format!("{} jumps {lead:+.1} s", node.name),
        });
        let evidence = (victims.iter().zip(leads))
            .find_map(|(node, lead)| Some(format!("{} showed {:+.1} s", node.name, lead?)));
        Ok(self.record(began, what.collect::<Vec<_>>().join(", "), evidence))
    }

    fn skew(&mut self, largest_jump: f64) -> Skew {
        let sign = if self.rng.random() { 1.0 } else { -1.0 };
        match self.kind {
            // The node sees one step each second, and each is smaller than `clock.max_offset`.
            Kind::ClockDrift => Skew { lead: 0.0, gain: sign * self.rng.random_range(0.3..0.45) },
            _ => {
                Skew { lead: sign * self.rng.random_range(0.5..largest_jump.ln()).exp(), gain: 0.0 }
            }
        }
    }
}

impl Skew {
    /// Applies the skew for `lasts`, and then resets the clock. Returns the last measured lead that
    /// matched the skew and was clearly not zero, as evidence that the skew took effect.
    async fn hold(self, node: &Node, lasts: Duration) -> anyhow::Result<Option<f64>> {
        let (began, mut shown) = (Instant::now(), None);
        while began.elapsed() < lasts {
            let set = self.lead + self.gain * began.elapsed().as_secs_f64();
            node.controls.set_clock(set)?;
            sleep(STEP).await;
            let is_ours = |lead: &f64| lead.abs() > TOLERANCE && (lead - set).abs() < TOLERANCE;
            shown = node.clock_lead().await.filter(is_ours).or(shown);
        }
        node.controls.set_clock(0.0).map(|()| shown)
    }
}
