//! Loads a node's password, TLS certificates, peer secret and encryption keys, reloads them when
//! their files change, and refuses to expose an unprotected port.

mod files;
mod peer_secrets;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::ensure;
use asofkv_cluster::PeerSecurity;
use asofkv_cluster::encryption::Keyring;
use asofkv_gateway::ClientSecurity;

use self::files::{Contents, Fingerprint};
use self::peer_secrets::PeerSecrets;
use crate::flags::Security;

/// The files are polled, because that also works for the symbolic links that Kubernetes swaps, and
/// on network file systems.
const POLL_INTERVAL: Duration = Duration::from_secs(1);

pub struct Credentials {
    pub clients: Arc<ClientSecurity>,
    pub peers: PeerSecurity,
    pub encryption_keys: Keyring,
    flags: Security,
    peer_secrets: PeerSecrets,
    /// The files as they were at the last attempt to load them. It is `None` if one is a pipe.
    attempted: Option<Fingerprint>,
}

impl Credentials {
    pub fn read(flags: Security) -> anyhow::Result<Self> {
        // The fingerprint comes first, so that a change during the read is noticed later.
        let (attempted, contents) = (files::fingerprint(&flags), files::read(&flags)?);
        let peer_secrets = PeerSecrets::new(flags.peer_secret_overlap);
        let (clients, peers, encryption_keys) = Default::default();
        let mut credentials =
            Self { clients, peers, encryption_keys, flags, peer_secrets, attempted };
        credentials.apply(contents);
        Ok(credentials)
    }

    /// Starts a thread that reloads the files whenever they change.
    pub fn reload_in_background(mut self) -> std::io::Result<()> {
        let is_failing = opentelemetry::global::meter("asofkv")
            .u64_gauge("credentials_reload_failing")
            .with_description("Whether the credential files have changed and cannot be used.")
            .build();
        is_failing.record(0, &[]);
        match &self.attempted {
            None => tracing::info!("a credential comes from a pipe, so none will be reloaded"),
            Some(files) if files.is_empty() => {}
            Some(_) => {
                let report = move |has_failed: bool| is_failing.record(has_failed.into(), &[]);
                let thread = std::thread::Builder::new().name("credentials".into());
                thread.spawn(move || self.poll_forever(report))?;
            }
        }
        Ok(())
    }

    fn poll_forever(&mut self, report: impl Fn(bool)) -> ! {
        let mut previous = self.attempted.clone();
        loop {
            std::thread::sleep(POLL_INTERVAL);
            // Two polls must agree, so that a file that is still being written is not loaded.
            let current = files::fingerprint(&self.flags);
            if current.is_some() && current == previous && current != self.attempted {
                self.attempted.clone_from(&current);
                let outcome = files::read(&self.flags).map(|contents| self.apply(contents));
                report(outcome.is_err());
                match outcome {
                    Ok(()) => tracing::info!("reloaded the credentials"),
                    Err(cause) => tracing::error!("keeping the old credentials: {cause:#}"),
                }
            }
            previous = current;
            if self.peer_secrets.expire(Instant::now()) {
                self.peers.set_secrets(self.peer_secrets.valid());
                tracing::info!("a replaced peer secret is no longer accepted");
            }
        }
    }

    fn apply(&mut self, Contents { password, tls, peer_secret, peer_tls, keys }: Contents) {
        if keys.ids() != self.encryption_keys.ids() {
            tracing::info!("the encryption keys have the ids {}", keys.ids().join(", "));
            self.encryption_keys.replace_with(&keys);
        }
        if let Some(password) = password {
            self.clients.set_password(password);
        }
        if let Some(tls) = tls {
            self.clients.set_tls(tls);
        }
        if let Some(secret) = peer_secret {
            self.peer_secrets.replace(secret, Instant::now());
            self.peers.set_secrets(self.peer_secrets.valid());
        }
        if let Some(tls) = peer_tls {
            self.peers.set_tls(tls);
        }
    }

    /// Refuses a non-loopback address if its listener has no authentication, unless `--insecure` is
    /// given.
    pub fn check_exposure(&self, flag: &str, address: SocketAddr) -> anyhow::Result<()> {
        let (is_open, remedy) = match flag {
            "--peer-addr" => (self.peers.is_open(), "--peer-secret-file or --peer-tls-cert"),
            _ => (self.clients.password().is_none(), "--password-file"),
        };
        if is_open && !address.ip().to_canonical().is_loopback() {
            let danger =
                format!("{flag} {address} lets whoever can reach it read and write every key");
            ensure!(self.flags.insecure, "{danger}; give {remedy}, or accept that with --insecure");
            tracing::warn!("{danger}");
        }
        Ok(())
    }
}
