//! The leader's side of a ReadIndex round: asks voters for their votes until a quorum supports it.

use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};

use super::peer_stream::PeerStream;
use crate::environment::Env;
use crate::network::Network;
use crate::quorum::is_quorum;
use crate::types::{LeaderId, StoredMembership, Vote};
use crate::wire::Wire;

/// After this long without a quorum, the other voters are asked too.
const HEDGE_DELAY: Duration = Duration::from_millis(5);

/// The streams to the other voters. Those that formed the last quorum come first, and are asked
/// first.
#[derive(Default)]
pub struct QuorumCheck(Vec<PeerStream>);

/// Whether a node that has cast this vote has voted for no later leader.
pub fn supports_leader(vote: Option<Vote>, leader: LeaderId) -> bool {
    vote.is_none_or(|vote| vote.leader_id <= leader)
}

impl QuorumCheck {
    /// Returns whether a quorum has voted for no leader later than `leader`.
    pub async fn confirm(
        &mut self,
        env: &Env,
        network: &dyn Network,
        membership: &StoredMembership,
        leader: LeaderId,
    ) -> bool {
        let mut supporters = vec![leader.node_id];
        self.0.retain(|stream| membership.voter_ids().any(|voter| voter == stream.to));
        for voter in membership.voter_ids().filter(|&voter| voter != leader.node_id) {
            if self.0.iter().all(|stream| stream.to != voter) {
                self.0.push(PeerStream::new(voter));
            }
        }

        let needed = self.0.len().div_ceil(2);
        let questions = self.0.iter_mut().enumerate().map(|(rank, stream)| async move {
            if rank >= needed {
                env.sleep(HEDGE_DELAY).await;
            }
            let response = stream.ask(network, membership.get_node(&stream.to)?, false).await?;
            supports_leader(Wire::from_wire(response.vote).ok()?, leader).then_some(stream.to)
        });
        let mut answers: FuturesUnordered<_> = questions.collect();
        while !is_quorum(membership, &supporters) {
            let Some(answer) = answers.next().await else { return false };
            supporters.extend(answer);
        }
        drop(answers);
        self.0.sort_by_key(|stream| !supporters.contains(&stream.to));
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_vote_for_a_later_leader_supports_nobody_even_in_the_same_term() {
        let leader = LeaderId { term: 5, node_id: 2 };
        let supporters = [(4, 9), (5, 2), (5, 3), (6, 1)]
            .map(|(term, node)| supports_leader(Some(Vote::new(term, node)), leader));
        assert_eq!(supporters, [true, true, false, false]);
    }
}
