//! The peer protocol, over gRPC: finding peers, calling them, and answering them.

mod peers;
mod security;
mod service;

pub use peers::{Client, Peers, TrafficClass};
pub use security::PeerSecurity;
pub use service::Service;
