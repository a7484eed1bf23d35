//! Whether this node can serve data, and whether it means to stay in the cluster.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use asofkv_commands::{Refusal, RefusalKind};
use asofkv_proto::internal::node_status::Damage as ReportedDamage;
use asofkv_replication::{Damage, Error, Supervisor};

use crate::data_dir::DataDir;

const DAMAGED: Refusal = Refusal::fixed_with_kind(
    RefusalKind::Unavailable,
    "CLUSTERDOWN this node's data is damaged; try another",
);
const REBUILDING: Refusal = Refusal::fixed_with_kind(
    RefusalKind::Unavailable,
    "CLUSTERDOWN this node is being rebuilt from its peers; try another",
);

/// Whether this node's stored data can be served.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DataHealth {
    Healthy,
    /// Holds the cause.
    Damaged(String),
    Rebuilding,
}

impl DataHealth {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Healthy => "ok",
            Self::Damaged(_) => "damaged",
            Self::Rebuilding => "rebuilding",
        }
    }

    /// Returns the cause of the damage, or an empty string if there is none.
    pub fn cause(&self) -> &str {
        if let Self::Damaged(cause) = self { cause } else { "" }
    }
}

/// The node's health, which the request path and the background jobs share.
pub struct Health {
    supervisor: Supervisor,
    dir: Arc<DataDir>,
    /// Whether the node joins again as a new member if it has been removed, as a pod does whose
    /// volume has outlived a scale-down.
    rejoins: bool,
    /// The node has been asked to stop.
    pub is_leaving: AtomicBool,
    /// The node is damaged and about to stop voting, so no other damaged node may count on its
    /// vote.
    pub is_departing: AtomicBool,
    /// The node has set its damaged data aside, and does not vote yet under its new id.
    pub is_rebuilding: AtomicBool,
}

impl Health {
    pub fn new(
        supervisor: Supervisor,
        dir: Arc<DataDir>,
        is_rebuilding: bool,
        rejoins: bool,
    ) -> Self {
        let (is_leaving, is_departing) = Default::default();
        Self {
            supervisor,
            dir,
            rejoins,
            is_leaving,
            is_departing,
            is_rebuilding: is_rebuilding.into(),
        }
    }

    pub fn data(&self) -> DataHealth {
        match self.supervisor.damage() {
            Some(damage) => DataHealth::Damaged(damage.cause),
            None if self.is_rebuilding.load(Relaxed) => DataHealth::Rebuilding,
            None => DataHealth::Healthy,
        }
    }

    pub fn is_damaged(&self) -> bool {
        self.supervisor.is_damaged()
    }

    /// Refuses a request while the node has no data that it can serve.
    pub fn check_data(&self) -> Result<(), Refusal> {
        match self.data() {
            DataHealth::Healthy => Ok(()),
            DataHealth::Damaged(_) => Err(DAMAGED),
            DataHealth::Rebuilding => Err(REBUILDING),
        }
    }

    /// Marks the node as damaged, or stops it, depending on the error.
    pub fn report(&self, error: &Error) {
        self.supervisor.report(error);
    }

    /// Reports only damage. It is for work whose other failures concern just the client that asked.
    pub fn report_if_damage(&self, error: &Error) {
        if error.is_damage() {
            self.report(error);
        }
    }

    /// Acts on a peer's answer that this node has been removed, which its own log may never show.
    pub fn note_removal(&self) {
        // A damaged node may have asked to be removed, in order to be rebuilt.
        if self.is_departing.load(Relaxed)
            && let Some(damage) = self.supervisor.damage()
        {
            return self.supervisor.report_damage(Damage { can_vote: false, ..damage });
        }
        if self.rejoins {
            let cause = "this node has been removed from its cluster".to_owned();
            return self
                .report(&self.dir.record_removal().err().unwrap_or(Error::NeedsRebuild(cause)));
        }
        let problem = "belongs to a node that has been removed from its cluster; \
                       to join again, start with an empty one";
        self.report(&Error::DataDir {
            path: self.dir.path().to_owned(),
            problem: problem.to_owned(),
        });
    }

    /// Returns the damage as this node reports it to its peers.
    pub fn reported_damage(&self) -> ReportedDamage {
        match self.supervisor.damage() {
            None => ReportedDamage::None,
            Some(it) if it.can_vote && !self.is_departing.load(Relaxed) => ReportedDamage::Voting,
            Some(_) => ReportedDamage::Departing,
        }
    }
}
