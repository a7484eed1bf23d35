//! What a node knows of itself, without asking any other.

use asofkv_store::{Db, Stats, Timestamp};
use openraft::ServerState;
use openraft::async_runtime::WatchReceiver;

use crate::archive::ArchiveHealth;
use crate::clock;
use crate::error::Result;
use crate::node::Node;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Leader,
    Follower,
    Candidate,
    /// Also a node that belongs to no cluster yet.
    Learner,
}

impl Role {
    pub fn name(self) -> &'static str {
        ["leader", "follower", "candidate", "learner"][self as usize]
    }
}

pub struct Status {
    pub name: String,
    pub role: Role,
    pub leader: Option<String>,
    pub term: u64,
    pub voters: usize,
    /// Each one's name and peer address, and whether it votes.
    pub members: Vec<(String, String, bool)>,
    pub applied_index: u64,
    pub last_log_index: u64,
    pub purged_index: u64,
    pub log_bytes: u64,
    pub log_time: Timestamp,
    /// How far this machine's clock is ahead of the cluster's.
    pub clock_offset_ms: i64,
    pub memory_budget_bytes: usize,
    /// What the keys in RAM take with only their newest versions, and how much they may.
    pub head_bytes: u64,
    pub head_limit_bytes: u64,
    pub disk_room_bytes: u64,
    pub archive: ArchiveHealth,
    pub versions: Stats,
    /// For each database: its live keys, and how many of them have a deadline.
    pub keys: Vec<(Db, usize, usize)>,
}

impl Node {
    /// The leader's name, as far as this node knows.
    pub fn leader(&self) -> Option<String> {
        self.leadership.current().map(|leader| leader.member.name)
    }

    pub fn log_time(&self) -> Timestamp {
        self.replica.progress().time
    }
    pub async fn status(&self) -> Result<Status> {
        let counted = self.replica.with_store(|store| {
            let count = |db| {
                let (alive, expiring) = store.alive_and_expiring(db);
                (db, alive, expiring)
            };
            Ok((store.stats()?, Db::all().map(count).collect()))
        });
        let (versions, keys) = counted.await?;

        let metrics = self.raft.metrics().borrow_watched().clone();
        let (progress, store) = (self.replica.progress(), self.replica.state().store.clone());
        let membership = &metrics.membership_config;
        let own_offset = clock::offset_of(clock::wall(), clock::boot());
        let clock_offset =
            self.vitals.clock.trusted().map(|trusted| own_offset.saturating_sub(trusted));
        Ok(Status {
            name: self.name().to_owned(),
            role: match metrics.state {
                ServerState::Leader => Role::Leader,
                ServerState::Follower => Role::Follower,
                ServerState::Candidate => Role::Candidate,
                ServerState::Learner | ServerState::Shutdown => Role::Learner,
            },
            leader: self.leader(),
            term: metrics.current_term,
            voters: membership.voter_ids().count(),
            members: membership
                .nodes()
                .map(|(id, member)| {
                    (
                        member.name.clone(),
                        member.address.clone(),
                        membership.voter_ids().any(|voter| voter == *id),
                    )
                })
                .collect(),
            applied_index: progress.index.unwrap_or(0),
            last_log_index: metrics.last_log_index.unwrap_or(0),
            purged_index: metrics.purged.map_or(0, |id| id.index),
            log_bytes: self.log.bytes(),
            log_time: progress.time,
            clock_offset_ms: clock_offset.unwrap_or(0) / 1_000_000,
            memory_budget_bytes: self.config.memory_bytes,
            head_bytes: store.head_bytes(),
            head_limit_bytes: store.head_limit_bytes(),
            disk_room_bytes: self.disk_room.bytes(),
            archive: self.archive.health(),
            versions,
            keys,
        })
    }
}
