use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use tonic::codegen::http::{HeaderMap, HeaderValue};
use tonic::metadata::MetadataMap;
use tonic::transport::{Certificate, ClientTlsConfig};

use crate::endpoints::Endpoints;
use crate::session::Session;
use crate::{Client, Error, Result};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

/// How a [`Client`] is set up.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Builder {
    endpoints: Vec<String>,
    writer: Option<String>,
    is_feed: bool,
    /// Marked as sensitive, so it does not print.
    authorization: Option<HeaderValue>,
    tls: Option<ClientTlsConfig>,
}

impl Builder {
    pub(crate) fn new(endpoints: Vec<String>) -> Self {
        Self { endpoints, ..Self::default() }
    }

    /// The name that this client's versions are credited to, in place of its IP address.
    pub fn writer(self, name: impl Into<String>) -> Self {
        Self { writer: Some(name.into()), ..self }
    }

    /// Marks its writes as a feed's, with the operation `CDC`.
    pub fn feed(self) -> Self {
        Self { is_feed: true, ..self }
    }

    /// Logs in. The user of a node's password file is `default`.
    pub fn credentials(self, user: &str, password: impl AsRef<[u8]>) -> Self {
        let pair = BASE64_STANDARD.encode([user.as_bytes(), b":", password.as_ref()].concat());
        let mut authorization = HeaderValue::try_from(format!("Basic {pair}")).ok();
        authorization.iter_mut().for_each(|header| header.set_sensitive(true));
        Self { authorization, ..self }
    }

    /// Uses TLS, and trusts the nodes that one of these authorities has certified.
    pub fn tls(self, authorities_pem: impl AsRef<[u8]>) -> Self {
        let authorities = Certificate::from_pem(authorities_pem);
        Self { tls: Some(ClientTlsConfig::new().ca_certificate(authorities)), ..self }
    }

    /// It connects at its first call. Must be called within a Tokio runtime.
    pub fn build(self) -> Result<Client> {
        let mut headers = HeaderMap::new();
        if let Some(name) = self.writer {
            let is_plain = name.len() <= 1024 && !name.contains(char::is_control);
            let header = name.as_bytes().try_into().ok().filter(|_| is_plain);
            let problem = "a writer's name is up to 1 KiB, without control characters";
            headers.insert("x-writer", header.ok_or_else(|| Error::Invalid(problem.into()))?);
        }
        if self.is_feed {
            headers.insert("x-origin", HeaderValue::from_static("cdc"));
        }
        if let Some(credentials) = self.authorization {
            headers.insert("authorization", credentials);
        }
        let metadata = MetadataMap::from_headers(headers);
        let endpoints = Arc::new(Endpoints::new(&self.endpoints, metadata, self.tls.as_ref())?);
        Ok(Client {
            session: Session::start(endpoints.clone()),
            endpoints,
            db: 0,
            timeout: DEFAULT_TIMEOUT,
        })
    }
}
