//! Tracks the current leader, so that tasks can wait for a change without borrowing openraft's
//! metrics.

use openraft::async_runtime::WatchReceiver;
use openraft::errors::Fatal;
use tokio::sync::watch;

use crate::error::Error;
use crate::raft::Raft;
use crate::supervisor::{Damage, Supervisor};
use crate::types::{LeaderId, Member};

/// A leader, with its term and its address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Leader {
    pub id: LeaderId,
    pub member: Member,
}

/// A handle for reading the current leader, and for waiting until it changes.
#[derive(Clone)]
pub struct Leadership(watch::Receiver<Option<Leader>>);

impl Leadership {
    /// Starts the task that tracks the leader. That task also tells the supervisor if Raft fails.
    pub fn follow(raft: &Raft, supervisor: &Supervisor) -> Self {
        let (publish, leadership) = watch::channel(None);
        let (raft, supervisor) = (raft.clone(), supervisor.clone());
        supervisor.clone().spawn("leadership tracker", async move {
            let mut metrics = raft.server_metrics();
            loop {
                let metrics_now = metrics.borrow_watched().clone();
                let leader = metrics_now.current_leader.and_then(|node| {
                    let member = metrics_now.membership_config.get_node(&node)?.clone();
                    Some(Leader { id: metrics_now.vote.leader_id, member })
                });
                if *publish.borrow() != leader {
                    // A restored node has neither an address nor its name until it has announced them.
                    if let Some(Leader { id, member }) = &leader
                        && !member.address.is_empty()
                    {
                        tracing::info!("{} leads in term {}", member.name, id.term);
                    }
                    publish.send_replace(leader);
                }
                if metrics.changed().await.is_err() {
                    let state = raft.metrics().borrow_watched().running_state.clone();
                    if state == Err(Fatal::Stopped) {
                        // This is an orderly shutdown, so a damaged node must keep its right to
                        // vote.
                        return Ok(());
                    } else if let Some(damage) = supervisor.damage() {
                        supervisor.report_damage(Damage { can_vote: false, ..damage });
                        return Ok(());
                    }
                    let cause = state.err().map_or("a bug".to_owned(), |fatal| fatal.to_string());
                    return Err(Error::Stopped(format!("Raft stopped: {cause}")));
                }
            }
        });
        Self(leadership)
    }

    /// Returns the leader. There is none once Raft has stopped.
    pub fn current(&self) -> Option<Leader> {
        self.0.borrow().clone().filter(|_| !self.has_stopped())
    }

    fn has_stopped(&self) -> bool {
        self.0.has_changed().is_err()
    }

    /// Waits until there is a leader for which `wanted` returns true.
    pub async fn wait_for(&mut self, wanted: impl Fn(&Leader) -> bool) -> Leader {
        let found = self.0.wait_for(|leader| leader.as_ref().is_some_and(&wanted)).await;
        let found = found.ok().and_then(|leader| leader.clone());
        match found {
            Some(leader) if !self.has_stopped() => leader,
            _ => std::future::pending().await,
        }
    }

    /// Waits until this leader no longer leads, as far as this node knows.
    pub async fn ended(&mut self, leader: &Leader) {
        let _ = self.0.wait_for(|now| now.as_ref() != Some(leader)).await;
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    /// Otherwise a task that reconnects whenever a leader has ended would loop without a pause.
    #[test]
    fn once_raft_has_stopped_the_last_leader_has_ended_and_none_follows() {
        let leader = Leader { id: LeaderId { term: 1, node_id: 1 }, member: Member::default() };
        let (publish, receiver) = watch::channel(Some(leader.clone()));
        let mut leadership = Leadership(receiver);
        assert_eq!(leadership.wait_for(|_| true).now_or_never(), Some(leader.clone()));

        drop(publish);
        assert_eq!(leadership.ended(&leader).now_or_never(), Some(()));
        assert_eq!(leadership.wait_for(|_| true).now_or_never(), None);
        assert_eq!(leadership.current(), None);
    }
}
