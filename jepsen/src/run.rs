//! One run, from starting its containers to writing its report.

use std::fs::{self, File};
use std::io::BufWriter;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::Context;
use asofkv_workloads::cluster_checks::{log_time, same_history, take_writes};
use asofkv_workloads::start::{configure, spawn};
use asofkv_workloads::traffic::RunState;
use asofkv_workloads::verdict::{Anomaly, Grade, Verdict};
use asofkv_workloads::{variant_name, workloads};
use clap::{Args, ValueEnum, value_parser};
use futures_util::future::try_join_all;
use rand::SeedableRng;
use rand::rngs::StdRng;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use crate::cluster::{Cluster, ClusterSpec, Node};
use crate::faults::schedule::{Schedule, too_few_took_effect};
use crate::faults::{self, FaultRecord};
use crate::recovery;
use crate::report::Report;

const LONGEST_CLIENT_PAUSE: Duration = Duration::from_millis(120);
/// The pause between episodes, in which the clients observe the state that the last one left.
const PAUSE_BETWEEN_EPISODES: Duration = Duration::from_millis(1500);
/// How many extra times each kind of fault may run alone at the end, if too few faults had an
/// effect.
const EXTRA_ATTEMPTS: usize = 8;

#[derive(Args, Clone)]
pub struct Plan {
    /// How many nodes
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u8).range(3..=9))]
    pub nodes: u8,
    /// For how long to go on with faults
    #[arg(long, default_value_t = 60, value_parser = value_parser!(u64).range(1..=3600))]
    pub seconds: u64,
    /// Which faults, with commas between them [default: all]
    #[arg(long, value_delimiter = ',', ignore_case = true)]
    pub faults: Vec<faults::Kind>,
    /// How many faults may overlap
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u8).range(1..=9))]
    pub overlap: u8,
    /// Which workloads, with commas between them [default: all]
    #[arg(long, value_delimiter = ',', ignore_case = true)]
    pub workloads: Vec<workloads::Kind>,
    /// Start the nodes from the TLS overlay of the manifests
    #[arg(long)]
    pub tls: bool,

    /// Switch on a bug, in an image with the feature `planted-bugs`
    #[arg(long, value_name = "BUG")]
    pub plant: Option<String>,
}

#[derive(Args)]
pub struct Setting {
    /// The seed of the first run; each next run has the next [default: a random one]
    #[arg(long)]
    pub seed: Option<u32>,
    /// The nodes' image, built on this machine [default: the manifests']
    #[arg(long)]
    pub image: Option<String>,

    /// Where the manifests are, in `kubernetes` and `kubernetes-tls`
    #[arg(long, value_name = "DIR", default_value = "deploy")]
    pub deploy: PathBuf,

    /// Where each run leaves a directory with its histories, logs and report
    #[arg(long, value_name = "DIR", default_value = "target/jepsen")]
    pub out: PathBuf,
}

/// Returns the variants that were named, or all of them if none was.
fn chosen<T: ValueEnum + PartialEq>(named: &[T]) -> Vec<T> {
    let all = T::value_variants().iter();
    all.filter(|kind| named.is_empty() || named.contains(kind)).cloned().collect()
}

impl Plan {
    /// Returns the command-line arguments that repeat this run.
    pub fn arguments(&self, seed: u32) -> String {
        let list = |flag: &str, names: Vec<String>| {
            if names.is_empty() { String::new() } else { format!(" --{flag} {}", names.join(",")) }
        };
        let Self { nodes, seconds, overlap, .. } = self;
        format!("run --seed {seed} --nodes {nodes} --seconds {seconds} --overlap {overlap}")
            + &list("faults", self.faults.iter().map(variant_name).collect())
            + &list("workloads", self.workloads.iter().map(variant_name).collect())
            + &list("plant", self.plant.iter().cloned().collect())
            + if self.tls { " --tls" } else { "" }
    }

    pub async fn run(&self, seed: u32, setting: &Setting, dir: &Path) -> anyhow::Result<Report> {
        let spec = ClusterSpec {
            deploy: &setting.deploy,
            uses_tls: self.tls,
            image: setting.image.as_deref(),
            planted_bug: self.plant.as_deref(),
            previous_release: (chosen(&self.faults).contains(&faults::Kind::Upgrade))
                .then_some(Path::new("target/previous-release/asofkv")),
            nodes: self.nodes,
            spares: if chosen(&self.faults).contains(&faults::Kind::Scale) { 2 } else { 0 },
        };
        let cluster = Cluster::prepare(spec, &dir.join("nodes")).await?;
        let report = self.exercise(&cluster, seed, dir).await;

        let logs = try_join_all(cluster.nodes_and_spares().map(Node::log)).await?;
        for (node, log) in cluster.nodes_and_spares().zip(&logs) {
            fs::write(dir.join(format!("{}.log", node.name)), log)?;
        }
        let mut report = report.with_context(|| format!("the nodes' logs are in {dir:?}"))?;
        report.verdicts.push(("nodes".to_owned(), recovery::no_crashes(&cluster, &logs)));
        report.save(dir)?;
        cluster.remove(report.grade() != Grade::Valid).await?;
        Ok(report)
    }

    async fn exercise(&self, cluster: &Cluster, seed: u32, dir: &Path) -> anyhow::Result<Report> {
        cluster.start().await.context("the cluster does not start")?;
        let start = configure(&cluster.nodes[0].address).await?;

        let mut rng = StdRng::seed_from_u64(seed.into());
        let mut schedule =
            Schedule::new(&chosen(&self.faults), self.overlap.into(), self.nodes.into(), StdRng::from_rng(&mut rng));
        let run_state = RunState::begin(cluster.addresses(), LONGEST_CLIENT_PAUSE);
        let kinds = chosen(&self.workloads);
        let traffic =
            kinds.iter().map(|&kind| spawn(kind, start, &run_state, StdRng::from_rng(&mut rng)));
        let traffic: Vec<_> = traffic.collect();
        let mut records = Vec::new();
        let recovered = (self.inject_faults(cluster, &mut schedule, &mut records).await)
            .unwrap_or_else(|error| Verdict::Unknown(format!("the harness failed: {error:#}")));
        let is_broken = recovered.grade() == Grade::Invalid;
        run_state.is_broken.store(is_broken, Relaxed);
        run_state.is_over.store(true, Relaxed);
        let closings = try_join_all(traffic).await?;

        let mut report =
            Report::new(self.arguments(seed), run_state.began, run_state.began.elapsed());
        let end = log_time(&run_state.nodes).await;
        for (kind, closing) in kinds.iter().zip(closings) {
            let (name, check) = (variant_name(kind), closing?(end).await);
            let mut file = BufWriter::new(File::create(dir.join(format!("{name}.jsonl")))?);
            report.add_workload(name, spawn_blocking(move || check(&mut file)).await??);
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
        records: &mut Vec<FaultRecord>,
    ) -> anyhow::Result<Verdict> {
        let (began, mut slowest) = (Instant::now(), Duration::ZERO);
        let mut extra_attempts = chosen(&self.faults).repeat(EXTRA_ATTEMPTS).into_iter();
        loop {
            sleep(PAUSE_BETWEEN_EPISODES).await;
            let (ineffective_kinds, too_few_took_effect) =
                (schedule.ineffective_kinds(records), too_few_took_effect(records));
            let episode = if began.elapsed().as_secs() < self.seconds || !schedule.is_complete() {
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
