//! A server's address, credentials and TLS settings.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use redis::{
    ClientTlsConfig, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, RedisResult,
    TlsCertificates,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{PrivateKeyDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;

pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
pub const READ_TIMEOUT: Duration = Duration::from_secs(60);

/// The contents of files in PEM.
#[derive(Clone)]
pub struct TlsFiles {
    pub authority: Option<Vec<u8>>,
    /// A certificate chain and its key.
    pub identity: Option<(Vec<u8>, Vec<u8>)>,
}

#[derive(Clone)]
pub struct Server {
    info: ConnectionInfo,
    tls: TlsFiles,
    /// The database that the URL names, if any.
    pub only_db: Option<u64>,
}

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.info.addr().fmt(f)
    }
}

impl Server {
    /// Errors never quote the URL, because it may contain a password.
    pub fn parse(url: &str, password: Option<Vec<u8>>, tls: TlsFiles) -> Result<Self> {
        let url = url.trim().trim_start_matches('\u{feff}');
        let url = if url.contains("://") { url.to_owned() } else { format!("redis://{url}") };
        let unfit =
            "the source is written redis://[user:password@]host[:port][/db], or rediss:// for TLS";
        let parsed = redis::parse_redis_url(&url).context(unfit)?;
        let names_a_db = !parsed.scheme().ends_with("unix") && parsed.path().len() > 1;
        let info = parsed.into_connection_info().map_err(|_| anyhow!(unfit))?;
        let mut settings =
            info.redis_settings().clone().set_protocol(redis::ProtocolVersion::RESP2);
        if let Some(password) = password {
            settings = settings
                .set_password(String::from_utf8(password).context("the password is not text")?);
        }
        let only_db =
            names_a_db.then(|| u64::try_from(settings.db())).transpose().context(unfit)?;
        let server = Self { info: info.set_redis_settings(settings), tls, only_db };
        let has_tls_files = server.tls.authority.is_some() || server.tls.identity.is_some();
        ensure!(server.uses_tls() || !has_tls_files, "the --source-tls flags need a rediss:// URL");
        Ok(server)
    }

    pub fn uses_tls(&self) -> bool {
        matches!(self.info.addr(), ConnectionAddr::TcpTls { .. })
    }

    /// Returns another node of the same cluster.
    pub fn at(&self, host: &str, port: u16) -> Self {
        let host = host.to_owned();
        let address = match self.uses_tls() {
            true => ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None },
            false => ConnectionAddr::Tcp(host, port),
        };
        Self { info: self.info.clone().set_addr(address), ..self.clone() }
    }

    /// Returns the command that logs in, if the server needs one.
    pub fn login(&self) -> Option<Vec<&str>> {
        let settings = self.info.redis_settings();
        let password = settings.password().or(settings.username().map(|_| ""))?;
        Some(["AUTH"].into_iter().chain(settings.username()).chain([password]).collect())
    }

    /// Opens a connection for reading keys.
    pub fn connect(&self) -> RedisResult<redis::Connection> {
        let TlsFiles { authority: root_cert, identity } = self.tls.clone();
        let client_tls =
            identity.map(|(client_cert, client_key)| ClientTlsConfig { client_cert, client_key });
        let client = match self.uses_tls() {
            true => redis::Client::build_with_tls(
                self.info.clone(),
                TlsCertificates { client_tls, root_cert },
            )?,
            false => redis::Client::open(self.info.clone())?,
        };
        let connection = client.get_connection_with_timeout(CONNECT_TIMEOUT)?;
        connection.set_read_timeout(Some(READ_TIMEOUT)).map(|()| connection)
    }

    /// Opens a bare stream, which the `redis` crate does not offer and replication needs.
    pub async fn open_stream(&self) -> Result<Box<dyn Stream>> {
        let tcp = async |host: &str, port| {
            let stream = TcpStream::connect((host, port)).await?;
            stream.set_nodelay(true).map(|()| stream)
        };
        Ok(match self.info.addr() {
            ConnectionAddr::Tcp(host, port) => Box::new(tcp(host, *port).await?),
            ConnectionAddr::TcpTls { host, port, .. } => {
                let (connector, name) =
                    (self.tls.connector()?, ServerName::try_from(host.clone())?);
                Box::new(connector.connect(name, tcp(host, *port).await?).await?)
            }
            ConnectionAddr::Unix(path) => Box::new(UnixStream::connect(path).await?),
            _ => bail!("this kind of address is not supported"),
        })
    }
}

impl TlsFiles {
    #[expect(deprecated, reason = "the nodes use the same provider")]
    fn connector(&self) -> Result<TlsConnector> {
        let certificates = |flag, pem| {
            asofkv_gateway::Tls::certificates(pem).map_err(|it| anyhow!("{flag}: {it}"))
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(match &self.authority {
            Some(pem) => certificates("--source-tls-ca", pem)?,
            None => rustls_native_certs::load_native_certs().certs,
        });
        let config =
            ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
        let config = config.with_safe_default_protocol_versions()?.with_root_certificates(roots);
        let config = match &self.identity {
            None => config.with_no_client_auth(),
            Some((chain, key)) => {
                let key = PrivateKeyDer::from_pem_slice(key).ok();
                let key =
                    key.context("--source-tls-key holds no unencrypted private key in PEM")?;
                config.with_client_auth_cert(certificates("--source-tls-cert", chain)?, key)?
            }
        };
        Ok(Arc::new(config).into())
    }
}
