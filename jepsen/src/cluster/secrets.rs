//! Generates, for one run, the Kubernetes Secrets that an operator would create.

use std::fs::{self, Permissions};
use std::net::IpAddr;
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::Path;

use anyhow::bail;
use asofkv_workloads::client::Access;
use rand::distr::{Alphanumeric, SampleString};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use super::manifest::Manifest;

/// A certificate authority. Its certificates are valid for thousands of years, so no clock fault
/// invalidates them.
type Authority = CertifiedIssuer<'static, KeyPair>;

pub struct Secrets {
    password: String,
    for_clients: Authority,
}

impl Secrets {
    pub fn new() -> anyhow::Result<Self> {
        Ok(Self { password: random_word(), for_clients: authority()? })
    }

    pub fn access(&self, uses_tls: bool) -> anyhow::Result<Access> {
        Access::new(self.password.clone(), self.for_clients.pem(), uses_tls)
    }

    /// Writes each of the pod's secret volumes to a directory under `dir`, as the kubelet would.
    pub fn write(&self, manifest: &Manifest, dir: &Path, ips: &[IpAddr]) -> anyhow::Result<()> {
        let pods = format!("*.{}", manifest.domain);
        for volume in &manifest.pod.volumes {
            let files = match volume.secret.secret_name.as_str() {
                "asofkv" => {
                    vec![("password", self.password.clone()), ("peer-secret", random_word())]
                }
                "asofkv-peer-tls" => certify(&authority()?, vec![pods.clone()])?,
                "asofkv-tls" => certify(
                    &self.for_clients,
                    ips.iter().map(IpAddr::to_string).chain([pods.clone()]).collect(),
                )?,
                other => bail!("the harness cannot make up the Secret {other:?}"),
            };
            fs::create_dir_all(dir.join(&volume.name))?;
            for (key, contents) in files {
                let path = dir.join(&volume.name).join(key);
                fs::write(&path, contents)?;
                fs::set_permissions(&path, Permissions::from_mode(volume.secret.default_mode))?;
                chown(path, None, Some(manifest.pod.security_context.fs_group))?;
            }
        }
        Ok(())
    }
}

fn random_word() -> String {
    Alphanumeric.sample_string(&mut rand::rng(), 32)
}

fn authority() -> anyhow::Result<Authority> {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::CommonName, "An authority for one run");
    Ok(Authority::self_signed(params, KeyPair::generate()?)?)
}

fn certify(
    authority: &Authority,
    names: Vec<String>,
) -> anyhow::Result<Vec<(&'static str, String)>> {
    let key = KeyPair::generate()?;
    let certificate = CertificateParams::new(names)?.signed_by(&key, authority)?;
    Ok(vec![
        ("tls.crt", certificate.pem()),
        ("tls.key", key.serialize_pem()),
        ("ca.crt", authority.pem()),
    ])
}
