//! The peer protocol, over gRPC: finding peers, calling them, and answering them.

mod network;
mod peers;
mod security;
mod service;

pub use network::GrpcNetwork;
pub use peers::{Peers, TrafficClass};
pub use security::PeerSecurity;
pub use service::Service;
