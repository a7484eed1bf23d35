//! Loads a node's password, TLS certificates and peer secret, and refuses to expose an unprotected
//! port.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{anyhow, bail, ensure};
use asofkv_cluster::PeerSecurity;
use asofkv_commands::acl::PasswordHash;
use asofkv_gateway::Tls;

use crate::flags::Security;
use crate::small_file;

pub struct Credentials {
    pub password: Option<PasswordHash>,
    pub tls: Option<Tls>,
    pub peers: PeerSecurity,
    allows_insecure: bool,
}

impl Credentials {
    pub fn read(flags: &Security) -> anyhow::Result<Self> {
        let password = flags
            .password_file
            .as_deref()
            .map(|path| small_file::password("--password-file", path));
        let password = password.transpose()?;
        ensure!(
            !password.as_ref().is_some_and(|password| password.contains(&b'\n')),
            "--password-file has several lines; it must hold the password alone"
        );

        let tls =
            read_all_or_none([("--tls-cert", &flags.tls_cert), ("--tls-key", &flags.tls_key)])?;
        let tls = tls.map(|[certificate, key]| Tls::from_pem(&certificate, &key));
        let tls =
            tls.transpose().map_err(|problem| anyhow!("--tls-cert and --tls-key: {problem}"))?;

        let mut peers = PeerSecurity::default();
        if let Some(path) = &flags.peer_secret_file {
            peers = peers.with_secret(&small_file::secret("--peer-secret-file", path)?);
        }
        if let Some([certificate, key, authority]) = read_all_or_none([
            ("--peer-tls-cert", &flags.peer_tls_cert),
            ("--peer-tls-key", &flags.peer_tls_key),
            ("--peer-tls-ca", &flags.peer_tls_ca),
        ])? {
            Tls::from_pem(&certificate, &key)
                .map_err(|problem| anyhow!("--peer-tls-cert and --peer-tls-key: {problem}"))?;
            Tls::certificates(&authority).map_err(|problem| anyhow!("--peer-tls-ca: {problem}"))?;
            peers = peers.with_tls(&certificate, &key, &authority);
        }
        let password = password.as_deref().map(PasswordHash::of);
        Ok(Self { password, tls, peers, allows_insecure: flags.insecure })
    }

    /// Refuses a non-loopback address if its listener has no authentication, unless `--insecure` is
    /// given.
    pub fn check_exposure(&self, flag: &str, address: SocketAddr) -> anyhow::Result<()> {
        let (is_open, remedy) = match flag {
            "--peer-addr" => (self.peers.is_open(), "--peer-secret-file or --peer-tls-cert"),
            _ => (self.password.is_none(), "--password-file"),
        };
        if is_open && !address.ip().to_canonical().is_loopback() {
            let danger =
                format!("{flag} {address} lets whoever can reach it read and write every key");
            ensure!(
                self.allows_insecure,
                "{danger}; give {remedy}, or accept that with --insecure"
            );
            tracing::warn!("{danger}");
        }
        Ok(())
    }
}

/// Reads the files of a group of flags that must be given either all or not at all.
fn read_all_or_none<const N: usize>(
    flags: [(&str, &Option<PathBuf>); N],
) -> anyhow::Result<Option<[Vec<u8>; N]>> {
    let Some((given, _)) = flags.iter().find(|(_, path)| path.is_some()) else { return Ok(None) };
    let mut contents = [const { Vec::new() }; N];
    for (content, (flag, path)) in contents.iter_mut().zip(&flags) {
        let Some(path) = path else { bail!("{given} needs {flag} too") };
        *content = small_file::read_for(flag, path)?;
    }
    Ok(Some(contents))
}
