//! Opens the Raft log and the store of a data directory, and checks that they fit together.

use std::net::{SocketAddr, ToSocketAddrs, UdpSocket};
use std::sync::Arc;

use asofkv_replication::{
    Damage, Error, Log, Observer, Replica, ReplicaConfig, Result, StoreDirectory, Supervisor,
};

use crate::config::Config;
use crate::damage::{other_addresses, rebuild};
use crate::data_dir::DataDir;
use crate::log_storage::{LogConfig, NodeLog};
use crate::machine::Machine;

/// A node's opened log and store.
pub struct Storage {
    pub log: Log,
    pub log_storage: Arc<dyn NodeLog>,
    pub replica: Arc<Replica>,
    /// The peers that the node could be rebuilt from, as far as is known before the log is
    /// replayed.
    pub peer_addresses: Vec<String>,
}

impl Storage {
    pub async fn open(
        machine: &Arc<dyn Machine>,
        config: &Config,
        dir: &Arc<DataDir>,
        listener_address: SocketAddr,
        supervisor: &Supervisor,
        observer: Arc<dyn Observer>,
    ) -> Result<Self> {
        let (env, store_options) =
            (machine.env(), machine.store_options(config.store_memory_bytes()));
        let store_options =
            store_options.with_resident_bytes(config.key_cache_bytes.unwrap_or(usize::MAX));
        let replica_config =
            ReplicaConfig { env: env.clone(), dir: dir.clone(), observer, store_options };
        let open_log = || {
            // Half of the log's memory is for its storage, and half for the cache of its tail.
            let (memory_bytes, salvage) = (config.log_memory_bytes() / 2, config.salvage);
            let (machine, dir, supervisor) = (machine.clone(), dir.clone(), supervisor.clone());
            let log_config = LogConfig { env: env.clone(), dir, memory_bytes, salvage, supervisor };
            env.run_blocking(move || {
                let (env, supervisor) = (log_config.env.clone(), log_config.supervisor.clone());
                let storage = machine.open_log(log_config)?;
                Ok((Log::open(env, storage.clone(), memory_bytes, supervisor)?, storage))
            })
        };
        // The log and the store open in parallel. A salvage changes the log, so it waits until the
        // store's membership shows that a salvage is allowed.
        let log = (!config.salvage).then(open_log);
        let replica = (dir.check_store())
            .and_then(|()| dir.remove_leftovers())
            .and_then(|()| Replica::open(replica_config.clone()));
        let membership = replica.as_ref().map(|it| it.state().members.membership.clone());
        let own_address = listener_address.to_string();
        let mut peers =
            other_addresses(config, dir, &membership.unwrap_or_default(), Some(&own_address));
        if replica.is_err() {
            // The membership is unknown, and with it the address under which this node is listed.
            peers.retain(|peer| !leads_to(peer, listener_address));
            peers.extend(dir.damage_record()?.into_iter().flat_map(|record| record.peers));
            peers.sort();
            peers.dedup();
        }
        if config.salvage {
            begin_salvage(config, dir, &peers)?;
        }
        let fail = |cause: Error| match cause.is_damage() {
            true => rebuild::failed_start(config, dir, &peers, cause.to_string()),
            false => cause,
        };

        let (log, log_storage) = log.unwrap_or_else(open_log).await.map_err(fail)?;
        let replica = match replica.and_then(|replica| check_store_reaches_log(replica, &log)) {
            Ok(replica) => replica,
            Err(cause) if cause.is_damage() && !peers.is_empty() && dir.cluster_id().is_some() => {
                let damage = Damage { cause: cause.to_string(), can_vote: true };
                let applied_state =
                    rebuild::state_for_voting(machine, config, dir, &peers, &damage, &log).await?;
                let applied_state = applied_state.ok_or_else(|| fail(cause))?;
                supervisor.report_damage(damage);
                Replica::placeholder(replica_config, applied_state)?
            }
            Err(cause) => return Err(fail(cause)),
        };
        Ok(Self { log, log_storage, replica: Arc::new(replica), peer_addresses: peers })
    }
}

fn check_store_reaches_log(replica: Replica, log: &Log) -> Result<Replica> {
    if replica.progress().index < log.purged().map(|id| id.index) {
        let problem = "the store is older than the first entry of the Raft log";
        return Err(Error::Damaged(problem.to_owned()));
    }
    Ok(replica)
}

/// Whether a connection to `address` would reach this node's own listener.
fn leads_to(address: &str, listener: SocketAddr) -> bool {
    // Only an address of this machine can be bound.
    let is_local = |ip| UdpSocket::bind((ip, 0)).is_ok();
    address.to_socket_addrs().into_iter().flatten().any(|resolved| {
        let is_covered = listener.ip().is_unspecified() && is_local(resolved.ip());
        resolved.port() == listener.port() && (resolved.ip() == listener.ip() || is_covered)
    })
}

/// Checks that a salvage is allowed, and clears the damage record. A node that has forgotten writes
/// must not vote with others, so only a cluster of one may be salvaged.
fn begin_salvage(config: &Config, dir: &DataDir, peer_addresses: &[String]) -> Result<()> {
    let record = dir.damage_record()?;
    if !peer_addresses.is_empty() || record.as_ref().is_some_and(|it| !it.peers.is_empty()) {
        let problem = "belongs to a node with peers, which rebuilds itself from them; --salvage is \
                       only for a cluster of one";
        return Err(Error::DataDir { path: config.data_dir.clone(), problem: problem.to_owned() });
    }
    tracing::warn!("salvaging: damage is ignored, and acknowledged writes may be missing");
    record.map_or(Ok(()), |_| dir.remove_damage_record())
}
