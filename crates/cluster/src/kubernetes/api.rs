//! Reads objects from the Kubernetes API, with the pod's service account.

use std::path::{Path, PathBuf};
use std::time::Duration;

use reqwest::{Certificate, StatusCode};
use serde_json::Value;

use crate::object_storage::install_crypto_provider;

const TIMEOUT: Duration = Duration::from_secs(3);
const MAX_OBJECT_BYTES: usize = 4 << 20;

pub struct Api {
    client: reqwest::Client,
    /// The scheme, host and port.
    server: String,
    token_file: PathBuf,
    pub namespace: String,
}

#[derive(Clone)]
pub enum ApiError {
    /// The object or the service account has been deleted, or was never allowed.
    Refused(StatusCode),
    Unavailable(String),
}

impl Api {
    /// `account` is the directory in which Kubernetes mounts the service account.
    pub fn new(host: &str, port: &str, account: &Path) -> Result<Self, String> {
        let read = |name| {
            let path = account.join(name);
            std::fs::read_to_string(&path).map_err(|cause| {
                format!("{}: {cause}; the pod needs its service account's token", path.display())
            })
        };
        install_crypto_provider();
        let authorities = Certificate::from_pem_bundle(read("ca.crt")?.as_bytes());
        let client = authorities.and_then(|authorities| {
            let builder = reqwest::Client::builder().tls_certs_only(authorities);
            builder.no_proxy().redirect(reqwest::redirect::Policy::none()).timeout(TIMEOUT).build()
        });
        let host = if host.contains(':') { format!("[{host}]") } else { host.to_owned() };
        Ok(Self {
            client: client.map_err(|cause| format!("the service account's ca.crt: {cause}"))?,
            server: format!("https://{host}:{port}"),
            token_file: account.join("token"),
            namespace: read("namespace")?.trim().to_owned(),
        })
    }

    pub async fn get(&self, path: &str) -> Result<Value, ApiError> {
        // The kubelet replaces the token before it expires.
        let token = tokio::fs::read_to_string(&self.token_file).await.map_err(unavailable)?;
        let request = self.client.get(format!("{}{path}", self.server)).bearer_auth(token.trim());
        let mut response = request.send().await.map_err(unavailable)?;
        match response.status() {
            StatusCode::OK => {}
            status @ (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN | StatusCode::NOT_FOUND) => {
                return Err(ApiError::Refused(status));
            }
            status => return Err(ApiError::Unavailable(status.to_string())),
        }
        let mut body = Vec::new();
        while body.len() < MAX_OBJECT_BYTES
            && let Some(chunk) = response.chunk().await.map_err(unavailable)?
        {
            body.extend(chunk);
        }
        serde_json::from_slice(&body).map_err(unavailable)
    }
}

impl std::fmt::Display for ApiError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Refused(status) => write!(f, "{status}; see the pod's Role"),
            Self::Unavailable(cause) => f.write_str(cause),
        }
    }
}

fn unavailable(error: impl std::error::Error) -> ApiError {
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |it| it.source());
    ApiError::Unavailable(causes.last().map(ToString::to_string).unwrap_or_default())
}
