//! Where the other nodes are, and the connections to them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use asofkv_commands::Features;
use asofkv_proto::internal::LogPosition;
use asofkv_proto::internal::peer_client::PeerClient;
use asofkv_replication::{MESSAGE_BYTES, Member, NodeId, StoreDirectory, Timing, WINDOW_BYTES};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::sync::watch;
use tonic::metadata::{MetadataMap, MetadataValue};
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Channel, Endpoint, Uri};
use tonic::{Request, Status};

use super::security::{PeerSecurity, PeerTls, TOKEN_FIELD, Tokens};
use crate::data_dir::DataDir;
use crate::kubernetes::StatefulSet;
use crate::log_storage::Positions;
use crate::machine::Machine;

pub const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(1);
/// A connection to a frozen or unreachable peer is given up after this.
pub const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(5);
pub const FRAME_BYTES: u32 = 1 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

const ROUTE_FIELDS: [&str; 4] = ["asofkv-cluster", "asofkv-group", "asofkv-node", "asofkv-caller"];
const FEATURES_FIELD: &str = "asofkv-features";
const POSITION_FIELDS: [&str; 2] = ["asofkv-started-at", "asofkv-remembered"];
/// The limit on cached connections, which would otherwise grow as members' addresses change.
const MAX_CHANNELS: usize = 256;

/// A kind of traffic. Each has its own connection, so that a heartbeat never queues behind a large
/// value.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum TrafficClass {
    Control,
    Log,
    Forward,
    Snapshot,
}

pub type Client = PeerClient<InterceptedService<Channel, Envelope>>;

/// The intended receiver and the sender of a call. The receiver checks it, because another node may
/// have taken over the address.
#[derive(Clone, Copy, Default)]
pub struct Route {
    pub cluster: u64,
    pub group: u64,
    pub node: NodeId,
    pub caller: NodeId,
}

/// The metadata that every call carries.
#[derive(Clone)]
pub struct Envelope {
    route: Route,
    tokens: Tokens,
    positions: [Option<LogPosition>; 2],
}

impl Route {
    pub fn read(metadata: &MetadataMap) -> Option<Self> {
        let [cluster, group, node, caller] = ROUTE_FIELDS
            .map(|name| u64::from_str_radix(metadata.get(name)?.to_str().ok()?, 16).ok());
        Some(Self { cluster: cluster?, group: group?, node: node?, caller: caller? })
    }
}

/// The features that a call's sender supports.
pub fn supported_features(metadata: &MetadataMap) -> Vec<String> {
    let list = metadata.get(FEATURES_FIELD).and_then(|list| list.to_str().ok());
    list.into_iter().flat_map(|list| list.split(',')).map(str::to_owned).collect()
}

/// The sender's log position at its start, and the receiver's as the sender remembers it.
pub fn log_positions(metadata: &MetadataMap) -> [Option<LogPosition>; 2] {
    POSITION_FIELDS.map(|name| {
        let (run, sequence) = metadata.get(name)?.to_str().ok()?.split_once('-')?;
        let [run, sequence] = [run, sequence].map(|hex| u64::from_str_radix(hex, 16).ok());
        Some(LogPosition { run: run?, sequence: sequence? })
    })
}

impl Interceptor for Envelope {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        let Self { route: Route { cluster, group, node, caller }, ref tokens, positions } = *self;
        let ids = [cluster, group, node, caller].map(|id| format!("{id:x}"));
        let tokens = tokens.iter().map(|token| (TOKEN_FIELD, token.to_string()));
        let features = (FEATURES_FIELD, Features::SUPPORTED.names().join(","));
        let positions =
            POSITION_FIELDS.into_iter().zip(positions).filter_map(|(name, position)| {
                position
                    .map(|LogPosition { run, sequence }| (name, format!("{run:x}-{sequence:x}")))
            });
        let fields = ROUTE_FIELDS.into_iter().zip(ids).chain(tokens).chain([features]);
        for (name, value) in fields.chain(positions) {
            let value = MetadataValue::try_from(value);
            let mut value = value.map_err(|error| Status::internal(error.to_string()))?;
            value.set_sensitive(name == TOKEN_FIELD);
            request.metadata_mut().append(name, value);
        }
        Ok(request)
    }
}

/// The other nodes' addresses, and a cache of connections to them.
pub struct Peers {
    machine: Arc<dyn Machine>,
    dir: Arc<DataDir>,
    security: PeerSecurity,
    timing: Timing,
    stateful_set: Option<Arc<StatefulSet>>,
    pub positions: Arc<Positions>,
    /// Each node's most recently learned address, which overrides the one in the membership.
    addresses: Mutex<HashMap<NodeId, String>>,
    channels: Mutex<Channels>,
}

struct Channels {
    open: HashMap<(String, TrafficClass), Channel>,
    /// A channel reconnects with the certificates that it was made with, so it is dropped when
    /// they change.
    tls: watch::Receiver<Option<PeerTls>>,
}

impl Peers {
    pub fn new(
        machine: Arc<dyn Machine>,
        dir: Arc<DataDir>,
        security: PeerSecurity,
        timing: Timing,
        stateful_set: Option<Arc<StatefulSet>>,
        positions: Arc<Positions>,
    ) -> Self {
        let channels = Mutex::new(Channels { open: HashMap::new(), tls: security.watch_tls() });
        Self {
            machine,
            dir,
            security,
            timing,
            stateful_set,
            positions,
            addresses: Mutex::default(),
            channels,
        }
    }

    pub fn note_address(&self, node: NodeId, address: &str) {
        let mut addresses = self.addresses.lock();
        addresses.retain(|_, known| known != address);
        addresses.insert(node, address.to_owned());
    }

    pub fn client(
        &self,
        node: NodeId,
        member: &Member,
        class: TrafficClass,
    ) -> Result<Client, Status> {
        let address = self.addresses.lock().get(&node).unwrap_or(&member.address).clone();
        let (cluster, caller) = (self.dir.cluster_id().unwrap_or(0), self.dir.node_id);
        let route = Route { cluster, group: 0, node, caller };
        self.connect(address, class, route)
    }

    /// Returns a client for `Hello` and `Announce`, which go to whichever node listens at an
    /// address.
    pub fn client_at(&self, address: &str) -> Result<Client, Status> {
        let route = Route { cluster: self.dir.cluster_id().unwrap_or(0), ..Route::default() };
        self.connect(address.to_owned(), TrafficClass::Control, route)
    }

    fn connect(
        &self,
        address: String,
        class: TrafficClass,
        route: Route,
    ) -> Result<Client, Status> {
        let Channels { open: channels, tls } = &mut *self.channels.lock();
        let tls = tls.borrow_and_update();
        if tls.has_changed() {
            channels.clear();
        }
        let key = (address, class);
        if !channels.contains_key(&key) {
            if channels.len() >= MAX_CHANNELS {
                channels.clear();
            }
            let endpoint = endpoint(&key.0, tls.clone())
                .map_err(|_| Status::invalid_argument(format!("{:?} is not an address", key.0)))?
                .connect_timeout(self.timing.scale(CONNECT_TIMEOUT))
                .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
                .keep_alive_timeout(self.timing.scale(KEEPALIVE_TIMEOUT))
                .initial_stream_window_size(WINDOW_BYTES as u32)
                .initial_connection_window_size(WINDOW_BYTES as u32)
                .max_frame_size(FRAME_BYTES);
            let channel = match self.stateful_set.clone() {
                Some(set) => channel_to_pod(set, &endpoint),
                None => self.machine.channel(endpoint),
            };
            channels.insert(key.clone(), channel);
        }
        let positions = [Some(self.positions.at_start()), self.positions.of_peer(route.node)];
        let envelope = Envelope { route, tokens: self.security.tokens(), positions };
        let client = PeerClient::with_interceptor(channels[&key].clone(), envelope);
        Ok(client.max_decoding_message_size(MESSAGE_BYTES))
    }
}

fn channel_to_pod(set: Arc<StatefulSet>, endpoint: &Endpoint) -> Channel {
    endpoint.connect_with_connector_lazy(tower::service_fn(move |uri: Uri| {
        let set = set.clone();
        async move {
            let (host, port) = (uri.host().unwrap_or_default(), uri.port_u16().unwrap_or(0));
            set.connect(host, port).await.map(TokioIo::new)
        }
    }))
}

fn endpoint(address: &str, tls: Option<PeerTls>) -> Result<Endpoint, tonic::transport::Error> {
    match tls {
        Some(tls) => {
            Endpoint::from_shared(format!("https://{address}"))?.tls_config(tls.for_client())
        }
        None => Endpoint::from_shared(format!("http://{address}")),
    }
}
