//! Generates the Rust code for both versions of the public API and of the peer protocol.

use std::path::PathBuf;

use protox::prost::Message;

const API: &str = "asofkv/v1/asofkv.proto";
const PEER_PROTOCOL: &str = "asofkv/peer/v1/peer.proto";

/// The messages of release 0.1.0 that have gained a field, or that contain one that has. For all the
/// others, both versions of the API have the same Rust type.
const EXTENDED: &str = "AuditPage Call CallBatch ChangesRequest GetResponse IncrementResponse \
    OperationResult Page Reply ReplyBatch RevertPage RevertPrefixRequest TxnResponse Version \
    WatchResponse WriteResponse";
/// The types within those messages that are still the same.
const UNCHANGED_WITHIN: [(&str, &str); 5] = [
    ("AuditPage.Attested", "audit_page::Attested"),
    ("AuditPage.Flaw", "audit_page::Flaw"),
    ("AuditPage.Watermark", "audit_page::Watermark"),
    ("RevertPage.Action", "revert_page::Action"),
    ("Version.Op", "version::Op"),
];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    // `current` links to the project's `proto/`, so that `cargo package` includes those files.
    let (root, version_1) = ("current", "version-1");
    println!("cargo:rerun-if-changed={root}");
    println!("cargo:rerun-if-changed={version_1}");
    // Both versions of a package have the same name, and so the same file name.
    let out_dir = PathBuf::from(std::env::var("OUT_DIR")?);
    let current_dir = out_dir.join("current");
    std::fs::create_dir_all(&current_dir)?;
    let configure = || tonic_prost_build::configure().bytes(".");
    // The collection is boxed so that a version of a string stays small.
    let configure_api =
        || configure().boxed(".asofkv.v1.Version.collection").codec_path("crate::codec::Bounded");

    let released = protox::compile([API], [version_1])?;
    let messages = released.file.iter().flat_map(|file| &file.message_type).map(|it| it.name());
    let unchanged = messages.filter(|name| !EXTENDED.split_whitespace().any(|it| it == *name));
    let shared = unchanged.map(|name| (name, name)).chain(UNCHANGED_WITHIN);
    let current = shared.fold(configure_api().out_dir(&current_dir), |builder, (name, path)| {
        builder.extern_path(format!(".asofkv.v1.{name}"), format!("crate::api::{path}"))
    });
    let api = protox::compile([API, "asofkv/v1/cluster.proto"], [root])?;
    std::fs::write(out_dir.join("api.bin"), api.encode_to_vec())?;
    current.compile_fds(api)?;
    configure_api().compile_fds(released)?;

    configure().compile_fds(protox::compile([PEER_PROTOCOL], [version_1])?)?;
    configure().out_dir(current_dir).compile_fds(protox::compile([PEER_PROTOCOL], [root])?)?;
    Ok(())
}
