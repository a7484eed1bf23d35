//! Code generated from the definitions in `proto/`, which is where they are documented.

mod codec;
mod envelope;

/// The Raft log's messages, and the protocol between nodes.
pub mod peer {
    tonic::include_proto!("asofkv.peer.v1");
}

/// The API for programs.
#[allow(clippy::large_enum_variant, reason = "a box would cost an allocation for each call")]
pub mod api {
    tonic::include_proto!("asofkv.v1");

    /// For the reflection service.
    pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/api.bin"));

    /// The largest message either way: 64 MiB of keys and values, and their framing.
    pub const MESSAGE_BYTES: usize = 80 << 20;
    /// The most calls, operations and settings, with their fields, that a request may list.
    pub const MESSAGE_ITEMS: usize = 500_000;
}
