//! Bootstrap: creates a new cluster.
//!
//! The first node in `--peers` creates it, once every listed peer has answered that it belongs to
//! no cluster. A node that has lost its disk can therefore never create a second cluster, as long
//! as it lists another member.

use std::collections::BTreeMap;

use asofkv_commands::printable;
use asofkv_proto::internal as pb;
use asofkv_replication::{Group, Member, NodeId, Result, StoreDirectory};

use super::discovery::{Probe, unanswered};
use crate::data_dir::{DataDir, random_id};

/// Creates the cluster if that is this node's job. Call it only when no peer has any members.
/// Returns the problem that prevents the bootstrap, if there is one.
pub async fn try_to_bootstrap(
    group: &Group,
    dir: &DataDir,
    peers: &[String],
    answers: &[Probe<'_>],
    address: String,
) -> Result<Option<String>> {
    let alone = [(dir.node_id, Member { name: dir.name.clone(), address })].into();
    match if answers.is_empty() { Ok(Some(alone)) } else { initial_members(dir, peers, answers) } {
        Ok(Some(members)) => match create_cluster(group, dir, members).await {
            Err(cause) if cause.is_lack_of_space() => {
                Ok(Some(format!("waiting for room on the disk, as {cause}")))
            }
            created => created.map(|()| None),
        },
        Ok(None) => Ok(None),
        Err(problem) => Ok(Some(problem)),
    }
}

/// Returns the initial members, or `None` if another node must create the cluster or already has.
fn initial_members(
    dir: &DataDir,
    peers: &[String],
    answers: &[Probe<'_>],
) -> std::result::Result<Option<BTreeMap<NodeId, Member>>, String> {
    let answered =
        || answers.iter().filter_map(|(address, answer)| Some((*address, answer.as_ref().ok()?)));
    // If a peer's cluster id is this node's own, it is from a bootstrap that a crash interrupted.
    if answered().any(|(_, answer)| answer.cluster != 0 && Some(answer.cluster) != dir.cluster_id())
    {
        return Ok(None);
    }
    if let Some((address, answer)) = answered().find(|(_, answer)| answer.peers != *peers) {
        let theirs = printable(answer.peers.join(",").as_bytes());
        return Err(format!(
            "--peers must be the same on every node, but {address} has '{theirs}'"
        ));
    }
    if let Some(unanswered) = unanswered(answers) {
        return Err(format!("waiting for {unanswered} to create the cluster"));
    }
    let mut members = BTreeMap::new();
    for (listed_address, answer) in answered() {
        let pb::Member { id, name, address } = answer.node.clone().unwrap_or_default();
        if members.values().any(|other: &Member| other.name == name) {
            return Err(format!(
                "two of --peers are named {name:?}; each node needs its own --name"
            ));
        }
        let address = if address.is_empty() { listed_address.clone() } else { address };
        members.insert(id, Member { name, address });
    }
    let first = answered().next().and_then(|(_, answer)| answer.node.as_ref());
    Ok(first.is_some_and(|first| first.id == dir.node_id).then_some(members))
}

async fn create_cluster(
    group: &Group,
    dir: &DataDir,
    members: BTreeMap<NodeId, Member>,
) -> Result<()> {
    let cluster = dir.join(random_id())?;
    tracing::info!("creating cluster {cluster:x} with {} node(s)", members.len());
    group.initialize(members).await
}
