//! The proposer's evaluator and its bookkeeping, on a real replica but without Raft or a clock.

mod background;

use asofkv_commands::Reply;
use asofkv_store::Timestamp;
use asofkv_store::encoding::Decoder;
use openraft::EntryPayload;
use openraft::errors::ForwardToLeader;
use tokio::sync::mpsc;

use super::intake::Answers;
use super::jobs::Inbox;
use super::*;
use crate::sessions::{DEFERRED, ForwardedBatch, RequestBatch};
use crate::testing::{self, TestEnvironment, TestHost, request, value};
use crate::types::{Entry, LeaderId, LogId};

const HOUR: Duration = Duration::from_secs(3600);
const START: Timestamp = Timestamp(1 << 60);

/// A leader whose entries are evaluated and committed only when the test says so.
struct Bench {
    env: Arc<TestEnvironment>,
    replica: Arc<Replica>,
    host: Arc<TestHost>,
    evaluator: Evaluator,
    inbox: (mpsc::Sender<(ForwardedBatch, Answers)>, Inbox),
    in_flight: VecDeque<PendingEntry>,
    proposals: VecDeque<Proposal>,
    last_batch: u64,
}

/// One session's stream to the leader.
struct Client {
    session: u64,
    answers: Answers,
    answered: mpsc::UnboundedReceiver<Answer>,
}

impl Bench {
    fn new() -> Self {
        let host = Arc::new(TestHost { clock: START.into(), ..TestHost::default() });
        let env = TestEnvironment::frozen();
        Self::on(env.clone(), testing::replica(env), host)
    }

    fn on(env: Arc<TestEnvironment>, replica: Arc<Replica>, host: Arc<TestHost>) -> Self {
        let last_batch = replica.applied_state.lock().last_batch;
        let evaluator = Evaluator::new(env.clone(), replica.clone(), host.clone(), 1);
        let (in_flight, proposals) = Default::default();
        Self {
            env,
            replica,
            host,
            evaluator,
            inbox: mpsc::channel(16),
            in_flight,
            proposals,
            last_batch,
        }
    }

    /// Begins another leader epoch, which loses whatever is in flight.
    fn next_epoch(self) -> Self {
        Self::on(self.env, self.replica, self.host)
    }

    fn send(&self, client: &Client, first_sequence: u64, lines: &[&str]) {
        self.send_batch(
            client,
            RequestBatch { may_be_deferred: true, ..batch(first_sequence, lines) },
        );
    }

    fn send_batch(&self, client: &Client, batch: RequestBatch) {
        let forwarded =
            ForwardedBatch { session: client.session, acknowledged: 0, batches: vec![batch] };
        assert!(self.inbox.0.try_send((forwarded, client.answers.clone())).is_ok());
    }

    /// Returns whether there was anything to evaluate.
    fn propose(&mut self) -> bool {
        let entry = self.evaluator.next_entry(&mut self.inbox.1, &self.in_flight).unwrap();
        let Some(mut entry) = entry else { return false };
        self.proposals.push_back(entry.encode(
            self.last_batch + 1,
            self.last_batch,
            self.evaluator.time(),
        ));
        self.last_batch += 1;
        self.in_flight.push_back(entry);
        true
    }

    /// Applies and answers everything in flight.
    fn commit(&mut self) {
        for (proposal, entry) in self.proposals.drain(..).zip(self.in_flight.drain(..)) {
            apply(&self.replica, proposal);
            entry.replier()();
        }
    }

    fn run(&mut self) {
        while self.propose() {
            self.commit();
        }
    }
}

fn apply(replica: &Replica, proposal: Proposal) {
    let index = replica.progress().index.map_or(0, |last| last + 1);
    let log_id = LogId::new(LeaderId { term: 1, node_id: 1 }, index);
    assert!(replica.apply(Entry { log_id, payload: EntryPayload::Normal(proposal) }).unwrap().0);
}

fn batch(first_sequence: u64, lines: &[&str]) -> RequestBatch {
    RequestBatch {
        first_sequence,
        since: Timestamp::ZERO,
        requests: lines.iter().map(|line| Ok(request(line))).collect(),
        may_be_deferred: false,
        earlier_reply_bytes: 0,
        deferrals: 0,
    }
}

impl Client {
    fn new(session: u64) -> Self {
        let (answers, answered) = mpsc::unbounded_channel();
        Self { session, answers, answered }
    }

    /// Returns the timestamps and replies that have arrived since the last call.
    fn results(&mut self) -> Vec<(Timestamp, Reply)> {
        let mut results = Vec::new();
        while let Ok(answer) = self.answered.try_recv() {
            let Answer::Replies(cached) = answer else { panic!("{answer:?}") };
            let mut replies = Decoder(&cached.replies);
            for _ in 0..cached.count {
                let timestamp = Timestamp(u64::from_be_bytes(replies.array().unwrap()));
                results
                    .push((timestamp, asofkv_commands::wire::decode_reply(&mut replies).unwrap()));
            }
        }
        results
    }

    /// Returns the integer replies, with `None` for a request that was deferred.
    fn numbers(&mut self) -> Vec<Option<i64>> {
        let number = |result| match result {
            (DEFERRED, _) => None,
            (_, Reply::Integer(number)) => Some(number),
            (_, reply) => panic!("{reply:?}"),
        };
        self.results().into_iter().map(number).collect()
    }
}

#[test]
fn a_request_sees_the_entries_in_flight_but_is_answered_only_once_it_is_applied() {
    let (mut bench, mut client) = (Bench::new(), Client::new(1));
    for sequence in 0..2 {
        bench.send(&client, sequence, &["INCR n"]);
        assert!(bench.propose());
    }
    assert_eq!((client.numbers(), value(&bench.replica, "n")), (vec![], None));
    bench.commit();
    assert_eq!(client.numbers(), [Some(1), Some(2)]);
    assert_eq!(value(&bench.replica, "n").unwrap(), "2");
}

#[test]
fn timestamps_keep_rising_when_the_clock_goes_back_and_across_epochs() {
    let (mut bench, mut client) = (Bench::new(), Client::new(1));
    for sequence in [0, 2] {
        bench.send(&client, sequence, &["INCR n", "INCR n"]);
        bench.run();
        *bench.host.clock.lock() = START.minus(HOUR);
        bench = bench.next_epoch();
    }
    let timestamps = Vec::from_iter(client.results().into_iter().map(|(timestamp, _)| timestamp));
    assert!(
        timestamps.len() == 4 && timestamps[0] >= START && timestamps.is_sorted_by(|a, b| a < b)
    );
}

#[test]
fn the_next_leader_repeats_the_replies_that_were_applied_and_evaluates_only_the_rest() {
    let (mut bench, client) = (Bench::new(), Client::new(1));
    bench.send(&client, 0, &["INCR n"]);
    bench.run();
    bench.send(&client, 1, &["INCR n"]);
    assert!(bench.propose());

    let (mut bench, mut client) = (bench.next_epoch(), Client::new(1));
    bench.send(&client, 0, &["INCR n", "INCR n"]);
    bench.run();
    assert_eq!(client.numbers(), [Some(1), Some(2)]);
    assert_eq!(value(&bench.replica, "n").unwrap(), "2");
}

#[test]
fn a_retry_of_a_request_in_flight_waits_for_it_and_gets_its_reply() {
    let (mut bench, first_try, mut retry) = (Bench::new(), Client::new(1), Client::new(1));
    bench.send(&first_try, 0, &["INCR n"]);
    assert!(bench.propose());
    bench.send(&retry, 0, &["INCR n"]);
    assert!(!bench.propose() && retry.numbers().is_empty());
    bench.commit();
    bench.run();
    assert_eq!(retry.numbers(), [Some(1)]);
    assert_eq!(value(&bench.replica, "n").unwrap(), "1");
}

#[test]
fn a_barrier_has_an_entry_to_itself_with_nothing_else_in_flight() {
    let (mut bench, mut client) = (Bench::new(), Client::new(1));
    bench.send(&client, 0, &["INCR n", "FLUSHALL", "INCR n"]);
    for expected in [Reply::Integer(1), Reply::OK] {
        assert!(bench.propose() && !bench.propose());
        bench.commit();
        assert_eq!(
            Vec::from_iter(client.results().into_iter().map(|(_, reply)| reply)),
            [expected]
        );
    }
    bench.run();
    assert_eq!(client.numbers(), [Some(1)]);
}

#[test]
fn a_shortage_refuses_what_adds_data_but_not_a_delete() {
    let (mut bench, mut client) = (Bench::new(), Client::new(1));
    bench.send(&client, 0, &["INCR old"]);
    bench.run();
    *bench.host.is_full.lock() = true;
    bench.send(&client, 1, &["SET new v", "DEL old"]);
    bench.run();
    let results = client.results();
    assert!(matches!(&results[1].1, Reply::Error(refusal) if refusal.code() == "OOM"));
    assert_eq!(results[2].1, Reply::Integer(1));
    assert_eq!(["old", "new"].map(|key| value(&bench.replica, key)), [None, None]);
}

/// Each of these fills an entry, and replies with the length of the value.
const SLOW: [&str; 3] = ["SETRANGE big 1999999 x"; 3];
const LENGTH: Option<i64> = Some(2_000_000);

#[test]
fn a_slow_pipeline_takes_turns_with_other_sessions() {
    let (mut bench, mut slow, mut other) = (Bench::new(), Client::new(1), Client::new(2));
    bench.send(&slow, 0, &SLOW);
    bench.send(&other, 0, &["INCR n"]);
    for _ in 0..2 {
        assert!(bench.propose());
        bench.commit();
    }
    assert_eq!((slow.numbers().len(), other.numbers()), (2, vec![Some(1)]));
    bench.run();
    assert_eq!(slow.numbers(), [LENGTH]);
}

#[test]
fn a_slow_pipeline_is_deferred_behind_its_own_session_only_if_it_allows_that() {
    for (may_be_deferred, rest) in [(true, None), (false, LENGTH)] {
        let (mut bench, mut node) = (Bench::new(), Client::new(1));
        bench.send_batch(&node, RequestBatch { may_be_deferred, ..batch(0, &SLOW) });
        bench.send(&node, 3, &["INCR n"]);
        bench.run();
        let expected = [LENGTH, rest, rest, Some(1)];
        assert_eq!(node.numbers(), expected);

        // The deferral is in the log, so a later leader does not evaluate those numbers either.
        let mut bench = bench.next_epoch();
        bench.send(&node, 0, &[SLOW[0], SLOW[1], SLOW[2], "INCR n"]);
        bench.run();
        assert_eq!(node.numbers(), expected);
    }
}

#[test]
fn the_watermarks_follow_the_retention_from_the_oldest_pin() {
    for pin in [None, Some(START.minus(HOUR))] {
        let mut bench = Bench::new();
        *bench.host.oldest_pin.lock() = pin;
        bench.run();
        let watermark = bench.replica.state().store.pin().watermarks().highest();
        assert_eq!(watermark, pin.unwrap_or(START).minus(24 * HOUR));
    }
}

#[test]
fn an_epoch_that_ends_reports_as_uncertain_only_what_may_still_be_applied() {
    let two_entries_in_flight = || {
        let mut bench = Bench::new();
        for session in [1, 2] {
            bench.send(&Client::new(session), 0, &["INCR n"]);
            assert!(bench.propose());
        }
        let ((first, oldest), (second, newest)) = (oneshot::channel(), oneshot::channel());
        (InFlight { entries: bench.in_flight, outcomes: [oldest, newest].into() }, first, second)
    };

    let (in_flight, _first, _second) = two_entries_in_flight();
    assert_eq!(in_flight.unresolved(), [(1, 1), (2, 1)].into());

    let (in_flight, _first, second) = two_entries_in_flight();
    assert!(second.send(EntryOutcome::of(Err(ForwardToLeader::empty().into()))).is_ok());
    assert_eq!(in_flight.unresolved(), [(1, 1)].into(), "the second was rejected");

    let (mut in_flight, ..) = two_entries_in_flight();
    assert!(!in_flight.settle_oldest(EntryOutcome::Dropped));
    assert!(in_flight.unresolved().is_empty(), "the second depends on the first");

    let (mut in_flight, ..) = two_entries_in_flight();
    assert!(!in_flight.settle_oldest(EntryOutcome::Unknown));
    assert_eq!(in_flight.unresolved().len(), 2);
}

#[test]
fn a_second_entry_may_be_proposed_only_behind_a_large_one() {
    for (value_bytes, may_overlap) in [(100, false), (OVERLAPPED_BYTES, true)] {
        let (mut bench, client) = (Bench::new(), Client::new(1));
        bench.send(&client, 0, &[&format!("SET k {}", "v".repeat(value_bytes))]);
        assert!(bench.propose());
        let in_flight = InFlight { entries: bench.in_flight, ..InFlight::default() };
        assert_eq!(in_flight.has_capacity(), may_overlap);
    }
}
