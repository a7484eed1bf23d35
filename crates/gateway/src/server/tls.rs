//! TLS for the connections of clients.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::server::TlsStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, client};
use tokio_util::either::Either;

use super::security::ClientSecurity;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

pub type MaybeTls<S> = Either<S, Box<TlsStream<S>>>;

#[expect(deprecated, reason = "ring lacks post-quantum key exchange, but builds in seconds")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// A certificate and its key.
#[derive(Clone)]
pub struct Tls(ServerConfig);

impl Tls {
    /// An error never quotes any part of the key.
    pub fn from_pem(certificates: &[u8], key: &[u8]) -> Result<Self, String> {
        let chain = Self::certificates(certificates)?;
        let key = PrivateKeyDer::from_pem_slice(key)
            .map_err(|_| "the key's file holds no unencrypted private key in PEM")?;
        let config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .and_then(|config| config.with_no_client_auth().with_single_cert(chain, key));
        config.map(Self).map_err(|cause| format!("the certificate and key do not serve: {cause}"))
    }

    /// Connects as a client, trusting the given certificate authorities to certify `host`.
    pub async fn connect<S: AsyncRead + AsyncWrite + Unpin>(
        stream: S,
        host: &str,
        authorities_pem: &[u8],
    ) -> Result<client::TlsStream<S>, String> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(Self::certificates(authorities_pem)?);
        let connect = async {
            let config = ClientConfig::builder_with_provider(provider())
                .with_safe_default_protocol_versions();
            let config = config
                .map_err(io::Error::other)?
                .with_root_certificates(roots)
                .with_no_client_auth();
            let host = ServerName::try_from(host.trim_matches(['[', ']']).to_owned())
                .map_err(io::Error::other)?;
            tokio::time::timeout(
                HANDSHAKE_TIMEOUT,
                TlsConnector::from(Arc::new(config)).connect(host, stream),
            )
            .await?
        };
        connect.await.map_err(|cause| format!("the TLS handshake failed: {cause}"))
    }

    pub fn certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, String> {
        let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem).collect();
        let chain = chain.ok().filter(|chain| !chain.is_empty());
        chain.ok_or_else(|| "the certificate's file holds no certificate in PEM".to_owned())
    }
}

/// Accepts the connections of one listener, with a TLS handshake if TLS is configured.
#[derive(Clone)]
pub struct Acceptor {
    security: Arc<ClientSecurity>,
    protocol: Option<&'static str>,
}

impl Acceptor {
    /// `protocol` is the one to negotiate with ALPN.
    pub fn new(security: Arc<ClientSecurity>, protocol: Option<&'static str>) -> Self {
        Self { security, protocol }
    }

    /// Returns an acceptor with the current certificate.
    fn tls(&self) -> Option<TlsAcceptor> {
        let Tls(mut config) = self.security.tls()?;
        config.alpn_protocols.extend(self.protocol.map(Vec::from));
        Some(Arc::new(config).into())
    }

    pub async fn accept<S>(&self, stream: S) -> io::Result<MaybeTls<S>>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let Some(tls) = self.tls() else { return Ok(Either::Left(stream)) };
        // The handshake is boxed so that plain connections do not reserve memory for it.
        let handshake = Box::pin(tokio::time::timeout(HANDSHAKE_TIMEOUT, tls.accept(stream)));
        let secured = handshake.await?;
        secured
            .map(|stream| Either::Right(Box::new(stream)))
            .inspect_err(|cause| tracing::debug!("a TLS handshake failed: {cause}"))
    }
}
