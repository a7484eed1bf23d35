//! Tests of the stream of appends to a follower, with a clock that stands still.

use async_trait::async_trait;
use openraft::EntryPayload;

use super::*;
use crate::log::Log;
use crate::network::{Responses, RpcResult};
use crate::supervisor::Supervisor;
use crate::testing::{self, MemoryLog, TestEnvironment};
use crate::types::{Entry, LeaderId, LogId, Membership};

const LEADER: LeaderId = LeaderId { term: 1, node_id: 1 };
const LEARNER: NodeId = 9;

/// A follower that acknowledges every append at once. It is also the network that leads to it.
struct Follower;

impl Network for Follower {
    fn peer(&self, _: NodeId, _: &Member) -> Box<dyn Peer> {
        Box::new(Self)
    }
}

#[async_trait]
impl Peer for Follower {
    async fn append(
        &self,
        requests: Messages<pb::AppendRequest>,
    ) -> RpcResult<Responses<pb::AppendResponse>> {
        Ok(Messages::new(requests.map(|request| {
            let last = Append::from_wire(request).unwrap().entries.last().map(|it| it.log_id);
            Ok(StreamAppendResult::<Types>::Ok(last).to_wire())
        })))
    }

    async fn request_vote(&self, _: pb::VoteRequest) -> RpcResult<pb::VoteResponse> {
        unreachable!()
    }

    async fn heartbeat(&self, _: pb::AppendRequest) -> RpcResult<pb::AppendResponse> {
        unreachable!()
    }

    async fn install_snapshot(
        &self,
        _: Messages<pb::SnapshotChunk>,
    ) -> RpcResult<pb::SnapshotResponse> {
        unreachable!()
    }

    async fn transfer_leader(&self, _: pb::TransferLeaderRequest) -> RpcResult<()> {
        unreachable!()
    }

    async fn forward(&self, _: Messages<pb::ForwardedBatch>) -> RpcResult<Responses<pb::Answer>> {
        unreachable!()
    }

    async fn read_index(
        &self,
        _: Messages<pb::ReadIndexRequest>,
    ) -> RpcResult<Responses<pb::ReadIndexResponse>> {
        unreachable!()
    }
}

fn entry(index: u64, payload: EntryPayload<crate::types::Proposal, NodeId, Member>) -> Entry {
    Entry { log_id: LogId::new(LEADER, index), payload }
}

fn append_of(index: u64) -> Append {
    Append {
        vote: Vote::new_committed(LEADER.term, LEADER.node_id),
        prev_log_id: None,
        entries: vec![entry(index, EntryPayload::Blank)],
        leader_commit: None,
    }
}

/// Returns the leader's client for a group of three voters and a learner.
fn client() -> RaftClient {
    let env: Env = TestEnvironment::frozen();
    let (replica, supervisor) =
        (testing::replica(env.clone()), Supervisor::new(env.clone(), false));
    let membership = Membership::new_with_defaults(vec![[1, 2, 3].into()], [LEARNER]);
    replica.apply(entry(0, EntryPayload::Membership(membership))).unwrap();
    let log = Log::open(env.clone(), Arc::new(MemoryLog::default()), 1 << 10, supervisor).unwrap();
    RaftClient::new(env, Arc::new(Follower), Pacer::new(LEADER.node_id, log, replica))
}

/// Returns the index of the next acknowledgement, unless the stream is waiting for a timer.
fn next_acknowledged(results: &mut Appended<'_>) -> Option<u64> {
    let result = (0..10).find_map(|_| results.next().now_or_never())?;
    Some(result.unwrap().unwrap().unwrap().unwrap().index)
}

#[test]
fn a_follower_that_keeps_acknowledging_late_is_paced_until_it_has_clients() {
    let mut client = client();
    let mut streams = [2, 3, LEARNER].map(|node| {
        let connection = client.new_client(node, &Member::default()).now_or_never().unwrap();
        let (appends, queue) = mpsc::channel(1);
        appends.try_send(append_of(1)).unwrap();
        let results = connection.pipeline(ReceiverStream::new(queue)).now_or_never();
        (appends, results.unwrap().unwrap())
    });
    let mut replicate = |index| {
        streams.each_mut().map(|(appends, results)| {
            if index > 1 {
                appends.try_send(append_of(index)).unwrap();
            }
            next_acknowledged(results)
        })
    };

    // The learner is paced from its second late acknowledgement, so it pauses after the third append.
    (1..=3).for_each(|index| assert_eq!(replicate(index), [Some(index); 3]));
    assert_eq!(replicate(4), [Some(4), Some(4), None]);

    client.pacer.note_clients_of(LEARNER);
    assert_eq!(next_acknowledged(&mut streams[2].1), Some(4));
}
