//! Decides when a leader is unfit to lead, and which voter should take over.
//!
//! A leader hands over if a majority disagrees with its clock, if its data is damaged, or if its disk is
//! full. With a full disk it would apply nothing, not even deletes, and yet keep its followers.

use asofkv_proto::internal as pb;
use asofkv_proto::internal::node_status::Damage;
use asofkv_replication::NodeId;

use super::Answer;

/// Returns the voter that should lead instead of this node, and the reason. `with_good_clocks` is set
/// only if this node's clock has been outvoted.
pub(super) fn successor<'a>(
    me: NodeId,
    own: &pb::NodeStatus,
    live: &'a [Answer],
    with_good_clocks: Option<Vec<NodeId>>,
) -> Option<(&'a Answer, &'static str)> {
    let reason = match with_good_clocks {
        Some(_) => "whose clock is sound",
        None if own.damage() != Damage::None => "whose data is not damaged",
        None if own.disk_is_critical => "whose disk is not full",
        None => return None,
    };
    let eligible = live.iter().filter(|Answer { id, is_voter, status, .. }| {
        let has_good_clock = with_good_clocks.as_ref().is_none_or(|ids| ids.contains(id));
        *id != me && *is_voter && has_good_clock && !status.disk_is_critical && !status.is_leaving
    });
    eligible.max_by_key(|answer| answer.status.applied_index).map(|answer| (answer, reason))
}
