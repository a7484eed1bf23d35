//! Decides which faults strike when, and whether enough of them took effect.

use std::collections::BTreeMap;
use std::time::Duration;

use asofkv_workloads::cluster_checks::take_writes;
use asofkv_workloads::variant_name;
use asofkv_workloads::verdict::Verdict;
use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};
use tokio::time::{Instant, sleep};

use super::{Injection, ms};
use crate::cluster::Cluster;
use crate::scenario::{FaultKind, Scenario};

/// No regular episode starts after this long.
const LENGTH: Duration = Duration::from_secs(32);
/// How many further times a kind of fault may run alone, if it has not taken effect by then.
const EXTRA_ATTEMPTS: usize = 4;
/// How soon after the faults are healed every node must take writes. It covers a connection that
/// hangs until its keep-alive fails, and then an election.
pub const RECOVERY_LIMIT: Duration = Duration::from_secs(15);

/// Runs *episodes* of overlapping faults, and counts them.
pub struct Schedule<'a> {
    cluster: &'a Cluster,
    scenario: &'a Scenario,
    rng: StdRng,
    injected: usize,
    /// How many faults of each kind took effect.
    pub effective: BTreeMap<FaultKind, usize>,
}

impl<'a> Schedule<'a> {
    pub fn new(cluster: &'a Cluster, scenario: &'a Scenario, rng: StdRng) -> Self {
        Self { cluster, scenario, rng, injected: 0, effective: BTreeMap::new() }
    }

    pub async fn run(&mut self) {
        let (began, kinds) = (Instant::now(), &self.scenario.faults);
        let mut unused = kinds.clone();
        unused.shuffle(&mut self.rng);
        while began.elapsed() < LENGTH {
            let count = self.rng.random_range(1..=self.scenario.overlap);
            let mut next = || unused.pop().or_else(|| kinds.choose(&mut self.rng).copied());
            let episode: Vec<_> = (0..count).filter_map(|_| next()).collect();
            self.play(&episode).await;
            // Otherwise the next episode strikes a cluster that is still recovering.
            if self.rng.random_bool(0.6) {
                self.check_recovery().await;
                sleep(ms(self.rng.random_range(0..2000))).await;
            }
        }
        self.check_recovery().await;
        for &kind in kinds.iter().cycle().take(EXTRA_ATTEMPTS * kinds.len()) {
            if !self.effective.contains_key(&kind) {
                self.play(&[kind]).await;
                self.check_recovery().await;
            }
        }
    }

    async fn play(&mut self, episode: &[FaultKind]) {
        let faults = episode.iter().map(|&kind| {
            let (delay, rng) =
                (ms(self.rng.random_range(0..2000)), StdRng::from_rng(&mut self.rng));
            let injection = Injection {
                cluster: self.cluster,
                rng,
                lasts: ms(self.rng.random_range(100..6000)),
            };
            async move {
                sleep(delay).await;
                tracing::info!("{} begins", variant_name(&kind));
                let outcome = injection.run(kind).await;
                tracing::info!("{} ends; {}", variant_name(&kind), outcome.description);
                outcome.took_effect.then_some(kind)
            }
        });
        self.injected += episode.len();
        for kind in join_all(Vec::from_iter(faults)).await.into_iter().flatten() {
            *self.effective.entry(kind).or_default() += 1;
        }
    }

    async fn check_recovery(&self) {
        if let Err(problem) = take_writes(&self.cluster.addresses(), RECOVERY_LIMIT).await {
            self.cluster.monitor.report(format!("with every fault healed, {problem}"));
        }
    }

    /// The verdict is unknown unless every kind of fault took effect, and at least half of all.
    pub fn verdict(&self) -> Verdict {
        let effective: usize = self.effective.values().sum();
        let remark = format!("{effective} of {} took effect", self.injected);
        let idle = self.scenario.faults.iter().find(|kind| !self.effective.contains_key(kind));
        Verdict::Valid(remark.clone())
            .unless(idle.map(|kind| format!("{} never took effect", variant_name(kind))))
            .unless((2 * effective < self.injected).then(|| format!("only {remark}")))
    }
}
