//! The nodes of a run: containers that are made from the Kubernetes manifests, on networks of
//! their own that lead nowhere else.

mod disk;
mod manifest;
mod node;
mod owner;
mod sandbox;
mod secrets;
mod site;
mod tools;

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use futures_util::future::{join_all, try_join_all};
use tokio::sync::Mutex;
use tokio::time::sleep;

use self::manifest::Manifest;
pub use self::node::Node;
use self::owner::Owner;
pub use self::owner::clean;
use self::secrets::Secrets;
use self::site::Site;

pub const PEER_PORT: u16 = 9379;

/// Several times as long as the faults that may overlap with a wait.
const PATIENCE: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(150);

pub struct Blueprint<'a> {
    /// The project's `deploy` directory.
    pub deploy: &'a Path,
    pub uses_tls: bool,
    /// In place of the manifest's.
    pub image: Option<&'a str>,
    pub planted_bug: Option<&'a str>,
    pub nodes: u8,
    pub spares: u8,
}

pub struct Cluster {
    pub nodes: Vec<Node>,
    /// The next pods of the StatefulSet. They run only while it is scaled up, and serve no clients.
    pub spares: Vec<Node>,
    /// Held until a change of the members is over: losing a second volume meanwhile loses the quorum.
    pub membership_turn: Mutex<()>,
    site: Arc<Site>,
    _owner: Owner,
}

impl Cluster {
    /// No node runs yet. Their files go under `dir`.
    pub async fn prepare(blueprint: Blueprint<'_>, dir: &Path) -> anyhow::Result<Self> {
        let is_root = rustix::process::geteuid().is_root();
        ensure!(is_root, "run it as root: it enters the nodes' networks, and cuts their files");
        let overlay = if blueprint.uses_tls { "kubernetes-tls" } else { "kubernetes" };
        let (docker, manifest) =
            (owner::docker().await?, Manifest::render(&blueprint.deploy.join(overlay))?);
        let image = blueprint.image.unwrap_or(&manifest.container().image).to_owned();
        // Or testcontainers would try to pull it.
        let found = docker.inspect_image(&image).await;
        found.with_context(|| format!("there is no image {image:?}; `make image` builds it"))?;

        clean(None).await?;
        let owner = Owner::new()?;
        let site = Arc::new(Site {
            docker,
            manifest,
            image,
            planted_bug: blueprint.planted_bug.map(str::to_owned),
            owner: owner.id.clone(),
            dir: std::path::absolute(dir)?,
            subnet: [10, rand::random_range(128..=255), rand::random()],
        });
        tools::install(&site.tools())?;
        disk::check_support(&site.dir)?;
        site.format(&site.archive())?;
        site.create_networks().await?;

        let secrets = Secrets::new()?;
        let access = Arc::new(secrets.access(blueprint.uses_tls)?);
        let ordinals = 0..blueprint.nodes + blueprint.spares;
        let mut nodes =
            try_join_all(ordinals.map(|ordinal| Node::prepare(&site, ordinal, &access))).await?;
        let ips: Vec<_> = nodes.iter().map(|node| node.address.ip).collect();
        secrets.write(&site.manifest, &site.secrets(), &ips)?;
        let spares = nodes.split_off(blueprint.nodes.into());
        Ok(Self { nodes, spares, membership_turn: Mutex::default(), site, _owner: owner })
    }

    /// The first pod starts alone, to show that it would neither be killed nor get clients for
    /// lack of a quorum.
    pub async fn start(&self) -> anyhow::Result<()> {
        let (first, rest) = (&self.nodes[0], &self.nodes[1..]);
        first.start().await?;
        first.wait_until_alive().await?;
        ensure!(!first.is_ready().await, "{} is ready with no other node running", first.name);
        try_join_all(rest.iter().map(Node::start)).await?;
        try_join_all(self.nodes.iter().map(Node::wait_until_ready)).await.map(drop)
    }

    pub fn nodes_and_spares(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().chain(&self.spares)
    }

    /// The node that leads in the latest term, of those that answer.
    pub async fn leader(&self) -> Option<&Node> {
        let infos = join_all(self.nodes.iter().map(Node::info)).await;
        let leaders = self.nodes.iter().zip(infos).filter_map(|(node, info)| {
            let term: u64 = info.get("raft_term")?.parse().ok()?;
            (info.get("raft_role")? == "leader").then_some((node, term))
        });
        leaders.max_by_key(|&(_, term)| term).map(|(node, _)| node)
    }

    /// Removes the containers, and the nodes' files unless they are to be kept.
    pub fn remove(self, keeps_files: bool) -> anyhow::Result<()> {
        let dir = self.site.dir.clone();
        drop(self);
        Ok(if keeps_files { Ok(()) } else { fs::remove_dir_all(dir) }?)
    }
}

pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) -> anyhow::Result<()> {
    let began = Instant::now();
    while !holds().await {
        ensure!(began.elapsed() < PATIENCE, "waited {PATIENCE:?} in vain until {what}");
        sleep(POLL_INTERVAL).await;
    }
    Ok(())
}
