//! Rolling upgrades: which features each member supports, and the step that starts using them.
//!
//! Every node reports its release and the features that it supports to the others. Finalizing is
//! one log entry that names the features that the cluster requires from then on. The leader
//! proposes it only when every member, learners included, has just reported that it supports them
//! all.

use std::sync::Arc;
use std::time::Duration;

use asofkv_commands::{Features, Refusal};
use asofkv_proto::internal as pb;
use asofkv_replication::{Group, RELEASE, Result};
use futures_util::future::join_all;
use tokio::time::sleep;

use super::changes;
use crate::release::build_of;
use crate::status_exchange::StatusReporter;

const REMINDER_INTERVAL: Duration = Duration::from_secs(24 * 3600);
const LEADERSHIP_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// Finalizes an upgrade on the leader. The caller holds the lock on membership changes, so no
/// member can join meanwhile.
pub async fn finalize(
    group: &Group,
    reporter: &StatusReporter,
) -> std::result::Result<(), Refusal> {
    if group.features() == Features::SUPPORTED {
        return Ok(());
    }
    check_members(group, reporter).await?;
    if !group.require_all_features().await {
        return Err(changes::UNCONFIRMED);
    }
    let version = Features::SUPPORTED.cluster_version();
    tracing::info!("the upgrade is finalized; the cluster version is {version}");
    Ok(())
}

/// Checks that every member supports every feature of this release. It asks each one now, because
/// one may have been rolled back a moment ago.
pub async fn check_members(
    group: &Group,
    reporter: &StatusReporter,
) -> std::result::Result<(), Refusal> {
    let membership = group.membership();
    let problems = membership.nodes().map(async |(&id, member)| {
        let name = &member.name;
        let Some(status) = reporter.ask(id, member).await else {
            return Some(format!("{name} does not answer, so start it or remove it"));
        };
        let pb::Build { release, supported_features, .. } = build_of(&status);
        Features::SUPPORTED.first_missing_from(&supported_features)?;
        Some(format!("{name} runs release {release}, so upgrade it"))
    });
    let mut problems: Vec<_> = join_all(problems).await.into_iter().flatten().collect();
    if problems.is_empty() {
        return Ok(());
    }
    problems.sort();
    Err(Refusal::new(format!("ERR the upgrade cannot be finalized: {}", problems.join("; "))))
}

/// While an upgrade is not finalized, the leader says so when it first leads, and then daily.
pub async fn remind_to_finalize(group: Arc<Group>) -> Result<()> {
    while group.features() != Features::SUPPORTED {
        // The features are read again because a new cluster requires them just before its leader
        // starts to take writes.
        if !group.is_taking_writes() || group.features() == Features::SUPPORTED {
            sleep(LEADERSHIP_CHECK_INTERVAL).await;
            continue;
        }
        tracing::warn!(
            "the cluster version is {}, and some features of release {RELEASE} are off; once every \
             member runs it and you no longer need to roll back, run `asofkv upgrade finalize`",
            group.features().cluster_version()
        );
        sleep(REMINDER_INTERVAL).await;
    }
    Ok(())
}
