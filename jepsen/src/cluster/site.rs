//! The Docker networks and directories that a run's nodes share, and the translation of a pod's
//! spec into a container.

use std::path::{Path, PathBuf};

use testcontainers::bollard::Docker;
use testcontainers::bollard::models::{Ipam, IpamConfig, NetworkCreateRequest};
use testcontainers::core::{AccessMode, Mount};
use testcontainers::{ContainerRequest, GenericImage, ImageExt};

use super::manifest::{Manifest, expand};
use super::owner::LABEL;
use super::tools::{self, Controls};
use super::volume::Volume;

/// Both limits are small, so that a node that is away for a few seconds needs a snapshot, and so
/// that versions are evicted from RAM. The pod's memory budget is a share of the memory limit, and
/// the pod is killed if it reaches the limit.
const LOG_RETENTION: &str = "4MiB";
const MEMORY_LIMIT_BYTES: i64 = 256 << 20;

pub struct Site {
    /// A random number that gives each run its own network names. Docker sometimes refuses to
    /// remove an empty network, and a later run must not collide with that one.
    pub id: u64,
    pub docker: Docker,
    pub manifest: Manifest,
    pub image: String,
    pub has_cold_keys: bool,
    pub planted_bug: Option<String>,
    /// Whether the pods start through a link, which chooses their release.
    pub has_two_releases: bool,
    pub owner: String,
    pub dir: PathBuf,
    /// The first three bytes of the addresses at which the pods reach each other.
    pub subnet: [u8; 3],
}

impl Site {
    pub fn client_network(&self) -> String {
        format!("asofkv-jepsen-{:016x}-clients", self.id)
    }

    pub fn peer_network(&self) -> String {
        format!("asofkv-jepsen-{:016x}-peers", self.id)
    }

    pub fn peer_subnet(&self) -> String {
        let [a, b, c] = self.subnet;
        format!("{a}.{b}.{c}.0/24")
    }

    /// Creates the client and peer networks, both without outside access. The host has no address
    /// on the peer network, so its subnet cannot conflict with anything.
    pub async fn create_networks(&self) -> anyhow::Result<()> {
        let network = |name| NetworkCreateRequest {
            name,
            internal: Some(true),
            labels: Some([(LABEL.to_owned(), self.owner.clone())].into()),
            ..Default::default()
        };
        let subnet = IpamConfig { subnet: Some(self.peer_subnet()), ..Default::default() };
        let peers = NetworkCreateRequest {
            ipam: Some(Ipam { config: Some(vec![subnet]), ..Default::default() }),
            options: Some(
                [("com.docker.network.bridge.inhibit_ipv4".to_owned(), "true".to_owned())].into(),
            ),
            ..network(self.peer_network())
        };
        self.docker.create_network(network(self.client_network())).await?;
        Ok(self.docker.create_network(peers).await.map(drop)?)
    }

    fn request(&self, entrypoint: Option<&str>) -> ContainerRequest<GenericImage> {
        let (name, tag) = self
            .image
            .rsplit_once(':')
            .filter(|(_, tag)| !tag.contains('/'))
            .unwrap_or((&self.image, "latest"));
        let image = entrypoint
            .into_iter()
            .fold(GenericImage::new(name, tag), GenericImage::with_entrypoint);
        let tools = mount(&self.tools(), tools::MOUNT).with_access_mode(AccessMode::ReadOnly);
        image.with_label(LABEL, &self.owner).with_mount(tools)
    }

    /// An idle container that holds a pod's network namespace.
    pub fn sandbox(&self, pod: &str) -> ContainerRequest<GenericImage> {
        let network = self.client_network();
        (self.request(Some("/harness/sleep")).with_cmd(["infinity"]).with_hostname(pod))
            .with_readonly_rootfs(true)
            .with_cap_drop("ALL")
            .with_host_config_modifier(move |host| {
                // Point DNS at loopback, so that Docker does not forward unknown names outside.
                (host.network_mode, host.dns) =
                    (Some(network.clone()), Some(vec!["127.0.0.1".into()]));
                host.publish_all_ports = Some(false);
            })
    }

    /// Describes a pod's container as the manifest does, but adds the harness's tools and an
    /// archive, and lowers the memory limit.
    pub fn container(
        &self,
        controls: &Controls,
        data: &Volume,
        sandbox_id: &str,
    ) -> anyhow::Result<ContainerRequest<GenericImage>> {
        let (pod, server) = (&controls.pod, self.has_two_releases.then(|| controls.server()));
        let (spec, identity) = (self.manifest.container(), &self.manifest.pod.security_context);
        let (environment, confinement) = (spec.environment(pod)?, &spec.security_context);
        let (namespace, group) = (format!("container:{sandbox_id}"), identity.fs_group.to_string());
        let dropped = confinement.capabilities.get("drop").cloned();
        let mut request = (self
            .request(server.as_deref())
            .with_mount(mount(&self.archive(), "/archive")))
        .with_cmd(spec.args.iter().map(|argument| expand(argument, &environment)))
        .with_user(format!("{}:{}", identity.run_as_user, identity.run_as_group))
        .with_readonly_rootfs(confinement.read_only_root_filesystem)
        .with_security_opt(format!("no-new-privileges={}", !confinement.allow_privilege_escalation))
        .with_env_var("ASOFKV_ARCHIVE_URL", "file:///archive")
        .with_env_var("ASOFKV_LOG_RETENTION", LOG_RETENTION)
        .with_env_var("ARCHIVE_HITS_FILE", format!("/archive/{pod}.hits"))
        .with_host_config_modifier(move |host| {
            (host.network_mode, host.publish_all_ports) = (Some(namespace.clone()), Some(false));
            (host.group_add, host.cap_drop) = (Some(vec![group.clone()]), dropped.clone());
            (host.memory, host.memory_swap) = (Some(MEMORY_LIMIT_BYTES), Some(MEMORY_LIMIT_BYTES));
        });
        for volume in &spec.volume_mounts {
            request = request.with_mount(match self.manifest.claims.contains(&volume.name) {
                true => mount(&data.data(), &volume.mount_path),
                false => mount(&self.secrets().join(&volume.name), &volume.mount_path)
                    .with_access_mode(AccessMode::ReadOnly),
            });
        }
        let bug = self.planted_bug.clone().map(|bug| ("ASOFKV_PLANTED_BUG", bug));
        let key_cache = self.has_cold_keys.then(|| ("ASOFKV_KEY_CACHE", "2KiB".to_owned()));
        let given = environment.iter().map(|(name, value)| (name.as_str(), value.clone()));
        let variables = given.chain(controls.environment()).chain(bug).chain(key_cache);
        Ok(variables.fold(request, |request, (name, value)| request.with_env_var(name, value)))
    }

    pub fn tools(&self) -> PathBuf {
        self.dir.join("tools")
    }

    pub fn secrets(&self) -> PathBuf {
        self.dir.join("secrets")
    }

    pub fn archive(&self) -> PathBuf {
        self.dir.join("archive")
    }

    /// The file that grows by a byte whenever a fault affects one of a pod's calls on the archive.
    pub fn archive_hits(&self, pod: &str) -> PathBuf {
        self.archive().join(format!("{pod}.hits"))
    }

    /// The group that owns the volumes.
    pub fn group(&self) -> u32 {
        self.manifest.pod.security_context.fs_group
    }
}

fn mount(dir: &Path, at: &str) -> Mount {
    Mount::bind_mount(dir.to_string_lossy(), at)
}
