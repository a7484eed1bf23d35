//! Runs a slow write in the background, so that it holds up only the keys that it uses.
//!
//! ```text
//!   lock its keys ─► evaluate on a snapshot ─► stage its changes ─► commit, and unlock
//!                    on a blocking thread      one piece an entry   in one small entry
//! ```
//!
//! Other writes to those keys wait, and everything else goes on. The request itself waits in its
//! session, or is deferred and sent again, until it finds its result ready. The locks exist only in
//! this leader epoch, so the next leader discards what was staged.
//!
//! One write runs at a time, and the others are queued. A write keeps its place while it is deferred,
//! or else the sessions that are never deferred would starve it. After a write whose locks have held
//! up others, the next one pauses, so that a series of slow writes cannot starve those either.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use asofkv_commands::{Outcome, Prepared, Request};
use asofkv_proto::internal as pb;
use asofkv_store::{Key, OwnedKey, Timestamp, Watermarks};
use bytes::Bytes;
use futures_util::FutureExt;
use tokio::sync::oneshot::error::TryRecvError;
use tokio::sync::{Notify, oneshot};

use super::pending_entry::PendingEntry;
use crate::apply::Replica;
use crate::host::Host;

const PIECE_BYTES: usize = 512 << 10;
/// How often a write is evaluated in the background. It has to start again if it used keys that it
/// did not name, or if one of its keys expired or was flushed meanwhile.
const MAX_ATTEMPTS: u8 = 4;
/// How many writes may be queued. Any further one tries again whenever a write has ended.
const MAX_QUEUED: usize = 64;
/// How long no task starts after one has held up other writes. A node sends a deferred request again
/// well within this time.
const PAUSE_FOR_OTHERS: Duration = Duration::from_millis(50);
/// How long a result waits for its request, whose node may have gone away.
const CLAIM_WAIT: Duration = Duration::from_secs(5);
/// How long the write may wait for the archive, as it could on the proposer.
const ARCHIVE_WAIT: Duration = Duration::from_secs(1);

/// The background write of one leader epoch, if it has one.
pub struct Background {
    replica: Arc<Replica>,
    host: Arc<dyn Host>,
    /// Is notified when an evaluation ends.
    wakeup: Arc<Notify>,
    task: Option<Task>,
    /// The requests that wait to become the task, each with its session.
    queue: VecDeque<(u64, Arc<Request>)>,
    /// Whether a write has had to wait for the locks of the current or the last task.
    has_held_up_others: bool,
    pause_ends: Option<Instant>,
    /// When the deadlines were last checked.
    checked_at: Instant,
    /// Counts the moments at which a job that waits for the task should be looked at again.
    round: u64,
    /// Whether the stores may have staged changes, once the proposed entries are applied.
    may_have_staged: bool,
    /// The timestamp of the last outcome that was added to an entry.
    last_written: Timestamp,
}

struct Task {
    session: u64,
    request: Arc<Request>,
    locked: BTreeSet<OwnedKey>,
    attempts: u8,
    stage: Stage,
}

enum Stage {
    Evaluating(oneshot::Receiver<Option<Prepared>>),
    /// These parts, by their numbers, have yet to be staged. The last is next.
    Staging(Box<Prepared>, Vec<(u64, Bytes)>),
    /// The task waits for its request, since this time. Without a result, the proposer has to
    /// evaluate the request itself.
    Done(Option<Box<Prepared>>, Instant),
}

/// What the background has for a request.
pub enum Claim {
    /// The request is neither running nor queued.
    Nothing,
    NotYet,
    Outcome(Box<Outcome>),
    /// The request has to be evaluated on the proposer after all. The task stays, without its
    /// locks, until [`Background::end`] is called.
    Failed,
}

impl Background {
    pub fn new(replica: Arc<Replica>, host: Arc<dyn Host>, wakeup: Arc<Notify>) -> Self {
        let may_have_staged = replica.state().store.has_staged_changes();
        let checked_at = replica.env().now();
        let (task, queue, has_held_up_others, pause_ends, round, last_written) = Default::default();
        Self {
            replica,
            host,
            wakeup,
            task,
            queue,
            has_held_up_others,
            pause_ends,
            checked_at,
            round,
            may_have_staged,
            last_written,
        }
    }

    pub fn round(&self) -> u64 {
        self.round
    }

    pub fn is_locked(&self, key: Key<'_>) -> bool {
        self.task.as_ref().is_some_and(|task| task.locked.contains(&key.into()))
    }

    /// Notes that a write has to wait for one of the locked keys.
    pub fn note_locked_out(&mut self) {
        self.has_held_up_others = true;
    }

    /// Returns the next time at which [`Background::advance`] has something to do by itself.
    pub fn next_deadline(&self) -> Option<Instant> {
        let deadline = match &self.task {
            Some(Task { stage: Stage::Done(_, since), .. }) => Some(*since + CLAIM_WAIT),
            Some(_) => None,
            None => self.pause_ends.filter(|_| !self.queue.is_empty()),
        };
        deadline.filter(|&deadline| deadline > self.checked_at)
    }

    /// Queues a request for which [`Background::claim`] has nothing.
    pub fn enqueue(&mut self, session: u64, request: &Request) {
        if self.queue.len() < MAX_QUEUED {
            self.queue.push_back((session, Arc::new(request.clone())));
        }
        self.start_next();
    }

    /// Every outcome that has been added to an entry must have been noted before this is called.
    fn start_next(&mut self) {
        if self.task.is_some() {
            return;
        } else if std::mem::take(&mut self.has_held_up_others) {
            self.pause_ends = Some(self.checked_at + PAUSE_FOR_OTHERS);
        }
        if self.pause_ends.is_none_or(|end| end <= self.checked_at)
            && let Some((session, request)) = self.queue.pop_front()
        {
            let locked = request.present_keys().map(OwnedKey::from).collect();
            let stage = self.evaluate(request.clone());
            self.task = Some(Task { session, request, locked, attempts: 1, stage });
        }
    }

    /// Evaluates a request once every earlier write to its keys has been applied.
    fn evaluate(&self, request: Arc<Request>) -> Stage {
        let (replica, host, wakeup) =
            (self.replica.clone(), self.host.clone(), self.wakeup.clone());
        let (last_written, (send, result)) = (self.last_written, oneshot::channel());
        let task = async move {
            replica.reached(|progress| progress.time >= last_written).await;
            let (state, env) = (replica.state(), replica.env().clone());
            let archive_deadline = env.now() + ARCHIVE_WAIT;
            let prepare = move || {
                let archive = host.archive(archive_deadline);
                let view = state.store.view().long_lived().with_archive(&*archive);
                let stamp = host.now().max(view.time().next());
                Ok(asofkv_commands::prepare(&request, &view, &state.settings, stamp)?)
            };
            // The proposer will meet an error or a panic again, and deal with it.
            drop(send.send(env.run_blocking(prepare).await.ok().flatten()));
            wakeup.notify_one();
        };
        self.replica.env().spawn(task.boxed());
        Stage::Evaluating(result)
    }

    /// Starts the task again, or gives up on it.
    fn retry(&mut self) {
        let Some(task) = self.task.take() else { return };
        let stage = match task.attempts {
            ..MAX_ATTEMPTS => self.evaluate(task.request.clone()),
            _ => Stage::Done(None, self.replica.env().now()),
        };
        self.task = Some(Task { attempts: task.attempts + 1, stage, ..task });
        self.round += 1;
    }

    /// Notes an outcome that the proposer is adding to an entry. Locks do not hold back a flush or a
    /// change of rights, so after those the task has to start again.
    pub fn note_outcome(&mut self, timestamp: Timestamp, outcome: &Outcome) {
        self.last_written = timestamp;
        let has_failed = matches!(self.task, Some(Task { stage: Stage::Done(None, _), .. }));
        if (!outcome.flushes.is_empty() || outcome.settings.is_some()) && !has_failed {
            self.retry();
        }
    }

    /// Takes the task's next step, and adds what that needs to an entry. `is_job` says whether a
    /// session's request is among the proposer's jobs.
    pub fn advance(
        &mut self,
        entry: &mut PendingEntry,
        is_job: impl FnOnce(u64, &Request) -> bool,
    ) {
        let now = self.replica.env().now();
        self.checked_at = now;
        let is_abandoned = |task: &mut Task| {
            matches!(task.stage, Stage::Done(_, since) if now >= since + CLAIM_WAIT)
                && !is_job(task.session, &task.request)
        };
        if let Some(abandoned) = self.task.take_if(is_abandoned) {
            // Its node has probably gone away. If not, its other requests are queued again.
            self.queue.retain(|(session, _)| *session != abandoned.session);
            self.round += 1;
        }
        self.start_next();
        let stage = self.task.as_ref().map(|task| &task.stage);
        if !matches!(stage, Some(Stage::Staging(..) | Stage::Done(Some(_), _))) {
            entry.discards_staged = std::mem::take(&mut self.may_have_staged);
        }
        self.receive_result(now);
        self.stage_a_piece(entry, now);
    }

    fn receive_result(&mut self, now: Instant) {
        let Some(Task { locked, stage, .. }) = &mut self.task else { return };
        let Stage::Evaluating(result) = stage else { return };
        match result.try_recv() {
            Err(TryRecvError::Empty) => {}
            Ok(Some(prepared)) if prepared.keys().any(|key| !locked.contains(key)) => {
                locked.extend(prepared.keys().cloned());
                self.retry();
            }
            Ok(Some(mut prepared)) => {
                let parts = std::mem::take(&mut prepared.staged_parts).into_iter().map(Bytes::from);
                let parts = parts.enumerate().map(|(number, part)| (number as u64, part));
                *stage = Stage::Staging(prepared.into(), parts.rev().collect());
            }
            Ok(None) | Err(TryRecvError::Closed) => {
                *stage = Stage::Done(None, now);
                self.round += 1;
            }
        }
    }

    fn stage_a_piece(&mut self, entry: &mut PendingEntry, now: Instant) {
        let Some(Task { stage, .. }) = &mut self.task else { return };
        *stage = match std::mem::replace(stage, Stage::Done(None, now)) {
            Stage::Staging(prepared, mut parts) => match parts.pop() {
                Some((part, mut rest)) => {
                    let bytes = rest.split_to(rest.len().min(PIECE_BYTES));
                    entry.add_staged_piece(pb::StagedPiece { part, bytes });
                    parts.extend((!rest.is_empty()).then_some((part, rest)));
                    self.may_have_staged = true;
                    Stage::Staging(prepared, parts)
                }
                None => {
                    self.round += 1;
                    Stage::Done(Some(prepared), now)
                }
            },
            other => other,
        };
    }

    /// Returns the result of a session's request, which would get this timestamp and these
    /// watermarks. Any equal request of the session may take it, since it would do the same.
    pub fn claim(
        &mut self,
        session: u64,
        request: &Request,
        at: Timestamp,
        watermarks: &Watermarks,
    ) -> Claim {
        let is_own = |task: &&mut Task| task.session == session && *task.request == *request;
        let Some(task) = self.task.as_mut().filter(is_own) else {
            let is_queued = self.queue.iter().any(|(id, it)| *id == session && **it == *request);
            return if is_queued { Claim::NotYet } else { Claim::Nothing };
        };
        let Stage::Done(prepared, _) = &mut task.stage else { return Claim::NotYet };
        match prepared.take().map(|prepared| prepared.finish(at, watermarks)) {
            Some(Some(outcome)) => {
                self.end();
                Claim::Outcome(outcome.into())
            }
            Some(None) => {
                self.retry();
                self.wakeup.notify_one();
                Claim::NotYet
            }
            None => {
                task.locked.clear();
                Claim::Failed
            }
        }
    }

    /// Ends the task, whose request has its outcome.
    pub fn end(&mut self) {
        self.task = None;
        self.round += 1;
    }
}
