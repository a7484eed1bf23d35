//! Authenticates peers: by certificates from one authority, by a shared secret, or by both.

use std::fmt;
use std::sync::Arc;

use parking_lot::RwLock;
use tokio::sync::watch;
use tonic::metadata::MetadataMap;
use tonic::transport::{Certificate, ClientTlsConfig, Identity, Server, ServerTlsConfig};

use super::peers::KEEPALIVE_TIMEOUT;

pub const TOKEN_FIELD: &str = "asofkv-token";

/// The credentials of the peer port. The default has none. Clones share the credentials, which may
/// be replaced while the node runs.
#[derive(Clone, Default)]
pub struct PeerSecurity {
    tokens: Arc<RwLock<Tokens>>,
    tls: watch::Sender<Option<PeerTls>>,
}

/// A hash of each valid secret. The hashes are what the nodes send to each other.
pub(super) type Tokens = Arc<[blake3::Hash]>;

impl PeerSecurity {
    /// The node presents all these secrets, and accepts a peer that presents any of them. Give the
    /// oldest first, because release 0.1.0 looks only at the first.
    pub fn set_secrets<'a>(&self, secrets: impl IntoIterator<Item = &'a [u8]>) {
        let token = |secret| blake3::derive_key("asofkv peer token 1", secret).into();
        *self.tokens.write() = secrets.into_iter().map(token).collect();
    }

    /// Sets the certificates for later connections. TLS itself must be on from the node's start.
    pub fn set_tls(&self, tls: PeerTls) {
        self.tls.send_replace(Some(tls));
    }

    /// Whether peers are accepted without any authentication.
    pub fn is_open(&self) -> bool {
        self.tokens.read().is_empty() && self.tls.borrow().is_none()
    }

    pub(super) fn tokens(&self) -> Tokens {
        self.tokens.read().clone()
    }

    /// Checks a call's tokens. The comparison of two hashes takes constant time.
    pub(crate) fn accepts(&self, metadata: &MetadataMap) -> bool {
        let valid = self.tokens();
        let mut shown = (metadata.get_all(TOKEN_FIELD).into_iter())
            .filter_map(|token| blake3::Hash::from_hex(token.as_bytes()).ok());
        valid.is_empty() || shown.any(|token| valid.contains(&token))
    }

    pub(crate) fn watch_tls(&self) -> watch::Receiver<Option<PeerTls>> {
        self.tls.subscribe()
    }
}

impl fmt::Debug for PeerSecurity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PeerSecurity").finish_non_exhaustive()
    }
}

/// The certificates for mutual TLS. A node uses its own both as a server and as a client.
#[derive(Clone)]
pub struct PeerTls {
    identity: Identity,
    authority: Certificate,
}

impl PeerTls {
    /// Fails if a server could not use these, so that a running node is never given them.
    pub fn from_pem(
        certificate: &[u8],
        key: &[u8],
        authority: &[u8],
    ) -> Result<Self, tonic::transport::Error> {
        let identity = Identity::from_pem(certificate, key);
        let tls = Self { identity, authority: Certificate::from_pem(authority) };
        Server::builder().tls_config(tls.clone().for_server())?;
        Ok(tls)
    }

    pub(super) fn for_client(self) -> ClientTlsConfig {
        let config = ClientTlsConfig::new().identity(self.identity).ca_certificate(self.authority);
        config.timeout(KEEPALIVE_TIMEOUT)
    }

    pub(crate) fn for_server(self) -> ServerTlsConfig {
        let config = ServerTlsConfig::new().identity(self.identity).client_ca_root(self.authority);
        config.timeout(KEEPALIVE_TIMEOUT)
    }
}
