//! The peer protocol, over gRPC: finding peers, calling them, and answering them.

mod peers;
mod raft_client;
mod security;
mod service;

pub use peers::{Peers, TrafficClass};
pub use raft_client::Network;
pub use security::PeerSecurity;
pub use service::Service;
