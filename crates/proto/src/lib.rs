//! Code generated from the definitions in `proto/`, which is where they are documented.

mod codec;
mod envelope;

/// The Raft log's messages and the protocol between nodes, as release 0.1.0 defined them for
/// cluster version 1. The definitions are in this crate's `version-1` folder, and never change.
pub mod peer {
    tonic::include_proto!("asofkv.peer.v1");
}

/// The same messages as this release's nodes use them. They are a superset of [`peer`], and grow
/// with each cluster version, so they are not part of this crate's stable interface.
#[doc(hidden)]
pub mod internal {
    tonic::include_proto!("internal/asofkv.peer.v1");

    impl From<change_request::Change> for ChangeRequest {
        fn from(change: change_request::Change) -> Self {
            Self { change: Some(change), supported_features: Vec::new() }
        }
    }
}

/// The API for programs.
#[allow(clippy::large_enum_variant, reason = "a box would cost an allocation for each call")]
pub mod api {
    tonic::include_proto!("asofkv.v1");

    /// For the reflection service.
    pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/api.bin"));

    /// The metadata in which a node names its cluster, and a client the one that it expects.
    pub const CLUSTER_ID_HEADER: &str = "x-cluster-id";

    /// The largest message either way: 64 MiB of keys and values, and their framing.
    pub const MESSAGE_BYTES: usize = 80 << 20;
    /// The most calls, operations and settings, with their fields, that a request may list.
    pub const MESSAGE_ITEMS: usize = 500_000;
}
