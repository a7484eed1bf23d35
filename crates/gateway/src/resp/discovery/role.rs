//! What `ROLE`, `HELLO` and `INFO` say about this node's part in replication.

use asofkv_cluster::Address;
use asofkv_commands::Reply;

use super::Port;
use crate::resp::Server;

/// An offset is an index in the Raft log.
pub enum Role {
    Master { offset: u64, replicas: Vec<(Address, u64)> },
    Replica { offset: u64, master: Address },
    Sentinel { name: String, master: Option<Address> },
}

impl Server {
    /// On the ordinary port every node is a master without replicas, because every node takes writes.
    pub(in crate::resp) fn role(&self, port: Port) -> Role {
        let offset = self.gateway.node.applied_index();
        match (port, self.discovery.topology()) {
            (Port::Sentinel, topology) => Role::Sentinel {
                name: self.discovery.sentinel_name.clone(),
                master: topology.and_then(|it| Some(Port::Ordinary.master(&it)?.address.clone())),
            },
            (Port::Cluster, Some(topology)) => match port.master(&topology) {
                Some(master) if master.node.id != topology.own_id => {
                    Role::Replica { offset, master: master.address.clone() }
                }
                _ => {
                    let up = port.replicas(&topology).filter(|replica| replica.node.is_up);
                    let replicas =
                        up.map(|it| (it.address.clone(), it.node.applied_index)).collect();
                    Role::Master { offset, replicas }
                }
            },
            _ => Role::Master { offset, replicas: Vec::new() },
        }
    }
}

impl Role {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Master { .. } => "master",
            Self::Replica { .. } => "replica",
            Self::Sentinel { .. } => "sentinel",
        }
    }

    pub fn reply(self) -> Reply {
        let integer = |number: u64| Reply::Integer(number as i64);
        Reply::Array(match self {
            Self::Master { offset, replicas } => {
                let replica = |(Address { host, port }, offset): (_, u64)| {
                    Reply::Array(
                        [host, port.to_string(), offset.to_string()].map(Reply::bulk).into(),
                    )
                };
                let replicas = Reply::Array(replicas.into_iter().map(replica).collect());
                vec![Reply::bulk("master"), integer(offset), replicas]
            }
            Self::Replica { offset, master: Address { host, port } } => {
                let [role, state] = ["slave", "connected"].map(Reply::bulk);
                vec![role, Reply::bulk(host), integer(port.into()), state, integer(offset)]
            }
            Self::Sentinel { name, .. } => {
                vec![Reply::bulk("sentinel"), Reply::Array(vec![Reply::bulk(name)])]
            }
        })
    }

    /// Returns the section's title, and its lines.
    pub fn info_section(self) -> (&'static str, String) {
        match self {
            Self::Master { replicas, .. } => {
                let lines =
                    replicas.iter().enumerate().map(|(index, (Address { host, port }, offset))| {
                        format!(
                            "slave{index}:ip={host},port={port},state=online,offset={offset}\r\n"
                        )
                    });
                let (count, lines) = (replicas.len(), String::from_iter(lines));
                ("Replication", format!("role:master\r\nconnected_slaves:{count}\r\n{lines}"))
            }
            Self::Replica { offset, master: Address { host, port } } => (
                "Replication",
                format!(
                    "role:slave\r\nmaster_host:{host}\r\nmaster_port:{port}\r\nmaster_link_status:up\r\n\
                     slave_repl_offset:{offset}\r\nconnected_slaves:0\r\n"
                ),
            ),
            Self::Sentinel { name, master } => {
                let line = master.map(|Address { host, port }| {
                    format!("master0:name={name},status=ok,address={host}:{port}\r\n")
                });
                ("Sentinel", format!("sentinel_masters:1\r\n{}", line.unwrap_or_default()))
            }
        }
    }
}
