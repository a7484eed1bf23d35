//! Where the other nodes are, and the connections to them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use asofkv_proto::peer::peer_client::PeerClient;
use parking_lot::Mutex;
use tonic::metadata::{MetadataMap, MetadataValue};
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Channel, Endpoint};
use tonic::{Request, Status};

use crate::config::{MESSAGE_BYTES, WINDOW_BYTES};
use crate::data_dir::DataDir;
use crate::types::{Member, NodeId};

pub const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(1);
/// A connection to a frozen or unreachable peer is given up after this.
pub const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(5);
pub const FRAME_BYTES: u32 = 1 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

const ROUTE_FIELDS: [&str; 3] = ["asofkv-cluster", "asofkv-group", "asofkv-node"];

/// Each has its own connection, so that a heartbeat never queues behind a large value.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Lane {
    Control,
    Log,
    Forward,
    Snapshot,
}

pub type Client = PeerClient<InterceptedService<Channel, Route>>;

/// Who a call is meant for. An address can come to lead somewhere else.
#[derive(Clone, Copy, Default)]
pub struct Route {
    pub cluster: u64,
    pub group: u64,
    pub node: NodeId,
}

impl Route {
    pub fn read(metadata: &MetadataMap) -> Option<Self> {
        let [cluster, group, node] = ROUTE_FIELDS
            .map(|name| u64::from_str_radix(metadata.get(name)?.to_str().ok()?, 16).ok());
        Some(Self { cluster: cluster?, group: group?, node: node? })
    }
}

impl Interceptor for Route {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        for (name, id) in ROUTE_FIELDS.into_iter().zip([self.cluster, self.group, self.node]) {
            let value = MetadataValue::try_from(format!("{id:x}"));
            request
                .metadata_mut()
                .insert(name, value.map_err(|e| Status::internal(e.to_string()))?);
        }
        Ok(request)
    }
}

pub struct Peers {
    dir: Arc<DataDir>,
    /// Where each node last answered a greeting, which overrides its address in the membership.
    greeted_at: Mutex<HashMap<NodeId, String>>,
    channels: Mutex<HashMap<(String, Lane), Channel>>,
}

impl Peers {
    pub fn new(dir: Arc<DataDir>) -> Self {
        Self { dir, greeted_at: Mutex::default(), channels: Mutex::default() }
    }

    pub fn note_address(&self, node: NodeId, address: &str) {
        let mut greeted_at = self.greeted_at.lock();
        greeted_at.retain(|_, known| known != address);
        greeted_at.insert(node, address.to_owned());
    }

    pub fn client(&self, node: NodeId, member: &Member, lane: Lane) -> Result<Client, Status> {
        let address = self.greeted_at.lock().get(&node).unwrap_or(&member.address).clone();
        let route = Route { cluster: self.dir.cluster_id().unwrap_or(0), group: 0, node };
        self.connect(address, lane, route)
    }

    /// A client for greeting whoever listens at an address.
    pub fn stranger(&self, address: &str) -> Result<Client, Status> {
        self.connect(address.to_owned(), Lane::Control, Route::default())
    }

    fn connect(&self, address: String, lane: Lane, route: Route) -> Result<Client, Status> {
        let mut channels = self.channels.lock();
        let key = (address, lane);
        if !channels.contains_key(&key) {
            let endpoint = Endpoint::from_shared(format!("http://{}", key.0))
                .map_err(|_| Status::invalid_argument(format!("{:?} is not an address", key.0)))?
                .connect_timeout(CONNECT_TIMEOUT)
                .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
                .keep_alive_timeout(KEEPALIVE_TIMEOUT)
                .initial_stream_window_size(WINDOW_BYTES as u32)
                .initial_connection_window_size(WINDOW_BYTES as u32)
                .max_frame_size(FRAME_BYTES);
            channels.insert(key.clone(), endpoint.connect_lazy());
        }
        let client = PeerClient::with_interceptor(channels[&key].clone(), route);
        Ok(client.max_decoding_message_size(MESSAGE_BYTES))
    }
}
