//! Checks that the processor has the instructions that RocksDB was compiled to use.
//!
//! On x86-64, `.build/rocksdb.sh` compiles with `-msse4.2 -mpclmul`. The compiler may use SSE4.2
//! and the older extensions anywhere, even in the static constructors that run before `main`.
//! PCLMULQDQ appears only in checksums, so subcommands that open no database can do without it.

use anyhow::ensure;

const CHECKSUM_FEATURE: &str = "PCLMULQDQ";

/// Call this before opening a database, which would otherwise crash with an illegal instruction.
pub fn check() -> anyhow::Result<()> {
    let missing = missing_features();
    ensure!(
        missing.is_empty(),
        "this processor lacks {}, which this build of AsofKV needs. In a virtual machine, choose \
         a newer CPU model, such as QEMU's `-cpu host` or `-cpu Westmere`",
        missing.join(", ")
    );
    Ok(())
}

/// The number in the section's name puts this before RocksDB's constructors, which have none.
// SAFETY: The section holds pointers to C functions, and this one needs nothing that `main` sets up.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
#[unsafe(link_section = ".init_array.00200")]
#[used]
static CHECK_BEFORE_MAIN: extern "C" fn() = {
    extern "C" fn exit_unless_main_can_be_reached() {
        if missing_features().iter().any(|&feature| feature != CHECKSUM_FEATURE)
            && let Err(error) = check()
        {
            eprintln!("asofkv: {error}");
            std::process::exit(1);
        }
    }
    exit_unless_main_can_be_reached
};

fn missing_features() -> Vec<&'static str> {
    // Without this variable cargo has compiled RocksDB itself, for the same processors as the rest.
    if option_env!("ROCKSDB_LIB_DIR").is_none() {
        return Vec::new();
    }
    #[cfg(target_arch = "x86_64")]
    let features = [
        ("SSSE3", is_x86_feature_detected!("ssse3")),
        ("SSE4.1", is_x86_feature_detected!("sse4.1")),
        ("SSE4.2", is_x86_feature_detected!("sse4.2")),
        ("POPCNT", is_x86_feature_detected!("popcnt")),
        (CHECKSUM_FEATURE, is_x86_feature_detected!("pclmulqdq")),
    ];
    #[cfg(not(target_arch = "x86_64"))]
    let features: [(&str, bool); 0] = [];
    features.into_iter().filter(|(_, is_present)| !is_present).map(|(name, _)| name).collect()
}
