//! The cluster under test: containers that are created from the Kubernetes manifests, on isolated
//! Docker networks.

mod delay_line;
mod disk;
mod manifest;
mod node;
mod owner;
mod program;
mod sandbox;
mod secrets;
mod site;
mod tools;
mod volume;

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use asofkv_workloads::client::Address;
use futures_util::future::{join_all, try_join_all};
use tokio::sync::Mutex;
use tokio::time::sleep;

pub use self::delay_line::{Delay, DelayLine};
use self::manifest::Manifest;
pub use self::node::Node;
use self::owner::Owner;
pub use self::owner::clean;
pub use self::sandbox::packet_count;
use self::secrets::Secrets;
use self::site::Site;
pub use self::tools::Release;

pub const PEER_PORT: u16 = 9379;

/// How long `eventually` waits. It is several times as long as any fault that may overlap the wait.
const WAIT_TIMEOUT: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(150);

pub struct ClusterSpec<'a> {
    /// The project's `deploy` directory.
    pub deploy: &'a Path,
    pub uses_tls: bool,
    /// Overrides the image that the manifest names.
    pub image: Option<&'a str>,
    pub has_cold_keys: bool,
    pub planted_bug: Option<&'a str>,
    /// The previous release's server, if the nodes are to start on that. Spares never do.
    pub previous_release: Option<&'a Path>,
    pub nodes: u8,
    pub spares: u8,
}

pub struct Cluster {
    pub nodes: Vec<Node>,
    /// Extra pods of the StatefulSet. They run only while it is scaled up, and serve no clients.
    pub spares: Vec<Node>,
    /// Held for the whole of a membership change, because losing a second volume during one would
    /// lose the quorum.
    pub membership_lock: Mutex<()>,
    /// Held while a fault disturbs the archive.
    pub archive_lock: Mutex<()>,
    site: Arc<Site>,
    owner: Owner,
}

impl Cluster {
    /// Creates the networks, secrets and volumes under `dir`, without starting any node.
    pub async fn prepare(spec: ClusterSpec<'_>, dir: &Path) -> anyhow::Result<Self> {
        let is_root = rustix::process::geteuid().is_root();
        ensure!(is_root, "run it as root: it enters the nodes' networks, and mounts their volumes");
        let overlay = if spec.uses_tls { "kubernetes-tls" } else { "kubernetes" };
        let (docker, manifest) =
            (owner::docker().await?, Manifest::render(&spec.deploy.join(overlay))?);
        let image = spec.image.unwrap_or(&manifest.container().image).to_owned();
        // Check first, because testcontainers would try to pull a missing image.
        let found = docker.inspect_image(&image).await;
        found.with_context(|| format!("there is no image {image:?}; `make image` builds it"))?;

        clean(None).await?;
        let owner = Owner::new()?;
        let site = Arc::new(Site {
            id: rand::random(),
            docker,
            manifest,
            image,
            has_cold_keys: spec.has_cold_keys,
            planted_bug: spec.planted_bug.map(str::to_owned),
            has_two_releases: spec.previous_release.is_some(),
            owner: owner.id.clone(),
            dir: std::path::absolute(dir)?,
            subnet: [10, rand::random_range(128..=255), rand::random()],
        });
        volume::make_empty(&site.archive(), site.group())?;
        let tools = site.tools();
        tokio::try_join!(tools::install(&tools, spec.previous_release), site.create_networks())?;

        let secrets = Secrets::new()?;
        let access = Arc::new(secrets.access(spec.uses_tls)?);
        let nodes = (0..spec.nodes + spec.spares).map(|ordinal| {
            let is_previous = site.has_two_releases && ordinal < spec.nodes;
            let release = if is_previous { Release::Previous } else { Release::Current };
            Node::prepare(&site, ordinal, &access, release)
        });
        let mut nodes = try_join_all(nodes).await?;
        let ips: Vec<_> = nodes.iter().map(|node| node.address.ip).collect();
        secrets.write(&site.manifest, &site.secrets(), &ips)?;
        let spares = nodes.split_off(spec.nodes.into());
        let (membership_lock, archive_lock) = Default::default();
        Ok(Self { nodes, spares, membership_lock, archive_lock, site, owner })
    }

    /// Starts the nodes. The first starts alone, to check that a pod without a quorum passes its
    /// liveness probe but fails its readiness probe.
    pub async fn start(&self) -> anyhow::Result<()> {
        let (first, rest) = (&self.nodes[0], &self.nodes[1..]);
        first.start().await?;
        first.wait_until_alive().await?;
        ensure!(!first.is_ready().await, "{} is ready with no other node running", first.name);
        try_join_all(rest.iter().map(Node::start)).await?;
        try_join_all(self.nodes.iter().map(Node::wait_until_ready)).await.map(drop)
    }

    /// Returns the name and the client address of each node that is not a spare.
    pub fn addresses(&self) -> Vec<(String, Address)> {
        self.nodes.iter().map(|node| (node.name.clone(), node.address.clone())).collect()
    }

    pub fn nodes_and_spares(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().chain(&self.spares)
    }

    /// Returns the leader of the highest term, among the nodes that answer.
    pub async fn leader(&self) -> Option<&Node> {
        let infos = join_all(self.nodes.iter().map(Node::info)).await;
        let leaders = self.nodes.iter().zip(infos).filter_map(|(node, info)| {
            let term: u64 = info.get("raft_term")?.parse().ok()?;
            (info.get("raft_role")? == "leader").then_some((node, term))
        });
        leaders.max_by_key(|&(_, term)| term).map(|(node, _)| node)
    }

    /// Removes the containers and the volumes. If `keeps_files` is set, the archive and a copy of
    /// each volume stay in the run's directory.
    pub async fn remove(self, keeps_files: bool) -> anyhow::Result<()> {
        owner::remove_containers(&self.site.docker, |owner| owner == self.owner.id).await?;
        if !keeps_files {
            return Ok(fs::remove_dir_all(&self.site.dir)?);
        }
        for node in self.nodes_and_spares() {
            node.volume.copy_to(&self.site.dir.join(&node.name)).await?;
        }
        Ok(())
    }
}

pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) -> anyhow::Result<()> {
    let began = Instant::now();
    while !holds().await {
        ensure!(began.elapsed() < WAIT_TIMEOUT, "waited {WAIT_TIMEOUT:?} in vain until {what}");
        sleep(POLL_INTERVAL).await;
    }
    Ok(())
}
