//! Which release a node runs, and which cluster features that supports.

use asofkv_commands::Features;
use asofkv_proto::internal as pb;
use asofkv_replication::RELEASE;

/// The only release that reports no build.
const FIRST_RELEASE: &str = "0.1.0";

/// The binary that this node runs.
pub fn own_build() -> pb::Build {
    pb::Build {
        release: RELEASE.to_owned(),
        highest_cluster_version: Features::SUPPORTED.cluster_version(),
        supported_features: Features::SUPPORTED.names(),
    }
}

/// The binary that a peer runs.
pub fn build_of(status: &pb::NodeStatus) -> pb::Build {
    status.build.clone().unwrap_or_else(|| pb::Build {
        release: FIRST_RELEASE.to_owned(),
        highest_cluster_version: 1,
        supported_features: Vec::new(),
    })
}

/// Refuses a peer that lacks a required feature. The reason is worded for that peer's log.
pub fn check_support(required: Features, supported: &[impl AsRef<str>]) -> Result<(), String> {
    required.first_missing_from(supported).map_or(Ok(()), |missing| {
        Err(format!(
            "the cluster is at version {} and requires the feature {}; run release {RELEASE} here",
            required.cluster_version(),
            missing.name()
        ))
    })
}
