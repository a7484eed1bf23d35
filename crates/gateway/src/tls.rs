//! TLS for clients.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

pub type MaybeTls<S> = Either<S, Box<TlsStream<S>>>;

/// A certificate and its key.
pub struct Tls(ServerConfig);

impl Tls {
    /// The error quotes nothing of the key.
    pub fn from_pem(certificates: &[u8], key: &[u8]) -> Result<Self, String> {
        let chain = Self::certificates(certificates)?;
        let key = PrivateKeyDer::from_pem_slice(key)
            .map_err(|_| "the key's file holds no unencrypted private key in PEM")?;
        #[expect(
            deprecated,
            reason = "ring lacks post-quantum key exchange, but builds in seconds"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|config| config.with_no_client_auth().with_single_cert(chain, key));
        config.map(Self).map_err(|cause| format!("the certificate and key do not serve: {cause}"))
    }

    pub fn certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, String> {
        let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem).collect();
        let chain = chain.ok().filter(|chain| !chain.is_empty());
        chain.ok_or_else(|| "the certificate's file holds no certificate in PEM".to_owned())
    }
}

/// Lets one listener's connections through, after a handshake if there is TLS.
#[derive(Clone)]
pub struct Acceptor(Option<TlsAcceptor>);

impl Acceptor {
    /// `protocol` is the one to agree on by ALPN.
    pub fn new(tls: Option<&Tls>, protocol: Option<&str>) -> Self {
        Self(tls.map(|Tls(config)| {
            let mut config = config.clone();
            config.alpn_protocols.extend(protocol.map(Vec::from));
            Arc::new(config).into()
        }))
    }

    pub async fn accept<S>(&self, stream: S) -> io::Result<MaybeTls<S>>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let Some(tls) = &self.0 else { return Ok(Either::Left(stream)) };
        // Boxed, or every plain connection would hold the memory for a handshake too.
        let handshake = Box::pin(tokio::time::timeout(HANDSHAKE_TIMEOUT, tls.accept(stream)));
        let secured = handshake.await?;
        secured
            .map(|stream| Either::Right(Box::new(stream)))
            .inspect_err(|cause| tracing::debug!("a TLS handshake failed: {cause}"))
    }
}
