//! The peer protocol, over gRPC: finding peers, calling them, and answering them.

mod network;
mod peers;
mod security;

pub use network::GrpcNetwork;
pub use peers::{
    FRAME_BYTES, KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT, Peers, Route, TrafficClass, log_positions,
    supported_features,
};
pub use security::PeerSecurity;
