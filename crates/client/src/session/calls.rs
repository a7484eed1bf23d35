//! A session's pending calls, and the sequence numbers that make its writes exactly-once.
//!
//! This module is only bookkeeping. It does no I/O.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};

use asofkv_proto::api::operation::Operation;
use asofkv_proto::current as pb;
use asofkv_proto::current::call::Request;
use asofkv_proto::current::reply::Response;
use tokio::sync::oneshot;

use crate::{Error, Result};

const BATCH_BYTES: usize = 1 << 20;
const BATCH_ITEMS: usize = 1024;
const MAX_CALLS: usize = 16_384;
const MAX_BYTES: usize = 64 << 20;
/// How often to resend a write that is answered with `UNCERTAIN`. If the cluster has dropped the
/// cached reply, every retry gets that answer, so retries must end.
const MAX_UNCERTAIN_REPLIES: u8 = 3;

/// Flags that a call shares with its caller. A caller that times out learns from them whether the
/// call may take effect. If it is told that the call cannot, the call is never sent afterwards.
#[derive(Default)]
pub struct DeliveryState(AtomicU8);

impl DeliveryState {
    const MAY_APPLY: u8 = 1;
    const ABANDONED: u8 = 2;

    /// Records that the caller has given up. Returns whether the call may have been applied.
    pub fn abandon(&self) -> bool {
        self.0.fetch_or(Self::ABANDONED, SeqCst) & Self::MAY_APPLY != 0
    }

    /// Records that the call is about to be sent. Returns whether the caller is still waiting.
    fn note_sending(&self) -> bool {
        self.0.fetch_or(Self::MAY_APPLY, SeqCst) & Self::ABANDONED == 0
    }

    fn note_not_applied(&self) {
        self.0.fetch_and(!Self::MAY_APPLY, SeqCst);
    }
}

pub struct Call {
    request: Request,
    bytes: usize,
    delivery: Arc<DeliveryState>,
    done: oneshot::Sender<Result<Response>>,
    /// A write's sequence number, and the log time from before it was first sent with that number.
    numbering: Option<(u64, u64)>,
    attempts: u32,
    uncertain_replies: u8,
}

impl Call {
    pub fn new(
        request: Request,
    ) -> (Self, Arc<DeliveryState>, oneshot::Receiver<Result<Response>>) {
        let ((done, answer), delivery, bytes) =
            (oneshot::channel(), Arc::<DeliveryState>::default(), request.encoded_len());
        (
            Self {
                request,
                bytes,
                delivery: delivery.clone(),
                done,
                numbering: None,
                attempts: 0,
                uncertain_replies: 0,
            },
            delivery,
            answer,
        )
    }
}

/// Counts the items in a request. A node limits the number of items in each batch.
pub fn items(request: &Request) -> usize {
    match request {
        Request::Erase(erase) => 1 + erase.keys.len(),
        Request::Txn(txn) => 1 + txn.comparisons.len() + txn.then.len() + txn.otherwise.len(),
        _ => 1,
    }
}

pub fn writes(request: &Request) -> bool {
    let writes = |step: &pb::Operation| !matches!(step.operation, Some(Operation::Get(_)));
    match request {
        Request::Operation(operation) => writes(operation),
        Request::Txn(txn) => txn.then.iter().chain(&txn.otherwise).any(writes),
        Request::RevertPrefix(revert) => revert.apply,
        Request::Undo(undo) => undo.apply,
        Request::Erase(erase) => erase.apply,
        Request::SetSettings(_) | Request::PlaceHold(_) | Request::ReleaseHold(_) => true,
        _ => false,
    }
}

#[derive(Default)]
pub struct Calls {
    by_id: HashMap<u64, Call>,
    /// The ids of the calls that are not yet sent on the current stream, in sending order.
    unsent: VecDeque<u64>,
    sequences: BTreeSet<u64>,
    last_id: u64,
    last_sequence: u64,
    bytes: usize,
}

impl Calls {
    pub fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    pub fn has_capacity(&self) -> bool {
        self.by_id.len() < MAX_CALLS && self.bytes < MAX_BYTES
    }

    pub fn has_unsent(&self) -> bool {
        !self.unsent.is_empty()
    }

    pub fn add(&mut self, call: Call) {
        self.last_id += 1;
        self.bytes += call.bytes;
        self.unsent.push_back(self.last_id);
        self.by_id.insert(self.last_id, call);
    }

    fn remove(&mut self, id: u64) -> Option<Call> {
        let call = self.by_id.remove(&id)?;
        self.bytes -= call.bytes;
        call.numbering.inspect(|(sequence, _)| _ = self.sequences.remove(sequence));
        Some(call)
    }

    pub fn forget_abandoned(&mut self) {
        let abandoned = self.by_id.iter().filter(|(_, call)| call.done.is_closed());
        abandoned
            .map(|(id, _)| *id)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|id| drop(self.remove(id)));
        self.unsent.retain(|id| self.by_id.contains_key(id));
    }

    /// Fails every pending call. This is for errors that a retry cannot fix, such as bad
    /// credentials.
    pub fn fail_all(&mut self, cause: &Error) {
        for id in self.by_id.keys().copied().collect::<Vec<_>>() {
            let Some(call) = self.remove(id) else { continue };
            let _ = call.done.send(Err(match call.delivery.abandon() && writes(&call.request) {
                true => {
                    Error::Uncertain(format!("UNCERTAIN the write was sent, and then: {cause}"))
                }
                false => cause.clone(),
            }));
        }
    }

    /// Queues every pending call to be sent again on a new stream. Writes that have a sequence
    /// number keep it, and go first so that the numbers still rise.
    pub fn requeue_all(&mut self) {
        let place =
            |id: &u64| (self.by_id[id].numbering.map_or(u64::MAX, |(sequence, _)| sequence), *id);
        let mut ids: Vec<_> = self.by_id.keys().copied().collect();
        ids.sort_by_key(place);
        self.unsent = ids.into();
    }

    pub fn next_batch(&mut self, session: u64, log_time: u64) -> pb::CallBatch {
        let (mut calls, mut bytes, mut listed) = (Vec::new(), 0, 0);
        while bytes < BATCH_BYTES
            && listed < BATCH_ITEMS
            && let Some(id) = self.unsent.pop_front()
        {
            let Some(call) = self.by_id.get_mut(&id) else { continue };
            if !call.delivery.note_sending() || call.done.is_closed() {
                self.remove(id);
                continue;
            }
            if call.numbering.is_none() && writes(&call.request) {
                self.last_sequence += 1;
                self.sequences.insert(self.last_sequence);
                call.numbering = Some((self.last_sequence, log_time));
            }
            call.attempts += 1;
            (bytes, listed) = (bytes + call.bytes, listed + items(&call.request));
            let (sequence, since) = call.numbering.unwrap_or_default();
            let since = if call.attempts > 1 { since } else { 0 };
            calls.push(pb::Call { id, sequence, since, request: Some(call.request.clone()) });
        }
        let acknowledged = self.sequences.first().copied().unwrap_or(self.last_sequence + 1);
        pb::CallBatch { session, acknowledged, calls }
    }

    /// Delivers a reply to its caller. If the reply is an error that another node might not give,
    /// the call stays pending and the error is returned.
    pub fn answer(&mut self, reply: pb::Reply) -> Option<Error> {
        let call = self.by_id.get_mut(&reply.id)?;
        let result = match reply.response {
            Some(Response::Error(error)) => Err(Error::of(error.code.into(), error.message)),
            response => response.ok_or_else(Error::unexpected),
        };
        match result {
            Err(Error::Unavailable(cause)) if cause.starts_with("CLUSTERDOWN") => {
                // The only attempt was refused, so the write gives up its number. A later write may
                // overtake it, and the cluster would then treat the old number as used.
                if call.attempts == 1 {
                    call.delivery.note_not_applied();
                    call.numbering
                        .take()
                        .inspect(|(sequence, _)| _ = self.sequences.remove(sequence));
                    call.attempts = 0;
                }
                Some(Error::Unavailable(cause))
            }
            Err(error @ Error::Uncertain(_)) if call.uncertain_replies < MAX_UNCERTAIN_REPLIES => {
                call.uncertain_replies += 1;
                Some(error)
            }
            result => {
                let _ = self.remove(reply.id)?.done.send(result);
                None
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn write(calls: &mut Calls) -> (Arc<DeliveryState>, oneshot::Receiver<Result<Response>>) {
        let (call, delivery, answer) = Call::new(Operation::Delete(Default::default()).into());
        calls.add(call);
        (delivery, answer)
    }

    fn no_quorum(id: u64) -> pb::Reply {
        let error = pb::reply::Error {
            code: tonic::Code::Unavailable.into(),
            message: "CLUSTERDOWN".into(),
        };
        pb::Reply { id, response: Some(Response::Error(error)) }
    }

    fn numbers(batch: &pb::CallBatch) -> Vec<(u64, u64, u64)> {
        batch.calls.iter().map(|call| (call.id, call.sequence, call.since)).collect()
    }

    #[test]
    fn a_write_keeps_its_number_unless_it_was_certainly_not_applied() {
        let mut calls = Calls::default();
        let _waiting = [write(&mut calls), write(&mut calls)];
        assert_eq!(numbers(&calls.next_batch(1, 10)), [(1, 1, 0), (2, 2, 0)]);
        assert!(calls.answer(no_quorum(1)).is_some());
        calls.requeue_all();
        let again = calls.next_batch(1, 20);
        assert_eq!((numbers(&again), again.acknowledged), (vec![(2, 2, 10), (1, 3, 0)], 2));
    }

    #[test]
    fn after_an_attempt_of_unknown_outcome_a_write_is_never_called_not_applied() {
        let mut calls = Calls::default();
        let tried_twice = write(&mut calls);
        calls.next_batch(1, 0);
        calls.requeue_all();
        let refused = write(&mut calls);
        calls.next_batch(1, 0);
        [1, 2].into_iter().for_each(|id| drop(calls.answer(no_quorum(id))));
        let never_sent = write(&mut calls);

        assert_eq!(
            [&tried_twice, &refused, &never_sent].map(|(delivery, _)| delivery.abandon()),
            [true, false, false]
        );
        calls.requeue_all();
        assert_eq!(numbers(&calls.next_batch(1, 0)), [], "and none is sent after that");
    }
}
