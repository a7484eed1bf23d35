//! Cleans up after a run. Every container and network is labelled with the process that created it,
//! and is removed when that process ends.

use std::collections::HashMap;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use anyhow::Context;
use testcontainers::bollard::Docker;
use testcontainers::bollard::query_parameters::{
    ListContainersOptionsBuilder, ListNetworksOptionsBuilder, RemoveContainerOptionsBuilder,
};
use testcontainers::core::client::docker_client_instance;

pub const LABEL: &str = "asofkv.jepsen.owner";

/// Owns a reaper process, which cleans up when this value is dropped or this process is killed.
pub struct Owner {
    pub id: String,
    reaper: Child,
}

impl Owner {
    pub fn new() -> anyhow::Result<Self> {
        let id = id_of(&std::process::id().to_string()).context("/proc cannot be read")?;
        let reaper = Command::new(std::env::current_exe()?)
            .args(["clean", "--after", &id])
            .stdin(Stdio::piped())
            // A separate process group keeps Ctrl-C from killing the reaper.
            .process_group(0)
            .spawn()?;
        Ok(Self { id, reaper })
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        drop(self.reaper.stdin.take());
        let _ = self.reaper.wait();
    }
}

/// Identifies a running process by its pid and its start time, because pids are reused.
fn id_of(pid: &str) -> Option<String> {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let fields: Vec<_> = stat.rsplit_once(") ")?.1.split(' ').collect();
    (fields[0] != "Z").then(|| format!("{pid}-{}", fields[19]))
}

pub async fn docker() -> anyhow::Result<Docker> {
    let connect = async {
        let docker = docker_client_instance().await?;
        anyhow::Ok(docker.ping().await.map(|_| docker)?)
    };
    connect.await.context("cannot reach Docker")
}

/// Removes the containers and networks of owners that have died. With `after`, it first waits for
/// standard input to close, and also removes those of that owner.
pub async fn clean(after: Option<String>) -> anyhow::Result<()> {
    if after.is_some() {
        tokio::io::copy(&mut tokio::io::stdin(), &mut tokio::io::sink()).await?;
    }
    let is_left = |labels: &Option<HashMap<String, String>>| {
        labels.as_ref().and_then(|labels| labels.get(LABEL)).is_some_and(|owner| {
            let living = owner.split_once('-').and_then(|(pid, _)| id_of(pid));
            living.as_ref() != Some(owner) || after.as_ref() == Some(owner)
        })
    };
    let (docker, ours) = (docker().await?, HashMap::from([("label", vec![LABEL])]));

    let listing = ListContainersOptionsBuilder::new().all(true).filters(&ours).build();
    for container in docker.list_containers(Some(listing)).await? {
        if let Some(id) = container.id.filter(|_| is_left(&container.labels)) {
            let force = RemoveContainerOptionsBuilder::new().force(true).v(true).build();
            ignore_concurrent_removal(docker.remove_container(&id, Some(force)).await)?;
        }
    }
    let listing = ListNetworksOptionsBuilder::new().filters(&ours).build();
    for network in docker.list_networks(Some(listing)).await? {
        if let Some(id) = network.id.filter(|_| is_left(&network.labels)) {
            ignore_concurrent_removal(docker.remove_network(&id).await)?;
        }
    }
    Ok(())
}

/// Ignores the errors that come from another run cleaning up at the same time. Docker returns 403
/// for a network whose containers are still being removed.
fn ignore_concurrent_removal(
    removal: Result<(), testcontainers::bollard::errors::Error>,
) -> anyhow::Result<()> {
    use testcontainers::bollard::errors::Error::DockerResponseServerError;
    match removal {
        Err(DockerResponseServerError { status_code: 403 | 404 | 409, .. }) => Ok(()),
        removal => Ok(removal?),
    }
}
