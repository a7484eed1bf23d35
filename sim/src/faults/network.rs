//! Faults of the network: delay, reordering, loss and partitions.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use rand::Rng;
use tokio::time::{Instant, sleep};
use turmoil::Sim;

use super::{Injection, Outcome, ms, names};
use crate::cluster::links::{Condition, Link};
use crate::cluster::server::Server;
use crate::scenario::FaultKind;

fn ips(servers: &[&Rc<Server>]) -> Vec<IpAddr> {
    servers.iter().map(|server| server.machine.network.ip).collect()
}

fn one_way(from: &[IpAddr], to: &[IpAddr]) -> Vec<Link> {
    let links = from.iter().flat_map(|&from| to.iter().map(move |&to| (from, to)));
    links.filter(|(from, to)| from != to).collect()
}

fn both_ways(one: &[IpAddr], other: &[IpAddr]) -> Vec<Link> {
    let mut links = [one_way(one, other), one_way(other, one)].concat();
    links.sort();
    links.dedup();
    links
}

impl Injection<'_> {
    /// Returns the links between these servers and all the others.
    pub(super) fn links_to_peers(&self, servers: &[&Rc<Server>]) -> Vec<Link> {
        both_ways(&ips(servers), &ips(&Vec::from_iter(self.cluster.servers_and_spares())))
    }

    /// Returns all the links of these servers, half of the time including those to the clients.
    fn links_of(&mut self, servers: &[&Rc<Server>]) -> Vec<Link> {
        let clients = Vec::from_iter(self.rng.random_bool(0.5).then_some(self.cluster.client_ip));
        [self.links_to_peers(servers), both_ways(&ips(servers), &clients)].concat()
    }

    /// Imposes a condition while `during` runs, and returns how many packets were sent into it.
    async fn impose(&self, condition: Condition, links: &[Link], during: impl Future) -> u64 {
        let before = self.cluster.monitor.packets_sent(links);
        self.cluster.links.impose(condition, links, during).await;
        self.cluster.monitor.packets_sent(links) - before
    }

    pub(super) async fn delay_packets(mut self) -> Outcome {
        let (victims, latency) = (self.victims(), self.duration_between(ms(50), ms(3000)));
        let links = self.links_of(&victims);
        let packets = self.impose(Condition::Delaying(latency), &links, sleep(self.lasts)).await;
        Outcome::counted(&victims, packets, &format!("packets delayed by up to {latency:.0?}"))
    }

    /// Holds all packets, and keeps letting a random few through. TCP restores the order within a
    /// connection, so it is the calls on different connections that overtake each other.
    pub(super) async fn reorder_packets(mut self) -> Outcome {
        let (victims, interval) = (self.victims(), self.duration_between(ms(5), ms(100)));
        let (links, end, mut overtakes) = (self.links_of(&victims), Instant::now() + self.lasts, 0);
        let shuffle = async {
            while Instant::now() < end {
                sleep(interval).await;
                let mut links = links.clone();
                links.retain(|&link| !self.cluster.links.is_holding(link));
                overtakes += self.cluster.control.run(move |sim| deliver_some(sim, &links)).await;
            }
        };
        self.impose(Condition::Shuffling, &links, shuffle).await;
        Outcome::counted(&victims, overtakes, "packets overtook another")
    }

    /// Loses packets in bursts. Most come again after a retransmission timeout. The others never
    /// do, which leaves their connections hanging.
    pub(super) async fn lose_packets(mut self) -> Outcome {
        let victims = self.victims();
        let peer_links = self.links_to_peers(&victims);
        let (links, end, mut packets) = (self.links_of(&victims), Instant::now() + self.lasts, 0);
        while Instant::now() < end {
            let (condition, lasts) = match self.rng.random_bool(0.85) {
                true => (Condition::Holding, self.duration_between(ms(200), ms(800))),
                false => (Condition::Dropping, self.duration_between(ms(5), ms(50))),
            };
            // A client that only listens would never notice that its connection hangs.
            let links = if condition == Condition::Dropping { &peer_links } else { &links };
            let struck: Vec<_> =
                links.iter().copied().filter(|_| self.rng.random_bool(0.3)).collect();
            packets += self.impose(condition, &struck, sleep(lasts)).await;
        }
        Outcome::counted(&victims, packets, "packets lost or held for retransmission")
    }

    /// Cuts links between nodes. Clients still reach all of them.
    pub(super) async fn partition(mut self, kind: FaultKind) -> Outcome {
        let servers = self.shuffled(if kind == FaultKind::LeaderAlone { 1.0 } else { 0.6 });
        let (all, half) = (ips(&servers), servers.len() / 2);
        let (cut_off, links) = match kind {
            FaultKind::LeaderAlone => (&servers[..1], both_ways(&all[..1], &all)),
            FaultKind::Halves => (&servers[..half], both_ways(&all[..half], &all[half..])),
            FaultKind::Bridge => (&servers[..half], both_ways(&all[..half], &all[half + 1..])),
            FaultKind::OneWay if self.rng.random() => (&servers[..1], one_way(&all[..1], &all)),
            FaultKind::OneWay => (&servers[..1], one_way(&all, &all[..1])),
            _ => (&servers[..], both_ways(&all, &all)),
        };
        let (condition, fate) = match kind == FaultKind::OneWay || self.rng.random() {
            true => (Condition::Dropping, "dropped"),
            false => (Condition::Holding, "held until it healed"),
        };
        let packets = self.impose(condition, &links, sleep(self.lasts)).await;
        let description = format!("{} cut off: {packets} packets {fate}", names(cut_off));
        Outcome { description, took_effect: packets > 0 }
    }
}

/// Delivers a random half of the packets on some links. Returns how many overtook a packet of
/// another connection from the same host.
fn deliver_some(sim: &Sim<'_>, links: &[Link]) -> u64 {
    let mut overtakes = 0;
    sim.links(|all| {
        for link in all.filter(|link| links.contains(&link.pair())) {
            let mut waiting = Vec::new();
            for packet in link {
                let connection = packet.pair();
                if rand::random() {
                    let is_overtaken = |other: &(SocketAddr, _)| {
                        *other != connection && other.0.ip() == connection.0.ip()
                    };
                    overtakes += u64::from(waiting.iter().any(is_overtaken));
                    packet.deliver();
                } else {
                    waiting.push(connection);
                }
            }
        }
    });
    overtakes
}
