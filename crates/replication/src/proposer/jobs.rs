//! The request batches that wait to be evaluated, and their fair scheduling.
//!
//! A session's requests must be evaluated in the order of their numbers, because duplicates are
//! recognized by a high-water mark. So sessions take turns, and within one nothing overtakes. All
//! the Redis clients of a node share its session, however. When one of them has a slow pipeline,
//! the rest of that pipeline is *deferred*: a committed reply says that it was not evaluated, and
//! the node sends it again under new numbers, behind its other clients.

use std::collections::VecDeque;

use tokio::sync::mpsc;

use super::intake::Answers;
use super::pending_entry::Origin;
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
}

/// The queue of jobs, in the order in which they will be evaluated.
#[derive(Default)]
pub struct Jobs(VecDeque<Job>);

impl Jobs {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn enqueue(
        &mut self,
        ForwardedBatch { session, acknowledged, batches }: ForwardedBatch,
        answers: Answers,
    ) {
        self.0.extend(batches.into_iter().map(|batch| {
            let (sequence, reply_bytes) = (batch.first_sequence, batch.earlier_reply_bytes);
            Job { session, acknowledged, batch, answers: answers.clone(), sequence, reply_bytes }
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
        self.0.iter().flat_map(Job::remaining)
    }

    pub fn count_requests(&self) -> usize {
        self.0.iter().map(|job| job.remaining().len()).sum()
    }

    /// Takes the job whose turn it is.
    pub fn take(&mut self, inbox: &mut Inbox) -> Option<Job> {
        while self.0.is_empty() {
            let (forwarded, answers) = inbox.try_recv().ok()?;
            self.enqueue(forwarded, answers);
        }
        self.0.pop_front()
    }

    /// Puts a job back at the front, so that its turn continues.
    pub fn put_back(&mut self, job: Job) {
        self.0.push_front(job);
    }

    /// Ends the turn of a job's session, which goes behind all the others. If the job `was_slow`
    /// and holds up other clients of its session, it is returned to be deferred.
    pub fn end_turn(&mut self, job: Job, was_slow: bool, inbox: &mut Inbox) -> Option<Job> {
        self.receive(inbox);
        let (session, mut job) = (job.session, Some(job));
        let is_in_the_way = was_slow && self.0.iter().any(|other| other.session == session);
        let deferred = job.take_if(|job| is_in_the_way && job.batch.may_be_deferred);
        if let Some(job) = job {
            self.put_back(job);
        }
        self.0.make_contiguous().sort_by_key(|job| job.session == session);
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
