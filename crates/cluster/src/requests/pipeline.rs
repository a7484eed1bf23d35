//! Runs one client's requests in order, usually with one round trip for all of them.
//!
//! The writes go to the leader together. A read among them then runs locally at the timestamp of
//! the write before it, so `SET a 1, GET a, SET a 2` reads 1 although `a` is 2 by then. That
//! timestamp was assigned after the read arrived, so the read is linearizable without ReadIndex.
//! Reads with no write among them share one ReadIndex round.
//!
//! Settings, users and holds have no versions, so they cannot be read at an earlier timestamp. The
//! requests are therefore split into stages, such that no write can change what an earlier read of
//! its stage sees or may do. A stage starts only when the one before it has been answered.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use asofkv_commands::{Features, Moment, Pause, Refusal, RefusalKind, Reply, Request};
use asofkv_replication::{Group, WriteOutcome};
use asofkv_store::{PREFETCH_KEYS, Timestamp};
use tokio::time::{sleep, timeout};

use super::reader::Reader;
use crate::clock::Clock;
use crate::gc_pins::{GcPin, GcPins};
use crate::health::Health;

const NO_QUORUM: Refusal = Refusal::fixed_with_kind(
    RefusalKind::Unavailable,
    "CLUSTERDOWN no quorum could be reached; only past instants can be read",
);
const BEHIND: Refusal = Refusal::fixed_with_kind(
    RefusalKind::Unavailable,
    "CLUSTERDOWN this node is still catching up; try another",
);
const BROKEN: Refusal = Refusal::fixed_with_kind(
    RefusalKind::Unavailable,
    "CLUSTERDOWN this node cannot read its store; try another",
);

/// How long a local read waits for log time to pass a key's deadline. After that, it decides what
/// has expired by the clock alone.
const LOCAL_WAIT: Duration = Duration::from_millis(250);

/// How up to date a read must be.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Consistency {
    #[default]
    Linearizable,
    /// Reads whatever this node has applied.
    Local,
}

/// Records that a wait for a quorum has failed. The requests that were queued behind it have waited
/// just as long, so they fail at once instead of each batch waiting again.
#[derive(Clone, Copy)]
pub struct Outage(Instant);

impl Outage {
    /// This is short, so that a client that never stops sending notices when the quorum is back.
    const HOLDS_FOR: Duration = Duration::from_millis(500);

    fn now() -> Option<Self> {
        Some(Self(Instant::now()))
    }
}

/// One client's running requests. Replies are built one at a time, so that large ones do not pile
/// up for a slow client.
pub struct Pipeline<'a> {
    executor: &'a Executor,
    steps: std::vec::IntoIter<Step>,
    /// The requests of the stages that have not started.
    later: Vec<Request>,
    consistency: Consistency,
    outage: Option<Outage>,
    /// The point in time at which the next read takes place.
    moment: Moment,
    /// Keeps the timestamps of the writes readable for the reads among them.
    gc_pin: Option<GcPin<'a>>,
    /// The replies to the next steps, which are reads.
    read_ahead: VecDeque<Reply>,
}

enum Step {
    Read(Request),
    Write(WriteOutcome),
    Refused(Refusal),
}

/// Starts pipelines.
pub struct Executor {
    pub group: Arc<Group>,
    pub reader: Reader,
    pub health: Arc<Health>,
    pub clock: Arc<Clock>,
    pub gc_pins: Arc<GcPins>,
}

impl Executor {
    /// Starts the requests. The replies follow from the pipeline.
    pub async fn run(
        &self,
        requests: Vec<Request>,
        consistency: Consistency,
        outage: Option<Outage>,
    ) -> Pipeline<'_> {
        let mut pipeline = Pipeline {
            executor: self,
            steps: Default::default(),
            later: requests,
            consistency,
            outage: outage.filter(|Outage(at)| at.elapsed() < Outage::HOLDS_FOR),
            moment: Moment::Unconfirmed(None),
            gc_pin: None,
            read_ahead: VecDeque::new(),
        };
        pipeline.start_stage().await;
        pipeline
    }

    /// Refuses a request that must not be forwarded. The leader checks features too, but a leader
    /// of an earlier release could not say what is wrong.
    pub async fn check_write(&self, request: &Request) -> Result<(), Refusal> {
        self.health.check_data()?;
        if request.check_features(self.group.features()).is_err()
            && Box::pin(self.group.catch_up()).await
        {
            return request.check_features(self.group.features());
        }
        Ok(())
    }
}

/// How many of the requests can run as one stage.
fn stage_len(requests: &[Request]) -> usize {
    let (mut has_read, mut has_unversioned_read) = (false, false);
    let must_wait = |request: &Request| {
        if request.writes() {
            return has_unversioned_read || (has_read && request.uses_unversioned_state());
        }
        has_read = true;
        has_unversioned_read |= request.uses_unversioned_state();
        false
    };
    requests.iter().position(must_wait).unwrap_or(requests.len())
}

impl Pipeline<'_> {
    /// Sends the next stage's writes to the leader, and waits for their outcomes.
    async fn start_stage(&mut self) {
        let (executor, mut requests) = (self.executor, std::mem::take(&mut self.later));
        self.later = requests.split_off(stage_len(&requests));
        let (mut steps, mut writes) = (Vec::with_capacity(requests.len()), Vec::new());
        let (health, is_upgrading) =
            (executor.health.check_data(), executor.group.features() != Features::SUPPORTED);
        for request in requests {
            if let Err(refusal) = &health {
                steps.push(Step::Refused(refusal.clone()));
            } else if !request.writes() {
                steps.push(Step::Read(request));
            } else if is_upgrading && let Err(refusal) = executor.check_write(&request).await {
                steps.push(Step::Refused(refusal));
            } else {
                writes.push(request);
                steps.push(Step::Write(WriteOutcome::NotApplied));
            }
        }

        let is_mixed = !writes.is_empty() && writes.len() < steps.len();
        self.gc_pin =
            is_mixed.then(|| executor.gc_pins.pin(&executor.group.replica().state().store));
        self.moment =
            Moment::Unconfirmed(executor.group.is_read_index_down().then(|| executor.clock.now()));
        if !writes.is_empty() && self.outage.is_none() {
            #[cfg(feature = "planted-bugs")]
            if let Some(without_ttl) = planted_ttl_in_second_entry(&writes[0]) {
                executor.group.write(vec![without_ttl]).await;
            }
            let results = executor.group.write(writes).await;
            if let Some(WriteOutcome::Applied(timestamp, _)) =
                results.iter().find(|r| r.is_applied())
            {
                self.moment = Moment::At(timestamp.previous());
            }
            if !results.iter().all(WriteOutcome::is_applied) {
                self.outage = Outage::now();
            }
            let slots = steps.iter_mut().filter(|step| matches!(step, Step::Write(_)));
            slots.zip(results).for_each(|(slot, result)| *slot = Step::Write(result));
        }
        self.steps = steps.into_iter();
    }

    /// Returns the reply to the next request, or nil after the last one.
    pub async fn next(&mut self) -> Reply {
        if self.steps.len() == 0 && !self.later.is_empty() {
            Box::pin(self.start_stage()).await;
        }
        // Reads that never wait would otherwise keep the other clients off this thread.
        tokio::task::consume_budget().await;
        match self.steps.next() {
            Some(Step::Refused(refusal)) => refusal.into(),
            Some(Step::Write(written)) => {
                if let WriteOutcome::Applied(timestamp, _) = written {
                    self.moment = Moment::At(timestamp);
                }
                written.into_reply()
            }
            Some(Step::Read(request)) => {
                // Most reads do not wait, and so avoid allocating the future for one that does.
                match self.read_ahead.pop_front().or_else(|| self.read_quickly(&request)) {
                    Some(reply) => reply,
                    None => Box::pin(self.read(request)).await.unwrap_or_else(Reply::from),
                }
            }
            None => Reply::Nil,
        }
    }

    fn read_quickly(&mut self, next: &Request) -> Option<Reply> {
        let Moment::Now(_) = self.moment else { return None };
        let later = self.steps.as_slice().iter();
        let later =
            later.map_while(|step| if let Step::Read(read) = step { Some(read) } else { None });
        self.read_ahead.reserve(self.steps.len().min(PREFETCH_KEYS));
        let mut first = None;
        self.executor.reader.read_quickly([next].into_iter().chain(later), self.moment, |reply| {
            match first {
                None => first = Some(reply),
                Some(_) => self.read_ahead.push_back(reply),
            }
        });
        first
    }

    pub fn outage(&self) -> Option<Outage> {
        self.outage
    }

    async fn read(&mut self, request: Request) -> Result<Reply, Refusal> {
        // The first wait sets this. Most reads never wait.
        let mut began = None;
        if let Moment::At(timestamp) = self.moment
            && self.executor.group.replica().progress().time < timestamp
        {
            let applied =
                self.executor.group.replica().reached(|progress| progress.time >= timestamp);
            self.wait(&mut began, applied).await.ok_or(BEHIND)?;
        }
        loop {
            let answer =
                self.executor.reader.read(&request, self.moment, self.gc_pin.as_ref()).await;
            match (answer, self.moment, self.consistency) {
                (Ok(reply), ..) => return Ok(reply),
                (Err(Pause::ReadIndex), _, Consistency::Local) => {
                    self.moment = Moment::Now(self.executor.clock.now())
                }
                (Err(Pause::ReadIndex), Moment::Unconfirmed(Some(_)), _)
                    if self.outage.is_some() =>
                {
                    return Err(NO_QUORUM);
                }
                (Err(Pause::ReadIndex), ..) => self.moment = self.read_index(&mut began).await?,
                (Err(Pause::Until(time)), Moment::Now(clock), Consistency::Local)
                    if time <= clock =>
                {
                    if !self.reach_promptly(time).await {
                        self.moment = Moment::Isolated(clock);
                    }
                }
                (Err(Pause::Until(time)), ..) => {
                    self.wait(&mut began, reach(&self.executor.group, time))
                        .await
                        .ok_or(NO_QUORUM)?;
                }
                (Err(Pause::Failed(cause)), ..) => {
                    self.executor.health.report(&cause.into());
                    return Err(BROKEN);
                }
                (Err(Pause::Slow(_)), ..) => {
                    unreachable!("a slow read is run again where it may block")
                }
            }
        }
    }

    /// Runs ReadIndex, and waits until this node has applied the index. Without a quorum, it
    /// returns a moment at which a time like `-5m` can still be read, by this node's own clock.
    async fn read_index(&mut self, began: &mut Option<Instant>) -> Result<Moment, Refusal> {
        let executor = self.executor;
        #[cfg(feature = "planted-bugs")]
        if asofkv_planted::is_planted("read-without-fence") {
            return Ok(Moment::Now(executor.clock.now()));
        }
        let Some(confirmed) = self.wait(began, executor.group.read_index()).await else {
            return Ok(Moment::Unconfirmed(Some(executor.clock.now())));
        };
        let applied =
            executor.group.replica().reached(|progress| progress.index >= Some(confirmed.index));
        self.wait(began, applied).await.ok_or(BEHIND)?;
        Ok(Moment::Now(confirmed.clock))
    }

    /// Waits until log time has reached a past `time`, but only briefly, and not in an outage.
    async fn reach_promptly(&self, time: Timestamp) -> bool {
        let (liveness, timing) = (self.executor.group.liveness(), self.executor.group.timing());
        liveness.last_quorum().is_some_and(|at| at.elapsed() < timing.quorum_loss())
            && timeout(LOCAL_WAIT, reach(&self.executor.group, time)).await.is_ok()
    }

    /// All the waits of one read share a timeout, which counts from `began`.
    async fn wait<T>(
        &mut self,
        began: &mut Option<Instant>,
        event: impl Future<Output = T>,
    ) -> Option<T> {
        if self.outage.is_some() {
            return None;
        }
        let began = *began.get_or_insert_with(Instant::now);
        let happened = self.executor.group.liveness().wait_for_apply(began, event).await;
        if happened.is_none() {
            self.outage = Outage::now();
        }
        happened
    }
}

/// Has the leader commit ticks until this node's log time has reached `time`.
async fn reach(group: &Group, time: Timestamp) {
    let tick_until_then = async {
        while let [WriteOutcome::Applied(timestamp, _)] =
            group.write(vec![Request::tick()]).await[..]
        {
            if timestamp >= time {
                break;
            }
            sleep(time.since(timestamp)).await;
        }
        std::future::pending().await
    };
    tokio::select! {
        biased;
        () = group.replica().reached(|progress| progress.time >= time) => {}
        () = tick_until_then => {}
    }
}

/// For a `SET` with a TTL, returns the same `SET` without it, which the planted bug writes first.
#[cfg(feature = "planted-bugs")]
fn planted_ttl_in_second_entry(request: &Request) -> Option<Request> {
    use asofkv_commands::{Body, Command};
    let Body::Single(set) = &request.body else { return None };
    let has_ttl = set.spec.name == "set" && set.words().len() == 5;
    let body = Body::Single(Command::new(set.db, set.words().get(..3)?.to_vec()).ok()?);
    (has_ttl && asofkv_planted::is_planted("ttl-in-second-entry"))
        .then(|| Request { body, ..request.clone() })
}
