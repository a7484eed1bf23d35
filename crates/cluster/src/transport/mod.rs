//! The connections between nodes: their addresses, their security, and outgoing gRPC calls.

mod network;
mod peers;
mod security;

pub use network::GrpcNetwork;
pub use peers::{
    FRAME_BYTES, KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT, Peers, Route, TrafficClass, log_positions,
    supported_features,
};
pub use security::PeerSecurity;
