//! A node's client address, and the password and TLS settings needed to connect to it.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::{ClientConfig, RootCertStore, crypto};
use tokio_util::either::Either;

use super::network::{Network, Socket, Tcp};

#[derive(Clone)]
pub struct Address {
    pub ip: IpAddr,
    pub access: Arc<Access>,
}

pub struct Access {
    pub password: String,
    pub authority_pem: String,
    pub uses_tls: bool,
    pub network: Box<dyn Network>,
    connector: TlsConnector,
}

impl Access {
    pub fn new(password: String, authority_pem: String, uses_tls: bool) -> anyhow::Result<Self> {
        let mut roots = RootCertStore::empty();
        for authority in CertificateDer::pem_slice_iter(authority_pem.as_bytes()) {
            roots.add(authority?)?;
        }
        #[expect(deprecated, reason = "the nodes use ring too")]
        let provider = Arc::new(crypto::ring::default_provider());
        let config = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth();
        let (network, connector) = (Box::new(Tcp), Arc::new(config).into());
        Ok(Self { password, authority_pem, uses_tls, network, connector })
    }

    #[must_use]
    pub fn through(self, network: impl Network) -> Self {
        Self { network: Box::new(network), ..self }
    }
}

impl Address {
    pub async fn dial(
        &self,
        port: u16,
        uses_tls: bool,
    ) -> io::Result<Either<Box<dyn Socket>, TlsStream<Box<dyn Socket>>>> {
        let stream = self.access.network.connect(SocketAddr::new(self.ip, port)).await?;
        if !uses_tls {
            return Ok(Either::Left(stream));
        }
        self.access.connector.connect(self.ip.into(), stream).await.map(Either::Right)
    }

    /// Sends a `GET` without credentials, and returns the HTTP status.
    pub async fn http_status(&self, port: u16, path: &str, uses_tls: bool) -> io::Result<u16> {
        let (mut stream, mut line) = (self.dial(port, uses_tls).await?, [0; 12]);
        stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await?;
        stream.flush().await?;
        stream.read_exact(&mut line).await?;
        String::from_utf8_lossy(&line[9..]).parse().map_err(io::Error::other)
    }
}
