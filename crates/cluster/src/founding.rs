//! How nodes find each other, and how a cluster comes to be.
//!
//! Every node keeps greeting the listed peers, which tells it who is where. The node that finds
//! itself first on the list founds the cluster, once every listed peer has answered that it
//! belongs to none. So a node that lost its disk can never found a second one.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use asofkv_commands::printable;
use asofkv_proto::peer as pb;
use futures_util::future::join_all;
use openraft::async_runtime::WatchReceiver;
use tokio::time::{Instant, sleep, timeout};

use crate::data_dir::random_id;
use crate::error::{Error, Result};
use crate::node::Node;
use crate::types::{Member, NodeId};

const EAGER_INTERVAL: Duration = Duration::from_millis(50);
const SETTLED_INTERVAL: Duration = Duration::from_secs(1);
const GREETING_TIMEOUT: Duration = Duration::from_millis(500);
/// Peers that are started together need no mention for being late.
const QUIET_PERIOD: Duration = Duration::from_secs(2);

/// What this node answers to a greeting.
pub fn introduction(node: &Node) -> pb::HelloResponse {
    let dir = &node.replica.dir;
    let address = node.config.advertise_address.clone().unwrap_or_default();
    pb::HelloResponse {
        node: Some(pb::Member { id: dir.node_id, name: dir.name.clone(), address }),
        cluster: dir.cluster_id().unwrap_or(0),
        peers: node.config.peers.clone(),
        members: member_ids(node),
    }
}

fn member_ids(node: &Node) -> Vec<NodeId> {
    let membership = node.raft.server_metrics().borrow_watched().membership_config.clone();
    membership.nodes().map(|(&id, _)| id).collect()
}

pub async fn run(node: Arc<Node>, own_address: String) -> Result<()> {
    let (peers, dir) = (&node.config.peers, &node.replica.dir);
    if peers.is_empty() && member_ids(&node).is_empty() {
        let address = node.config.advertise_address.clone().unwrap_or(own_address);
        return found(&node, [(dir.node_id, Member { name: dir.name.clone(), address })].into())
            .await;
    }

    let (started, mut last_obstacle) = (Instant::now(), None);
    while !peers.is_empty() {
        let answers = join_all(peers.iter().map(|address| greet(&node, address))).await;
        let obstacle = match member_ids(&node).len() {
            0 => match founders(&node, &answers) {
                Ok(Some(members)) => found(&node, members).await.map(|()| None)?,
                Ok(None) => None,
                Err(obstacle) => Some(obstacle),
            },
            members if members == peers.len() => {
                absent(peers, &answers).map(|absent| format!("no answer from {absent}"))
            }
            members => Some(format!(
                "--peers lists {} nodes, but this data directory's cluster has {members}, and stays so",
                peers.len()
            )),
        };
        if obstacle != last_obstacle && started.elapsed() > QUIET_PERIOD {
            match &obstacle {
                Some(obstacle) => tracing::warn!("{obstacle}"),
                None => tracing::info!("every peer answers"),
            }
            last_obstacle = obstacle;
        }
        let is_settled = node.leadership.current().is_some() && started.elapsed() > QUIET_PERIOD;
        sleep(if is_settled { SETTLED_INTERVAL } else { EAGER_INTERVAL }).await;
    }
    Ok(())
}

async fn greet(node: &Node, address: &str) -> Option<pb::HelloResponse> {
    let mut client = node.peers.stranger(address).ok()?;
    let answer = timeout(GREETING_TIMEOUT, client.hello(pb::HelloRequest {})).await;
    let answer = answer.ok()?.ok()?.into_inner();
    node.peers.note_address(answer.node.as_ref()?.id, address);
    Some(answer)
}

fn absent(peers: &[String], answers: &[Option<pb::HelloResponse>]) -> Option<String> {
    let silent = peers.iter().zip(answers).filter(|(_, answer)| answer.is_none());
    let silent: Vec<_> = silent.map(|(address, _)| address.as_str()).collect();
    (!silent.is_empty()).then(|| silent.join(", "))
}

/// The members to found a cluster with; `None` if that is another node's to do, or has been done.
/// The error says what stands in the way.
fn founders(
    node: &Node,
    answers: &[Option<pb::HelloResponse>],
) -> std::result::Result<Option<BTreeMap<NodeId, Member>>, String> {
    let (peers, dir) = (&node.config.peers, &node.replica.dir);
    let answered = || {
        peers.iter().zip(answers).filter_map(|(address, answer)| Some((address, answer.as_ref()?)))
    };

    // This node's own id is from a founding that a crash cut short.
    let is_foreign = |cluster| cluster != 0 && Some(cluster) != dir.cluster_id();
    let mut in_a_cluster =
        answered().filter(|(_, a)| !a.members.is_empty() || is_foreign(a.cluster));
    if let Some((address, answer)) = in_a_cluster.next() {
        return if answer.members.is_empty() || answer.members.contains(&dir.node_id) {
            Ok(None)
        } else {
            Err(format!(
                "{address} belongs to a cluster that this node is not a member of; \
                 this release cannot add or replace members"
            ))
        };
    }
    if let Some((address, answer)) = answered().find(|(_, answer)| answer.peers != *peers) {
        let theirs = printable(answer.peers.join(",").as_bytes());
        return Err(format!(
            "--peers must be the same on every node, but {address} has '{theirs}'"
        ));
    }
    if let Some(absent) = absent(peers, answers) {
        return Err(format!("waiting for {absent} to found the cluster"));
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
    if !members.contains_key(&dir.node_id) {
        return Err("none of --peers is this node; list its --peer-addr there".to_owned());
    }
    let first = answered().next().and_then(|(_, answer)| answer.node.as_ref());
    Ok(first.is_some_and(|first| first.id == dir.node_id).then_some(members))
}

async fn found(node: &Node, members: BTreeMap<NodeId, Member>) -> Result<()> {
    let cluster = node.replica.dir.join(random_id())?;
    tracing::info!("founding cluster {cluster:x} with {} node(s)", members.len());
    match node.raft.initialize(members).await {
        Err(openraft::errors::RaftError::Fatal(fatal)) => Err(Error::stopped(fatal)),
        // Refused only if it has been done already.
        _ => Ok(()),
    }
}
