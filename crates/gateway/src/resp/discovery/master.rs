//! The `SENTINEL` command, which describes the leader as a master and the other voters as its replicas.

use asofkv_cluster::Topology;
use asofkv_commands::{Refusal, Reply, printable};
use bytes::Bytes;

use super::{Instance, Port, long_id};
use crate::resp::state::ConnectionState;
use crate::server::login::Right;

const NO_QUORUM: Refusal =
    Refusal::fixed("NOQUORUM this node cannot reach a majority of the cluster");
const SUBCOMMANDS: &str =
    "CKQUORUM, FAILOVER, GET-MASTER-ADDR-BY-NAME, MASTER, MASTERS, MYID, REPLICAS and SENTINELS";

pub async fn run(state: &ConnectionState<'_>, args: &[Bytes]) -> Result<Reply, Refusal> {
    let (gateway, name) = (&state.server.gateway, &state.server.discovery.sentinel_name);
    let topology = &*state.server.discovery.topology().ok_or(NO_QUORUM)?;
    let view = View { name, topology, master: Port::Ordinary.master(topology).ok_or(NO_QUORUM)? };
    let (subcommand, rest) = args.split_first().ok_or_else(|| Refusal::wrong_arity("sentinel"))?;
    // Valkey has a second name for each subcommand that speaks of a master.
    let lower_case = printable(subcommand).to_lowercase();
    let canonical = lower_case.replace("primaries", "masters").replace("primary", "master");
    Ok(match (&*canonical, rest) {
        ("masters", []) => Reply::Array(vec![view.master()]),
        ("myid", []) => Reply::bulk(long_id(topology.own_id)),
        ("get-master-addr-by-name", [asked]) if asked != name => Reply::NilArray,
        ("get-master-addr-by-name", [_]) => {
            let address = view.master.address;
            Reply::Array([address.host.clone(), address.port.to_string()].map(Reply::bulk).into())
        }
        ("master" | "replicas" | "slaves" | "sentinels" | "ckquorum" | "failover", [asked])
            if asked != name =>
        {
            Err(Refusal::fixed("ERR No such master with that name"))?
        }
        ("master", [_]) => view.master(),
        ("replicas" | "slaves", [_]) => {
            Reply::Array(Port::Ordinary.replicas(topology).map(|it| view.replica(it)).collect())
        }
        ("sentinels", [_]) => Reply::Array(
            view.other_sentinels().map(|it| describe(it, it.id(), "sentinel", [])).collect(),
        ),
        ("ckquorum", [_]) => {
            let usable = 1 + view.other_sentinels().filter(|it| it.node.is_up).count();
            let text = format!(
                "OK {usable} usable Sentinels. Quorum and failover authorization can be reached"
            );
            Reply::Status(text.into())
        }
        ("failover", [_]) => {
            gateway.require(Right::Administer, &state.author).await?;
            gateway.node.transfer_leadership(None).await.map(|_| Reply::OK)?
        }
        _ => Err(Refusal::new(format!(
            "ERR unknown subcommand or wrong number of arguments for '{lower_case}'. SENTINEL has {SUBCOMMANDS}."
        )))?,
    })
}

struct View<'a> {
    name: &'a str,
    topology: &'a Topology,
    master: Instance<'a>,
}

impl View<'_> {
    fn other_sentinels(&self) -> impl Iterator<Item = Instance<'_>> {
        Port::Sentinel.of_nodes(self.topology).filter(|it| it.node.id != self.topology.own_id)
    }

    fn master(&self) -> Reply {
        let fields = [
            ("role-reported", "master".to_owned()),
            ("config-epoch", self.topology.term.to_string()),
            ("num-slaves", Port::Ordinary.replicas(self.topology).count().to_string()),
            ("num-other-sentinels", self.other_sentinels().count().to_string()),
            ("quorum", (self.topology.nodes.len() / 2 + 1).to_string()),
        ];
        describe(self.master, self.name.to_owned(), "master", fields)
    }

    fn replica(&self, replica: Instance<'_>) -> Reply {
        let fields = [
            ("role-reported", "slave".to_owned()),
            ("master-link-status", if replica.node.is_up { "ok" } else { "err" }.to_owned()),
            ("master-host", self.master.address.host.clone()),
            ("master-port", self.master.address.port.to_string()),
            ("slave-repl-offset", replica.node.applied_index.to_string()),
        ];
        describe(replica, replica.host_and_port(), "slave", fields)
    }
}

fn describe<const N: usize>(
    instance: Instance<'_>,
    name: String,
    kind: &str,
    more: [(&'static str, String); N],
) -> Reply {
    let common = [
        ("name", name),
        ("ip", instance.address.host.clone()),
        ("port", instance.address.port.to_string()),
        ("runid", instance.id()),
        (
            "flags",
            if instance.node.is_up {
                kind.to_owned()
            } else {
                format!("s_down,{kind},disconnected")
            },
        ),
    ];
    Reply::fields(common.into_iter().chain(more).map(|(name, value)| (name, Reply::bulk(value))))
}
