//! A pod's network namespace, which Kubernetes calls its sandbox.
//!
//! The namespace and its firewall rules survive restarts of the process. Clients reach the pod at a
//! fixed address, as they would through a Service. Peers find it by name, at an address that
//! changes.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use anyhow::Context;
use testcontainers::bollard::models::{
    EndpointIpamConfig, EndpointSettings, NetworkConnectRequest, NetworkDisconnectRequest,
};
use testcontainers::runners::AsyncRunner;
use testcontainers::{ContainerAsync, GenericImage};
use tokio::process::Command;
use tokio::sync::Mutex;

use super::program;
use super::site::Site;

const ADDRESSES_A_POD: u8 = 16;

pub struct Sandbox {
    pub client_ip: IpAddr,
    /// Held while the interface to the peer network is replaced.
    pub(super) interface_lock: Mutex<()>,
    site: Arc<Site>,
    container: ContainerAsync<GenericImage>,
    pid: i64,
    dns_name: String,
    ordinal: u8,
    moves: AtomicU8,
}

impl Sandbox {
    pub async fn start(site: &Arc<Site>, pod: &str, ordinal: u8) -> anyhow::Result<Self> {
        let container = site.sandbox(pod).start().await?;
        let details = site.docker.inspect_container(container.id(), None).await?;
        let endpoints = details.network_settings.and_then(|settings| settings.networks);
        let ip = endpoints.and_then(|all| all.into_values().next()?.ip_address?.parse().ok());
        let sandbox = Self {
            client_ip: ip.context("a container has no address")?,
            interface_lock: Mutex::default(),
            site: site.clone(),
            container,
            pid: details.state.and_then(|state| state.pid).context("a container has died")?,
            dns_name: format!("{pod}.{}", site.manifest.domain),
            ordinal,
            moves: 0.into(),
        };
        sandbox.connect().await.map(|()| sandbox)
    }

    pub fn id(&self) -> &str {
        self.container.id()
    }

    /// Returns the range of all the addresses that the pod can have on the peer network.
    pub fn peer_addresses(&self) -> String {
        format!("{}-{}", self.peer_ip(0), self.peer_ip(ADDRESSES_A_POD - 1))
    }

    pub(super) fn peer_subnet(&self) -> String {
        self.site.peer_subnet()
    }

    fn peer_ip(&self, number: u8) -> Ipv4Addr {
        let [a, b, c] = self.site.subnet;
        Ipv4Addr::new(a, b, c, (self.ordinal + 1) * ADDRESSES_A_POD + number % ADDRESSES_A_POD)
    }

    /// Moves the pod to a new peer address, as happens when a pod is deleted and recreated.
    pub async fn change_peer_address(&self) -> anyhow::Result<()> {
        let _guard = self.interface_lock.lock().await;
        let request = NetworkDisconnectRequest { container: self.id().to_owned(), force: None };
        self.site.docker.disconnect_network(&self.site.peer_network(), request).await?;
        self.connect().await
    }

    async fn connect(&self) -> anyhow::Result<()> {
        let ipv4_address = Some(self.peer_ip(self.moves.fetch_add(1, Relaxed)).to_string());
        let endpoint = EndpointSettings {
            aliases: Some(vec![self.dns_name.clone()]),
            ipam_config: Some(EndpointIpamConfig { ipv4_address, ..Default::default() }),
            ..Default::default()
        };
        let request = NetworkConnectRequest {
            container: self.id().to_owned(),
            endpoint_config: Some(endpoint),
        };
        Ok(self.site.docker.connect_network(&self.site.peer_network(), request).await?)
    }

    /// Prepares to run one of the host's programs in the namespace.
    pub(super) fn command(&self, program: &str) -> Command {
        let mut command = Command::new("nsenter");
        command.args(["--net", "--target", &self.pid.to_string(), program]);
        command
    }

    /// Runs an `nft` script in the namespace, and returns its output.
    pub async fn firewall(&self, script: &str) -> anyhow::Result<String> {
        program::run(self.command("nft").arg(script)).await
    }

    pub(super) async fn ip(&self, arguments: &str) -> anyhow::Result<String> {
        program::run(self.command("ip").args(arguments.split(' '))).await
    }

    /// Returns the names of the interfaces to the client and peer networks.
    pub(super) async fn interfaces(&self) -> anyhow::Result<Vec<String>> {
        let links = self.ip("-brief link show type veth").await?;
        Ok(links.lines().filter_map(|link| Some(link.split_once('@')?.0.to_owned())).collect())
    }
}

/// Returns the first packet counter in a listing of nftables rules.
pub fn packet_count(listing: &str) -> anyhow::Result<u64> {
    let count = listing.split_whitespace().skip_while(|word| *word != "packets").nth(1);
    count.and_then(|count| count.parse().ok()).context("nft lists no counter")
}
