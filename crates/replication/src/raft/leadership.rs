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
                    if let Some(Leader { id, member }) = &leader {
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

    pub fn current(&self) -> Option<Leader> {
        self.0.borrow().clone()
    }

    /// Waits until there is a leader for which `wanted` returns true.
    pub async fn wait_for(&mut self, wanted: impl Fn(&Leader) -> bool) -> Leader {
        let found = self.0.wait_for(|leader| leader.as_ref().is_some_and(&wanted)).await;
        match found.ok().and_then(|leader| leader.clone()) {
            Some(leader) => leader,
            None => std::future::pending().await,
        }
    }

    /// Waits until this leader no longer leads, as far as this node knows.
    pub async fn ended(&mut self, leader: &Leader) {
        let _ = self.0.wait_for(|now| now.as_ref() != Some(leader)).await;
    }
}
