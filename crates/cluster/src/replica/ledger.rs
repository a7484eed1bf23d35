use asofkv_commands::{Features, Settings};
use asofkv_proto::internal as pb;
use asofkv_store::Store;
use prost::Message;

use super::Roster;
use super::sessions::Sessions;
use crate::error::Result;
use crate::types::{LogId, SnapshotMeta, StoredMembership};
use crate::wire::Wire;

/// The replicated state other than versions. The store saves it in the same write as they.
#[derive(Clone, Default)]
pub struct Ledger {
    pub applied: Option<LogId>,
    pub roster: Roster,
    /// The id of the last batch that was accepted.
    pub last_batch: u64,
    pub settings: Settings,
    pub sessions: Sessions,
}

impl Ledger {
    pub fn saved_in(store: &Store) -> Result<Self> {
        store.saved_state()?.map_or_else(|| Ok(Self::default()), |bytes| Self::decode(&bytes))
    }

    pub fn snapshot_meta(&self) -> SnapshotMeta {
        SnapshotMeta { last_log_id: self.applied, last_membership: self.roster.membership.clone() }
    }

    pub fn encode(&self) -> Vec<u8> {
        let (sessions, evicted_through) = self.sessions.to_wire();
        let mut ledger = pb::Ledger {
            applied: self.applied.to_wire(),
            membership_id: self.roster.membership.log_id().to_wire(),
            membership: Some(self.roster.membership.membership().to_wire()),
            last_batch: self.last_batch,
            required_features: self.settings.features.names(),
            version_1_settings: None,
            settings: Some(self.settings.to_wire()),
            sessions,
            evicted_through,
            retired: self.roster.retired.iter().copied().collect(),
        };
        if self.settings.features == Features::NONE {
            ledger.version_1_settings = ledger.settings.take();
        }
        ledger.encode_to_vec()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let ledger = pb::Ledger::decode(bytes)?;
        let features = Features::from_names(ledger.required_features)?;
        let settings = Settings::from_required(ledger.settings.or(ledger.version_1_settings))?;
        let membership = Wire::from_required(ledger.membership)?;
        Ok(Self {
            applied: Wire::from_wire(ledger.applied)?,
            roster: Roster {
                membership: StoredMembership::new(
                    Wire::from_wire(ledger.membership_id)?,
                    membership,
                ),
                retired: ledger.retired.into_iter().collect(),
            },
            last_batch: ledger.last_batch,
            settings: Settings { features, ..settings },
            sessions: Wire::from_wire((ledger.sessions, ledger.evicted_through))?,
        })
    }
}
