//! The node's status for operators, which it builds without calling any other node.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use asofkv_commands::Features;
use asofkv_proto::internal::Build;
use asofkv_replication::{Group, Leader, Member, Result, Role, StoreDirectory};
use asofkv_store::{Db, Stats, Timestamp};

use crate::admission::FreeDisk;
use crate::archive::{Archive, ArchiveHealth};
use crate::backup::{BackupStatus, ContinuousBackup};
use crate::clock::{self, Clock};
use crate::data_dir::DataDir;
use crate::health::{DataHealth, Health};
use crate::release::build_of;
use crate::status_exchange::LatestStatuses;
use crate::telemetry::Counters;

/// One member, as this node sees it.
pub struct MemberStatus {
    pub id: u64,
    pub name: String,
    pub address: String,
    pub is_voter: bool,
    /// `None` if the member has not answered this node for some seconds.
    pub applied_index: Option<u64>,
    /// `None` if the member has not answered this node for some seconds.
    pub build: Option<Build>,
}

/// The state of a node at one moment, for `INFO` and the metrics.
pub struct Status {
    pub name: String,
    pub cluster_id: Option<u64>,
    pub required_features: Features,
    /// Whether every data directory that this node knows of still has format 1.
    pub can_roll_back: bool,
    pub role: Role,
    pub leader: Option<String>,
    pub hears_a_quorum: bool,
    pub term: u64,
    pub voters: usize,
    pub members: Vec<MemberStatus>,
    pub committed_index: u64,
    pub applied_index: u64,
    pub last_log_index: u64,
    pub purged_index: u64,
    pub log_bytes: u64,
    pub log_time: Timestamp,
    /// How far this machine's clock is ahead of the cluster's.
    pub clock_offset_ms: i64,
    pub memory_budget_bytes: usize,
    /// The memory that the keys in RAM take with only their newest versions.
    pub head_bytes: u64,
    /// The limit on one collection and, until keys may be evicted, on `head_bytes`.
    pub head_limit_bytes: u64,
    pub resident_keys: u64,
    /// How many live keys have left RAM since the store was opened.
    pub key_cache_evictions: u64,
    /// How much more the node may put on its disk.
    pub disk_room_bytes: u64,
    /// How many keys have an erasure that has not yet reached every node and the archive.
    pub unfinished_erasures: u64,
    pub archive: ArchiveHealth,
    /// `None` if the node has no `--backup-url`.
    pub backup: Option<BackupStatus>,
    pub data: DataHealth,
    /// How many directories of damaged data the node has set aside.
    pub damaged_directories: usize,
    /// How far the watermarks are behind where the retention rules alone would have them.
    pub watermark_lag: Duration,
    /// How often a read has found its key since the node started.
    pub hits: u64,
    /// How often a read has not found its key since the node started.
    pub misses: u64,
    /// Conditional writes that this node, as the leader, found to be out of date.
    pub conflicts: u64,
    /// How often the scrub has read the whole store since the node started.
    pub scrub_passes: u64,
    /// How many findings audits have made on this node, or reported to it, since it started.
    pub audit_findings: u64,
    pub versions: Stats,
    /// For each database: its live keys, and how many of them have a deadline.
    pub keys: Vec<(Db, usize, usize)>,
}

/// Everything that a [`Status`] is read from.
pub struct StatusSources {
    pub memory_bytes: usize,
    pub group: Arc<Group>,
    pub dir: Arc<DataDir>,
    pub health: Arc<Health>,
    pub clock: Arc<Clock>,
    pub statuses: Arc<LatestStatuses>,
    pub free_disk: Arc<FreeDisk>,
    pub archive: Arc<Archive>,
    pub continuous_backup: Option<Arc<ContinuousBackup>>,
    pub counters: Arc<Counters>,
}

impl StatusSources {
    /// The leader's name, as far as this node knows. `None` if that node has stopped answering.
    pub fn leader(&self) -> Option<String> {
        let Leader { id, member } = self.group.leader()?;
        (!self.statuses.get().silent.contains(&id.node_id))
            .then(|| self.name_of(id.node_id, &member))
    }

    /// Returns a member's name. This node's own comes from its data directory, because a restored
    /// node starts serving just before the cluster records its name.
    fn name_of(&self, id: u64, member: &Member) -> String {
        if id == self.dir.node_id { &self.dir.name } else { &member.name }.to_owned()
    }

    /// Builds the status on the calling thread, which may have to wait for the disk.
    pub fn read(&self) -> Result<Status> {
        let (state, progress, peer_statuses) =
            (self.group.replica().state(), self.group.replica().progress(), self.statuses.get());
        let (store, counters) = (&state.store, &self.counters);
        let count = |db| {
            let (alive, expiring) = store.alive_and_expiring(db);
            (db, alive, expiring)
        };
        let (versions, keys) = (store.stats()?, Db::all().map(count).collect());
        let raft = self.group.status();
        let membership = &raft.membership;
        let member = |(&id, member): (&u64, &Member)| MemberStatus {
            id,
            name: self.name_of(id, member),
            address: member.address.clone(),
            is_voter: membership.voter_ids().any(|voter| voter == id),
            applied_index: peer_statuses.live.get(&id).map(|status| status.applied_index),
            build: peer_statuses.live.get(&id).map(build_of),
        };
        let own_offset = clock::offset_of(self.clock.wall(), self.clock.boot());
        let clock_offset = self.clock.trusted().map(|trusted| own_offset.saturating_sub(trusted));
        Ok(Status {
            name: self.dir.name.clone(),
            cluster_id: self.dir.cluster_id(),
            required_features: state.settings.features,
            can_roll_back: self.dir.format() == 1
                && peer_statuses.live.values().all(|status| status.data_format <= 1),
            role: raft.role,
            leader: self.leader(),
            hears_a_quorum: peer_statuses.include_a_quorum_of(membership),
            term: raft.term,
            voters: membership.voter_ids().count(),
            members: membership.nodes().map(member).collect(),
            committed_index: raft.committed_index,
            applied_index: progress.index.unwrap_or(0),
            last_log_index: raft.last_log_index,
            purged_index: raft.purged_index,
            log_bytes: self.group.log().bytes(),
            log_time: progress.time,
            clock_offset_ms: clock_offset.unwrap_or(0) / 1_000_000,
            memory_budget_bytes: self.memory_bytes,
            head_bytes: store.head_bytes(),
            head_limit_bytes: store.head_limit_bytes(),
            resident_keys: store.resident_keys(),
            key_cache_evictions: store.evictions(),
            unfinished_erasures: self.group.replica().state().store.unfinished_erasures(),
            disk_room_bytes: self.free_disk.bytes(),
            archive: self.archive.health(),
            backup: self.continuous_backup.as_ref().map(|job| job.status()),
            data: self.health.data(),
            damaged_directories: self.dir.kept_aside().len(),
            watermark_lag: state.settings.retention.lag(store.pin().watermarks(), progress.time),
            hits: counters.hits.load(Relaxed),
            misses: counters.misses.load(Relaxed),
            conflicts: counters.conflicts.load(Relaxed),
            scrub_passes: counters.scrub_passes.load(Relaxed),
            audit_findings: counters.audit_findings.load(Relaxed),
            versions,
            keys,
        })
    }
}
