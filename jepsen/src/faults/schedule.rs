//! The schedule of faults. The seed determines their order, timing, size and victims. It cannot
//! determine which node leads, or how the nodes' threads interleave.

use std::time::Duration;

use asofkv_workloads::variant_name;
use asofkv_workloads::verdict::Verdict;
use futures_util::future::try_join_all;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use tokio::time::sleep;

use super::{FaultRecord, Injection, Kind};
use crate::cluster::Cluster;

/// Fault durations range from too short for an election to longer than a request waits for a
/// quorum.
const LENGTHS_MS: std::ops::Range<u64> = 1000..7000;
const LONGEST_STAGGER: Duration = Duration::from_secs(3);

/// Draws the kinds of fault from a shuffled deck, so that each occurs before any occurs twice.
pub struct Schedule {
    kinds: Vec<Kind>,
    undealt: Vec<Kind>,
    deck: Vec<Kind>,
    most_at_once: usize,
    /// How many more episodes take a step of the upgrade, besides their other faults.
    upgrade_steps: usize,
    rng: StdRng,
}

/// A group of overlapping faults. When it ends, they have all been healed.
#[derive(Debug, PartialEq)]
pub struct Episode(Vec<Planned>);

#[derive(Debug, PartialEq)]
struct Planned {
    kind: Kind,
    after: Duration,
    lasts: Duration,
    seed: u64,
}

impl Schedule {
    pub fn new(kinds: &[Kind], most_at_once: usize, nodes: usize, rng: StdRng) -> Self {
        let upgrade_steps = if kinds.contains(&Kind::Upgrade) { nodes + 1 } else { 0 };
        let (kinds, undealt) = (kinds.to_vec(), kinds.to_vec());
        Self { kinds, undealt, deck: Vec::new(), most_at_once, upgrade_steps, rng }
    }

    /// Whether every kind has been dealt, and an upgrade has been finalized.
    pub fn is_complete(&self) -> bool {
        self.undealt.is_empty() && self.upgrade_steps == 0
    }

    pub fn deal(&mut self) -> Episode {
        let mut kinds = Vec::new();
        for _ in 0..self.rng.random_range(1..=self.most_at_once) {
            kinds.extend(self.draw(&kinds));
        }
        if self.upgrade_steps > 0 {
            self.upgrade_steps -= 1;
            kinds.push(Kind::Upgrade);
        }
        self.undealt.retain(|kind| !kinds.contains(kind));
        self.episode_of(&kinds)
    }

    /// Takes the top card that can join the faults `beside` it. The others stay in the deck.
    fn draw(&mut self, beside: &[Kind]) -> Option<Kind> {
        let fits = |kind: &Kind| match kind {
            _ if self.upgrade_steps > 0 && kind.needs_current_release() => false,
            // A rollback holds the membership lock from before its episode begins.
            Kind::Rollback => !beside.contains(kind),
            _ => *kind != Kind::Upgrade,
        };
        if !self.deck.iter().any(fits) {
            let mut next_deck = self.kinds.clone();
            next_deck.retain(|kind| *kind != Kind::Upgrade && !self.deck.contains(kind));
            next_deck.shuffle(&mut self.rng);
            self.deck.splice(0..0, next_deck);
        }
        Some(self.deck.remove(self.deck.iter().rposition(fits)?))
    }

    pub fn episode_of(&mut self, kinds: &[Kind]) -> Episode {
        let plan = |(index, &kind)| Planned {
            kind,
            after: LONGEST_STAGGER.mul_f64(if index == 0 { 0.0 } else { self.rng.random() }),
            lasts: Duration::from_millis(self.rng.random_range(LENGTHS_MS)),
            seed: self.rng.random(),
        };
        Episode(kinds.iter().enumerate().map(plan).collect())
    }

    /// Returns the kinds of fault that have not had an effect yet.
    pub fn ineffective_kinds(&self, records: &[FaultRecord]) -> Vec<Kind> {
        let took_effect = |kind| records.iter().any(|b| b.kind == kind && b.evidence.is_some());
        self.kinds.iter().copied().filter(|&kind| !took_effect(kind)).collect()
    }

    pub fn verdict(&self, records: &[FaultRecord]) -> Verdict {
        let effective = records.iter().filter(|record| record.evidence.is_some()).count();
        let count = format!("{effective} of {} faults took effect", records.len());
        let ineffective_kinds: Vec<_> =
            self.ineffective_kinds(records).iter().map(variant_name).collect();
        Verdict::Valid(count.clone())
            .unless(
                (!ineffective_kinds.is_empty())
                    .then(|| format!("{} never took effect", ineffective_kinds.join(", "))),
            )
            .unless(too_few_took_effect(records).then(|| format!("only {count}")))
    }
}

pub fn too_few_took_effect(records: &[FaultRecord]) -> bool {
    records.iter().filter(|record| record.evidence.is_some()).count() * 2 <= records.len()
}

impl Episode {
    pub async fn play(self, cluster: &Cluster) -> anyhow::Result<Vec<FaultRecord>> {
        let mut injections = Vec::new();
        for Planned { kind, after, lasts, seed } in self.0 {
            let mut injection =
                Injection { kind, cluster, rng: StdRng::seed_from_u64(seed), lasts };
            let prepared = injection.prepare().await?;
            injections.push(async move {
                sleep(after).await;
                injection.run(prepared).await
            });
        }
        try_join_all(injections).await
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use clap::ValueEnum;

    use super::*;
    use asofkv_workloads::verdict::Grade;

    #[test]
    fn a_seed_gives_one_schedule_with_every_kind_in_it() {
        let episodes = |seed| {
            let mut schedule =
                Schedule::new(Kind::value_variants(), 3, 3, StdRng::seed_from_u64(seed));
            Kind::value_variants().iter().map(|_| schedule.deal()).collect::<Vec<_>>()
        };
        assert_eq!(episodes(1), episodes(1));
        assert_ne!(episodes(1), episodes(2));
        let dealt: Vec<_> = episodes(1).into_iter().flat_map(|e| e.0).map(|one| one.kind).collect();
        assert!(Kind::value_variants().iter().all(|kind| dealt.contains(kind)));
    }

    #[test]
    fn an_upgrade_takes_a_step_in_each_episode_and_damage_waits_for_its_end() {
        let kinds = [Kind::Kill, Kind::BitFlip, Kind::Rollback, Kind::Upgrade];
        let mut schedule = Schedule::new(&kinds, 3, 5, StdRng::seed_from_u64(1));
        for index in 0..30 {
            assert!(index > 6 || !schedule.is_complete());
            let Episode(planned) = schedule.deal();
            let count = |kind| planned.iter().filter(|one| one.kind == kind).count();
            let is_upgrading = index < 6;
            assert_eq!(count(Kind::Upgrade), usize::from(is_upgrading));
            assert!(count(Kind::Rollback) <= usize::from(!is_upgrading));
            assert!(!is_upgrading || (count(Kind::BitFlip) == 0 && count(Kind::Kill) > 0));
        }
        assert!(schedule.is_complete());
    }

    #[test]
    fn a_run_whose_faults_had_no_effect_does_not_pass() {
        let schedule = Schedule::new(&[Kind::Kill, Kind::Pause], 1, 3, StdRng::seed_from_u64(1));
        let verdict = |effective: &[(Kind, bool)]| {
            let records = effective.iter().map(|&(kind, took_effect)| FaultRecord {
                kind,
                span: Instant::now()..Instant::now(),
                what: String::new(),
                evidence: took_effect.then(String::new),
            });
            schedule.verdict(&records.collect::<Vec<_>>())
        };
        let [kill, pause, miss] = [(Kind::Kill, true), (Kind::Pause, true), (Kind::Pause, false)];
        assert_eq!(verdict(&[kill, pause, miss]).grade(), Grade::Valid);
        assert_eq!(verdict(&[kill, kill, miss]).to_string(), "unknown: pause never took effect");
        assert_eq!(verdict(&[kill, pause, miss, miss]).remark(), "only 2 of 4 faults took effect");
    }
}
