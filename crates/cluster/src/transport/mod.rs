//! The connections between nodes: their addresses, their security, and outgoing gRPC calls.

mod listener;
mod network;
mod peers;
mod security;

pub use self::listener::{Addresses, Listener, Socket};
pub use self::network::GrpcNetwork;
pub use self::peers::{
    FRAME_BYTES, KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT, Peers, Route, TrafficClass, log_positions,
    supported_features,
};
pub use self::security::{PeerSecurity, PeerTls};
