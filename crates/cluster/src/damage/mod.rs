//! What a node does when its stored data is damaged, or older than what it has acknowledged.
//!
//! 1. Any part of the node, or the background [`scrub`], reports the damage to the supervisor. The
//!    node stops serving data and applying the log, and hands over leadership if it has it.
//! 2. If its log is intact, it goes on voting until the other voters can do without it
//!    ([`departure`]). Otherwise it stops voting at once.
//! 3. The process restarts. Once a healthy peer answers, the node moves its data aside and joins
//!    as a new member under its old name ([`rebuild`]), just as a node with a new disk would.
//!
//! A cluster of one has no peer to copy from, so it stops and says what to do.

pub mod departure;
pub mod rebuild;
pub mod scrub;

use asofkv_replication::{Error, StoredMembership};

use crate::config::Config;
use crate::data_dir::DataDir;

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

/// Builds the error for a damaged node that has no peer to rebuild from.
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
