//! The evaluator, which turns the requests that reach the leader into pending log entries. It
//! evaluates each request at most once, and answers a retry from the cached replies.

mod request;
mod unapplied;

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use asofkv_commands::wire::{self, Encoding};
use asofkv_commands::{Feature, Features, Outcome, Pending, Reply, Request};
use asofkv_store::{OwnedKey, PREFETCH_KEYS, Timestamp, View};
use tokio::sync::Notify;

use self::request::{Evaluation, SMALL_REPLY_BYTES};
use self::unapplied::Unapplied;
use super::background::Background;
use super::intake::Answer;
use super::jobs::{Inbox, Job, Jobs};
use super::leader_tasks::LeaderTasks;
use super::pending_entry::PendingEntry;
use super::waiting::{PATIENCE, PREFETCH_WAIT, Prefetcher};
use crate::apply::{Replica, State};
use crate::environment::Env;
use crate::error::Result;
use crate::host::{Host, Shortage};
use crate::limits::BATCH_BYTES;
use crate::sessions::DEFERRED;

const REMEMBERED_SESSIONS: usize = 4096;

/// How long an entry may keep gathering requests, so that slow ones do not delay finished ones.
const BATCHING_TIME: Duration = Duration::from_millis(20);

/// How long a transaction that reads archived history may hold up every other write.
const ARCHIVE_WAIT: Duration = Duration::from_secs(1);

/// Builds the entries of one leader epoch.
pub struct Evaluator {
    env: Env,
    replica: Arc<Replica>,
    host: Arc<dyn Host>,
    pub leader_tasks: LeaderTasks,
    shortage: Option<Shortage>,
    /// Set while a request waits for all entries in flight to be applied. The leader's own tasks
    /// must not add an entry then, which would make it wait longer.
    is_draining: bool,
    pub jobs: Jobs,
    prefetcher: Prefetcher,
    background: Background,
    /// When a job that is set aside will have kept others waiting for long enough to be deferred, or
    /// else when the background write has a deadline.
    look_again_at: Option<Instant>,
    /// Until when the next entry waits for keys that are being prefetched.
    prefetch_wait_ends: Option<Instant>,
    /// The next unused sequence number of each session that has been seen in this epoch.
    next_sequences: HashMap<u64, u64>,
    last_timestamp: Timestamp,
    reply_buffer: Vec<u8>,
    /// The average for the last entry that had requests.
    bytes_per_request: usize,
}

/// The time and the entry's size at which the current job began to add to the pending entry.
struct Turn {
    began: Instant,
    entry_bytes: usize,
}

impl Turn {
    fn begin(entry: &PendingEntry, now: Instant) -> Self {
        Self { began: now, entry_bytes: entry.bytes() }
    }

    /// Whether the job is a barrier, or has used more than half of an entry's bytes or time.
    fn was_slow(&self, entry: &PendingEntry, now: Instant) -> bool {
        entry.is_barrier
            || entry.bytes() - self.entry_bytes > BATCH_BYTES / 2
            || now - self.began > BATCHING_TIME / 2
    }
}

/// What the requests of one entry are evaluated on, besides the effects that are not applied yet.
struct Snapshot<'a> {
    state: &'a State,
    blocking: View<'a>,
    /// This is `None` until the cluster has the feature that lets a request wait.
    non_blocking: Option<View<'a>>,
}

impl Evaluator {
    pub fn new(env: Env, replica: Arc<Replica>, host: Arc<dyn Host>, term: u64) -> Self {
        let wakeup = Arc::new(Notify::new());
        Self {
            leader_tasks: LeaderTasks::new(env.clone(), term),
            shortage: None,
            is_draining: false,
            jobs: Jobs::default(),
            background: Background::new(replica.clone(), host.clone(), wakeup.clone()),
            prefetcher: Prefetcher { replica: replica.clone(), wakeup },
            look_again_at: None,
            prefetch_wait_ends: None,
            next_sequences: HashMap::new(),
            last_timestamp: replica.progress().time,
            reply_buffer: Vec::new(),
            bytes_per_request: 0,
            env,
            replica,
            host,
        }
    }

    /// Returns the last timestamp that was assigned.
    pub fn time(&self) -> Timestamp {
        self.last_timestamp
    }

    /// Returns a future that ends when a job that was set aside should be looked at again.
    pub fn wait_ends(&self) -> impl Future<Output = ()> + use<> {
        let (env, wakeup) = (self.env.clone(), self.prefetcher.wakeup.clone());
        let deadline = self.prefetch_wait_ends.or(self.look_again_at);
        async move {
            match deadline {
                Some(deadline) => _ = env.timeout_at(deadline, wakeup.notified()).await,
                None => wakeup.notified().await,
            }
        }
    }

    /// Evaluates waiting requests until an entry is full. Returns `None` if nothing can be
    /// evaluated until more requests arrive, a wait ends, or the entries in flight are applied.
    pub fn next_entry(
        &mut self,
        inbox: &mut Inbox,
        in_flight: &VecDeque<PendingEntry>,
    ) -> Result<Option<PendingEntry>> {
        self.look_again_at = None;
        if in_flight.back().is_some_and(|last| last.is_barrier) {
            return Ok(None);
        }
        // Client sessions come and go. One with nothing in flight can be forgotten here, because
        // the applied state has its sequence number.
        if self.next_sequences.len() > REMEMBERED_SESSIONS {
            let in_flight: HashSet<_> =
                in_flight.iter().flat_map(PendingEntry::sessions).map(|(id, _)| id).collect();
            self.next_sequences.retain(|session, _| in_flight.contains(session));
        }
        if self.jobs.is_empty() {
            self.jobs.receive(inbox);
        }
        let (state, host, started) = (self.replica.state(), self.host.clone(), self.env.now());
        let (archive, features) = (host.archive(started + ARCHIVE_WAIT), state.settings.features);
        let blocking = state.store.view().with_archive(&*archive);
        let may_evict = features.has(Feature::ColdKeys);
        let non_blocking = may_evict.then(|| blocking.rewind(blocking.time()).non_blocking());
        let snapshot = Snapshot { state: &state, blocking, non_blocking };
        if (self.jobs.bring_back() || state.store.are_absent_keys_cold())
            && let Some(view) = &snapshot.non_blocking
        {
            self.jobs.receive(inbox);
            if self.prefetcher.prefetch(self.jobs.iter_mut(), view) {
                self.prefetch_wait_ends.get_or_insert(started + PREFETCH_WAIT);
            }
        }
        if self.prefetch_wait_ends.is_some_and(|end| started < end) && self.jobs.is_any_loading() {
            return Ok(None);
        }
        self.prefetch_wait_ends = None;

        let mut entry = self.empty_entry(features);
        if !std::mem::take(&mut self.is_draining) {
            self.add_leader_tasks(&mut entry, in_flight, &state, &snapshot.blocking);
            self.background.advance(&mut entry, |session, request| self.jobs.has(session, request));
        } else if in_flight.is_empty() {
            // The background write may have a step to take, and this entry may turn out blank.
            self.prefetcher.wakeup.notify_one();
        }
        self.shortage = host.shortage(if may_evict { 0 } else { state.store.head_bytes() });
        let evaluated = self.fill(&mut entry, inbox, in_flight, &snapshot, started)?;
        self.reply_buffer.clear();
        self.reply_buffer.shrink_to(SMALL_REPLY_BYTES);
        host.note_proposed(entry.bytes() as u64);
        self.bytes_per_request =
            entry.bytes().checked_div(evaluated).unwrap_or(self.bytes_per_request);
        // An entry in flight leads to another call anyway.
        if in_flight.is_empty() {
            self.look_again_at = self.look_again_at.or_else(|| self.background.next_deadline());
        }
        Ok((!entry.is_blank()).then_some(entry))
    }

    /// Adds requests to an entry that was `started` at some time. Returns how many it evaluated.
    fn fill(
        &mut self,
        entry: &mut PendingEntry,
        inbox: &mut Inbox,
        in_flight: &VecDeque<PendingEntry>,
        snapshot: &Snapshot<'_>,
        started: Instant,
    ) -> Result<usize> {
        let (mut turn, mut evaluated) = (Turn::begin(entry, self.env.now()), 0usize);
        while let Some(mut job) = self.jobs.take(inbox) {
            let Some(request) = job.request() else {
                turn = Turn::begin(entry, self.env.now());
                continue;
            };
            let next_sequence = self.next_sequence(&job);
            let is_new = next_sequence.is_some_and(|next| job.sequence >= next);
            #[cfg(feature = "planted-bugs")]
            let is_new = is_new || asofkv_planted::is_planted("no-deduplication");
            if is_new && self.is_waiting(&job) {
                self.step_aside(job, entry, inbox);
                continue;
            }
            let is_barrier = request.as_ref().is_ok_and(|request| request.is_barrier());
            let unapplied = Unapplied { entry, in_flight };
            if (is_barrier || !is_new) && !unapplied.is_empty() {
                self.wait_for_drain(job);
                break;
            }

            if is_new {
                if evaluated.is_multiple_of(PREFETCH_KEYS) {
                    let upcoming = job.remaining().iter().chain(self.jobs.requests());
                    let upcoming = upcoming.take(PREFETCH_KEYS).flatten();
                    snapshot.blocking.prefetch(upcoming.filter_map(Request::first_key));
                }
                evaluated += 1;
                let trace = request.as_ref().ok().and_then(|request| request.author.trace);
                let span =
                    trace.and_then(|parent| self.replica.observer().start_span(parent, "propose"));
                match self.evaluate(&job, is_barrier, snapshot, &unapplied)? {
                    Evaluation::Done { outcome, is_barrier } => {
                        entry.is_barrier = is_barrier;
                        entry.spans.extend(span);
                        self.add_outcome(&mut job, outcome, entry);
                    }
                    Evaluation::Background => {
                        job.waiting.background_round = Some(self.background.round());
                        self.step_aside(job, entry, inbox);
                        continue;
                    }
                    Evaluation::Cold(key) => {
                        self.load(&mut job, key, inbox, snapshot);
                        self.step_aside(job, entry, inbox);
                        continue;
                    }
                    // A pipeline of scripts that each need their own entry must not starve the
                    // other jobs.
                    Evaluation::NeedsDrain => {
                        if entry.bytes() == turn.entry_bytes {
                            self.wait_for_drain(job);
                        } else if let Some(job) = self.jobs.end_turn(job, true, inbox) {
                            self.defer(job, entry);
                        }
                        break;
                    }
                }
            } else {
                self.answer_again(&mut job, next_sequence);
            }
            let is_late = !entry.is_empty() && self.env.since(started) > BATCHING_TIME;
            if is_late || entry.is_barrier || entry.bytes() >= BATCH_BYTES {
                // After a retried request, the next ones may have been applied too, so the job must
                // not be deferred.
                let was_slow = is_new && turn.was_slow(entry, self.env.now());
                if let Some(job) = self.jobs.end_turn(job, was_slow, inbox) {
                    self.defer(job, entry);
                }
                break;
            }
            self.jobs.put_back(job);
        }
        Ok(evaluated)
    }

    /// Adds the outcome of a job's next request, whose reply is in `reply_buffer`.
    fn add_outcome(&mut self, job: &mut Job, outcome: Outcome, entry: &mut PendingEntry) {
        if let Some(Ok(request)) = job.request() {
            self.replica.observer().evaluated(request, &outcome.reply);
        }
        self.background.note_outcome(self.last_timestamp, &outcome);
        entry.add(job.origin(), self.last_timestamp, outcome, &self.reply_buffer);
        job.reply_bytes += self.reply_buffer.len();
        job.sequence += 1;
        job.waiting.note_progress();
        self.next_sequences.insert(job.session, job.sequence);
    }

    fn is_waiting(&self, job: &Job) -> bool {
        job.waiting.is_loading() || job.waiting.background_round == Some(self.background.round())
    }

    /// Loads a key that a job has missed. The requests behind it are likely to miss some too.
    fn load(&mut self, job: &mut Job, key: OwnedKey, inbox: &mut Inbox, snapshot: &Snapshot<'_>) {
        if let Some(view) = &snapshot.non_blocking {
            self.prefetcher.load_missed(job, key, view);
            self.jobs.receive(inbox);
            self.prefetcher.prefetch(self.jobs.iter_mut(), view);
        }
    }

    /// Takes a job that has to wait out of the way of the others. Its next request must be new.
    fn step_aside(&mut self, mut job: Job, entry: &mut PendingEntry, inbox: &mut Inbox) {
        self.jobs.receive(inbox);
        if job.batch.may_be_deferred
            && self.jobs.has_ready_job(job.session, |it| !self.is_waiting(it))
        {
            let now = self.env.now();
            let patience_ends = *job.waiting.in_the_way_since.get_or_insert(now) + PATIENCE;
            if now >= patience_ends {
                return self.defer(job, entry);
            }
            self.look_again_at.get_or_insert(patience_ends);
            // The jobs that wait behind this one are in the way just as long.
            for later in self.jobs.iter_mut().filter(|it| it.session == job.session) {
                later.waiting.in_the_way_since.get_or_insert(now);
            }
        }
        self.jobs.set_aside(job);
    }

    /// Makes an entry with room for the waiting requests, if they are like the last entry's.
    fn empty_entry(&self, features: Features) -> PendingEntry {
        let bytes_each = self.bytes_per_request + self.bytes_per_request / 16 + 1;
        let requests = self.jobs.count_requests().min(BATCH_BYTES / bytes_each + 1);
        PendingEntry::with_capacity(
            features,
            requests,
            (requests * bytes_each).min(2 * BATCH_BYTES),
        )
    }

    fn wait_for_drain(&mut self, job: Job) {
        self.jobs.put_back(job);
        self.is_draining = true;
    }

    fn next_timestamp(&mut self) -> Timestamp {
        self.last_timestamp = self.host.now().max(self.last_timestamp.next());
        self.last_timestamp
    }

    /// Adds new watermarks and a leader change, if they are due. The applied settings are current
    /// here, because no entry is built while one that changes them is in flight.
    fn add_leader_tasks(
        &mut self,
        entry: &mut PendingEntry,
        in_flight: &VecDeque<PendingEntry>,
        state: &State,
        view: &View<'_>,
    ) {
        if self.leader_tasks.take_watermarks() {
            let now = self.next_timestamp();
            let pending = in_flight.iter().rev().find_map(PendingEntry::watermarks);
            let current = pending.unwrap_or(view.watermarks());
            let as_of = self.host.oldest_pin(now);
            let raised = state.settings.raise_watermarks(
                current,
                now,
                as_of.unwrap_or(now),
                &self.host.feed_holds(),
            );
            entry.watermarks = Some(raised).filter(|raised| raised != current);
        }
        entry.leader_change = self.leader_tasks.take_leader_change();
        if entry.leader_change.is_some() {
            self.next_timestamp();
        }
    }

    /// Answers the rest of a batch with [`DEFERRED`], which uses up those sequence numbers.
    fn defer(&mut self, mut job: Job, entry: &mut PendingEntry) {
        let mut reply = Vec::new();
        wire::encode_reply(&Reply::Nil, Encoding::Version1, &mut reply);
        while job.request().is_some() {
            entry.add_reply(job.origin(), DEFERRED, &reply);
            job.sequence += 1;
        }
        self.next_sequences.insert(job.session, job.sequence);
    }

    fn next_sequence(&self, job: &Job) -> Option<u64> {
        let applied = || {
            self.replica.applied_state.lock().sessions.next_sequence(job.session, job.batch.since)
        };
        self.next_sequences.get(&job.session).copied().or_else(applied)
    }

    /// Answers a request that was, or may have been, applied before.
    fn answer_again(&self, job: &mut Job, next_sequence: Option<u64>) {
        let applied_state = self.replica.applied_state.lock();
        let answer = match applied_state.sessions.replies_from(job.session, job.sequence) {
            Some(cached) if cached.first_sequence <= job.sequence => {
                job.sequence = cached.first_sequence + cached.count;
                Answer::Replies(cached.clone())
            }
            later => {
                let known_from = later.map(|cached| cached.first_sequence).or(next_sequence);
                job.sequence = known_from.unwrap_or(u64::MAX).min(job.batch.end());
                Answer::ForgottenBefore(job.sequence)
            }
        };
        let _ = job.answers.send(answer);
    }
}
