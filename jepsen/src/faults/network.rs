//! Network faults: partitions and packet loss, as nftables rules on the receiving nodes. Partitions
//! do not affect clients.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use futures_util::future::try_join_all;
use rand::Rng;
use tokio::time::sleep;

use super::{FaultRecord, Injection, Kind, names};
use crate::cluster::{Node, PEER_PORT, packet_count};

/// A node, and an nftables expression that matches the packets it must drop.
type Rule<'a> = (&'a Node, String);

/// The rules of one fault. Each fault has its own nftables table, so that faults can overlap.
pub struct Firewall<'a> {
    table: String,
    nodes: Vec<&'a Node>,
}

impl<'a> Firewall<'a> {
    pub async fn raise(rules: Vec<Rule<'a>>) -> anyhow::Result<Self> {
        static TABLES: AtomicU64 = AtomicU64::new(0);
        let table = format!("ip fault{}", TABLES.fetch_add(1, Relaxed));
        let raised = rules.iter().map(|(node, packets)| {
            let chain = format!("type filter hook input priority 0; {packets} counter drop;");
            let script = format!("table {table} {{ chain input {{ {chain} }}; }}");
            async move { node.sandbox.firewall(&script).await.map(|_| *node) }
        });
        Ok(Self { nodes: try_join_all(raised).await?, table })
    }

    /// Removes the rules. Returns how many packets they dropped.
    pub async fn lower(self) -> anyhow::Result<u64> {
        let [list, delete] = ["list", "delete"].map(|verb| format!("{verb} table {}", self.table));
        let counts = self.nodes.iter().map(|node| async {
            let (listing, _) =
                (node.sandbox.firewall(&list).await?, node.sandbox.firewall(&delete).await?);
            packet_count(&listing)
        });
        Ok(try_join_all(counts).await?.into_iter().sum())
    }
}

fn drop_from<'a>(listeners: &[&'a Node], speakers: &[&Node], packets: &str) -> Vec<Rule<'a>> {
    let ips: Vec<_> = speakers.iter().map(|node| node.sandbox.peer_addresses()).collect();
    let packets = format!("ip saddr {{ {} }} {packets}", ips.join(", "));
    listeners.iter().map(|&node| (node, packets.clone())).collect()
}

pub fn separate<'a>(some: &[&'a Node], others: &[&'a Node]) -> Vec<Rule<'a>> {
    [drop_from(some, others, ""), drop_from(others, some, "")].concat()
}

impl Injection<'_> {
    pub(super) async fn partition(mut self) -> anyhow::Result<FaultRecord> {
        let nodes = self.nodes(if self.kind == Kind::LeaderAlone { 1.0 } else { 0.5 }).await;
        let half = nodes.len() / 2;
        let (some, others) = match self.kind {
            Kind::LeaderAlone => nodes.split_at(1),
            Kind::Bridge => (&nodes[..half], &nodes[half + 1..]),
            _ => nodes.split_at(half),
        };
        let what = format!("{} cut off from {}", names(some), names(others));
        self.drop_packets(separate(some, &self.with_spares(others)), what).await
    }

    /// Injects a one-way partition. Dropping all packets in one direction stalls TCP in both, so
    /// usually only the connections that one side opens are blocked.
    pub(super) async fn one_way(mut self) -> anyhow::Result<FaultRecord> {
        let nodes = self.nodes(0.6).await;
        let (one, rest) = nodes.split_at(1);
        let rest = &self.with_spares(rest)[..];
        let (listeners, speakers) = if self.rng.random() { (one, rest) } else { (rest, one) };
        let (lost, packets) = match self.rng.random_bool(0.7) {
            true => ("calls", format!("tcp dport {PEER_PORT}")),
            false => ("packets", String::new()),
        };
        let what = format!("{lost} from {} to {} are lost", names(speakers), names(listeners));
        self.drop_packets(drop_from(listeners, speakers, &packets), what).await
    }

    /// Drops a share of all incoming packets, including those of clients. Clients then miss the
    /// replies to writes that were applied.
    pub(super) async fn packet_loss(mut self) -> anyhow::Result<FaultRecord> {
        let mut nodes = self.nodes(0.5).await;
        nodes.truncate(self.rng.random_range(1..=nodes.len()));
        let percent = self.rng.random_range(5..=40);
        let rules = nodes.iter().map(|&node| (node, format!("numgen random mod 100 < {percent}")));
        let what = format!("{percent}% of packets to {} are lost", names(&nodes));
        self.drop_packets(rules.collect(), what).await
    }

    async fn drop_packets(
        &self,
        rules: Vec<Rule<'_>>,
        what: String,
    ) -> anyhow::Result<FaultRecord> {
        let (began, firewall) = (Instant::now(), Firewall::raise(rules).await?);
        sleep(self.lasts).await;
        let dropped = firewall.lower().await?;
        Ok(self.record(began, what, (dropped > 0).then(|| format!("{dropped} packets dropped"))))
    }
}
