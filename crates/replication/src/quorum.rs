//! Which sets of nodes are a quorum.

use crate::types::{NodeId, StoredMembership};

/// Whether the nodes include a majority of the voters in every configuration of the membership.
pub fn is_quorum(membership: &StoredMembership, nodes: &[NodeId]) -> bool {
    let configs = membership.get_joint_config();
    !configs.is_empty()
        && configs.iter().all(|voters| {
            2 * voters.iter().filter(|voter| nodes.contains(voter)).count() > voters.len()
        })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::types::Membership;

    #[test]
    fn a_quorum_is_a_majority_of_the_voters_of_each_configuration() {
        let of = |configs: &[&[NodeId]]| {
            let configs = configs.iter().map(|voters| BTreeSet::from_iter(voters.iter().copied()));
            StoredMembership::new(None, Membership::new_with_defaults(configs.collect(), [9]))
        };
        let (four, joint) = (of(&[&[1, 2, 3, 4]]), of(&[&[1, 2, 3], &[1, 3, 4]]));
        assert_eq!(
            [&[1, 2, 3][..], &[1, 2, 9], &[1, 1, 2]].map(|nodes| is_quorum(&four, nodes)),
            [true, false, false]
        );
        assert_eq!(
            [[1, 3], [1, 2], [3, 4]].map(|nodes| is_quorum(&joint, &nodes)),
            [true, false, false]
        );
        assert!(!is_quorum(&StoredMembership::default(), &[1]));
    }
}
