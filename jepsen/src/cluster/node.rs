//! One pod, and the actions on it: starting, stopping, probing, and injecting faults.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::{Context, ensure};
use asofkv_workloads::client::{Access, Address, Resp};
use rand::rngs::StdRng;
use testcontainers::core::ExecCommand;
use testcontainers::runners::AsyncRunner;
use testcontainers::{ContainerAsync, GenericImage};
use tokio::sync::{Mutex, OnceCell};
use tokio::time::{sleep, timeout};

use super::manifest::Probe;
use super::sandbox::Sandbox;
use super::site::Site;
use super::tools::{Controls, Release};
use super::volume::Volume;
use super::{disk, eventually};

const INFO_TIMEOUT: Duration = Duration::from_millis(500);
const EXIT_TIMEOUT: Duration = Duration::from_secs(30);

// A container that a signal ended has the exit status 128 plus the signal's number.
const ABORTED: i64 = 128 + 6;
const KILLED: i64 = 128 + 9;
const SEGMENTATION_FAULT: i64 = 128 + 11;

pub struct Node {
    pub name: String,
    pub address: Address,
    /// Held while the node's data is damaged, during which the process may restart itself, and by
    /// the faults that cannot allow that. It is taken before `process_lock`.
    pub damage_lock: Mutex<()>,
    /// Held while a fault stops, kills or pauses the process.
    pub process_lock: Mutex<()>,
    /// Held while a fault skews the clock.
    pub clock_lock: Mutex<()>,
    /// The exit status and the last log line of each unexpected exit.
    pub crashes: parking_lot::Mutex<Vec<String>>,
    site: Arc<Site>,
    /// The container is created at the node's first start.
    container: OnceCell<ContainerAsync<GenericImage>>,
    pub sandbox: Sandbox,
    pub volume: Volume,
    pub controls: Controls,
}

impl Node {
    /// Creates the pod's network and volume, without starting its process.
    pub async fn prepare(
        site: &Arc<Site>,
        ordinal: u8,
        access: &Arc<Access>,
        release: Release,
    ) -> anyhow::Result<Self> {
        let name = format!("{}-{ordinal}", site.manifest.name);
        let sandbox = Sandbox::start(site, &name, ordinal).await?;
        let volume = Volume::mount(&site.dir, &site.owner, &name, site.group()).await?;
        let controls = Controls { dir: site.tools(), pod: name.clone() };
        controls.set_clock(0.0)?;
        controls.set_release(release)?;
        Ok(Self {
            name,
            address: Address { ip: sandbox.client_ip, access: access.clone() },
            damage_lock: Mutex::default(),
            process_lock: Mutex::default(),
            clock_lock: Mutex::default(),
            crashes: Default::default(),
            site: site.clone(),
            container: OnceCell::new(),
            sandbox,
            volume,
            controls,
        })
    }

    fn container(&self) -> anyhow::Result<&ContainerAsync<GenericImage>> {
        self.container.get().with_context(|| format!("{} has never run", self.name))
    }

    pub async fn start(&self) -> anyhow::Result<()> {
        match self.container.get() {
            Some(container) => container.start().await?,
            None => {
                let request =
                    self.site.container(&self.controls, &self.volume, self.sandbox.id())?;
                self.container.set(request.start().await?)?;
            }
        }
        Ok(())
    }

    /// Sends SIGKILL. Returns whether the signal is what ended the process.
    pub async fn kill(&self) -> anyhow::Result<bool> {
        // This fails if the process has already stopped, which the exit code then shows.
        let signalled = self.site.docker.kill_container(self.container()?.id(), None).await;
        Ok(self.wait_for_exit(&[KILLED]).await? == KILLED && signalled.is_ok())
    }

    /// Sends SIGTERM, and SIGKILL after the grace period. Returns whether SIGTERM was enough.
    pub async fn stop(&self) -> anyhow::Result<bool> {
        // This stands in for the pod's `preStop` pause. A process that has only just started has no
        // signal handlers yet.
        self.restart_if_crashed().await?;
        self.wait_until_alive().await?;
        // The pods' long grace period is for waiting on each other, which they do only on Kubernetes.
        let grace = self.site.manifest.pod.termination_grace_period_seconds.min(40);
        self.container()?.stop_with_timeout(Some(grace)).await?;
        // Release 0.1.0 can crash as it exits, because it destroys RocksDB's global state while
        // threads still use it. That cannot be fixed in a released binary.
        let allowed: &[i64] = match self.controls.release() {
            Release::Previous => &[0, ABORTED, SEGMENTATION_FAULT],
            Release::Current => &[0],
        };
        Ok(self.wait_for_exit(allowed).await? == 0)
    }

    /// Returns the process's exit status. One that is not `allowed` is recorded as a crash.
    async fn wait_for_exit(&self, allowed: &[i64]) -> anyhow::Result<i64> {
        let (container, began) = (self.container()?, Instant::now());
        while container.is_running().await? {
            ensure!(began.elapsed() < EXIT_TIMEOUT, "{} does not die", self.name);
            sleep(Duration::from_millis(20)).await;
        }
        let status = container.exit_code().await?;
        let status = status.with_context(|| format!("{} has no exit status", self.name))?;
        if !allowed.contains(&status) {
            self.note_crash().await?;
        }
        Ok(status)
    }

    pub async fn restart_if_crashed(&self) -> anyhow::Result<()> {
        if !self.container()?.is_running().await? {
            self.note_crash().await?;
            self.start().await?;
        }
        Ok(())
    }

    async fn note_crash(&self) -> anyhow::Result<()> {
        let (log, code) = (self.log().await?, self.container()?.exit_code().await?.unwrap_or(0));
        self.crashes.lock().push(format!("status {code}: {}", log.lines().last().unwrap_or("")));
        Ok(())
    }

    pub async fn pause(&self) -> anyhow::Result<()> {
        self.restart_if_crashed().await?;
        Ok(self.container()?.pause().await?)
    }

    pub async fn resume(&self) -> anyhow::Result<()> {
        Ok(self.container()?.unpause().await?)
    }

    /// Simulates power loss on a node that has been killed. Returns how many bytes were lost.
    pub fn lose_unsynced_writes(&self, rng: &mut StdRng) -> anyhow::Result<u64> {
        disk::lose_unsynced(&self.volume.data(), rng)
    }

    /// How many of the node's calls on the archive have been delayed or failed so far.
    pub fn disturbed_archive_calls(&self) -> u64 {
        self.site.archive_hits(&self.name).metadata().map_or(0, |file| file.len())
    }

    /// Measures how far ahead the node's wall clock is. Returns `None` if the node answers too
    /// slowly for an accurate measurement.
    pub async fn clock_lead(&self) -> Option<f64> {
        let micros =
            timeout(INFO_TIMEOUT / 5, self.info_number("server_time_usec")).await.ok()??;
        Some(micros as f64 / 1e6 - UNIX_EPOCH.elapsed().ok()?.as_secs_f64())
    }

    async fn passes(&self, Probe { http_get: get, timeout_seconds }: &Probe) -> bool {
        let Some(port) = self.site.manifest.container().port(&get.port) else { return false };
        let status = self.address.http_status(port, &get.path, get.scheme == "HTTPS");
        matches!(timeout(Duration::from_secs(*timeout_seconds), status).await, Ok(Ok(200..400)))
    }

    pub async fn is_ready(&self) -> bool {
        self.passes(&self.site.manifest.container().readiness_probe).await
    }

    pub async fn wait_until_alive(&self) -> anyhow::Result<()> {
        let spec = self.site.manifest.container();
        let is_alive = async || {
            self.passes(&spec.startup_probe).await && self.passes(&spec.liveness_probe).await
        };
        eventually(&format!("{} passes its startup and liveness probes", self.name), is_alive).await
    }

    pub async fn wait_until_ready(&self) -> anyhow::Result<()> {
        eventually(&format!("{} passes its readiness probe", self.name), async || {
            self.is_ready().await
        })
        .await
    }

    /// Runs a subcommand in the container, as `kubectl exec` would. Returns all its output.
    pub async fn asofkv(&self, arguments: &str) -> anyhow::Result<String> {
        let _guard = self.process_lock.lock().await;
        let words = ["asofkv", "--timeout", "2s"].into_iter().chain(arguments.split(' '));
        let mut process = self.container()?.exec(ExecCommand::new(words)).await?;
        let printed = [process.stdout_to_vec().await?, process.stderr_to_vec().await?].concat();
        Ok(String::from_utf8_lossy(&printed).into_owned())
    }

    /// Returns the fields of `INFO`, or none if the node does not answer.
    pub async fn info(&self) -> HashMap<String, String> {
        let answer = timeout(INFO_TIMEOUT, Resp::to(&self.address).info()).await;
        answer.ok().and_then(Result::ok).unwrap_or_default()
    }

    pub async fn info_number(&self, field_of_info: &str) -> Option<u64> {
        self.info().await.get(field_of_info)?.parse().ok()
    }

    pub async fn log(&self) -> anyhow::Result<String> {
        let Some(container) = self.container.get() else { return Ok(String::new()) };
        Ok(String::from_utf8_lossy(&container.stderr_to_vec().await?).into_owned())
    }
}
