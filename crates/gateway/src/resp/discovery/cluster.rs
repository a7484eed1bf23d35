//! The port that answers as a Redis Cluster. Its one shard has every slot, and the leader as its
//! master.

use asofkv_cluster::{Consistency, Topology};
use asofkv_commands::{Args, Command, Refusal, Reply, SLOTS, key_slot, printable};
use bytes::Bytes;

use super::{Instance, Port, long_id};
use crate::resp::state::ConnectionState;

const DOWN: Refusal = Refusal::fixed("CLUSTERDOWN The cluster is down");
const LAST_SLOT: u16 = SLOTS - 1;
const SUBCOMMANDS: &str = "INFO, KEYSLOT, MYID, MYSHARDID, NODES, REPLICAS, SHARDS and SLOTS";

impl ConnectionState<'_> {
    /// Returns the master's address, if this is the cluster port of another node.
    #[inline]
    pub fn redirect_to(&self) -> Option<String> {
        let topology =
            (self.client.port == Port::Cluster).then(|| self.server.discovery.topology())??;
        let master = Port::Cluster.master(&topology)?;
        (master.node.id != topology.own_id).then(|| master.host_and_port())
    }

    /// As on a Redis replica, a command with keys goes to the master, unless it is a read after
    /// `READONLY`.
    #[inline]
    pub fn redirection_of(&self, command: &Command) -> Option<Refusal> {
        let (address, key) = (self.redirect_to()?, command.keys().next()?);
        let stays = self.consistency == Consistency::Local && !command.spec.writes();
        (!stays).then(|| Refusal::new(format!("MOVED {} {address}", key_slot(key))))
    }
}

/// These commands are not in the command table, because the ordinary port must not have them.
pub fn is_its_command(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"cluster") || name.eq_ignore_ascii_case(b"asking")
}

pub fn run(state: &ConnectionState<'_>, words: &[Bytes]) -> Result<Reply, Refusal> {
    let mut args = Args(words);
    if !state.users.is_logged_in(&state.author) {
        return Err(Refusal::NO_LOGIN);
    } else if state.transaction.queued().is_some() {
        return Err(Refusal::fixed("ERR Command not allowed inside a transaction"));
    } else if args.keyword("asking") {
        return Ok(Reply::OK);
    }
    let topology = &*state.server.discovery.topology().ok_or(DOWN)?;
    let shard = Shard { topology, master: Port::Cluster.master(topology).ok_or(DOWN)? };
    let [_, subcommand, rest @ ..] = words else { return Err(Refusal::wrong_arity("cluster")) };
    Ok(match (&subcommand.to_ascii_lowercase()[..], rest) {
        (b"info", []) => shard.info(),
        (b"keyslot", [key]) => Reply::Integer(key_slot(key).into()),
        (b"myid", []) => Reply::bulk(long_id(topology.own_id)),
        (b"myshardid", []) => {
            Reply::bulk(long_id(state.server.gateway.node.cluster_id().ok_or(DOWN)?))
        }
        (b"nodes", []) => Reply::Text(shard.all().map(|node| shard.line(node) + "\n").collect()),
        (b"replicas" | b"slaves", [id]) if *id == shard.master.id() => {
            Reply::Array(shard.all().skip(1).map(|node| Reply::bulk(shard.line(node))).collect())
        }
        (b"replicas" | b"slaves", [_]) => {
            Err(Refusal::fixed("ERR The specified node is not a master"))?
        }
        (b"shards", []) => shard.shards(),
        (b"slots", []) => shard.slots(),
        _ => Err(Refusal::new(format!(
            "ERR unknown subcommand or wrong number of arguments for '{}'. CLUSTER has {SUBCOMMANDS}.",
            printable(subcommand)
        )))?,
    })
}

struct Shard<'a> {
    topology: &'a Topology,
    master: Instance<'a>,
}

impl Shard<'_> {
    /// The master comes first.
    fn all(&self) -> impl Iterator<Item = Instance<'_>> {
        [self.master].into_iter().chain(Port::Cluster.replicas(self.topology))
    }

    fn is_master(&self, instance: Instance<'_>) -> bool {
        instance.node.id == self.master.node.id
    }

    fn info(&self) -> Reply {
        let (nodes, term) = (self.all().count(), self.topology.term);
        Reply::Text(format!(
            "cluster_state:ok\r\ncluster_slots_assigned:{SLOTS}\r\ncluster_slots_ok:{SLOTS}\r\n\
             cluster_slots_pfail:0\r\ncluster_slots_fail:0\r\ncluster_known_nodes:{nodes}\r\n\
             cluster_size:1\r\ncluster_current_epoch:{term}\r\ncluster_my_epoch:{term}\r\n"
        ))
    }

    /// A line of `CLUSTER NODES`. There is no cluster bus, so its port is 0.
    fn line(&self, instance: Instance<'_>) -> String {
        let (id, address, term) = (instance.id(), instance.host_and_port(), self.topology.term);
        let myself = if instance.node.id == self.topology.own_id { "myself," } else { "" };
        let (failure, link) =
            if instance.node.is_up { ("", "connected") } else { (",fail", "disconnected") };
        let (role, master, slots) = match self.is_master(instance) {
            true => ("master", "-".to_owned(), format!(" 0-{LAST_SLOT}")),
            false => ("slave", self.master.id(), String::new()),
        };
        format!("{id} {address}@0 {myself}{role}{failure} {master} 0 0 {term} {link}{slots}")
    }

    fn range() -> [Reply; 2] {
        [0, LAST_SLOT.into()].map(Reply::Integer)
    }

    fn slots(&self) -> Reply {
        let nodes = self.all().filter(|it| it.node.is_up || self.is_master(*it)).map(|it| {
            let (host, port) =
                (Reply::bulk(it.address.host.clone()), Reply::Integer(it.address.port.into()));
            Reply::Array(vec![host, port, Reply::bulk(it.id()), Reply::Map(Vec::new())])
        });
        Reply::Array(vec![Reply::Array(Self::range().into_iter().chain(nodes).collect())])
    }

    fn shards(&self) -> Reply {
        let nodes = self.all().map(|it| {
            Reply::fields([
                ("id", Reply::bulk(it.id())),
                ("port", Reply::Integer(it.address.port.into())),
                ("ip", Reply::bulk(it.address.host.clone())),
                ("endpoint", Reply::bulk(it.address.host.clone())),
                ("role", Reply::bulk(if self.is_master(it) { "master" } else { "replica" })),
                ("replication-offset", Reply::Integer(it.node.applied_index as i64)),
                ("health", Reply::bulk(if it.node.is_up { "online" } else { "fail" })),
            ])
        });
        let shard = [
            ("slots", Reply::Array(Self::range().into())),
            ("nodes", Reply::Array(nodes.collect())),
        ];
        Reply::Array(vec![Reply::fields(shard)])
    }
}
