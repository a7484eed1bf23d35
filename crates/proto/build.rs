//! Generates the Rust code for the public API and for both versions of the peer protocol.

use std::path::PathBuf;

use protox::prost::Message;

const PEER_PROTOCOL: &str = "asofkv/peer/v1/peer.proto";

fn main() -> Result<(), Box<dyn std::error::Error>> {
    // `current` links to the project's `proto/`, so that `cargo package` includes those files.
    let (root, version_1) = ("current", "version-1");
    println!("cargo:rerun-if-changed={root}");
    println!("cargo:rerun-if-changed={version_1}");
    let out_dir = PathBuf::from(std::env::var("OUT_DIR")?);
    let configure = || tonic_prost_build::configure().bytes(".");

    let api = protox::compile(["asofkv/v1/asofkv.proto", "asofkv/v1/cluster.proto"], [root])?;
    std::fs::write(out_dir.join("api.bin"), api.encode_to_vec())?;
    // The collection is boxed so that a version of a string stays small.
    let api_types = configure().boxed(".asofkv.v1.Version.collection");
    api_types.codec_path("crate::codec::Bounded").compile_fds(api)?;

    configure().compile_fds(protox::compile([PEER_PROTOCOL], [version_1])?)?;

    // Both versions of the peer protocol have the same package name, and so the same file name.
    let internal = out_dir.join("internal");
    std::fs::create_dir_all(&internal)?;
    configure().out_dir(internal).compile_fds(protox::compile([PEER_PROTOCOL], [root])?)?;
    Ok(())
}
