//! One run, from starting its containers to writing its report.

use std::fs::{self, File};
use std::io::BufWriter;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::Context;
use asofkv_workloads::cluster_checks::{log_time, same_history, take_writes};
use asofkv_workloads::start::{configure, spawn};
use asofkv_workloads::traffic::RunState;
use asofkv_workloads::verdict::{Anomaly, Grade, Verdict};
use asofkv_workloads::{variant_name, workloads};
use futures_util::future::{OptionFuture, join_all, try_join_all};
use rand::SeedableRng;
use rand::rngs::StdRng;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use crate::cluster::{Cluster, ClusterSpec, Node};
use crate::faults::schedule::{Schedule, too_few_took_effect};
use crate::faults::{self, FaultRecord};
use crate::load::Load;
use crate::plan::{Plan, Setting};
use crate::recovery;
use crate::report::Report;

const LONGEST_CLIENT_PAUSE: Duration = Duration::from_millis(120);
/// The pause between episodes, in which the clients observe the state that the last one left.
const PAUSE_BETWEEN_EPISODES: Duration = Duration::from_millis(1500);
/// How many extra times each kind of fault may run alone at the end, if too few faults had an
/// effect.
const EXTRA_ATTEMPTS: usize = 8;
/// How much longer the faults may go on, while some client has had few successful calls.
const OVERTIME_SECONDS: u64 = 60;
/// How long the faults go on after an upgrade, for the workloads that start only when it is
/// finalized.
const SECONDS_AFTER_UPGRADE: u64 = 20;
/// How long the next episode waits for the background load to make up for an outage, and how long
/// the end of the run does.
const CATCH_UP_LIMIT: Duration = Duration::from_secs(5);
const LAST_CATCH_UP_LIMIT: Duration = Duration::from_secs(45);

impl Plan {
    pub async fn run(&self, seed: u32, setting: &Setting, dir: &Path) -> anyhow::Result<Report> {
        let has = |kind| self.chosen_faults().contains(&kind);
        let spec = ClusterSpec {
            deploy: &setting.deploy,
            uses_tls: self.tls,
            image: setting.image.as_deref(),
            has_cold_keys: self.cold_keys,
            planted_bug: self.plant.as_deref(),
            previous_release: has(faults::Kind::Upgrade).then_some(&setting.previous_release),
            nodes: self.nodes,
            spares: if has(faults::Kind::Scale) { 2 } else { 0 },
        };
        let cluster = Cluster::prepare(spec, &dir.join("nodes")).await?;
        let report = self.exercise(&cluster, seed, dir).await;

        let logs = try_join_all(cluster.nodes_and_spares().map(Node::log)).await?;
        for (node, log) in cluster.nodes_and_spares().zip(&logs) {
            fs::write(dir.join(format!("{}.log", node.name)), log)?;
        }
        let report = report.and_then(|mut report| {
            report.verdicts.push(("nodes".to_owned(), recovery::no_crashes(&cluster, &logs)));
            report.save(dir).map(|()| report)
        });
        cluster.remove(!report.as_ref().is_ok_and(|it| it.grade() == Grade::Valid)).await?;
        report.with_context(|| format!("the nodes' logs are in {dir:?}"))
    }

    async fn exercise(&self, cluster: &Cluster, seed: u32, dir: &Path) -> anyhow::Result<Report> {
        cluster.start().await.context("the cluster does not start")?;
        let start = configure(&cluster.nodes[0].address).await?;

        let mut rng = StdRng::seed_from_u64(seed.into());
        let (overlap, nodes) = (self.overlap.into(), self.nodes.into());
        let mut schedule =
            Schedule::new(&self.chosen_faults(), overlap, nodes, StdRng::from_rng(&mut rng));
        let load = if self.load > 0 { Some(Load::start(cluster, self.load).await?) } else { None };
        let run_state = RunState::begin(cluster.addresses(), LONGEST_CLIENT_PAUSE);
        let kinds = self.chosen_workloads();
        let traffic =
            kinds.iter().map(|&kind| spawn(kind, start, &run_state, StdRng::from_rng(&mut rng)));
        let traffic: Vec<_> = traffic.collect();
        let mut records = Vec::new();
        let recovered = (self
            .inject_faults(cluster, &mut schedule, &run_state, load.as_ref(), &mut records)
            .await)
            .unwrap_or_else(|error| Verdict::Unknown(format!("the harness failed: {error:#}")));
        let is_broken = recovered.grade() == Grade::Invalid;
        run_state.is_broken.store(is_broken, Relaxed);
        if let Some(load) = load.as_ref().filter(|_| recovered.grade() == Grade::Valid) {
            load.catch_up(LAST_CATCH_UP_LIMIT).await;
        }
        run_state.is_over.store(true, Relaxed);
        let load = OptionFuture::from(load.map(|load| load.finish(cluster))).await.transpose()?;
        let closings = try_join_all(traffic).await?;

        let mut report =
            Report::new(self.arguments(seed), run_state.began, run_state.began.elapsed());
        let end = log_time(&run_state.nodes).await;
        let closings = closings.into_iter().collect::<Result<Vec<_>, _>>()?;
        let checks = join_all(closings.into_iter().map(|closing| closing(end))).await;
        for (kind, check) in kinds.iter().zip(checks) {
            let name = variant_name(kind);
            let mut file = BufWriter::new(File::create(dir.join(format!("{name}.jsonl")))?);
            report.add_workload(name, spawn_blocking(move || check(&mut file)).await??);
        }
        if let Some(load) = load {
            report.load_writes = load.writes();
            report.verdicts.push(("load".to_owned(), load.verdict(&records)));
            report.verdicts.push(("activity".to_owned(), load.activity(&records)));
        }
        let agreement = if is_broken {
            Verdict::Unknown("the cluster did not recover".to_owned())
        } else {
            same_history(&run_state.nodes, start, end).await
        };
        let whole_cluster = [
            ("recovery", recovered),
            ("agreement", agreement),
            ("tiers", recovery::tiers_were_used(cluster).await),
            ("faults", schedule.verdict(&records)),
        ];
        let has_history = kinds.contains(&workloads::Kind::History);
        let relevant =
            whole_cluster.into_iter().filter(|(name, _)| has_history || *name != "tiers");
        report.verdicts.extend(relevant.map(|(name, verdict)| (name.to_owned(), verdict)));
        try_join_all(cluster.nodes.iter().map(Node::restart_if_crashed)).await?;
        report.records = records;
        Ok(report)
    }

    /// Runs episodes of faults until the time is up, or until the cluster fails to recover from
    /// one.
    async fn inject_faults(
        &self,
        cluster: &Cluster,
        schedule: &mut Schedule,
        run_state: &RunState,
        load: Option<&Load>,
        records: &mut Vec<FaultRecord>,
    ) -> anyhow::Result<Verdict> {
        let (began, mut slowest) = (Instant::now(), Duration::ZERO);
        let extra_attempts = self.chosen_faults().repeat(EXTRA_ATTEMPTS).into_iter();
        let mut extra_attempts = extra_attempts.filter(|&kind| kind != faults::Kind::Upgrade);
        loop {
            let caught_up = OptionFuture::from(load.map(|load| load.catch_up(CATCH_UP_LIMIT)));
            tokio::join!(sleep(PAUSE_BETWEEN_EPISODES), caught_up);
            let (ineffective_kinds, too_few_took_effect) =
                (schedule.ineffective_kinds(records), too_few_took_effect(records));
            let overtime = if run_state.has_ample_successes() { 0 } else { OVERTIME_SECONDS };
            let is_recent_upgrade = |record: &FaultRecord| {
                record.kind == faults::Kind::Upgrade
                    && record.span.end.elapsed().as_secs() < SECONDS_AFTER_UPGRADE + overtime
            };
            let has_time = began.elapsed().as_secs() < self.seconds + overtime
                || records.iter().any(is_recent_upgrade);
            let episode = if has_time || !schedule.is_complete() {
                schedule.deal()
            } else if let Some(kind) =
                extra_attempts.find(|kind| ineffective_kinds.contains(kind) || too_few_took_effect)
            {
                schedule.episode_of(&[kind])
            } else {
                let remark = format!("every node took writes within {slowest:.1?} of each healing");
                return Ok(Verdict::Valid(remark));
            };
            records.extend(episode.play(cluster).await?);
            try_join_all(cluster.nodes.iter().map(Node::restart_if_crashed)).await?;
            match take_writes(&cluster.addresses(), recovery::LIMIT).await {
                Ok(took) => slowest = slowest.max(took),
                Err(problem) => {
                    return Ok(Verdict::Invalid(vec![Anomaly::of_the_cluster(problem)]));
                }
            }
        }
    }
}
