//! Rebuilds a damaged node at its start: sets its data aside, and joins again as a new member.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use asofkv_proto::internal::{HelloRequest, HelloResponse};
use asofkv_replication::{
    AppliedState, Damage, Error, Group, Log, LogId, Members, Result, StoreDirectory,
    StoredMembership, Supervisor, Wire,
};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use super::cannot_be_rebuilt;
use crate::admission::FreeDisk;
use crate::config::Config;
use crate::data_dir::DataDir;
use crate::health::Health;
use crate::machine::Machine;
use crate::transport::Peers;

const POLL_INTERVAL: Duration = Duration::from_millis(250);
const HELLO_TIMEOUT: Duration = Duration::from_secs(2);
const REMINDER_INTERVAL: Duration = Duration::from_secs(60);

/// Opens the data directory, and acts on any damage or removal that an earlier run has recorded. Also
/// returns whether the node is being rebuilt, in which case its old peers are added to `config`.
pub async fn open_data_dir(
    machine: &Arc<dyn Machine>,
    config: &mut Config,
    listener_address: &str,
    supervisor: &Supervisor,
) -> Result<(Arc<DataDir>, bool)> {
    let default_name = config.advertise_address.as_deref().unwrap_or(listener_address);
    let open = || DataDir::open(&config.data_dir, config.name.as_deref(), default_name);
    let mut dir = Arc::new(open()?);
    if let Some(removed) = dir.removed_node() {
        if removed == dir.node_id {
            let cause = "this node has been removed from its cluster";
            wait_for_a_healthy_peer(machine, config, &dir, &config.peers, cause, 0).await;
            tracing::info!("{cause}; discarding its data, to join as a new member");
            Arc::into_inner(dir).expect("nothing else has the directory").set_aside()?;
            dir = Arc::new(open()?);
        }
        dir.delete_removed_data(removed)?;
    }
    let Some(record) = dir.damage_record()? else { return Ok((dir, false)) };
    let mut peers = config.peers.clone();
    peers.extend(record.peers.into_iter().filter(|peer| !config.peers.contains(peer)));

    if record.node_id == dir.node_id {
        if config.salvage {
            return Ok((dir, false));
        } else if record.damage.can_vote {
            supervisor.report_damage(record.damage);
            return Ok((dir, false));
        } else if peers.is_empty() {
            return Err(cannot_be_rebuilt(config, &record.damage.cause));
        }
        wait_for_a_healthy_peer(machine, config, &dir, &peers, &record.damage.cause, 0).await;
        let aside = Arc::into_inner(dir).expect("nothing else has the directory").set_aside()?;
        tracing::warn!("rebuilding from the peers; the old data is kept in {}", aside.display());
        dir = Arc::new(open()?);
    }
    config.peers = peers;
    Ok((dir, true))
}

/// Returns the error for damage that keeps the node from starting, and records the damage. A
/// cluster of one records nothing, so that it can start again once its files have been put back.
pub fn failed_start(config: &Config, dir: &DataDir, peers: &[String], cause: String) -> Error {
    if peers.is_empty() || config.salvage {
        return cannot_be_rebuilt(config, &cause);
    }
    let damage = Damage { cause, can_vote: false };
    dir.record_damage(&damage, peers).err().unwrap_or(Error::NeedsRebuild(damage.cause))
}

/// Builds the applied state for a node whose log is intact but whose store does not open. Its votes
/// are still valid, but the membership was in the store, so it uses a peer's. Returns `None` if
/// that peer runs release 0.1.0.
///
/// The peer's membership is at least as new as the start of this node's log. If it is newer, either
/// this log has the change too, which then takes precedence, or this node lacks a committed entry
/// and cannot win an election.
pub async fn state_for_voting(
    machine: &Arc<dyn Machine>,
    config: &Config,
    dir: &Arc<DataDir>,
    peers: &[String],
    damage: &Damage,
    log: &Log,
) -> Result<Option<AppliedState>> {
    let (purged, mut applied_state) = (log.purged(), AppliedState::default());
    if let Some(LogId { index, .. }) = purged {
        let peer = wait_for_a_healthy_peer(machine, config, dir, peers, &damage.cause, index).await;
        let Some(applied) = peer.applied else { return Ok(None) };
        applied_state.applied = purged;
        applied_state.members = Members {
            membership: StoredMembership::new(purged, Wire::from_required(applied.membership)?),
            retired: applied.retired.into_iter().collect(),
        };
    }
    applied_state.settings.features = dir.features();
    Ok(Some(applied_state))
}

/// Returns the answer of a healthy peer that has applied `index`. Until there is one, the damaged
/// data may be the best that is left, so it stays where it is.
async fn wait_for_a_healthy_peer(
    machine: &Arc<dyn Machine>,
    config: &Config,
    dir: &Arc<DataDir>,
    addresses: &[String],
    cause: &str,
    index: u64,
) -> HelloResponse {
    let (security, timing) = (config.peer_security.clone(), config.timing);
    let peers = Peers::new(
        machine.clone(),
        dir.clone(),
        security,
        timing,
        config.stateful_set.clone(),
        Arc::default(),
    );
    let ask = async |address: &String| {
        let mut client = peers.client_at(address).ok()?;
        let answer = timeout(timing.scale(HELLO_TIMEOUT), client.hello(HelloRequest {}));
        let answer = answer.await.ok()?.ok()?.into_inner();
        let is_ours = dir.cluster_id().is_none_or(|own| own == answer.cluster);
        let is_current = answer.applied.as_ref().is_none_or(|applied| applied.index >= index);
        (is_ours && is_current && !answer.members.is_empty() && !answer.is_damaged)
            .then_some(answer)
    };
    let mut next_reminder = Instant::now();
    loop {
        if let Some(answer) =
            join_all(addresses.iter().map(&ask)).await.into_iter().flatten().next()
        {
            return answer;
        } else if Instant::now() >= next_reminder {
            tracing::error!(
                "{cause}; waiting for a healthy peer to rebuild from, at {}. If none is left, \
                 restore a backup with `asofkv restore`",
                addresses.join(", ")
            );
            next_reminder += REMINDER_INTERVAL;
        }
        sleep(POLL_INTERVAL).await;
    }
}

/// Ends a rebuild once the node votes, and deletes damaged data when its space is needed.
pub async fn finish(
    group: Arc<Group>,
    dir: Arc<DataDir>,
    health: Arc<Health>,
    free_disk: Arc<FreeDisk>,
) -> Result<()> {
    while health.is_rebuilding.load(Relaxed) || !dir.kept_aside().is_empty() {
        sleep(POLL_INTERVAL).await;
        if health.is_rebuilding.load(Relaxed)
            && group.replica().state().members.is_voter(dir.node_id)
        {
            dir.remove_damage_record()?;
            health.is_rebuilding.store(false, Relaxed);
            tracing::info!("this node has been rebuilt, and votes again");
        }
        // If there is a leader, a quorum has the data, so the damaged copy is not the last one.
        if free_disk.bytes() == 0
            && group.leader().is_some()
            && let Some(oldest) = dir.kept_aside().into_iter().next()
        {
            tracing::warn!("deleting {}, because the disk is nearly full", oldest.display());
            let remove = move || std::fs::remove_dir_all(&oldest).map_err(Error::file(&oldest));
            group.replica().env().run_blocking(remove).await?;
        }
    }
    Ok(())
}
