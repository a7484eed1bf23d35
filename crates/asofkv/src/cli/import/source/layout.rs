//! The shards of a Redis Cluster. Any other server counts as one shard that has every key.

use std::ops::RangeInclusive;

use anyhow::{Context, Result, bail, ensure};
use asofkv_commands::key_slot;

use super::{Link, Server, field_of};
use crate::cli::escape;

pub struct Layout {
    /// In the order of their slots.
    pub shards: Vec<Shard>,
    /// Every node, including the replicas.
    pub nodes: Vec<Server>,
    /// Whether the node that was asked is sending or receiving a slot.
    pub is_migrating: bool,
}

#[derive(Clone)]
pub struct Shard {
    /// The master.
    pub server: Server,
    /// It is `None` unless the source is a cluster.
    pub slots: Option<Vec<RangeInclusive<u16>>>,
}

impl Shard {
    pub fn has(&self, db: u64, key: &[u8]) -> bool {
        let has_slot = |ranges: &Vec<RangeInclusive<u16>>| {
            let slot = key_slot(key);
            ranges.iter().any(|range| range.contains(&slot))
        };
        self.server.only_db.is_none_or(|only| only == db)
            && self.slots.as_ref().is_none_or(has_slot)
    }
}

impl Layout {
    pub async fn of(server: &Server) -> Result<Self> {
        let mut link = Link::open(server).await?;
        let info = link.call(&["INFO", "cluster"]).await?;
        let is_cluster = info.ok().map(|info| field_of(&info, "cluster_enabled") == Some("1"));
        let nodes = if is_cluster == Some(false) {
            None
        } else {
            Some(link.call(&["CLUSTER", "NODES"]).await?)
        };
        match (nodes, is_cluster) {
            (Some(Ok(nodes)), _) => Self::parse(server, &nodes),
            (Some(Err(refusal)), Some(_)) => {
                bail!("the source has refused CLUSTER NODES: {}", escape(refusal.as_bytes()))
            }
            _ => Ok(Self {
                shards: vec![Shard { server: server.clone(), slots: None }],
                nodes: vec![server.clone()],
                is_migrating: false,
            }),
        }
    }

    /// Reads the reply of `CLUSTER NODES` from `asked`.
    pub fn parse(asked: &Server, text: &str) -> Result<Self> {
        let mut layout = Self { shards: Vec::new(), nodes: Vec::new(), is_migrating: false };
        for line in text.lines() {
            layout.add_node(asked, line).context("the source's CLUSTER NODES cannot be read")?;
        }
        layout.shards.sort_by_key(|shard| shard.slots.iter().flatten().map(|it| *it.start()).min());
        ensure!(!layout.shards.is_empty(), "no node of the source's cluster has any slot");
        Ok(layout)
    }

    fn add_node(&mut self, asked: &Server, line: &str) -> Option<()> {
        let fields = Vec::from_iter(line.split(' '));
        let ([_, address, flags, ..], slots) = fields.split_first_chunk::<8>()?;
        let (address, host_name) = (address.split(['@', ',']).next()?, address.split(',').nth(1));
        let (ip, port) = address.rsplit_once(':')?;
        // A certificate is more likely to be for the name.
        let host = host_name.filter(|name| asked.uses_tls() && !name.is_empty()).unwrap_or(ip);
        let server = if flags.contains("myself") {
            asked.clone()
        } else {
            asked.at(host, port.parse().ok()?)
        };

        let (migrating, owned) = slots.iter().partition::<Vec<&str>, _>(|it| it.starts_with('['));
        let range = |text: &str| {
            let (first, last) = text.split_once('-').unwrap_or((text, text));
            Some(first.parse().ok()?..=last.parse().ok()?)
        };
        let slots = owned.into_iter().map(range).collect::<Option<Vec<_>>>()?;
        self.is_migrating |= !migrating.is_empty();
        self.shards.extend(
            (!slots.is_empty()).then(|| Shard { server: server.clone(), slots: Some(slots) }),
        );
        self.nodes.push(server);
        Some(())
    }

    /// Identifies which keys each shard has. A failover does not change it.
    pub fn fingerprint(&self) -> String {
        let scopes = Vec::from_iter(self.shards.iter().map(|it| (it.server.only_db, &it.slots)));
        blake3::hash(format!("{scopes:?}").as_bytes()).to_hex()[..16].to_owned()
    }
}
