//! Adapts a [`Replica`] to openraft's state machine and snapshot traits.

use std::io;
use std::sync::Arc;

use futures_util::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::SnapshotOf;
use openraft::{RaftSnapshotBuilder, Snapshot};
use tokio_stream::wrappers::ReceiverStream;

use crate::apply::Replica;
use crate::error::{Error, Result};
use crate::snapshot::{self, SnapshotData};
use crate::supervisor::Supervisor;
use crate::types::{LogId, SnapshotMeta, StoredMembership, Types};

/// The state machine that openraft drives.
#[derive(Clone)]
pub struct StateMachine {
    pub replica: Arc<Replica>,
    pub supervisor: Supervisor,
}

impl StateMachine {
    /// Reports a failure to the supervisor, which would otherwise learn only that Raft has stopped.
    fn report_failure<T>(&self, result: Result<T>) -> io::Result<T> {
        Ok(result.inspect_err(|cause| self.supervisor.report(cause))?)
    }

    /// Like [`Self::report_failure`], but damage gives `None`, so that Raft does not stop.
    fn unless_damaged<T>(&self, result: Result<T>) -> io::Result<Option<T>> {
        match self.report_failure(result) {
            Err(_) if self.supervisor.is_damaged() => Ok(None),
            result => result.map(Some),
        }
    }

    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Replica) -> Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let replica = self.replica.clone();
        self.report_failure(self.replica.env().run_blocking(move || work(&replica)).await)
    }
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembership)> {
        let applied_state = self.replica.applied_state.lock();
        Ok((applied_state.applied, applied_state.members.membership.clone()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            // A damaged node applies nothing, but Raft must go on for it to vote.
            if !self.supervisor.is_damaged()
                && let Some(accepted) = self.unless_damaged(self.replica.apply(entry))?
            {
                if let Some(responder) = responder {
                    responder.send(accepted);
                }
                tokio::select! {
                    biased;
                    () = self.replica.wait_for_write_behind() => {}
                    _ = self.supervisor.damaged() => {}
                }
            }
            tokio::task::consume_budget().await;
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(&mut self, _: &SnapshotMeta, data: SnapshotData) -> io::Result<()> {
        let incoming = match data {
            SnapshotData::Incoming(incoming) => incoming,
            SnapshotData::Outgoing { chunks, .. } => {
                snapshot::receive(&self.replica, ReceiverStream::new(chunks), &self.supervisor)
                    .await?
            }
            SnapshotData::InStore => return Err(Error::stopped("a snapshot has no data").into()),
        };
        self.blocking(move |replica| replica.replace_store(incoming.path())).await
    }

    async fn get_current_snapshot(
        &mut self,
    ) -> io::Result<Option<SnapshotOf<Types, SnapshotData>>> {
        if !self.supervisor.is_damaged()
            && let Some(export) =
                self.unless_damaged(snapshot::export(&self.replica, &self.supervisor).await)?
        {
            return Ok(export.map(|(applied_state, snapshot)| Snapshot {
                meta: applied_state.snapshot_meta(),
                snapshot,
            }));
        }
        // A damaged store is never sent. The transfer fails, and Raft goes on.
        let meta = self.replica.applied_state.lock().snapshot_meta();
        Ok(Some(Snapshot { meta, snapshot: SnapshotData::InStore }))
    }
}

impl RaftSnapshotBuilder<Types> for StateMachine {
    type SnapshotData = SnapshotData;

    /// Checkpoints the store. openraft purges the log only up to a checkpoint, so the log always
    /// covers what a crash would lose.
    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, SnapshotData>> {
        let applied_state = self.blocking(Replica::checkpoint).await;
        if self.supervisor.is_damaged() {
            return std::future::pending().await;
        }
        let applied_state = applied_state?;
        Ok(Snapshot { meta: applied_state.snapshot_meta(), snapshot: SnapshotData::InStore })
    }
}
