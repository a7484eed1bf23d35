//! The request batches that wait to be evaluated, and their fair scheduling.
//!
//! A session's requests must be evaluated in the order of their numbers, because duplicates are
//! recognized by a high-water mark. So sessions take turns, and within one nothing overtakes. All
//! the Redis clients of a node share its session, however. When one of them has a slow pipeline,
//! the rest of that pipeline is *deferred*: a committed reply says that it was not evaluated, and
//! the node sends it again under new numbers, behind its other clients.
//!
//! A job that has to wait, such as for a key from the disk, is *set aside* with the rest of its
//! session, and the other sessions go on. It too is deferred if it keeps other clients waiting.

use std::collections::VecDeque;

use asofkv_commands::Request;
use tokio::sync::mpsc;

use super::intake::Answers;
use super::pending_entry::Origin;
use super::waiting::Waiting;
use crate::sessions::{ForwardedBatch, RequestBatch};
use crate::wire::Forwarded;

/// The batches that sessions have sent, each with the channel for its answers.
pub type Inbox = mpsc::Receiver<(ForwardedBatch, Answers)>;

/// A request batch, and how far it has been evaluated.
pub struct Job {
    pub session: u64,
    acknowledged: u64,
    pub batch: RequestBatch,
    pub answers: Answers,
    /// The number of the next request.
    pub sequence: u64,
    pub reply_bytes: usize,
    pub waiting: Waiting,
}

/// The queue of jobs, in the order in which they will be evaluated.
#[derive(Default)]
pub struct Jobs {
    queue: VecDeque<Job>,
    /// The jobs of the sessions that cannot go on in the entry that is being built, in order.
    aside: Vec<Job>,
}

impl Jobs {
    /// Whether there are no jobs, apart from those that are set aside.
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn enqueue(
        &mut self,
        ForwardedBatch { session, acknowledged, batches }: ForwardedBatch,
        answers: Answers,
    ) {
        self.queue.extend(batches.into_iter().map(|batch| {
            let (sequence, reply_bytes) = (batch.first_sequence, batch.earlier_reply_bytes);
            let (answers, waiting) = (answers.clone(), Waiting::after_deferrals(batch.deferrals));
            Job { session, acknowledged, batch, answers, sequence, reply_bytes, waiting }
        }));
    }

    /// Queues all the batches that have arrived.
    pub fn receive(&mut self, inbox: &mut Inbox) {
        while let Ok((forwarded, answers)) = inbox.try_recv() {
            self.enqueue(forwarded, answers);
        }
    }

    /// Iterates over the requests that have yet to be evaluated, in order.
    pub fn requests(&self) -> impl Iterator<Item = &Forwarded> {
        self.queue.iter().flat_map(Job::remaining)
    }

    /// Whether a session has queued this request.
    pub fn has(&self, session: u64, request: &Request) -> bool {
        let jobs = self.queue.iter().filter(|job| job.session == session);
        jobs.flat_map(Job::remaining).flatten().any(|queued| queued == request)
    }

    pub fn count_requests(&self) -> usize {
        self.queue.iter().map(|job| job.remaining().len()).sum()
    }

    /// Takes the job whose turn it is. While any job is set aside, new arrivals stay in the inbox.
    /// They then start another entry, for which it is decided again whether that job is in the way.
    pub fn take(&mut self, inbox: &mut Inbox) -> Option<Job> {
        loop {
            while self.queue.is_empty() && self.aside.is_empty() {
                let (forwarded, answers) = inbox.try_recv().ok()?;
                self.enqueue(forwarded, answers);
            }
            let job = self.queue.pop_front()?;
            if !self.aside.iter().rev().any(|other| other.session == job.session) {
                return Some(job);
            }
            self.aside.push(job);
        }
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Job> {
        self.queue.iter_mut()
    }

    pub fn is_any_loading(&self) -> bool {
        self.queue.iter().any(|job| job.waiting.is_loading())
    }

    /// Whether a job that could be evaluated now is queued in this session.
    pub fn has_ready_job(&self, session: u64, is_ready: impl Fn(&Job) -> bool) -> bool {
        self.queue.iter().any(|job| job.session == session && is_ready(job))
    }

    /// Sets a job aside, and the rest of its session with it.
    pub fn set_aside(&mut self, job: Job) {
        self.aside.push(job);
    }

    /// Puts the jobs that were set aside back at the front. Returns whether there were any.
    pub fn bring_back(&mut self) -> bool {
        let were_any = !self.aside.is_empty();
        self.aside.drain(..).rev().for_each(|job| self.queue.push_front(job));
        were_any
    }

    /// Puts a job back at the front, so that its turn continues.
    pub fn put_back(&mut self, job: Job) {
        self.queue.push_front(job);
    }

    /// Ends the turn of a job's session, which goes behind all the others. If the job `was_slow`
    /// and holds up other clients of its session, it is returned to be deferred.
    pub fn end_turn(&mut self, job: Job, was_slow: bool, inbox: &mut Inbox) -> Option<Job> {
        self.receive(inbox);
        let (session, mut job) = (job.session, Some(job));
        let is_in_the_way = was_slow && self.queue.iter().any(|other| other.session == session);
        let deferred = job.take_if(|job| is_in_the_way && job.batch.may_be_deferred);
        if let Some(job) = job {
            self.put_back(job);
        }
        self.queue.make_contiguous().sort_by_key(|job| job.session == session);
        deferred
    }
}

impl Job {
    pub fn request(&self) -> Option<&Forwarded> {
        self.remaining().first()
    }

    pub fn remaining(&self) -> &[Forwarded] {
        let done = (self.sequence - self.batch.first_sequence) as usize;
        self.batch.requests.get(done..).unwrap_or_default()
    }

    pub fn origin(&self) -> Origin<'_> {
        let Self { session, sequence, acknowledged, .. } = *self;
        Origin { session, sequence, acknowledged, answers: &self.answers }
    }
}
