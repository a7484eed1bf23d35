//! Cleans up after a run. Every container, network and volume is marked with the process that
//! created it, and is removed when that process ends.

use std::collections::HashMap;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use anyhow::Context;
use futures_util::future::try_join_all;
use testcontainers::bollard::Docker;
use testcontainers::bollard::query_parameters::{
    ListContainersOptionsBuilder, ListNetworksOptionsBuilder, RemoveContainerOptionsBuilder,
};
use testcontainers::core::client::docker_client_instance;

use super::volume;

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

/// Removes the containers, networks and volumes of owners that have died. With `after`, it first
/// waits for standard input to close, and also removes those of that owner.
pub async fn clean(after: Option<String>) -> anyhow::Result<()> {
    if after.is_some() {
        tokio::io::copy(&mut tokio::io::stdin(), &mut tokio::io::sink()).await?;
    }
    let is_gone = |owner: &str| {
        let living = owner.split_once('-').and_then(|(pid, _)| id_of(pid));
        living.as_deref() != Some(owner) || after.as_deref() == Some(owner)
    };
    let docker = docker().await?;
    remove_containers(&docker, is_gone).await?;

    let listing = ListNetworksOptionsBuilder::new().filters(&labelled()).build();
    for network in docker.list_networks(Some(listing)).await? {
        if let Some(id) = network.id.filter(|_| owner_in(&network.labels).is_some_and(is_gone)) {
            ignore_concurrent_removal(docker.remove_network(&id).await)?;
        }
    }
    for mounts in std::fs::read_dir(volume::MOUNTS).into_iter().flatten().flatten() {
        if mounts.file_name().to_str().is_some_and(is_gone) {
            volume::unmount_all(&mounts.path()).await?;
        }
    }
    Ok(())
}

/// Removes the containers of the chosen owners, all at once.
pub async fn remove_containers(
    docker: &Docker,
    is_chosen: impl Fn(&str) -> bool,
) -> anyhow::Result<()> {
    let listing = ListContainersOptionsBuilder::new().all(true).filters(&labelled()).build();
    let containers = docker.list_containers(Some(listing)).await?;
    let chosen = containers.iter().filter(|one| owner_in(&one.labels).is_some_and(&is_chosen));
    let removals = chosen.filter_map(|container| container.id.as_ref()).map(async |id| {
        let force = RemoveContainerOptionsBuilder::new().force(true).v(true).build();
        ignore_concurrent_removal(docker.remove_container(id, Some(force)).await)
    });
    try_join_all(removals).await.map(drop)
}

fn labelled() -> HashMap<&'static str, Vec<&'static str>> {
    HashMap::from([("label", vec![LABEL])])
}

fn owner_in(labels: &Option<HashMap<String, String>>) -> Option<&str> {
    Some(labels.as_ref()?.get(LABEL)?)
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
