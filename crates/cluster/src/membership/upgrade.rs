//! Rolling upgrades: which features each member supports, and the step that starts using them.
//!
//! Every node reports its release and the features that it supports to the others. Finalizing is
//! one log entry that names the features that the cluster requires from then on. The leader proposes
//! it only when every member, learners included, has just reported that it supports them all.

use std::sync::Arc;
use std::time::Duration;

use asofkv_commands::{Features, Refusal};
use asofkv_proto::internal as pb;
use asofkv_proto::internal::change_request::Change;
use futures_util::future::join_all;
use tokio::time::sleep;

use crate::config::RELEASE;
use crate::error::Result;
use crate::membership::changes;
use crate::node::Node;
use crate::status_exchange;

/// The only release that reports no build.
const FIRST_RELEASE: &str = "0.1.0";

const REMINDER_INTERVAL: Duration = Duration::from_secs(24 * 3600);
const LEADERSHIP_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// The binary that this node runs.
pub fn own_build() -> pb::Build {
    pb::Build {
        release: RELEASE.to_owned(),
        highest_cluster_version: Features::SUPPORTED.cluster_version(),
        supported_features: Features::SUPPORTED.names(),
    }
}

/// The binary that a peer runs.
pub fn build_of(report: &pb::NodeStatus) -> pb::Build {
    report.build.clone().unwrap_or_else(|| pb::Build {
        release: FIRST_RELEASE.to_owned(),
        highest_cluster_version: 1,
        supported_features: Vec::new(),
    })
}

/// Refuses a peer that lacks a required feature. The reason is worded for that peer's log.
pub fn check_support(
    required: Features,
    supported: &[impl AsRef<str>],
) -> std::result::Result<(), String> {
    required.first_missing_from(supported).map_or(Ok(()), |missing| {
        Err(format!(
            "the cluster is at version {} and requires the feature {}; run release {RELEASE} here",
            required.cluster_version(),
            missing.name()
        ))
    })
}

impl Node {
    /// Makes the cluster require every feature of this release. Doing so again changes nothing.
    pub async fn finalize_upgrade(&self) -> std::result::Result<(), Refusal> {
        if self.features() != Features::SUPPORTED {
            // The leader checks too, but a leader of an earlier release could not say what is wrong.
            check_members(self).await?;
            changes::request(self, Change::Finalize(true)).await?;
            self.catch_up().await;
        }
        Ok(())
    }
}

/// On the leader, which lets no member join meanwhile.
pub async fn finalize(node: &Node) -> std::result::Result<(), Refusal> {
    if node.features() == Features::SUPPORTED {
        return Ok(());
    }
    check_members(node).await?;
    if !node.group.require_all_features().await {
        return Err(changes::UNCONFIRMED);
    }
    let version = Features::SUPPORTED.cluster_version();
    tracing::info!("the upgrade is finalized; the cluster version is {version}");
    Ok(())
}

/// Asks every member afresh, as one may have been rolled back a moment ago.
async fn check_members(node: &Node) -> std::result::Result<(), Refusal> {
    let membership = node.membership();
    let obstacles = membership.nodes().map(async |(&id, member)| {
        let name = &member.name;
        let Some(report) = status_exchange::report_of(node, id, member).await else {
            return Some(format!("{name} does not answer, so start it or remove it"));
        };
        let pb::Build { release, supported_features, .. } = build_of(&report);
        Features::SUPPORTED.first_missing_from(&supported_features)?;
        Some(format!("{name} runs release {release}, so upgrade it"))
    });
    let mut obstacles: Vec<_> = join_all(obstacles).await.into_iter().flatten().collect();
    if obstacles.is_empty() {
        return Ok(());
    }
    obstacles.sort();
    Err(Refusal::new(format!("ERR the upgrade cannot be finalized: {}", obstacles.join("; "))))
}

/// While an upgrade is not finalized, the leader says so when it first leads, and then daily.
pub async fn remind_daily(node: Arc<Node>) -> Result<()> {
    while node.features() != Features::SUPPORTED {
        if !node.group.is_taking_writes() || node.features() == Features::SUPPORTED {
            sleep(LEADERSHIP_CHECK_INTERVAL).await;
            continue;
        }
        tracing::warn!(
            "the cluster version is {}, and some features of release {RELEASE} are off; once every \
             member runs it and you no longer need to roll back, run `asofkv upgrade finalize`",
            node.features().cluster_version()
        );
        sleep(REMINDER_INTERVAL).await;
    }
    Ok(())
}
