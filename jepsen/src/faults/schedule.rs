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
    deck: Vec<Kind>,
    most_at_once: usize,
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
    pub fn new(kinds: &[Kind], most_at_once: usize, rng: StdRng) -> Self {
        Self { kinds: kinds.to_vec(), deck: Vec::new(), most_at_once, rng }
    }

    pub fn deal(&mut self) -> Episode {
        let count = self.rng.random_range(1..=self.most_at_once);
        let kinds = (0..count).filter_map(|_| {
            if self.deck.is_empty() {
                self.deck.clone_from(&self.kinds);
                self.deck.shuffle(&mut self.rng);
            }
            self.deck.pop()
        });
        let mut kinds: Vec<_> = kinds.collect();
        // A rollback holds the membership lock from before its episode begins.
        kinds.dedup_by(|a, b| [*a, *b] == [Kind::Rollback; 2]);
        self.episode_of(&kinds)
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
                Schedule::new(Kind::value_variants(), 3, StdRng::seed_from_u64(seed));
            Kind::value_variants().iter().map(|_| schedule.deal()).collect::<Vec<_>>()
        };
        assert_eq!(episodes(1), episodes(1));
        assert_ne!(episodes(1), episodes(2));
        let dealt: Vec<_> = episodes(1).into_iter().flat_map(|e| e.0).map(|one| one.kind).collect();
        assert!(Kind::value_variants().iter().all(|kind| dealt.contains(kind)));
    }

    #[test]
    fn a_run_whose_faults_had_no_effect_does_not_pass() {
        let schedule = Schedule::new(&[Kind::Kill, Kind::Pause], 1, StdRng::seed_from_u64(1));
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
