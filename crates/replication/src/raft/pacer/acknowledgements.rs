//! Decides which followers are paced, from the order in which they acknowledge entries.

use std::collections::BTreeMap;

use crate::quorum::is_quorum;
use crate::types::{NodeId, StoredMembership};

/// A follower is paced after this many late acknowledgements in a row.
const LATE_ACKS_TO_START: u32 = 2;
/// After this many, the count starts again. The follower then gets a few appends at the same time
/// as the others, which shows whether it has become the quicker one.
const LATE_ACKS_TO_RETRY: u32 = 256;

/// What each follower has acknowledged.
#[derive(Default)]
pub struct Acknowledgements(BTreeMap<NodeId, Follower>);

#[derive(Default)]
struct Follower {
    acknowledged: u64,
    /// How many of its acknowledgements in a row came after a quorum had stored the entry.
    late_acks: u32,
}

impl Acknowledgements {
    /// Records that a follower has stored the log up to `index`. `synced_leader` is the leader, if
    /// it has stored that much too.
    pub fn record(
        &mut self,
        membership: &StoredMembership,
        synced_leader: Option<NodeId>,
        follower: NodeId,
        index: u64,
    ) {
        self.0.retain(|node, _| membership.get_node(node).is_some());
        if self.0.get(&follower).is_some_and(|own| own.acknowledged >= index) {
            return;
        }
        let others = self.0.iter().filter(|(_, other)| other.acknowledged >= index);
        let already_stored = Vec::from_iter(others.map(|(&node, _)| node).chain(synced_leader));
        let own = self.0.entry(follower).or_default();
        let keeps_counting =
            is_quorum(membership, &already_stored) && own.late_acks + 1 < LATE_ACKS_TO_RETRY;
        own.late_acks = if keeps_counting { own.late_acks + 1 } else { 0 };
        own.acknowledged = index;
    }

    pub fn is_paced(&self, follower: NodeId) -> bool {
        self.0.get(&follower).is_some_and(|own| own.late_acks >= LATE_ACKS_TO_START)
    }

    /// Forgets what a follower has acknowledged.
    pub fn forget(&mut self, follower: NodeId) {
        self.0.remove(&follower);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::Membership;

    const LEADER: NodeId = 1;
    const LEARNER: NodeId = 9;

    struct Leader {
        membership: StoredMembership,
        acks: Acknowledgements,
        last_index: u64,
        has_slow_disk: bool,
    }

    impl Leader {
        fn of(voters: u64) -> Self {
            let membership = Membership::new_with_defaults(vec![(1..=voters).collect()], [LEARNER]);
            let membership = StoredMembership::new(None, membership);
            Self {
                membership,
                acks: Acknowledgements::default(),
                last_index: 0,
                has_slow_disk: false,
            }
        }

        /// Appends entries that the followers acknowledge in this order. Returns the paced ones.
        fn replicate(&mut self, entries: u32, order: &[NodeId]) -> Vec<NodeId> {
            let leader = (!self.has_slow_disk).then_some(LEADER);
            for _ in 0..entries {
                self.last_index += 1;
                // The second acknowledgement answers an append that has only a commit index.
                for &follower in order.iter().chain(order) {
                    self.acks.record(&self.membership, leader, follower, self.last_index);
                }
            }
            (1..=LEARNER).filter(|&node| self.acks.is_paced(node)).collect()
        }
    }

    #[test]
    fn only_the_followers_behind_a_quorum_are_paced() {
        assert_eq!(Leader::of(2).replicate(10, &[2]), [0; 0]);
        assert_eq!(Leader::of(3).replicate(10, &[3, 2, LEARNER]), [2, LEARNER]);
        assert_eq!(Leader::of(5).replicate(10, &[LEARNER, 5, 2, 4, 3]), [3, 4]);
    }

    #[test]
    fn a_follower_that_a_commit_has_waited_for_is_no_longer_paced() {
        let mut leader = Leader::of(3);
        assert_eq!(leader.replicate(10, &[3, 2]), [2]);
        assert_eq!(leader.replicate(1, &[2]), [0; 0]);
    }

    #[test]
    fn both_followers_are_needed_while_the_leaders_disk_is_slow() {
        let mut leader = Leader { has_slow_disk: true, ..Leader::of(3) };
        assert_eq!(leader.replicate(10, &[3, 2]), [0; 0]);
    }

    #[test]
    fn a_paced_follower_is_now_and_then_sent_entries_at_once() {
        let mut leader = Leader::of(3);
        assert_eq!(leader.replicate(LATE_ACKS_TO_RETRY - 1, &[3, 2]), [2]);
        assert_eq!(leader.replicate(1, &[3, 2]), [0; 0]);
        assert_eq!(leader.replicate(LATE_ACKS_TO_START, &[3, 2]), [2]);
    }
}
