use std::path::PathBuf;

use protox::prost::Message;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let root = "../../proto";
    println!("cargo:rerun-if-changed={root}");
    let api = protox::compile(["asofkv/v1/asofkv.proto"], [root])?;
    std::fs::write(PathBuf::from(std::env::var("OUT_DIR")?).join("api.bin"), api.encode_to_vec())?;
    let configure = || tonic_prost_build::configure().bytes(".");
    // Boxed, so that the versions of strings stay small.
    let api_types = configure().boxed(".asofkv.v1.Version.collection");
    api_types.codec_path("crate::codec::Bounded").compile_fds(api)?;
    configure().compile_fds(protox::compile(["asofkv/peer/v1/peer.proto"], [root])?)?;
    Ok(())
}
