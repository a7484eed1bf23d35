//! Authenticates peers: by certificates from one authority, by a shared secret, or by both.

use std::fmt;

use tonic::metadata::MetadataMap;
use tonic::transport::{Certificate, ClientTlsConfig, Identity, ServerTlsConfig};

pub const TOKEN_FIELD: &str = "asofkv-token";

/// The credentials of the peer port. The default has none.
#[derive(Clone, Default)]
pub struct PeerSecurity {
    token: Option<blake3::Hash>,
    tls: Option<(Identity, Certificate)>,
}

impl PeerSecurity {
    #[must_use]
    pub fn with_secret(self, secret: &[u8]) -> Self {
        Self { token: Some(blake3::derive_key("asofkv peer token 1", secret).into()), ..self }
    }

    /// Turns on mutual TLS. All three arguments are PEM. The node uses the certificate both as a
    /// server and as a client.
    #[must_use]
    pub fn with_tls(self, certificate: &[u8], key: &[u8], authority: &[u8]) -> Self {
        Self {
            tls: Some((Identity::from_pem(certificate, key), Certificate::from_pem(authority))),
            ..self
        }
    }

    /// Whether peers are accepted without any authentication.
    pub fn is_open(&self) -> bool {
        self.token.is_none() && self.tls.is_none()
    }

    pub(super) fn token(&self) -> Option<blake3::Hash> {
        self.token
    }

    /// Checks a call's token. The comparison of the two hashes takes constant time.
    pub(crate) fn accepts(&self, metadata: &MetadataMap) -> bool {
        let shown = || blake3::Hash::from_hex(metadata.get(TOKEN_FIELD)?.as_bytes()).ok();
        self.token.is_none() || shown() == self.token
    }

    pub(super) fn client_tls(&self) -> Option<ClientTlsConfig> {
        let (identity, authority) = self.tls.clone()?;
        Some(ClientTlsConfig::new().identity(identity).ca_certificate(authority))
    }

    pub(crate) fn server_tls(&self) -> Option<ServerTlsConfig> {
        let (identity, authority) = self.tls.clone()?;
        let config = ServerTlsConfig::new().identity(identity).client_ca_root(authority);
        Some(config.timeout(super::peers::KEEPALIVE_TIMEOUT))
    }
}

impl fmt::Debug for PeerSecurity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PeerSecurity").finish_non_exhaustive()
    }
}
