//! Unmodified clients follow the leader through a kill, a partition and a rolling restart.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use redis::sentinel::{SentinelClient, SentinelClientBuilder, SentinelServerType};
use redis::{Commands, ConnectionAddr, TlsCertificates, TlsMode};
use tokio::runtime::Runtime;

use super::{CLUSTER_PORT, SENTINEL_PORT, add_ports};
use crate::harness::*;

const PASSWORD: &str = "secret";

/// All the clients. They use a password and TLS if there is an authority.
struct Clients {
    authority: Option<String>,
    python: Process,
    sentinel: (SentinelClient, Option<redis::Connection>),
    /// The synchronous Cluster client never looks for a new master after a connection error.
    cluster: redis::cluster_async::ClusterConnection,
    runtime: Runtime,
    steps: usize,
}

fn redis_cli(authority: &Option<String>, node: &Node, port: u16, args: &str) -> String {
    let mut command = isolated("redis-cli");
    command.args(["-c", "-h", &node.host, "-p", &port.to_string()]);
    if let Some(authority) = authority {
        command.args(["--tls", "--cacert", authority]).env("REDISCLI_AUTH", PASSWORD);
    }
    outcome(command.args(args.split(' '))).unwrap_or_default().trim().to_owned()
}

/// Waits until the Sentinels of these nodes agree that one of them leads, and returns its index.
fn leader_among(authority: &Option<String>, cluster: &Cluster, indexes: &[usize]) -> usize {
    wait_for("a leader", || {
        let ask = |index: usize, port, args| redis_cli(authority, &cluster[index], port, args);
        let leader = *indexes
            .iter()
            .find(|&&it| ask(it, 16379, "INFO raft").contains("raft_role:leader"))?;
        let named =
            |&it: &usize| ask(it, SENTINEL_PORT, "SENTINEL get-master-addr-by-name mymaster");
        indexes
            .iter()
            .map(named)
            .all(|it| it == format!("{}\n16379", cluster[leader].host))
            .then_some(leader)
    })
}

impl Clients {
    fn connect(cluster: &Cluster, authority: Option<String>) -> Self {
        leader_among(&authority, cluster, &[0, 1, 2]);
        let hosts = Vec::from_iter(cluster.nodes.iter().map(|node| node.host.clone()));
        let mut python = python();
        python
            .args(["-B", &format!("{PROJECT}/tests/redis/discovery/clients.py")])
            .env("HOSTS", hosts.join(" "));
        let address = |host: &String, port| match authority {
            None => ConnectionAddr::Tcp(host.clone(), port),
            Some(_) => ConnectionAddr::TcpTls {
                host: host.clone(),
                port,
                insecure: false,
                tls_params: None,
            },
        };
        let addresses = |port| Vec::from_iter(hosts.iter().map(|host| address(host, port)));
        let mut sentinel = SentinelClientBuilder::new(
            addresses(SENTINEL_PORT),
            "mymaster",
            SentinelServerType::Master,
        )
        .unwrap();
        let mut sharded = redis::cluster::ClusterClient::builder(addresses(CLUSTER_PORT));
        if let Some(authority) = &authority {
            python.envs([("AUTHORITY", &**authority), ("PASSWORD", PASSWORD)]);
            let trusted =
                TlsCertificates { client_tls: None, root_cert: std::fs::read(authority).ok() };
            sharded = sharded.password(PASSWORD).tls(TlsMode::Secure).certs(trusted.clone());
            sentinel = sentinel
                .set_client_to_sentinel_password(PASSWORD)
                .set_client_to_sentinel_tls_mode(TlsMode::Secure)
                .set_client_to_sentinel_certificates(trusted.clone())
                .set_client_to_redis_password(PASSWORD)
                .set_client_to_redis_tls_mode(TlsMode::Secure)
                .set_client_to_redis_certificates(trusted);
        }
        let runtime = Runtime::new().unwrap();
        Self {
            python: Process(python.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap()),
            sentinel: (sentinel.build().unwrap(), None),
            cluster: runtime.block_on(sharded.build().unwrap().get_async_connection()).unwrap(),
            runtime,
            steps: 0,
            authority,
        }
    }

    /// Has each client write through these nodes, and returns the index of their leader.
    fn write_through(&mut self, cluster: &Cluster, indexes: &[usize]) -> usize {
        let (leader, step) = (leader_among(&self.authority, cluster, indexes), self.steps);
        writeln!(self.python.0.stdin.as_ref().unwrap(), "{}", cluster[leader].host).unwrap();
        let add = redis::Cmd::sadd("rust_cluster", step);
        wait_until("redis-rs with Cluster", || {
            self.runtime.block_on(add.exec_async(&mut self.cluster)).is_ok()
        });
        // This client leaves it to its user to reconnect after a connection error.
        let (sentinel, connection) = &mut self.sentinel;
        wait_until("redis-rs with Sentinel", || {
            *connection = connection.take().or_else(|| sentinel.get_connection().ok());
            let written = connection.as_mut().map(|it| it.sadd::<_, _, ()>("rust_sentinel", step));
            connection.take_if(|_| matches!(&written, Some(Err(error)) if error.is_io_error()));
            matches!(written, Some(Ok(())))
        });
        let follower = &cluster[*indexes.iter().find(|&&it| it != leader).unwrap()];
        assert_eq!(
            redis_cli(&self.authority, follower, CLUSTER_PORT, &format!("SADD cli {step}")),
            "1"
        );

        let mut answer = String::new();
        BufReader::new(self.python.0.stdout.as_mut().unwrap()).read_line(&mut answer).unwrap();
        assert_eq!(answer, "found\n");
        self.steps += 1;
        for key in
            ["with_sentinel", "with_cluster", "with_glide", "rust_sentinel", "rust_cluster", "cli"]
        {
            assert_eq!(
                redis_cli(&self.authority, follower, 16379, &format!("SCARD {key}")),
                self.steps.to_string()
            );
        }
        leader
    }
}

fn follow_the_leader(is_secured: bool) {
    let (mut cluster, network) = Network::start(3);
    cluster.kill_all();
    add_ports(&mut cluster);
    let authority = is_secured.then(|| {
        let ([authority, _], [certificate, key]) =
            (certify(&cluster, "ca", None), certify(&cluster, "node", Some("ca")));
        cluster
            .nodes
            .iter_mut()
            .for_each(|node| node.add_flags(&["--tls-cert", &certificate, "--tls-key", &key]));
        cluster.protect(PASSWORD);
        authority
    });
    cluster.nodes.iter_mut().for_each(Node::start);
    let (mut clients, all) = (Clients::connect(&cluster, authority), [0, 1, 2]);
    let others = |index| Vec::from_iter(all.into_iter().filter(|&other| other != index));

    let killed = clients.write_through(&cluster, &all);
    cluster[killed].kill();
    clients.write_through(&cluster, &others(killed));
    cluster[killed].start();

    let isolated = clients.write_through(&cluster, &all);
    others(isolated).into_iter().for_each(|other| network.cut(isolated, other));
    clients.write_through(&cluster, &others(isolated));
    network.heal();

    for index in all {
        leader_among(&clients.authority, &cluster, &all);
        cluster[index].stop();
        clients.write_through(&cluster, &others(index));
        cluster[index].start();
    }
}

#[test]
fn sentinel_and_cluster_clients_follow_the_leader() {
    follow_the_leader(false);
}

#[test]
fn they_do_so_with_a_password_and_tls() {
    follow_the_leader(true);
}
