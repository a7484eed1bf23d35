//! One node, as Kubernetes would run it: an idle container holds the network namespace, so the
//! address and the firewall outlast the process.

use std::collections::HashMap;
use std::fs;
use std::net::IpAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Stdio;
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::{Context, ensure};
use rand::rngs::StdRng;
use testcontainers::core::{AccessMode, Mount};
use testcontainers::runners::AsyncRunner;
use testcontainers::{ContainerAsync, GenericImage, ImageExt};
use tokio::process::Command;
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};

use super::{Site, disk, tools};
use crate::client::Resp;

const ASKING_TIMEOUT: Duration = Duration::from_millis(500);
const DYING_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Node {
    pub name: String,
    pub ip: IpAddr,
    /// Held by a fault that kills or pauses the process, and by one that sets the clock.
    pub process_turn: Mutex<()>,
    pub clock_turn: Mutex<()>,
    /// The last words of each time that it stopped unasked.
    pub crashes: parking_lot::Mutex<Vec<String>>,
    site: Site,
    container: ContainerAsync<GenericImage>,
    _sandbox: ContainerAsync<GenericImage>,
    sandbox_pid: i64,
}

impl Node {
    pub async fn start(
        site: &Site,
        name: &str,
        environment: &[(String, String)],
    ) -> anyhow::Result<Self> {
        let mount = |dir: PathBuf, at| Mount::bind_mount(dir.to_string_lossy(), at);
        let tools = mount(site.tools(), tools::MOUNT).with_access_mode(AccessMode::ReadOnly);
        let network = site.network.clone();
        let sandbox = (site.request(Some("/harness/sleep")).with_cmd(["infinity"]))
            .with_mount(tools.clone())
            .with_hostname(name)
            .with_host_config_modifier(move |host| {
                // A name that Docker does not know is asked of nobody outside.
                (host.network_mode, host.dns) =
                    (Some(network.clone()), Some(vec!["127.0.0.1".into()]));
                host.publish_all_ports = Some(false);
            })
            .start()
            .await?;
        let details = site.docker.inspect_container(sandbox.id(), None).await?;
        let endpoints = details.network_settings.and_then(|settings| settings.networks);
        let ip = endpoints.and_then(|all| all.into_values().next()?.ip_address?.parse().ok());

        for dir in [site.data(name), site.archive()] {
            fs::create_dir_all(&dir)?;
            fs::set_permissions(dir, fs::Permissions::from_mode(0o777))?;
        }
        site.set_clock(name, 0.0)?;
        let namespace = format!("container:{}", sandbox.id());
        let mut request = (site.request(None).with_mount(tools))
            .with_mount(mount(site.data(name), "/data"))
            .with_mount(mount(site.archive(), "/archive"))
            .with_env_var("ASOFKV_NAME", name)
            .with_env_var("FAKETIME_TIMESTAMP_FILE", format!("{}/{name}.clock", tools::MOUNT))
            .with_host_config_modifier(move |host| {
                (host.network_mode, host.publish_all_ports) =
                    (Some(namespace.clone()), Some(false));
            });
        let environment = environment.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        for (name, value) in environment.chain(tools::ENVIRONMENT) {
            request = request.with_env_var(name, value);
        }
        Ok(Self {
            name: name.to_owned(),
            ip: ip.context("a container has no address")?,
            process_turn: Mutex::default(),
            clock_turn: Mutex::default(),
            crashes: Default::default(),
            site: site.clone(),
            container: request.start().await?,
            _sandbox: sandbox,
            sandbox_pid: details
                .state
                .and_then(|state| state.pid)
                .context("a container has died")?,
        })
    }

    /// Returns whether it was the signal that ended the process.
    pub async fn kill(&self) -> anyhow::Result<bool> {
        // Refused if the process has stopped already, which its exit code then tells.
        let signalled = self.site.docker.kill_container(self.container.id(), None).await;
        let began = Instant::now();
        while self.container.is_running().await? {
            ensure!(began.elapsed() < DYING_TIMEOUT, "{} does not die: {signalled:?}", self.name);
            sleep(Duration::from_millis(20)).await;
        }
        let was_killed = signalled.is_ok() && self.container.exit_code().await? == Some(128 + 9);
        if !was_killed {
            self.note_crash().await?;
        }
        Ok(was_killed)
    }

    pub async fn restart(&self) -> anyhow::Result<()> {
        Ok(self.container.start().await?)
    }

    pub async fn restart_if_crashed(&self) -> anyhow::Result<()> {
        if !self.container.is_running().await? {
            self.note_crash().await?;
            self.restart().await?;
        }
        Ok(())
    }

    async fn note_crash(&self) -> anyhow::Result<()> {
        let (log, code) = (self.log().await?, self.container.exit_code().await?.unwrap_or(0));
        self.crashes.lock().push(format!("status {code}: {}", log.lines().last().unwrap_or("")));
        Ok(())
    }

    pub async fn pause(&self) -> anyhow::Result<()> {
        self.restart_if_crashed().await?;
        Ok(self.container.pause().await?)
    }

    pub async fn resume(&self) -> anyhow::Result<()> {
        Ok(self.container.unpause().await?)
    }

    /// For a node that has been killed. Returns how many bytes are gone.
    pub fn lose_unsynced_writes(&self, rng: &mut StdRng) -> anyhow::Result<u64> {
        disk::lose_unsynced(&self.site.data(&self.name), rng)
    }

    /// Within about a second, its wall clock is this far ahead of the true one.
    pub fn set_clock(&self, seconds: f64) -> anyhow::Result<()> {
        self.site.set_clock(&self.name, seconds)
    }

    /// How far ahead its wall clock is, if it tells quickly enough for that to be exact.
    pub async fn clock_lead(&self) -> Option<f64> {
        let micros = timeout(ASKING_TIMEOUT / 5, self.figure("server_time_usec")).await.ok()??;
        Some(micros as f64 / 1e6 - UNIX_EPOCH.elapsed().ok()?.as_secs_f64())
    }

    /// Empty if it does not answer.
    pub async fn info(&self) -> HashMap<String, String> {
        let answer = timeout(ASKING_TIMEOUT, Resp::to(self.ip).info()).await;
        answer.ok().and_then(Result::ok).unwrap_or_default()
    }

    pub async fn figure(&self, field_of_info: &str) -> Option<u64> {
        self.info().await.get(field_of_info)?.parse().ok()
    }

    /// Runs an `nft` script in its network namespace, and returns the output.
    pub async fn firewall(&self, script: &str) -> anyhow::Result<String> {
        let output = Command::new("nsenter")
            .args(["--net", "--target", &self.sandbox_pid.to_string(), "nft", script])
            .stdin(Stdio::null())
            .output();
        let output = output.await.context("cannot run nsenter")?;
        ensure!(output.status.success(), "nft: {}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8(output.stdout)?)
    }

    pub async fn log(&self) -> anyhow::Result<String> {
        Ok(String::from_utf8_lossy(&self.container.stderr_to_vec().await?).into_owned())
    }
}
