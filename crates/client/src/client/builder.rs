//! The builder that sets a client's endpoints, credentials, TLS and writer name.

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use tonic::codegen::http::{HeaderMap, HeaderValue};
use tonic::metadata::MetadataMap;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint};

use crate::endpoints::Endpoints;
use crate::session::SessionHandle;
use crate::{Client, Error, Result};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

/// Configures a [`Client`]. Get one from [`Client::builder`].
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Builder {
    endpoints: Vec<String>,
    writer: Option<String>,
    is_feed: bool,
    /// The header is marked as sensitive, so `Debug` does not print it.
    authorization: Option<HeaderValue>,
    tls: Option<ClientTlsConfig>,
}

impl Builder {
    pub(crate) fn new(endpoints: Vec<String>) -> Self {
        Self { endpoints, ..Self::default() }
    }

    /// Sets the writer name that is recorded in this client's versions. The default is the client's
    /// IP address.
    pub fn writer(self, name: impl Into<String>) -> Self {
        Self { writer: Some(name.into()), ..self }
    }

    /// Marks this client's writes as coming from a change data capture feed. Their versions get the
    /// operation `CDC`.
    pub fn feed(self) -> Self {
        Self { is_feed: true, ..self }
    }

    /// Sets the user and password. A node's password file holds the password of the user `default`.
    pub fn credentials(self, user: &str, password: impl AsRef<[u8]>) -> Self {
        let pair = BASE64_STANDARD.encode([user.as_bytes(), b":", password.as_ref()].concat());
        let mut authorization = HeaderValue::try_from(format!("Basic {pair}")).ok();
        authorization.iter_mut().for_each(|header| header.set_sensitive(true));
        Self { authorization, ..self }
    }

    /// Enables TLS, and trusts the nodes whose certificates one of these authorities has signed.
    pub fn tls(self, authorities_pem: impl AsRef<[u8]>) -> Self {
        let authorities = Certificate::from_pem(authorities_pem);
        Self { tls: Some(ClientTlsConfig::new().ca_certificate(authorities)), ..self }
    }

    /// Creates the client, which connects on its first call. Must be called within a Tokio runtime.
    pub fn build(self) -> Result<Client> {
        self.build_with_channels(&|endpoint| endpoint.connect_lazy())
    }

    /// Like [`Self::build`], but `connect` creates each node's channel. This is how the simulator
    /// supplies its sockets. It is not a stable part of the SDK, because it exposes tonic's types.
    #[doc(hidden)]
    pub fn build_with_channels(self, connect: &dyn Fn(Endpoint) -> Channel) -> Result<Client> {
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
        let endpoints =
            Arc::new(Endpoints::new(&self.endpoints, metadata, self.tls.as_ref(), connect)?);
        Ok(Client {
            session: SessionHandle::start(endpoints.clone()),
            endpoints,
            db: 0,
            timeout: DEFAULT_TIMEOUT,
        })
    }
}
