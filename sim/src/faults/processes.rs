//! Faults that stop nodes and start them again: kills, power cuts and rolling restarts.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use rand::Rng;
use tokio::sync::MutexGuard;
use tokio::time::sleep;

use super::{Injection, Outcome, ms};
use crate::cluster::eventually;
use crate::cluster::links::Condition;
use crate::cluster::server::Server;

/// This is how long Kubernetes waits after SIGTERM by default.
const STOP_TIMEOUT: Duration = Duration::from_secs(30);

/// Takes the process locks of those servers that are running and that no other fault has.
pub(super) fn lock_processes<'a>(
    servers: Vec<&'a Rc<Server>>,
) -> (Vec<&'a Rc<Server>>, Vec<MutexGuard<'a, ()>>) {
    let running = servers.into_iter().filter(|server| server.is_running());
    running.filter_map(|server| Some((server, server.process_lock.try_lock().ok()?))).unzip()
}

impl Injection<'_> {
    /// Starts each server again at its own time, so that they come back in any order.
    async fn restart(&mut self, servers: &[&Rc<Server>]) {
        let restarts = servers.iter().map(|server| {
            let downtime = self.lasts.mul_f64(self.rng.random());
            async move {
                sleep(downtime).await;
                server.start().await;
            }
        });
        join_all(restarts).await;
    }

    pub(super) async fn kill(mut self) -> Outcome {
        let (victims, _locks) = lock_processes(self.victims());
        let killed = join_all(victims.iter().map(|server| server.kill())).await;
        self.restart(&victims).await;
        Outcome::counted(&victims, killed.into_iter().map(u64::from).sum(), "processes killed")
    }

    /// Slows the disks, and cuts the power during an fsync. Nothing tells the peers.
    pub(super) async fn cut_power(mut self) -> Outcome {
        let (victims, _locks) = lock_processes(self.victims());
        let (latency, slow_for) =
            (self.duration_between(ms(10), ms(500)), self.duration_between(ms(10), ms(1000)));
        let is_syncing = || victims.iter().any(|server| server.machine.log.has_unsynced_writes());
        let slowdowns = victims.iter().map(|server| {
            server.machine.disk.slow_down(latency, async move {
                sleep(slow_for).await;
                eventually(ms(1000), is_syncing).await;
            })
        });
        join_all(slowdowns).await;

        let shares: Vec<_> =
            victims.iter().map(|_| self.rng.random_range(-0.5..1.0_f64).max(0.0)).collect();
        let cuts = victims.iter().zip(shares).map(|(server, share)| server.cut_power(share));
        // A machine without power sends no FIN, so the packets of its closing sockets are dropped.
        let links = self.links_to_peers(&victims);
        let silence = self.cluster.links.impose(Condition::Dropping, &links, sleep(ms(1)));
        let (_, lost) = tokio::join!(silence, join_all(cuts));
        self.restart(&victims).await;
        Outcome::counted(&victims, lost.iter().sum::<usize>() as u64, "unsynced log writes lost")
    }

    /// Stops each server gracefully and starts it again, one after another.
    pub(super) async fn roll_out(mut self) -> Outcome {
        let mut restarted = Vec::new();
        for server in self.shuffled(0.5) {
            let (_, locks) = lock_processes(vec![server]);
            if locks.is_empty() {
                continue;
            }
            server.request_stop();
            if !eventually(STOP_TIMEOUT, || !server.is_running()).await {
                self.cluster.monitor.report(format!("{} did not shut down", server.name));
            }
            server.start().await;
            restarted.push(server);
            sleep(self.lasts.mul_f64(self.rng.random_range(0.0..0.3))).await;
        }
        Outcome::counted(&restarted, restarted.len() as u64, "nodes restarted")
    }
}
