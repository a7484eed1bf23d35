//! One pod, and what the kubelet, an operator or bad luck can do to it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::{Context, ensure};
use rand::rngs::StdRng;
use testcontainers::core::ExecCommand;
use testcontainers::runners::AsyncRunner;
use testcontainers::{ContainerAsync, GenericImage};
use tokio::sync::{Mutex, OnceCell};
use tokio::time::{sleep, timeout};

use super::manifest::Probe;
use super::sandbox::Sandbox;
use super::site::Site;
use super::{disk, eventually};
use crate::client::{Access, Address, Resp};

const ASKING_TIMEOUT: Duration = Duration::from_millis(500);
const DYING_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Node {
    pub name: String,
    pub address: Address,
    /// Held by a fault that kills or pauses the process, and by one that sets the clock.
    pub process_turn: Mutex<()>,
    pub clock_turn: Mutex<()>,
    /// The last words of each time that it stopped unasked.
    pub crashes: parking_lot::Mutex<Vec<String>>,
    site: Arc<Site>,
    /// From its first start on.
    container: OnceCell<ContainerAsync<GenericImage>>,
    pub sandbox: Sandbox,
}

impl Node {
    /// It has a network and a volume, and no process yet.
    pub async fn prepare(
        site: &Arc<Site>,
        ordinal: u8,
        access: &Arc<Access>,
    ) -> anyhow::Result<Self> {
        let name = format!("{}-{ordinal}", site.manifest.name);
        let sandbox = Sandbox::start(site, &name, ordinal).await?;
        site.format(&site.volume(&name))?;
        site.set_clock(&name, 0.0)?;
        Ok(Self {
            name,
            address: Address { ip: sandbox.client_ip, access: access.clone() },
            process_turn: Mutex::default(),
            clock_turn: Mutex::default(),
            crashes: Default::default(),
            site: site.clone(),
            container: OnceCell::new(),
            sandbox,
        })
    }

    fn container(&self) -> anyhow::Result<&ContainerAsync<GenericImage>> {
        self.container.get().with_context(|| format!("{} has never run", self.name))
    }

    pub async fn start(&self) -> anyhow::Result<()> {
        match self.container.get() {
            Some(container) => container.start().await?,
            None => self
                .container
                .set(self.site.container(&self.name, self.sandbox.id())?.start().await?)?,
        }
        Ok(())
    }

    /// Returns whether it was the signal that ended the process.
    pub async fn kill(&self) -> anyhow::Result<bool> {
        // Refused if the process has stopped already, which its exit code then tells.
        let signalled = self.site.docker.kill_container(self.container()?.id(), None).await;
        Ok(self.ends_with(128 + 9).await? && signalled.is_ok())
    }

    /// SIGTERM, and SIGKILL after the grace period. Returns whether the first sufficed.
    pub async fn stop(&self) -> anyhow::Result<bool> {
        // In place of the pod's `preStop` pause: a process that has only just begun hears nothing.
        self.restart_if_crashed().await?;
        self.wait_until_alive().await?;
        let grace = self.site.manifest.pod.termination_grace_period_seconds;
        self.container()?.stop_with_timeout(Some(grace)).await?;
        self.ends_with(0).await
    }

    /// Any other end counts as a crash.
    async fn ends_with(&self, expected: i64) -> anyhow::Result<bool> {
        let (container, began) = (self.container()?, Instant::now());
        while container.is_running().await? {
            ensure!(began.elapsed() < DYING_TIMEOUT, "{} does not die", self.name);
            sleep(Duration::from_millis(20)).await;
        }
        let is_expected = container.exit_code().await? == Some(expected);
        if !is_expected {
            self.note_crash().await?;
        }
        Ok(is_expected)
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

    /// For a node that has been killed. Returns how many bytes are gone.
    pub fn lose_unsynced_writes(&self, rng: &mut StdRng) -> anyhow::Result<u64> {
        disk::lose_unsynced(&self.site.volume(&self.name), rng)
    }

    /// For a node that is down.
    pub fn lose_volume(&self) -> anyhow::Result<()> {
        self.site.format(&self.site.volume(&self.name))
    }

    /// Within about a second, its wall clock is this far ahead of the true one.
    pub fn set_clock(&self, seconds: f64) -> anyhow::Result<()> {
        self.site.set_clock(&self.name, seconds)
    }

    pub fn set_slow_disk(&self, is_slow: bool) -> anyhow::Result<()> {
        self.site.set_slow_disk(&self.name, is_slow)
    }

    /// How far ahead its wall clock is, if it tells quickly enough for that to be exact.
    pub async fn clock_lead(&self) -> Option<f64> {
        let micros = timeout(ASKING_TIMEOUT / 5, self.figure("server_time_usec")).await.ok()??;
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

    /// Runs the command line in the container, as `kubectl exec` would. Returns all that it printed.
    pub async fn asofkv(&self, arguments: &str) -> anyhow::Result<String> {
        let _turn = self.process_turn.lock().await;
        let words = ["asofkv", "--timeout", "2s"].into_iter().chain(arguments.split(' '));
        let mut process = self.container()?.exec(ExecCommand::new(words)).await?;
        let printed = [process.stdout_to_vec().await?, process.stderr_to_vec().await?].concat();
        Ok(String::from_utf8_lossy(&printed).into_owned())
    }

    /// Empty if it does not answer.
    pub async fn info(&self) -> HashMap<String, String> {
        let answer = timeout(ASKING_TIMEOUT, Resp::to(&self.address).info()).await;
        answer.ok().and_then(Result::ok).unwrap_or_default()
    }

    pub async fn figure(&self, field_of_info: &str) -> Option<u64> {
        self.info().await.get(field_of_info)?.parse().ok()
    }

    pub async fn log(&self) -> anyhow::Result<String> {
        let Some(container) = self.container.get() else { return Ok(String::new()) };
        Ok(String::from_utf8_lossy(&container.stderr_to_vec().await?).into_owned())
    }
}
