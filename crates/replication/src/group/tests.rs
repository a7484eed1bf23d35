//! Whole groups in one process, connected without sockets.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use asofkv_commands::Reply;
use asofkv_store::Timestamp;
use parking_lot::Mutex;

use super::*;
use crate::testing::{self, LocalNetwork, MemoryLog, TestEnvironment, TestHost, request, value};

const IDS: [NodeId; 3] = [1, 2, 3];

/// Starts a group of three members. Every group has the same ids, so any sharing would show.
async fn start_group(seed: u64, clock: Timestamp) -> Vec<Arc<Group>> {
    let members = Arc::<Mutex<BTreeMap<_, _>>>::default();
    for node_id in IDS {
        let env = TestEnvironment::running(seed * 10 + node_id);
        let supervisor = Supervisor::new(env.clone(), false);
        let log =
            Log::open(env.clone(), Arc::new(MemoryLog::default()), 1 << 10, supervisor.clone());
        let group = Group::start(GroupConfig {
            node_id,
            timing: Timing::new(Duration::from_millis(100), Duration::from_secs(1)).unwrap(),
            log_retention_bytes: 1 << 30,
            backup_backlog_bytes: 0,
            has_archive: false,
            log: log.unwrap(),
            replica: testing::replica(env.clone()),
            network: Arc::new(LocalNetwork { caller: node_id, members: members.clone() }),
            host: Arc::new(TestHost { clock: clock.into(), ..TestHost::default() }),
            env,
            supervisor,
        });
        let group = group.await.unwrap();
        members.lock().insert(node_id, group);
    }
    let members = Vec::from_iter(members.lock().values().cloned());
    members[0].initialize(IDS.map(|id| (id, Member::default())).into()).await.unwrap();
    members
}

async fn write(member: &Group, line: &str) -> (Timestamp, Reply) {
    match member.write(vec![request(line)]).await.remove(0) {
        WriteOutcome::Applied(timestamp, reply) => (timestamp, reply),
        outcome => panic!("{line}: {outcome:?}"),
    }
}

async fn read(member: &Group, key: &str) -> Option<String> {
    assert!(member.catch_up_unless_down().await);
    value(member.replica(), key)
}

#[tokio::test(flavor = "multi_thread")]
async fn two_groups_run_side_by_side_and_share_nothing() {
    let clocks = [Timestamp(1 << 60), Timestamp(1 << 50)];
    let (mut first, second) = tokio::join!(start_group(1, clocks[0]), start_group(2, clocks[1]));
    for (count, (one, other)) in (1..).zip(first.iter().zip(&second)) {
        let (one, other) = tokio::join!(write(one, "INCR n"), write(other, "INCRBY n 100"));
        assert_eq!([one.1, other.1], [count, 100 * count].map(Reply::Integer));
        assert!(other.0 < clocks[0] && clocks[0] <= one.0, "each has its own log time");
    }
    write(&first[0], "CONFIG SET temporal.retention.default 3h").await;
    write(&first[1], "SET only first").await;

    // One group loses its leader, and the other has no election.
    let (second_leader, leader) = (second[0].leader(), first[0].leader().unwrap().id.node_id);
    first.remove(leader as usize - 1).stop().await.unwrap();
    first[0].leadership().wait_for(|next| next.id.node_id != leader).await;
    assert_eq!(write(&first[0], "INCR n").await.1, Reply::Integer(4));

    for member in &first {
        assert_eq!(read(member, "n").await.unwrap(), "4");
        assert_eq!(member.replica().state().settings.changed.len(), 1);
    }
    for member in &second {
        assert_eq!(
            (read(member, "n").await.unwrap(), read(member, "only").await),
            ("300".into(), None)
        );
        assert!(member.replica().state().settings.changed.is_empty());
        assert_eq!(member.leader(), second_leader);
    }
    for member in first.iter().chain(&second) {
        member.stop().await.unwrap();
    }
}
