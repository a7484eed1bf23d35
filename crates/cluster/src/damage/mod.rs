//! What a node does when its stored data is damaged, or older than what it has acknowledged.
//!
//! 1. Any part of the node, or the background [`scrub`], reports the damage to the alarm. The node
//!    stops serving data and applying the log, and hands over leadership if it has it.
//! 2. If its log is intact, it goes on voting until the other voters can do without it
//!    ([`departure`]). Otherwise it stops voting at once.
//! 3. The process restarts. Once a healthy peer answers, the node moves its data aside and joins
//!    as a new member under its old name ([`rebuild`]), just as a node with a new disk would.
//!
//! A cluster of one has no peer to copy from, so it stops and says what to do.

pub mod departure;
pub mod rebuild;
pub mod scrub;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use asofkv_commands::Refusal;
use asofkv_proto::internal::node_status::Damage as Reported;

use crate::config::Config;
use crate::data_dir::DataDir;
use crate::error::Error;
use crate::node::Node;
use crate::types::StoredMembership;

const DAMAGED: Refusal = Refusal::fixed("CLUSTERDOWN this node's data is damaged; try another");
const REBUILDING: Refusal =
    Refusal::fixed("CLUSTERDOWN this node is being rebuilt from its peers; try another");

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DataHealth {
    Healthy,
    /// With the cause.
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

    /// Empty unless it is damaged.
    pub fn cause(&self) -> &str {
        if let Self::Damaged(cause) = self { cause } else { "" }
    }
}

/// How far the node has come with recovering from damage.
#[derive(Default)]
pub struct Recovery {
    /// It is about to stop voting, so no other damaged node may count on its vote.
    pub is_departing: AtomicBool,
    /// It has set its data aside, and its new self has no vote yet.
    pub is_rebuilding: AtomicBool,
}

impl Node {
    pub fn data_health(&self) -> DataHealth {
        match self.supervisor.damage() {
            Some(damage) => DataHealth::Damaged(damage.cause),
            None if self.recovery.is_rebuilding.load(Relaxed) => DataHealth::Rebuilding,
            None => DataHealth::Healthy,
        }
    }

    /// Refuses while the node has no data that it can serve.
    pub(crate) fn check_data(&self) -> Result<(), Refusal> {
        match self.data_health() {
            DataHealth::Healthy => Ok(()),
            DataHealth::Damaged(_) => Err(DAMAGED),
            DataHealth::Rebuilding => Err(REBUILDING),
        }
    }

    /// For work whose other failures concern only the client that asked for it.
    pub(crate) fn report_if_damage(&self, error: &Error) {
        if error.is_damage() {
            self.supervisor.report(error);
        }
    }

    pub(crate) fn reported_damage(&self) -> Reported {
        match self.supervisor.damage() {
            None => Reported::None,
            Some(it) if it.can_vote && !self.recovery.is_departing.load(Relaxed) => {
                Reported::Voting
            }
            Some(_) => Reported::Departing,
        }
    }
}

/// The addresses of the other members, and those in `--peers` that are not known to be this node's.
pub fn other_addresses(
    config: &Config,
    dir: &DataDir,
    membership: &StoredMembership,
    listener_address: Option<&String>,
) -> Vec<String> {
    let recorded = membership.get_node(&dir.node_id).map(|member| &member.address);
    let own = [recorded, config.advertise_address.as_ref(), listener_address];
    let all = config.peers.iter().chain(membership.nodes().map(|(_, member)| &member.address));
    let mut others: Vec<_> = all.filter(|address| !own.contains(&Some(address))).cloned().collect();
    others.sort();
    others.dedup();
    others
}

/// For a damaged node that has no peer.
fn cannot_be_rebuilt(config: &Config, cause: &str) -> Error {
    let advice = if config.salvage {
        "--salvage cannot help, because a node cannot start without that data. Restore a backup \
         into a new directory with `asofkv restore`"
    } else {
        "The node knows of no peer to copy the data from; if it has any, list them in --peers. \
         Otherwise restore a backup into a new directory with `asofkv restore`, or copy this one \
         and try --salvage, which gets past damage to the log or to history and may lose \
         acknowledged writes"
    };
    let problem = format!("cannot be used: {cause}. {advice}");
    Error::DataDir { path: config.data_dir.clone(), problem }
}
