//! The protobuf messages and gRPC services, generated from the definitions in `proto/`. They are
//! documented there.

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
    tonic::include_proto!("current/asofkv.peer.v1");

    impl From<change_request::Change> for ChangeRequest {
        fn from(change: change_request::Change) -> Self {
            Self { change: Some(change), supported_features: Vec::new() }
        }
    }
}

/// The public gRPC API of this release. Later releases may add fields and variants to its types, so
/// build messages with `..Default::default()`.
#[allow(clippy::large_enum_variant, reason = "a box would cost an allocation for each call")]
pub mod current {
    pub use crate::api::*;

    tonic::include_proto!("current/asofkv.v1");
}

/// The public gRPC API as release 0.1.0 defined it. These types never change, and work with every
/// later release. [`current`] has the calls and fields that were added since.
#[allow(clippy::large_enum_variant, reason = "a box would cost an allocation for each call")]
pub mod api {
    tonic::include_proto!("asofkv.v1");

    /// The encoded file descriptors, for the gRPC reflection service.
    pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/api.bin"));

    /// The metadata key for the cluster id. A node sends its own id, and a client sends the id that
    /// it expects.
    pub const CLUSTER_ID_HEADER: &str = "x-cluster-id";

    /// The size limit for a request or a response: 64 MiB of keys and values, plus their framing.
    pub const MESSAGE_BYTES: usize = 80 << 20;
    /// The limit on the number of items in a request. Calls, operations, settings and their fields
    /// all count.
    pub const MESSAGE_ITEMS: usize = 500_000;
}

/// Converts a message between [`api`] and [`current`]. Fields that the result lacks are dropped.
pub fn convert<T: prost::Message + Default>(message: &impl prost::Message) -> T {
    T::decode(&*message.encode_to_vec()).unwrap_or_default()
}
