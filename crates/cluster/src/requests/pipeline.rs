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

use asofkv_commands::{Features, Moment, Refusal, RefusalKind, Reply, Request};
use asofkv_replication::WriteOutcome;
use asofkv_store::{PREFETCH_KEYS, Timestamp};

use super::reads::{Outage, Reads};

const READS_LOADED_AHEAD: usize = 64;
const VALUE_UNREAD: Refusal = Refusal::fixed_with_kind(
    RefusalKind::Uncertain,
    "UNCERTAIN the write was applied, but this node could not read the value for its reply",
);

/// One client's running requests. Replies are built one at a time, so that large ones do not pile
/// up for a slow client.
pub struct Pipeline<'a> {
    reads: Reads<'a>,
    steps: std::vec::IntoIter<Step>,
    /// The requests of the stages that have not started.
    later: Vec<Request>,
    /// The replies to the next steps, which are reads.
    read_ahead: VecDeque<Reply>,
    last_write: Option<Timestamp>,
}

enum Step {
    Read(Request),
    /// A write, with the read that completes its reply if that is [`Reply::PreviousValue`].
    Write(WriteOutcome, Option<Box<Request>>),
    Refused(Refusal),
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

impl<'a> Pipeline<'a> {
    /// Starts the requests. The replies follow from [`Pipeline::next`].
    pub(crate) async fn start(reads: Reads<'a>, requests: Vec<Request>) -> Self {
        let (steps, read_ahead) = Default::default();
        let mut pipeline = Self { reads, steps, later: requests, read_ahead, last_write: None };
        pipeline.start_stage().await;
        pipeline
    }

    /// Sends the next stage's writes to the leader, and waits for their outcomes.
    async fn start_stage(&mut self) {
        let (executor, mut requests) = (self.reads.executor, std::mem::take(&mut self.later));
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
                let read = request.read_of_previous_value().map(Box::new);
                writes.push(request);
                steps.push(Step::Write(WriteOutcome::NotApplied, read));
            }
        }

        let is_mixed =
            !writes.is_empty() && steps.iter().any(|step| !matches!(step, Step::Write(_, None)));
        self.reads.gc_pin =
            is_mixed.then(|| executor.gc_pins.pin(&executor.group.replica().state().store));
        self.reads.moment =
            Moment::Unconfirmed(executor.group.is_read_index_down().then(|| executor.clock.now()));
        if !writes.is_empty() && self.reads.outage.is_none() {
            #[cfg(feature = "planted-bugs")]
            if let Some(without_ttl) = planted_ttl_in_second_entry(&writes[0]) {
                executor.group.write(vec![without_ttl]).await;
            }
            let erases = writes.iter().any(Request::erases);
            let results = executor.group.write(writes).await;
            if erases && results.iter().any(WriteOutcome::is_applied) {
                Box::pin(executor.wait_until_applied_everywhere()).await;
            }
            if let Some(WriteOutcome::Applied(timestamp, _)) =
                results.iter().find(|r| r.is_applied())
            {
                self.reads.moment = Moment::At(timestamp.previous());
            }
            if !results.iter().all(WriteOutcome::is_applied) {
                self.reads.outage = Outage::now();
            }
            let slots = steps
                .iter_mut()
                .filter_map(|step| if let Step::Write(slot, _) = step { Some(slot) } else { None });
            slots.zip(results).for_each(|(slot, result)| *slot = result);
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
        if let [Step::Write(WriteOutcome::Applied(timestamp, _), _), ..] = self.steps.as_slice() {
            self.last_write = Some(*timestamp);
        }
        match self.steps.next() {
            Some(Step::Refused(refusal)) => refusal.into(),
            Some(Step::Write(
                WriteOutcome::Applied(timestamp, Reply::PreviousValue),
                Some(read),
            )) => Box::pin(self.read_previous_value(timestamp, &read)).await,
            Some(Step::Write(written, _)) => {
                if let WriteOutcome::Applied(timestamp, _) = written {
                    self.reads.moment = Moment::At(timestamp);
                }
                written.into_reply()
            }
            Some(Step::Read(request)) => {
                // Most reads do not wait, and so avoid allocating the future for one that does.
                match self.read_ahead.pop_front().or_else(|| self.read_quickly(&request)) {
                    Some(reply) => reply,
                    None => Box::pin(self.read_slowly(&request)).await,
                }
            }
            None => Reply::Nil,
        }
    }

    async fn read_previous_value(&mut self, written_at: Timestamp, read: &Request) -> Reply {
        self.reads.moment = Moment::At(written_at.previous());
        let reply = self.reads.read(read).await;
        self.reads.moment = Moment::At(written_at);
        reply.into_result().unwrap_or(VALUE_UNREAD.into())
    }

    async fn read_slowly(&mut self, next: &Request) -> Reply {
        // If this read needs a cold key, the next ones probably do too.
        if self.steps.len() > 0 && self.reads.executor.reader.has_cold_key(next) {
            let later = self.steps.as_slice().iter().take(READS_LOADED_AHEAD);
            let later = later
                .filter_map(|step| if let Step::Read(read) = step { Some(read) } else { None });
            let keys = Vec::from_iter(
                [next].into_iter().chain(later).filter_map(|it| it.present_keys().next()),
            );
            self.reads.executor.reader.load(keys.into_iter(), None).await;
        }
        self.reads.read(next).await
    }

    fn read_quickly(&mut self, next: &Request) -> Option<Reply> {
        let Moment::Now(_) = self.reads.moment else { return None };
        let later = self.steps.as_slice().iter();
        let later =
            later.map_while(|step| if let Step::Read(read) = step { Some(read) } else { None });
        self.read_ahead.reserve(self.steps.len().min(PREFETCH_KEYS));
        let mut first = None;
        self.reads.executor.reader.read_quickly(
            [next].into_iter().chain(later),
            self.reads.moment,
            |reply| match first {
                None => first = Some(reply),
                Some(_) => self.read_ahead.push_back(reply),
            },
        );
        first
    }

    /// Takes the timestamp of the last write whose reply has been returned.
    pub fn take_last_write(&mut self) -> Option<Timestamp> {
        self.last_write.take()
    }

    pub fn outage(&self) -> Option<Outage> {
        self.reads.outage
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
