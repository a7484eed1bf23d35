//! The replicated state that is not in the store's versions, and its encoding.

use asofkv_commands::{Features, Settings};
use asofkv_proto::internal as pb;
use asofkv_store::Store;
use prost::Message;

use super::Members;
use crate::error::Result;
use crate::sessions::SessionTable;
use crate::types::{LogId, SnapshotMeta, StoredMembership};
use crate::wire::Wire;

/// The replicated state other than versions. The store saves it atomically with the versions.
#[derive(Clone, Default)]
pub struct AppliedState {
    /// The last log entry that was applied.
    pub applied: Option<LogId>,
    pub members: Members,
    /// The id of the last batch that was accepted.
    pub last_batch: u64,
    pub settings: Settings,
    pub sessions: SessionTable,
    pub backup_position: Option<pb::BackupPosition>,
    /// Whether the cluster has had all its voters. It is recorded only on Kubernetes.
    pub has_formed: bool,
    pub erasure_round: Option<pb::ErasureRound>,
}

impl AppliedState {
    /// Reads the state that the store's last write-behind batch saved. A new store has the default.
    pub fn saved_in(store: &Store) -> Result<Self> {
        store.saved_state()?.map_or_else(|| Ok(Self::default()), |bytes| Self::decode(&bytes))
    }

    pub fn snapshot_meta(&self) -> SnapshotMeta {
        SnapshotMeta { last_log_id: self.applied, last_membership: self.members.membership.clone() }
    }

    pub fn encode(&self) -> Vec<u8> {
        let (sessions, evicted_through) = self.sessions.to_wire();
        let mut applied_state = pb::AppliedState {
            applied: self.applied.to_wire(),
            membership_id: self.members.membership.log_id().to_wire(),
            membership: Some(self.members.membership.membership().to_wire()),
            last_batch: self.last_batch,
            required_features: self.settings.features.names(),
            version_1_settings: None,
            settings: Some(self.settings.to_wire()),
            sessions,
            evicted_through,
            backup_position: self.backup_position,
            has_formed: self.has_formed,
            erasure_round: self.erasure_round,
            retired: self.members.retired.iter().copied().collect(),
        };
        if self.settings.features == Features::NONE {
            applied_state.version_1_settings = applied_state.settings.take();
        }
        applied_state.encode_to_vec()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let applied_state = pb::AppliedState::decode(bytes)?;
        let features = Features::from_names(applied_state.required_features)?;
        let settings =
            Settings::from_required(applied_state.settings.or(applied_state.version_1_settings))?;
        let membership = Wire::from_required(applied_state.membership)?;
        Ok(Self {
            applied: Wire::from_wire(applied_state.applied)?,
            members: Members {
                membership: StoredMembership::new(
                    Wire::from_wire(applied_state.membership_id)?,
                    membership,
                ),
                retired: applied_state.retired.into_iter().collect(),
            },
            last_batch: applied_state.last_batch,
            backup_position: applied_state.backup_position,
            has_formed: applied_state.has_formed,
            erasure_round: applied_state.erasure_round,
            settings: Settings { features, ..settings },
            sessions: Wire::from_wire((applied_state.sessions, applied_state.evicted_through))?,
        })
    }
}
