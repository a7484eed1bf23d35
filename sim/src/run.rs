//! One run: simulates the cluster that a seed stands for, and then checks what its clients saw.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, anyhow};
use asofkv_workloads::cluster_checks::{log_time, same_history, take_writes};
use asofkv_workloads::traffic::{FinishedHistory, RunState};
use asofkv_workloads::verdict::{Anomaly, Verdict};
use asofkv_workloads::{start, variant_name};
use futures_util::future::{join_all, try_join_all};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio::time::sleep;
use turmoil::Sim;

use crate::cluster::{CLIENT_HOST, Cluster};
use crate::determinism::{Simulated, make_readings_distinct};
use crate::faults::schedule::{RECOVERY_LIMIT, Schedule};
use crate::filler::write_large_values;
use crate::invariants::Invariants;
use crate::monitor::Monitor;
use crate::report::{Histories, Report};
use crate::scenario::Scenario;
use crate::watchdog;

/// A seed that commits fewer versions than this does not count.
const MIN_VERSIONS: usize = 100;
/// The clients run for this long before the first fault and after the last.
const CALM: Duration = Duration::from_secs(3);
/// A run that takes longer than this, in simulated time, is stuck.
const TIME_LIMIT: Duration = Duration::from_secs(900);

/// What a simulation that ran to its end leaves to be checked.
struct Finished {
    histories: Vec<(String, FinishedHistory)>,
    verdicts: Vec<(String, Verdict)>,
    faults: BTreeMap<String, usize>,
}

/// Runs one seed. It keeps the nodes' files in the current directory, and can be called only once
/// in a process.
pub fn run(seed: u64, histories: Histories<'_>) -> anyhow::Result<Report> {
    let mut rng = StdRng::seed_from_u64(seed);
    // This comes first, because the thread's first hash map draws the keys for all later ones.
    let time = Simulated::begin(rng.random());
    let (scenario, monitor) = (Rc::new(Scenario::choose(&mut rng)), Arc::<Monitor>::default());
    let setup = scenario.to_string();
    report_panics_to(monitor.clone());
    let (finished, simulated_time) = simulate(time, scenario, monitor.clone(), rng)?;

    let mut report = Report::new(seed, setup, simulated_time);
    if let Some(Finished { histories: unchecked, verdicts, faults }) = finished {
        for (name, check) in unchecked {
            let summary = check(&mut histories.writer(&name, &mut monitor.trace.lock())?)?;
            watchdog::note_progress();
            report.totals.operations += summary.samples.len();
            report.verdicts.push((name, summary.verdict));
        }
        report.verdicts.extend(verdicts);
        report.totals.faults = faults;
    }
    report.totals.versions = monitor.invariants.lock().committed_versions;
    report.verdicts.push(("invariants".to_owned(), invariants_verdict(&monitor)));
    report.trace = monitor.trace.lock().finalize().to_hex()[..16].to_owned();
    Ok(report)
}

/// tokio catches a task's panic, and a node may survive one. Either would hide a bug.
fn report_panics_to(monitor: Arc<Monitor>) {
    let print = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        monitor.report(panic);
        print(panic);
    }));
}

fn invariants_verdict(monitor: &Monitor) -> Verdict {
    let invariants = monitor.invariants.lock();
    let Invariants { committed_versions: versions, comparisons, key_comparisons, .. } = *invariants;
    let remark = format!(
        "{versions} versions committed; replicas compared {comparisons} times, {key_comparisons} \
         of them with all keys"
    );
    Verdict::of(Vec::from_iter(monitor.violation().map(Anomaly::of_the_cluster)), remark.clone())
        .unless((versions < MIN_VERSIONS || key_comparisons == 0).then(|| format!("only {remark}")))
}

/// Checks that some node archived versions. If none did, reads of the past never reached the
/// archive, so the verdict is unknown.
fn tiers_verdict(cluster: &Cluster) -> anyhow::Result<Verdict> {
    let (mut archived, mut collected) = (0, 0);
    for node in cluster.servers.iter().filter_map(|server| server.node()) {
        let stats = node.group().replica().state().store.stats()?;
        archived = archived.max(stats.archived_versions);
        collected = collected.max(stats.collected_versions);
    }
    let remark = format!("{archived} versions archived, and {collected} collected");
    Ok(Verdict::Valid(remark.clone()).unless((archived == 0).then_some(remark)))
}

/// Steps the simulation until it ends or violates an invariant. Also returns the simulated time.
fn simulate(
    time: Simulated,
    scenario: Rc<Scenario>,
    monitor: Arc<Monitor>,
    mut rng: StdRng,
) -> anyhow::Result<(Option<Finished>, Duration)> {
    let mut sim: Sim<'static> = turmoil::Builder::new()
        .rng_seed(rng.random())
        .enable_random_order()
        .tick_duration(scenario.step)
        .simulation_duration(TIME_LIMIT)
        .max_message_latency(scenario.longest_network_latency)
        .tcp_capacity(1024)
        .build();
    sim.set_message_latency_curve(2.0);
    let cluster = Rc::new(Cluster::register(&mut sim, &scenario, monitor.clone(), &mut rng)?);
    let finished = Rc::new(RefCell::new(None));
    sim.client(CLIENT_HOST, {
        let (cluster, finished) = (cluster.clone(), finished.clone());
        async move {
            finished.replace(Some(exercise(&cluster, &scenario, rng).await?));
            Ok(())
        }
    });

    while finished.borrow().is_none() && monitor.violation().is_none() {
        if let Err(error) = sim.step() {
            monitor.report(error);
        }
        watchdog::note_progress();
        time.advance_to(sim.elapsed());
        cluster.after_step(&mut sim);
    }
    let simulated_time = sim.elapsed();
    // The process exits soon, so closing the stores would only waste time.
    std::mem::forget((sim, cluster));
    Ok((finished.take(), simulated_time))
}

/// Starts the cluster, runs the workloads under the faults, and makes the final reads.
async fn exercise(
    cluster: &Cluster,
    scenario: &Scenario,
    mut rng: StdRng,
) -> anyhow::Result<Finished> {
    make_readings_distinct();
    let nodes = cluster.addresses();
    join_all(cluster.servers.iter().map(|server| server.start())).await;
    let started = take_writes(&nodes, RECOVERY_LIMIT).await;
    started.map_err(|problem| anyhow!("the cluster does not start: {problem}"))?;
    let first_time = start::configure(&nodes[0].1).await?;

    let run_state = RunState::begin(nodes.clone(), scenario.longest_client_pause);
    let mut fork = || StdRng::from_rng(&mut rng);
    let clients =
        scenario.workloads.iter().map(|&kind| start::spawn(kind, first_time, &run_state, fork()));
    let clients: Vec<_> = clients.collect();
    let filler =
        scenario.has_large_values.then(|| tokio::spawn(write_large_values(nodes.clone(), fork())));
    let mut schedule = Schedule::new(cluster, scenario, fork());
    sleep(CALM).await;
    schedule.run().await;
    sleep(CALM).await;
    run_state.is_over.store(true, Relaxed);
    filler.iter().for_each(|filler| filler.abort());

    let closings = try_join_all(clients).await?;
    let (last_time, mut histories) = (log_time(&nodes).await, Vec::new());
    for (kind, closing) in scenario.workloads.iter().zip(closings) {
        let closing = closing.context("a workload could not start")?;
        histories.push((variant_name(kind), closing(last_time).await));
    }
    let agreement = same_history(&nodes, first_time, last_time).await;
    let verdicts = [
        ("agreement", agreement),
        ("tiers", tiers_verdict(cluster)?),
        ("faults", schedule.verdict()),
    ];
    Ok(Finished {
        histories,
        verdicts: verdicts.map(|(name, verdict)| (name.to_owned(), verdict)).into(),
        faults: schedule
            .effective
            .iter()
            .map(|(kind, &count)| (variant_name(kind), count))
            .collect(),
    })
}
