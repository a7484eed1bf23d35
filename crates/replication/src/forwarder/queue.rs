//! A session's queue. It tracks which requests are unanswered, which have been sent, and which may
//! have been applied.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use asofkv_commands::{Request, wire};
use asofkv_proto::internal as pb;
use asofkv_store::Timestamp;
use asofkv_store::encoding::Decoder;
use tokio::sync::oneshot;

use super::{Numbering, WriteOutcome};
use crate::error::Result;
use crate::limits::{BATCH_BYTES, WINDOW_BYTES};
use crate::raft::LONGEST_WAIT;
use crate::sessions::{DEFERRED, ForwardedBatch, RequestBatch};

/// Every node caches and saves a reply until a later request acknowledges it. If an idle session's
/// last replies are larger than this, it sends a tick to acknowledge them at once.
const IDLE_REPLY_BYTES: usize = 64 << 10;

/// A batch that is deferred again, without any progress, is waiting for something slow. It is sent
/// again only after a pause, which doubles up to this.
const LONGEST_PAUSE: Duration = Duration::from_millis(32);
/// Sending a large batch takes time too, so each of its bytes adds this much to the pause.
const PAUSE_PER_BYTE: Duration = Duration::from_nanos(20);

/// A batch of requests that has not been answered in full.
pub struct PendingBatch {
    batch: RequestBatch,
    /// Set only if the client numbers its own requests.
    acknowledged: Option<u64>,
    bytes: usize,
    arrival: Instant,
    results: Vec<WriteOutcome>,
    /// How many of the results are from before the batch was last deferred.
    earlier_results: usize,
    reply_bytes: usize,
    done: oneshot::Sender<Vec<WriteOutcome>>,
}

impl PendingBatch {
    pub fn new(
        requests: Vec<Request>,
        now: Instant,
    ) -> (Self, oneshot::Receiver<Vec<WriteOutcome>>) {
        let (results, bytes) =
            (Vec::with_capacity(requests.len()), requests.iter().map(Request::bytes).sum());
        let requests = requests.into_iter().map(Ok).collect();
        let batch = RequestBatch {
            first_sequence: 0,
            since: Timestamp::NEVER,
            requests,
            may_be_deferred: true,
            earlier_reply_bytes: 0,
            deferrals: 0,
        };
        let (done, answered) = oneshot::channel();
        (
            Self {
                batch,
                acknowledged: None,
                bytes,
                arrival: now,
                results,
                earlier_results: 0,
                reply_bytes: 0,
                done,
            },
            answered,
        )
    }

    pub fn numbered(self, Numbering { first_sequence, acknowledged, since }: Numbering) -> Self {
        Self {
            batch: RequestBatch { first_sequence, since, may_be_deferred: false, ..self.batch },
            acknowledged: Some(acknowledged),
            ..self
        }
    }

    fn next_sequence(&self) -> u64 {
        self.batch.first_sequence + (self.results.len() - self.earlier_results) as u64
    }

    fn pause_before_sending(&self) -> Option<Duration> {
        let doubled = Duration::from_millis(1 << self.batch.deferrals.checked_sub(2)?.min(10));
        Some(doubled.min(LONGEST_PAUSE) + PAUSE_PER_BYTE * self.bytes as u32)
    }

    /// Returns the unanswered requests as a batch that has never been sent.
    fn rest(self, now: Instant) -> Self {
        let requests = &self.batch.requests[self.results.len() - self.earlier_results..];
        Self {
            bytes: requests.iter().flatten().map(Request::bytes).sum(),
            batch: RequestBatch {
                since: Timestamp::NEVER,
                requests: requests.into(),
                earlier_reply_bytes: self.reply_bytes,
                deferrals: if self.results.len() > self.earlier_results {
                    0
                } else {
                    self.batch.deferrals.saturating_add(1)
                },
                ..self.batch
            },
            arrival: now,
            earlier_results: self.results.len(),
            ..self
        }
    }
}

/// The session's unanswered batches, in sequence order. There is one for each waiting caller.
#[derive(Default)]
pub struct Queue {
    quorum_wait: Duration,
    batches: VecDeque<PendingBatch>,
    /// Deferred batches that have no numbers yet, each with the time at which it gets them.
    paused: Vec<(Instant, PendingBatch)>,
    next_sequence: u64,
    /// In a client's own session, the client says what is acknowledged, because it may ask again
    /// for a reply that this node has already passed on.
    acknowledged_by_client: Option<u64>,
    /// How many of the batches have been sent on the current stream, and their size.
    sent: usize,
    sent_bytes: usize,
    /// Requests below this number may have been applied through an earlier stream.
    uncertain_before: u64,
    /// When a quorum was last seen working. Timeouts count from here, so that a request does not
    /// fail merely because it waits behind slow ones.
    last_progress: Option<Instant>,
}

impl Queue {
    pub fn new(quorum_wait: Duration) -> Self {
        Self { quorum_wait, ..Self::default() }
    }

    pub fn push(&mut self, mut pending: PendingBatch) {
        match pending.acknowledged {
            None => pending.batch.first_sequence = self.next_sequence,
            acknowledged => self.acknowledged_by_client = acknowledged,
        }
        self.next_sequence = pending.batch.end();
        self.batches.push_back(pending);
    }

    pub fn next_pause_end(&self) -> Option<Instant> {
        self.paused.iter().map(|(end, _)| *end).min()
    }

    /// Queues the deferred batches whose pause has ended.
    pub fn resume(&mut self, now: Instant) {
        let due: Vec<_> = self.paused.extract_if(.., |(end, _)| *end <= now).collect();
        due.into_iter()
            .for_each(|(_, pending)| self.push(PendingBatch { arrival: now, ..pending }));
    }

    pub fn oldest_deadline(&self) -> Option<Instant> {
        let arrival = self.batches.front()?.arrival;
        let start = self.last_progress.unwrap_or(arrival).clamp(arrival, arrival + LONGEST_WAIT);
        Some(start + self.quorum_wait)
    }

    pub fn note_progress(&mut self, at: Option<Instant>) {
        self.last_progress = self.last_progress.max(at);
    }

    pub fn can_send(&self) -> bool {
        self.sent < self.batches.len() && self.sent_bytes < WINDOW_BYTES
    }

    pub fn next_to_forward(&mut self, session: u64, log_time: Timestamp) -> ForwardedBatch {
        let acknowledged = self.acknowledged_by_client.or(self.oldest_sequence()).unwrap_or(0);
        let (mut batches, full) = (Vec::new(), self.sent_bytes + BATCH_BYTES);
        while self.sent_bytes < full
            && let Some(pending) = self.batches.get_mut(self.sent)
        {
            pending.batch.since = pending.batch.since.min(log_time);
            batches.push(pending.batch.clone());
            self.sent += 1;
            self.sent_bytes += pending.bytes;
        }
        ForwardedBatch { session, acknowledged, batches }
    }

    /// Marks every batch as unsent after a stream has ended. Requests below `end` may have been
    /// applied through that stream.
    pub fn unsend(&mut self, end: u64) {
        let last_sent = self.sent.checked_sub(1).and_then(|last| self.batches.get(last));
        let sent_end = last_sent.map_or(0, |pending| pending.batch.end());
        self.uncertain_before = self.uncertain_before.max(end.min(sent_end));
        (self.sent, self.sent_bytes) = (0, 0);
    }

    pub fn take_replies(&mut self, cached: &pb::CachedReplies, now: Instant) -> Result<()> {
        let mut replies = Decoder(&cached.replies);
        for sequence in (cached.first_sequence..).take(cached.count as usize) {
            let timestamp = Timestamp(u64::from_be_bytes(replies.array()?));
            let unread_bytes = replies.0.len();
            let reply = wire::decode_reply(&mut replies)?;
            // Any other reply is for a request that timed out, was deferred, or was already
            // answered before a retry.
            let oldest = self.batches.front_mut().filter(|it| it.next_sequence() == sequence);
            let Some(oldest) = oldest else { continue };
            if timestamp != DEFERRED {
                oldest.reply_bytes += unread_bytes - replies.0.len();
                let reply = match &oldest.batch.requests
                    [(sequence - oldest.batch.first_sequence) as usize]
                {
                    Ok(request) => wire::version_1::typed_reply(request, reply),
                    Err(_) => reply,
                };
                self.resolve_oldest(WriteOutcome::Applied(timestamp, reply));
            } else if let Some(deferred) = self.pop_oldest() {
                let rest = deferred.rest(now);
                match rest.pause_before_sending() {
                    Some(pause) => self.paused.push((now + pause, rest)),
                    None => self.push(rest),
                }
            }
        }
        self.note_progress(Some(now));
        let is_idle = self.batches.is_empty() && self.acknowledged_by_client.is_none();
        if is_idle && cached.replies.len() > IDLE_REPLY_BYTES {
            self.push(PendingBatch::new(vec![Request::tick()], now).0);
        }
        Ok(())
    }

    /// Resolves the requests below `end` as uncertain, because the leader no longer has their
    /// replies.
    pub fn forget_before(&mut self, end: u64) {
        while self.oldest_sequence().is_some_and(|sequence| sequence < end) {
            self.resolve_oldest(WriteOutcome::Uncertain);
        }
    }

    /// Fails the oldest batch, which has timed out.
    pub fn give_up_oldest(&mut self) {
        let Some(oldest) = self.batches.front() else { return };
        let was_sent = self.sent > 0;
        for sequence in oldest.next_sequence()..oldest.batch.end() {
            let uncertain = was_sent || sequence < self.uncertain_before;
            self.resolve_oldest(if uncertain {
                WriteOutcome::Uncertain
            } else {
                WriteOutcome::NotApplied
            });
        }
    }

    fn oldest_sequence(&self) -> Option<u64> {
        self.batches.front().map(PendingBatch::next_sequence)
    }

    fn resolve_oldest(&mut self, result: WriteOutcome) {
        let Some(oldest) = self.batches.front_mut() else { return };
        oldest.results.push(result);
        if oldest.next_sequence() == oldest.batch.end()
            && let Some(finished) = self.pop_oldest()
        {
            let _ = finished.done.send(finished.results);
        }
    }

    fn pop_oldest(&mut self) -> Option<PendingBatch> {
        let oldest = self.batches.pop_front()?;
        if self.sent > 0 {
            self.sent -= 1;
            self.sent_bytes -= oldest.bytes;
        }
        Some(oldest)
    }
}

#[cfg(test)]
mod tests {
    use asofkv_commands::Reply;
    use asofkv_commands::wire::Encoding;

    use super::*;
    use crate::testing::now;

    fn push(queue: &mut Queue, requests: usize) -> impl FnOnce() -> Vec<WriteOutcome> + use<> {
        let (pending, mut results) = PendingBatch::new(vec![Request::tick(); requests], now());
        queue.push(pending);
        move || results.try_recv().unwrap()
    }

    /// Each reply is its request's sequence number.
    fn cached(first_sequence: u64, count: u64) -> pb::CachedReplies {
        deferring_replies(first_sequence, count, u64::MAX)
    }

    fn deferring_replies(first_sequence: u64, count: u64, deferred_from: u64) -> pb::CachedReplies {
        let mut replies = Vec::new();
        for sequence in first_sequence..first_sequence + count {
            let timestamp = if sequence < deferred_from { sequence + 1 } else { DEFERRED.0 };
            replies.extend(timestamp.to_be_bytes());
            wire::encode_reply(&Reply::Integer(sequence as i64), Encoding::Typed, &mut replies);
        }
        pb::CachedReplies { first_sequence, count, replies: replies.into(), ..Default::default() }
    }

    fn applied(sequence: u64) -> WriteOutcome {
        WriteOutcome::Applied(Timestamp(sequence + 1), Reply::Integer(sequence as i64))
    }

    #[test]
    fn each_reply_reaches_its_own_caller_despite_repeats_and_give_ups() {
        let mut queue = Queue::default();
        let [first, second, third] = [1, 2, 1].map(|requests| push(&mut queue, requests));
        queue.next_to_forward(1, Timestamp::ZERO);
        queue.give_up_oldest();
        queue.take_replies(&cached(0, 2), now()).unwrap();
        queue.unsend(u64::MAX);
        assert_eq!(queue.next_to_forward(1, Timestamp(5)).batches[0].since, Timestamp::ZERO);
        queue.take_replies(&cached(1, 3), now()).unwrap();

        assert_eq!(first(), [WriteOutcome::Uncertain]);
        assert_eq!(second(), [applied(1), applied(2)]);
        assert_eq!(third(), [applied(3)]);
    }

    #[test]
    fn deferred_requests_are_sent_again_once_under_new_numbers_behind_the_others() {
        let mut queue = Queue::default();
        let [slow, other] = [3, 1].map(|requests| push(&mut queue, requests));
        queue.next_to_forward(1, Timestamp::ZERO);
        queue.take_replies(&deferring_replies(0, 3, 1), now()).unwrap();
        // A new leader repeats the cached replies.
        queue.unsend(u64::MAX);
        queue.take_replies(&deferring_replies(0, 3, 1), now()).unwrap();

        let batches = queue.next_to_forward(1, Timestamp::ZERO).batches;
        assert_eq!(
            Vec::from_iter(batches.iter().map(|it| it.first_sequence..it.end())),
            [3..4, 4..6]
        );
        assert!(batches[1].earlier_reply_bytes > 0);
        queue.take_replies(&cached(3, 3), now()).unwrap();
        assert_eq!(other(), [applied(3)]);
        assert_eq!(slow(), [applied(0), applied(4), applied(5)]);
    }

    #[test]
    fn a_batch_that_is_deferred_again_and_again_pauses_before_it_is_sent() {
        let (mut queue, now) = (Queue::default(), now());
        let waiting = push(&mut queue, 1);
        for sequence in 0..2 {
            assert!(queue.can_send());
            queue.next_to_forward(1, Timestamp::ZERO);
            queue.take_replies(&deferring_replies(sequence, 1, 0), now).unwrap();
        }
        queue.resume(now);
        assert!(!queue.can_send());
        queue.resume(queue.next_pause_end().unwrap());
        queue.next_to_forward(1, Timestamp::ZERO);
        queue.take_replies(&cached(2, 1), now).unwrap();
        assert_eq!(waiting(), [applied(2)]);
    }

    #[test]
    fn a_large_reply_is_acknowledged_without_waiting_for_another_request() {
        let mut queue = Queue::default();
        let _results = push(&mut queue, 1);
        queue.next_to_forward(1, Timestamp::ZERO);
        let mut replies = vec![1; 8];
        wire::encode_reply(&Reply::bulk(vec![0; IDLE_REPLY_BYTES]), Encoding::Typed, &mut replies);
        queue
            .take_replies(&pb::CachedReplies { replies: replies.into(), ..cached(0, 1) }, now())
            .unwrap();

        assert!(queue.can_send());
        assert_eq!(queue.next_to_forward(1, Timestamp::ZERO).acknowledged, 1);
    }

    #[test]
    fn after_an_attempt_of_unknown_outcome_a_request_is_never_called_not_applied() {
        let mut queue = Queue::default();
        let tried_twice = push(&mut queue, 1);
        queue.next_to_forward(1, Timestamp::ZERO);
        queue.unsend(u64::MAX);
        let refused = push(&mut queue, 1);
        queue.next_to_forward(1, Timestamp::ZERO);
        queue.unsend(0);
        let never_sent = push(&mut queue, 1);
        (0..3).for_each(|_| queue.give_up_oldest());

        assert_eq!(tried_twice(), [WriteOutcome::Uncertain]);
        assert_eq!(refused(), [WriteOutcome::NotApplied]);
        assert_eq!(never_sent(), [WriteOutcome::NotApplied]);
    }
}
