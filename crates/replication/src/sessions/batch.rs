//! Numbered requests on their way to the leader.

use std::sync::Arc;

use asofkv_commands::wire::Encoding;
use asofkv_proto::internal as pb;
use asofkv_store::Timestamp;

use crate::wire::{Forwarded, request_from_wire, request_to_wire};

/// The timestamp that marks a cached reply as deferred: the request was not evaluated, and must be
/// sent again under a new number.
pub const DEFERRED: Timestamp = Timestamp::ZERO;

/// One message from a session to the leader.
pub struct ForwardedBatch {
    pub session: u64,
    /// The session no longer waits for any request before this one.
    pub acknowledged: u64,
    pub batches: Vec<RequestBatch>,
}

/// Consecutive requests of one client.
#[derive(Clone)]
pub struct RequestBatch {
    pub first_sequence: u64,
    /// A log time from before the batch was first sent. With it, the leader tells a new session
    /// from one that it has forgotten.
    pub since: Timestamp,
    pub requests: Arc<[Forwarded]>,
    /// Whether the session understands [`DEFERRED`], and lets its other batches overtake this one.
    pub may_be_deferred: bool,
    /// The size of the replies that the client got before the batch was deferred.
    pub earlier_reply_bytes: usize,
    /// How often the batch has been deferred since it last got a result.
    pub deferrals: u32,
}

impl RequestBatch {
    /// Returns the sequence number after the last request.
    pub fn end(&self) -> u64 {
        self.first_sequence + self.requests.len() as u64
    }
}

impl From<pb::ForwardedBatch> for ForwardedBatch {
    fn from(pb::ForwardedBatch { session, acknowledged, batches }: pb::ForwardedBatch) -> Self {
        let batches = batches.into_iter().map(|batch| RequestBatch {
            first_sequence: batch.first_sequence,
            since: Timestamp(batch.since),
            requests: batch.requests.into_iter().map(request_from_wire).collect(),
            may_be_deferred: batch.may_be_deferred,
            earlier_reply_bytes: batch.earlier_reply_bytes as usize,
            deferrals: batch.deferrals,
        });
        Self { session, acknowledged, batches: batches.collect() }
    }
}

impl ForwardedBatch {
    pub fn into_wire(self, encoding: Encoding) -> pb::ForwardedBatch {
        let Self { session, acknowledged, batches } = self;
        let batches = batches.iter().map(|batch| pb::RequestBatch {
            first_sequence: batch.first_sequence,
            since: batch.since.0,
            requests: batch
                .requests
                .iter()
                .flatten()
                .map(|it| request_to_wire(it, encoding))
                .collect(),
            may_be_deferred: batch.may_be_deferred,
            earlier_reply_bytes: batch.earlier_reply_bytes as u64,
            deferrals: batch.deferrals,
        });
        pb::ForwardedBatch { session, acknowledged, batches: batches.collect() }
    }
}
