//! Runs the clients of one workload, and then saves and checks their history.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all, try_join_all};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde::Serialize;
use serde_json::json;
use tokio::time::{sleep, timeout};

use crate::client::{Address, Connection, Http, Protocol, Resp, SDK_TIMEOUT};
use crate::history::{self, Ending, Failure, Operation};
use crate::verdict::{Anomaly, Verdict};
use crate::workloads::Workload;

pub const UNEXPECTED: &str = "an answer that this call cannot get";

/// Half of the calls use the short timeout, so that a partitioned node still receives many calls.
const TIMEOUTS: [Duration; 2] =
    [Duration::from_secs(1), SDK_TIMEOUT.saturating_add(Duration::from_secs(1))];
const CLOSING_TIMEOUT: Duration = Duration::from_secs(60);
const CLOSING_TRIES: usize = 3;
const VERSION_POLL_INTERVAL: Duration = Duration::from_millis(200);
/// The verdict is unknown if any kind of call, or any route, has fewer successes than this.
const MIN_SUCCESSES: usize = 10;
const MIN_SUCCESSES_A_SECOND: u64 = 5;
/// Once each client has this many successes, the rarer kinds of call have had enough too.
const AMPLE_SUCCESSES: usize = 2 * MIN_SUCCESSES;

/// The state that all the workloads of a run share.
pub struct RunState {
    pub nodes: Vec<(String, Address)>,
    pub began: Instant,
    pub is_over: AtomicBool,
    /// Set if the cluster did not recover. The closing calls then use a short timeout.
    pub is_broken: AtomicBool,
    /// Each client pauses for a random time up to this between two calls.
    longest_pause: Duration,
    processes: AtomicU64,
    clients_short_of_successes: AtomicU64,
}

impl RunState {
    /// Starts the run's clock.
    pub fn begin(nodes: Vec<(String, Address)>, longest_pause: Duration) -> Arc<Self> {
        let (is_over, is_broken, processes, clients_short_of_successes) = Default::default();
        let began = Instant::now();
        Arc::new(Self {
            nodes,
            began,
            is_over,
            is_broken,
            longest_pause,
            processes,
            clients_short_of_successes,
        })
    }

    /// Whether every client has had so many successes that the run could end.
    pub fn has_ample_successes(&self) -> bool {
        self.clients_short_of_successes.load(Relaxed) == 0
    }

    /// Waits until some node reports this cluster version, or until the run is over. Every node
    /// then runs a release that has the version.
    async fn wait_for_version(&self, wanted: u32) {
        for (_, address) in self.nodes.iter().cycle().take_while(|_| !self.is_over.load(Relaxed)) {
            let info = timeout(TIMEOUTS[0], Resp::to(address).info()).await;
            let version =
                info.ok().and_then(|info| info.ok()?.get("cluster_version")?.parse().ok());
            if version >= Some(wanted) {
                return;
            }
            sleep(VERSION_POLL_INTERVAL).await;
        }
    }
}

pub struct Summary {
    pub verdict: Verdict,
    pub samples: Vec<Sample>,
}

pub struct Sample {
    pub invoked: Duration,
    pub latency: Duration,
    pub ending: Ending,
}

/// Makes a workload's closing calls. The argument is a log time by which every client had stopped,
/// if one could be read.
pub type Closing = Box<dyn FnOnce(Option<u64>) -> BoxFuture<'static, FinishedHistory> + Send>;

/// Saves a workload's history to the writer, and checks it. It blocks.
pub type FinishedHistory = Box<dyn FnOnce(&mut dyn Write) -> io::Result<Summary> + Send>;

/// The function that checks the history of the workload `W`.
pub type Checker<W> = fn(&[Operation<<W as Workload>::Call, <W as Workload>::Answer>]) -> Verdict;

struct Client<W: Workload> {
    workload: Arc<W>,
    run_state: Arc<RunState>,
    route: String,
    connection: Connection,
    memory: W::Memory,
    process: u64,
    operations: Vec<Operation<W::Call, W::Answer>>,
}

/// Runs a workload's clients, and returns once the run is over and all of them have stopped.
pub async fn drive<W: Workload>(
    workload: W,
    check: Checker<W>,
    run_state: Arc<RunState>,
    mut rng: StdRng,
) -> anyhow::Result<Closing> {
    if W::CLUSTER_VERSION > 1 {
        run_state.wait_for_version(W::CLUSTER_VERSION).await;
    }
    let (workload, began) = (Arc::new(workload), Instant::now());
    let clients = routes(&run_state.nodes, W::PROTOCOLS)?.into_iter().map(|(route, connection)| {
        let client = Client {
            workload: workload.clone(),
            run_state: run_state.clone(),
            route,
            connection,
            memory: Default::default(),
            process: run_state.processes.fetch_add(1, Relaxed),
            operations: Vec::new(),
        };
        tokio::spawn(client.work(StdRng::from_rng(&mut rng)))
    });
    let clients = try_join_all(clients.collect::<Vec<_>>()).await?;
    let shortfall = too_few(clients.iter().flat_map(|c| &c.operations), began.elapsed());
    Ok(Box::new(move |end| close(clients, check, end, shortfall).boxed()))
}

/// Returns one connection for each client: each protocol to each node, and one SDK client that may
/// use any node.
fn routes(
    nodes: &[(String, Address)],
    protocols: &[Protocol],
) -> anyhow::Result<Vec<(String, Connection)>> {
    let mut routes = Vec::new();
    if protocols.contains(&Protocol::Sdk) {
        let all: Vec<_> = nodes.iter().map(|(_, address)| address).collect();
        routes.push(("SDK any".to_owned(), Connection::sdk(&all)?));
    }
    for (name, address) in nodes {
        for protocol in protocols {
            routes.push(match protocol {
                Protocol::Resp => (format!("RESP {name}"), Connection::Resp(Resp::to(address))),
                Protocol::Sdk => (format!("SDK {name}"), Connection::sdk(&[address])?),
                Protocol::Http => (format!("HTTP {name}"), Connection::Http(Http::to(address))),
            });
        }
    }
    Ok(routes)
}

impl<W: Workload> Client<W> {
    async fn work(mut self, mut rng: StdRng) -> Self {
        let mut successes = 0;
        self.run_state.clients_short_of_successes.fetch_add(1, Relaxed);
        while !self.run_state.is_over.load(Relaxed) {
            let call = self.workload.choose(&self.memory, &mut rng);
            if matches!(self.connection, Connection::Http(_)) && !W::has_http_route(&call) {
                continue;
            }
            if self.make(call, TIMEOUTS[rng.random_range(0..TIMEOUTS.len())]).await {
                successes += 1;
                if successes == AMPLE_SUCCESSES {
                    self.run_state.clients_short_of_successes.fetch_sub(1, Relaxed);
                }
            }
            sleep(self.run_state.longest_pause.mul_f64(rng.random())).await;
        }
        self
    }

    /// Makes one call and records it. Returns whether it succeeded.
    async fn make(&mut self, call: W::Call, time_limit: Duration) -> bool {
        let invoked = self.run_state.began.elapsed();
        let performed = self.workload.perform(&call, &mut self.connection, &mut self.memory);
        let outcome = (timeout(time_limit, performed).await)
            .unwrap_or_else(|_| Err(Failure::Unknown(format!("no answer within {time_limit:?}"))));
        let (process, route, completed) =
            (self.process, self.route.clone(), self.run_state.began.elapsed());
        let operation = Operation { process, route, call, invoked, completed, outcome };
        let ending = operation.ending();
        if ending == Ending::Info {
            self.process = self.run_state.processes.fetch_add(1, Relaxed);
        }
        self.operations.push(operation);
        ending == Ending::Ok
    }

    /// Makes the calls in order, retrying each a few times. Returns whether all succeeded.
    async fn make_with_retries(&mut self, calls: Vec<W::Call>) -> bool {
        let is_broken = self.run_state.is_broken.load(Relaxed);
        let time_limit = if is_broken { TIMEOUTS[1] } else { CLOSING_TIMEOUT };
        for call in calls {
            let mut tries = 1;
            while !self.make(call.clone(), time_limit).await {
                if is_broken || tries == CLOSING_TRIES {
                    return false;
                }
                tries += 1;
            }
        }
        true
    }
}

/// Divides the closing calls among the clients. Returns whether all succeeded.
async fn make_closing_calls<W: Workload>(clients: &mut [Client<W>], end: u64) -> bool {
    let (count, calls) = (clients.len(), clients[0].workload.closing_calls(end));
    let closings = clients.iter_mut().enumerate().map(|(index, client)| {
        let own = client.workload.last_call(&client.memory, end);
        client.make_with_retries(
            own.into_iter().chain(calls.iter().skip(index).step_by(count).cloned()).collect(),
        )
    });
    join_all(closings.collect::<Vec<_>>()).await.into_iter().all(|done| done)
}

async fn close<W: Workload>(
    mut clients: Vec<Client<W>>,
    check: Checker<W>,
    end: Option<u64>,
    shortfall: Option<String>,
) -> FinishedHistory {
    let is_closed = match end {
        Some(end) => make_closing_calls(&mut clients, end).await,
        None => false,
    };
    let operations: Vec<_> = clients.into_iter().flat_map(|client| client.operations).collect();

    Box::new(move |file| {
        history::save(&operations, file)?;
        let verdict = match (check(&operations), unexpected(&operations)) {
            (verdict @ Verdict::Invalid(_), _) => verdict,
            (_, anomalies) if !anomalies.is_empty() => Verdict::Invalid(anomalies),
            (verdict, _) => verdict,
        };
        let unclosed = (!is_closed).then(|| "the final reads failed".to_owned());
        let samples = operations.iter().map(|operation| Sample {
            invoked: operation.invoked,
            latency: operation.completed - operation.invoked,
            ending: operation.ending(),
        });
        Ok(Summary { verdict: verdict.unless(shortfall.or(unclosed)), samples: samples.collect() })
    })
}

fn unexpected<C: Serialize, A: Serialize>(operations: &[Operation<C, A>]) -> Vec<Anomaly> {
    let odd = operations.iter().filter(|op| matches!(op.outcome, Err(Failure::Unexpected(_))));
    odd.map(|operation| Anomaly::new(UNEXPECTED, [operation])).collect()
}

fn too_few<'a, C: Serialize + 'a, A: 'a>(
    operations: impl Iterator<Item = &'a Operation<C, A>>,
    length: Duration,
) -> Option<String> {
    let (mut by_group, mut total) = (BTreeMap::<String, usize>::new(), 0);
    for operation in operations {
        let succeeded = operation.outcome.is_ok();
        total += u64::from(succeeded);
        let kind = format!("of the kind {}", json!(operation.call)["f"]);
        for group in [kind, format!("through {}", operation.route)] {
            *by_group.entry(group).or_default() += usize::from(succeeded);
        }
    }
    if total < MIN_SUCCESSES_A_SECOND * length.as_secs().max(1) {
        return Some(format!("only {total} calls succeeded in {} s", length.as_secs()));
    }
    let (group, count) = by_group.into_iter().find(|&(_, count)| count < MIN_SUCCESSES)?;
    Some(format!("only {count} calls {group} succeeded"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::history::{TIMED_OUT, at};

    #[test]
    fn a_run_in_which_little_succeeded_shows_nothing() {
        let call = |f, outcome| at(0..1, json!({ "f": f }), outcome);
        let mut calls = vec![call("read", Ok(())); 50];
        assert_eq!(too_few(calls.iter(), Duration::from_secs(10)), None);
        let slow = too_few(calls.iter(), Duration::from_secs(11));
        assert_eq!(slow.unwrap(), "only 50 calls succeeded in 11 s");

        calls.push(call("write", Err(TIMED_OUT)));
        let no_writes = too_few(calls.iter(), Duration::from_secs(1));
        assert_eq!(no_writes.unwrap(), "only 0 calls of the kind \"write\" succeeded");
        calls[50] = Operation { route: "RESP n2".to_owned(), ..call("read", Ok(())) };
        let one_node = too_few(calls.iter(), Duration::from_secs(1));
        assert_eq!(one_node.unwrap(), "only 1 calls through RESP n2 succeeded");
    }
}
