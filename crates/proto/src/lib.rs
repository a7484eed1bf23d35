//! Code generated from the definitions in `proto/`, which is where they are documented.

/// The Raft log's messages, and the protocol between nodes.
pub mod peer {
    tonic::include_proto!("asofkv.peer.v1");
}
