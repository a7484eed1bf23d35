//! Faults that change who leads and who is a member, and one that forces a snapshot on a follower.

use std::rc::Rc;
use std::time::Duration;

use asofkv_client::Client;
use asofkv_workloads::client::Connection;
use futures_util::future::join_all;
use rand::Rng;
use tokio::time::{sleep, timeout};

use super::processes::lock_processes;
use super::{Injection, Outcome, ms};
use crate::cluster::eventually;
use crate::cluster::links::Condition;
use crate::cluster::server::Server;
use crate::filler::write_filler;

/// A membership change must finish within this time, which is longer than any other fault lasts.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(90);
const PURGE_TIMEOUT: Duration = Duration::from_secs(10);

/// Whether the server's node has applied a membership in which it votes.
fn is_voter(server: &Server) -> bool {
    server
        .node()
        .is_some_and(|node| node.group().replica().state().members.is_voter(node.group().node_id()))
}

/// Returns the highest number among the entries of the data directory that have this prefix.
fn newest_entry(server: &Server, prefix: &str) -> Option<u64> {
    let entries = std::fs::read_dir(server.data_dir()).ok()?.flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.strip_prefix(prefix)?.parse().ok()).max()
}

impl Injection<'_> {
    /// Returns an SDK client of the founding members, as an operator would use.
    fn operator(&self) -> Client {
        let addresses = self.cluster.addresses();
        match Connection::sdk(&Vec::from_iter(addresses.iter().map(|(_, address)| address))) {
            Ok(Connection::Sdk(client)) => client,
            _ => unreachable!("the addresses are valid"),
        }
    }

    async fn wait_until_voter(&self, server: &Server) {
        if !eventually(CHANGE_TIMEOUT, || is_voter(server)).await {
            self.cluster.monitor.report(format!("{} did not become a voter", server.name));
        }
    }

    pub(super) async fn hand_over(mut self) -> Outcome {
        let (operator, mut successors) = (self.operator(), Vec::new());
        for server in self.shuffled(0.0).into_iter().take(3) {
            let leads = || self.cluster.leader().is_some_and(|leader| leader.name == server.name);
            if !leads() && operator.transfer_leader(Some(&server.name)).await.is_ok() && leads() {
                successors.push(server);
            }
            sleep(self.lasts.mul_f64(self.rng.random_range(0.0..0.3))).await;
        }
        Outcome::counted(&successors, successors.len() as u64, "transfers of leadership")
    }

    /// Gives a founding member an empty disk. It joins under a new id, and replaces its old self.
    pub(super) async fn wipe(mut self) -> Outcome {
        let _membership = self.cluster.membership_lock.lock().await;
        let server = self.shuffled(0.4)[0];
        {
            let _process = server.process_lock.lock().await;
            server.kill().await;
            server.erase_disk();
            sleep(self.lasts.mul_f64(self.rng.random())).await;
            server.start().await;
        }
        self.wait_until_voter(server).await;
        Outcome::counted(&[server], 1, "disk replaced")
    }

    /// Adds one or two nodes, may make one of them the leader, and removes them again.
    pub(super) async fn scale(mut self) -> Outcome {
        let _membership = self.cluster.membership_lock.lock().await;
        let spares = &self.cluster.spares[..self.rng.random_range(1..=self.cluster.spares.len())];
        let (spares, operator) = (Vec::from_iter(spares), self.operator());
        join_all(spares.iter().map(|spare| spare.start())).await;
        // Sometimes the removal comes while they are still joining.
        if self.rng.random_bool(0.8) {
            join_all(spares.iter().map(|spare| self.wait_until_voter(spare))).await;
            if self.rng.random() {
                let _ = operator.transfer_leader(Some(&spares[0].name)).await;
            }
        }
        sleep(self.lasts.mul_f64(self.rng.random())).await;
        for spare in &spares {
            if timeout(CHANGE_TIMEOUT, self.remove(spare, &operator)).await.is_err() {
                self.cluster.monitor.report(format!("{} could not be removed", spare.name));
            }
        }
        Outcome::counted(&spares, spares.len() as u64, "nodes joined and were removed")
    }

    async fn remove(&self, spare: &Rc<Server>, operator: &Client) {
        // A removed node stops by itself, so no other fault may start it again.
        let _process = spare.process_lock.lock().await;
        spare.may_be_removed.set(true);
        // After an uncertain removal, it is the node's stopping that shows the outcome.
        while spare.is_running() && operator.remove_member(&spare.name).await.is_err() {
            sleep(ms(200)).await;
        }
        eventually(ms(2000), || !spare.is_running()).await;
        spare.kill().await;
        spare.erase_disk();
        spare.may_be_removed.set(false);
    }

    /// Cuts a follower off until the log that it needs has been purged. Sometimes one side of the
    /// transfer then loses power.
    pub(super) async fn force_snapshot(mut self) -> Outcome {
        let (cluster, servers) = (self.cluster, self.shuffled(1.0));
        let follower = servers[servers.len() - 1];
        let store_before = newest_entry(follower, "store-");
        let purge = async {
            let last =
                follower.node().map_or(u64::MAX, |node| node.group().status().last_log_index);
            loop {
                let Some(leader) = cluster.leader() else { return };
                if leader.node().is_some_and(|node| node.group().status().purged_index > last) {
                    return;
                }
                write_filler(&cluster.address_of(leader), 1, 64 << 10).await;
                sleep(ms(80)).await;
            }
        };
        let links = self.links_to_peers(&[follower]);
        let _ =
            cluster.links.impose(Condition::Dropping, &links, timeout(PURGE_TIMEOUT, purge)).await;

        let is_replaced = || newest_entry(follower, "store-") > store_before;
        let is_receiving = || newest_entry(follower, "incoming-").is_some();
        if self.rng.random() && eventually(PURGE_TIMEOUT, || is_receiving() || is_replaced()).await
        {
            let victim = cluster.leader().filter(|_| self.rng.random_bool(0.3)).unwrap_or(follower);
            let (victims, _locks) = lock_processes(vec![victim]);
            for victim in victims {
                victim.cut_power(0.0).await;
                victim.start().await;
            }
        }
        let installed = eventually(PURGE_TIMEOUT, is_replaced).await;
        Outcome::counted(&[follower], installed.into(), "snapshot installed")
    }
}
