//! Runs one client's consecutive reads, and waits for whatever they need: a ReadIndex round, the
//! apply of an earlier write, or log time.

use std::time::{Duration, Instant};

use asofkv_commands::{Author, Moment, Pause, Refusal, RefusalKind, Reply, Request};
use asofkv_replication::{Group, WriteOutcome};
use asofkv_store::{Db, Key, Timestamp};
use tokio::time::{sleep, timeout};

use super::executor::Executor;
use crate::gc_pins::GcPin;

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

    pub(super) fn now() -> Option<Self> {
        Some(Self(Instant::now()))
    }
}

/// The state that consecutive reads share, so that one ReadIndex round serves them all.
pub struct Reads<'a> {
    pub(super) executor: &'a Executor,
    consistency: Consistency,
    pub(super) outage: Option<Outage>,
    /// The point in time at which the next read takes place.
    pub(super) moment: Moment,
    /// Keeps a [`Moment::At`] readable.
    pub(super) gc_pin: Option<GcPin<'a>>,
}

impl<'a> Reads<'a> {
    pub(crate) fn new(
        executor: &'a Executor,
        consistency: Consistency,
        outage: Option<Outage>,
    ) -> Self {
        let outage = outage.filter(|Outage(at)| at.elapsed() < Outage::HOLDS_FOR);
        Self { executor, consistency, outage, moment: Moment::Unconfirmed(None), gc_pin: None }
    }

    pub fn outage(&self) -> Option<Outage> {
        self.outage
    }

    /// Waits until the present can be read. [`Reads::read`] does that by itself when it must.
    pub async fn confirm_present(&mut self) -> Result<(), Refusal> {
        self.executor.health.check_data()?;
        self.wait_for_missed_erasures(&mut None).await?;
        self.moment = match self.consistency {
            Consistency::Local => Moment::Now(self.executor.clock.now()),
            Consistency::Linearizable => self.read_index(&mut None).await?,
        };
        if let Moment::Now(_) = self.moment { Ok(()) } else { Err(NO_QUORUM) }
    }

    /// Answers `GET` for as many of the leading names as it can without waiting, and returns how
    /// many those were. It never answers any before the present has been confirmed.
    pub fn get_quickly(
        &self,
        author: &Author,
        db: Db,
        names: &[&[u8]],
        answer: impl FnMut(Option<&[u8]>),
    ) -> usize {
        let Moment::Now(clock) = self.moment else { return 0 };
        self.executor.reader.get_quickly(author, db, names, clock, answer)
    }

    /// Loads those of the leading keys that are not in RAM, if the present has been confirmed.
    /// Returns whether there were any.
    pub async fn load<'k>(&self, keys: impl Iterator<Item = Key<'k>>) -> bool {
        matches!(self.moment, Moment::Now(_)) && self.executor.reader.load(keys, None).await
    }

    pub async fn read(&mut self, request: &Request) -> Reply {
        self.try_read(request).await.unwrap_or_else(Reply::from)
    }

    async fn try_read(&mut self, request: &Request) -> Result<Reply, Refusal> {
        // The first wait sets this. Most reads never wait.
        let mut began = None;
        self.wait_for_missed_erasures(&mut began).await?;
        if let Moment::At(timestamp) = self.moment
            && self.executor.group.replica().progress().time < timestamp
        {
            let applied =
                self.executor.group.replica().reached(|progress| progress.time >= timestamp);
            self.wait(&mut began, applied).await.ok_or(BEHIND)?;
        }
        loop {
            let answer =
                self.executor.reader.read(request, self.moment, self.gc_pin.as_ref()).await;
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
                (Err(Pause::Slow(_) | Pause::Cold(_)), ..) => {
                    unreachable!("a slow read is run again where it may block")
                }
            }
        }
    }

    async fn wait_for_missed_erasures(
        &mut self,
        began: &mut Option<Instant>,
    ) -> Result<(), Refusal> {
        let eraser = &self.executor.eraser;
        // This wait may time out just before the eraser's own does.
        if !eraser.may_serve()
            && Box::pin(self.wait(began, eraser.wait_until_it_may_serve())).await.is_none()
        {
            eraser.give_up_without_a_quorum();
        }
        eraser.may_serve().then_some(()).ok_or(BEHIND)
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
        let group = &self.executor.group;
        group.liveness().has_recent_quorum()
            && timeout(LOCAL_WAIT, reach(group, time)).await.is_ok()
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
