//! The nodes that a client may call: a gRPC channel to each, and the metadata that every request
//! carries.

use std::error::Error as _;
use std::sync::OnceLock;
use std::time::Duration;

use asofkv_proto::current::asof_kv_client::AsofKvClient;
use asofkv_proto::current::cluster_client::ClusterClient;
use asofkv_proto::current::{CLUSTER_ID_HEADER, MESSAGE_BYTES};
use tonic::metadata::{AsciiMetadataValue, MetadataMap};
use tonic::transport::{Channel, ClientTlsConfig, Endpoint};
use tonic::{Request, Response, Status};

use crate::{Error, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// A node that is frozen or unreachable is detected within this interval plus the timeout below.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(1);
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(2);

/// The pause between a failed attempt and the next one.
pub const RETRY_PAUSE: Duration = Duration::from_millis(50);

pub struct Endpoints {
    pub nodes: Vec<Node>,
    metadata: MetadataMap,
    /// The id of the first cluster that accepted a stream from this client.
    cluster_id: OnceLock<AsciiMetadataValue>,
}

#[derive(Clone)]
pub struct Node {
    address: String,
    channel: Channel,
}

impl Endpoints {
    pub fn new(
        addresses: &[String],
        metadata: MetadataMap,
        tls: Option<&ClientTlsConfig>,
        connect: &dyn Fn(Endpoint) -> Channel,
    ) -> Result<Self> {
        let nodes = addresses
            .iter()
            .map(|address| Node::at(address.trim(), tls, connect))
            .collect::<Result<Vec<_>>>()?;
        if nodes.is_empty() {
            return Err(Error::Invalid("a client needs at least one endpoint".to_owned()));
        }
        Ok(Self { nodes, metadata, cluster_id: OnceLock::new() })
    }

    pub fn request<T>(&self, message: T) -> Request<T> {
        Request::from_parts(self.metadata.clone(), Default::default(), message)
    }

    /// Opens a stream. A session or a watch resumes where an earlier stream ended, so the request
    /// names the cluster that served the first one, and any other cluster refuses it.
    pub async fn open_stream<M, S, F>(
        &self,
        node: &Node,
        message: M,
        call: impl FnOnce(Request<M>) -> F,
    ) -> Result<S>
    where
        F: Future<Output = std::result::Result<Response<S>, Status>>,
    {
        let mut request = self.request(message);
        if let Some(id) = self.cluster_id.get() {
            request.metadata_mut().insert(CLUSTER_ID_HEADER, id.clone());
        }
        let response = call(request).await.map_err(|status| node.error(&status))?;
        match response.metadata().get(CLUSTER_ID_HEADER) {
            // Endpoints of two different clusters can both answer before the id is known.
            Some(id) if self.cluster_id.get_or_init(|| id.clone()) != id => {
                Err(node.failed("it belongs to another cluster than the other endpoints"))
            }
            _ => Ok(response.into_inner()),
        }
    }
}

impl Node {
    fn at(
        address: &str,
        tls: Option<&ClientTlsConfig>,
        connect: &dyn Fn(Endpoint) -> Channel,
    ) -> Result<Self> {
        let scheme = if tls.is_some() { "https://" } else { "http://" };
        if address.starts_with("https://") && tls.is_none() {
            return Err(Error::Invalid(format!(
                "{address:?} needs the authority to trust for TLS"
            )));
        }
        let address = address.strip_prefix(scheme).unwrap_or(address).trim_end_matches('/');
        let endpoint = Endpoint::from_shared(format!("{scheme}{address}")).ok();
        let endpoint = endpoint
            .filter(|endpoint| endpoint.uri().port().is_some() && endpoint.uri().path() == "/");
        let endpoint = endpoint.ok_or_else(|| {
            Error::Invalid(format!("{address:?} is not HOST:PORT, like 127.0.0.1:7379"))
        })?;
        let endpoint = endpoint
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT);
        let endpoint = match tls {
            Some(tls) => {
                endpoint.tls_config(tls.clone().timeout(CONNECT_TIMEOUT)).map_err(|error| {
                    Error::Invalid(format!(
                        "TLS cannot be set up: {}",
                        error.source().unwrap_or(&error)
                    ))
                })?
            }
            None => endpoint,
        };
        Ok(Self { address: address.to_owned(), channel: connect(endpoint) })
    }

    pub fn client(&self) -> AsofKvClient<Channel> {
        AsofKvClient::new(self.channel.clone()).max_decoding_message_size(MESSAGE_BYTES)
    }

    pub fn cluster_client(&self) -> ClusterClient<Channel> {
        ClusterClient::new(self.channel.clone())
    }

    /// Converts a failed call's status to an error. A transport error gets the node's address.
    pub fn error(&self, status: &Status) -> Error {
        match std::iter::successors(status.source(), |cause| (*cause).source()).last() {
            Some(cause) => self.failed(cause),
            None => Error::of(status.code(), status.message().to_owned()),
        }
    }

    pub fn failed(&self, cause: impl std::fmt::Display) -> Error {
        Error::Unavailable(format!("{}: {cause}", self.address))
    }
}
