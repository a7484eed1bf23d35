//! The nodes of a run, in containers on a network of their own that leads nowhere else.

mod disk;
mod node;
mod owner;
mod tools;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use futures_util::future::{join_all, try_join_all};
use testcontainers::bollard::Docker;
use testcontainers::bollard::models::NetworkCreateRequest;
use testcontainers::{ContainerRequest, GenericImage, ImageExt};

pub use self::node::Node;
pub use self::owner::clean;
use self::owner::{LABEL, Owner};

pub const PEER_PORT: u16 = 9379;

/// Small, so that a node which is away for a few seconds needs a snapshot, and versions leave RAM.
const ENVIRONMENT: [(&str, &str); 3] = [
    ("ASOFKV_LOG_RETENTION", "2MiB"),
    ("ASOFKV_MEMORY_BUDGET", "128MiB"),
    ("ASOFKV_ARCHIVE_URL", "file:///archive"),
];

pub struct Cluster {
    pub nodes: Vec<Node>,
    site: Site,
    _owner: Owner,
}

/// What the nodes have in common.
#[derive(Clone)]
pub struct Site {
    docker: Docker,
    image: (String, String),
    owner: String,
    network: String,
    dir: PathBuf,
}

impl Cluster {
    /// It does not wait for the nodes to be ready. Their files go under `dir`.
    pub async fn start(
        image: &str,
        size: usize,
        planted_bug: Option<&str>,
        dir: &Path,
    ) -> anyhow::Result<Self> {
        let is_root = rustix::process::geteuid().is_root();
        ensure!(is_root, "run it as root: it enters the nodes' networks, and cuts their files");
        let docker = owner::docker().await?;
        // Or testcontainers would try to pull it.
        let found = docker.inspect_image(image).await;
        found.with_context(|| format!("there is no image {image:?}; `make image` builds it"))?;
        clean(None).await?;

        let owner = Owner::new()?;
        let (name, tag) = image
            .rsplit_once(':')
            .filter(|(_, tag)| !tag.contains('/'))
            .unwrap_or((image, "latest"));
        let site = Site {
            docker,
            image: (name.to_owned(), tag.to_owned()),
            network: format!("asofkv-jepsen-{}", owner.id),
            owner: owner.id.clone(),
            dir: std::path::absolute(dir)?,
        };
        tools::install(&site.tools())?;
        disk::check_support(&site.dir)?;
        let network = NetworkCreateRequest {
            name: site.network.clone(),
            internal: Some(true),
            labels: Some([(LABEL.to_owned(), site.owner.clone())].into()),
            ..Default::default()
        };
        site.docker.create_network(network).await?;

        let names: Vec<_> = (1..=size).map(|number| format!("n{number}")).collect();
        let peers: Vec<_> = names.iter().map(|name| format!("{name}:{PEER_PORT}")).collect();
        let peers = peers.join(",");
        let environment: Vec<_> = (ENVIRONMENT.into_iter().chain([("ASOFKV_PEERS", &*peers)]))
            .chain(planted_bug.map(|bug| ("ASOFKV_PLANTED_BUG", bug)))
            .map(|(name, value)| (name.to_owned(), value.to_owned()))
            .collect();
        let nodes = names.iter().map(|name| Node::start(&site, name, &environment));
        Ok(Self { nodes: try_join_all(nodes).await?, site, _owner: owner })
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

impl Site {
    fn request(&self, entrypoint: Option<&str>) -> ContainerRequest<GenericImage> {
        let image = GenericImage::new(&self.image.0, &self.image.1);
        let image = entrypoint.into_iter().fold(image, GenericImage::with_entrypoint);
        image.with_label(LABEL, &self.owner).with_readonly_rootfs(true).with_cap_drop("ALL")
    }

    fn tools(&self) -> PathBuf {
        self.dir.join("tools")
    }

    fn archive(&self) -> PathBuf {
        self.dir.join("archive")
    }

    fn data(&self, node: &str) -> PathBuf {
        self.dir.join(node)
    }

    fn set_clock(&self, node: &str, seconds: f64) -> anyhow::Result<()> {
        let [draft, clock] =
            ["draft", "clock"].map(|end| self.tools().join(format!("{node}.{end}")));
        fs::write(&draft, format!("{seconds:+.3}\n"))?;
        Ok(fs::rename(draft, clock)?)
    }
}
