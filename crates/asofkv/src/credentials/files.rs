//! Reads and checks the files that hold a node's password, certificates, peer secret and
//! encryption keys.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use asofkv_cluster::PeerTls;
use asofkv_cluster::encryption::Keyring;
use asofkv_commands::acl::PasswordHash;
use asofkv_gateway::Tls;

use crate::flags::Security;
use crate::small_file;

/// What the files hold. Each part is absent or empty if its flags are not given.
pub struct Contents {
    pub password: Option<PasswordHash>,
    pub tls: Option<Tls>,
    pub peer_secret: Option<Vec<u8>>,
    pub peer_tls: Option<PeerTls>,
    pub keys: Keyring,
}

/// A hash of each file, or `None` for a file that cannot be read.
pub type Fingerprint = Vec<Option<blake3::Hash>>;

pub fn read(flags: &Security) -> anyhow::Result<Contents> {
    let peer_secret = |path| small_file::secret("--peer-secret-file", path);
    Ok(Contents {
        password: flags.password_file.as_deref().map(password).transpose()?,
        tls: client_tls(flags)?,
        peer_secret: flags.peer_secret_file.as_deref().map(peer_secret).transpose()?,
        peer_tls: peer_tls(flags)?,
        keys: small_file::encryption_keys(flags.encryption_key_file.as_deref())?,
    })
}

/// Returns `None` if one of the files is a pipe, which can be read only once.
pub fn fingerprint(flags: &Security) -> Option<Fingerprint> {
    let paths = [
        &flags.password_file,
        &flags.tls_cert,
        &flags.tls_key,
        &flags.peer_secret_file,
        &flags.peer_tls_cert,
        &flags.peer_tls_key,
        &flags.peer_tls_ca,
        &flags.encryption_key_file,
    ];
    let hash = |path: &PathBuf| {
        let is_pipe = path.metadata().is_ok_and(|file| !file.is_file());
        (!is_pipe).then(|| small_file::read(path).ok().map(|bytes| blake3::hash(&bytes)))
    };
    paths.into_iter().flatten().map(hash).collect()
}

fn password(path: &Path) -> anyhow::Result<PasswordHash> {
    let password = small_file::password("--password-file", path)?;
    ensure!(
        !password.contains(&b'\n'),
        "--password-file has several lines; it must hold the password alone"
    );
    Ok(PasswordHash::of(&password))
}

fn client_tls(flags: &Security) -> anyhow::Result<Option<Tls>> {
    let files = read_all_or_none([("--tls-cert", &flags.tls_cert), ("--tls-key", &flags.tls_key)])?;
    let tls = files.map(|[certificate, key]| Tls::from_pem(&certificate, &key));
    tls.transpose().map_err(|problem| anyhow!("--tls-cert and --tls-key: {problem}"))
}

fn peer_tls(flags: &Security) -> anyhow::Result<Option<PeerTls>> {
    let files = read_all_or_none([
        ("--peer-tls-cert", &flags.peer_tls_cert),
        ("--peer-tls-key", &flags.peer_tls_key),
        ("--peer-tls-ca", &flags.peer_tls_ca),
    ])?;
    let Some([certificate, key, authority]) = files else { return Ok(None) };
    Tls::from_pem(&certificate, &key)
        .map_err(|problem| anyhow!("--peer-tls-cert and --peer-tls-key: {problem}"))?;
    Tls::certificates(&authority).map_err(|problem| anyhow!("--peer-tls-ca: {problem}"))?;
    let tls = PeerTls::from_pem(&certificate, &key, &authority);
    tls.map(Some).context("--peer-tls-ca has no usable certificate")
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
