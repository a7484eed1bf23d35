//! Snapshots. None is ever stored: the store itself is one, streamed when a follower needs it.

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use asofkv_commands::Features;
use asofkv_store::{Export, Import, Store};
use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use tokio::sync::{mpsc, oneshot};

use super::{AppliedState, Progress, Replica};
use crate::environment::Env;
use crate::error::{Error, Result};
use crate::supervisor::Supervisor;

pub enum SnapshotData {
    /// Stands for the store as it is on disk, when openraft needs only the snapshot's position.
    InStore,
    /// Chunks from this node's store, read as they are taken.
    Outgoing {
        applied_state: Bytes,
        chunks: mpsc::Receiver<Bytes>,
    },
    Incoming(Incoming),
}

/// A snapshot's directory, removed unless it is installed.
pub struct Incoming(PathBuf);

impl Drop for Incoming {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(&self.0);
    }
}

/// The store's contents, in the oldest format that can hold them.
pub fn export_of(store: &Store) -> Result<Export<'_>> {
    let mut export = store.export();
    let applied_state =
        export.saved_state()?.map(|saved| AppliedState::decode(&saved)).transpose()?;
    if applied_state.is_some_and(|applied_state| applied_state.settings.features != Features::NONE)
    {
        export.use_format_2();
    }
    Ok(export)
}

impl Replica {
    /// The store as of its last write behind. `None` if there has been none.
    pub(super) async fn export(
        &self,
        supervisor: &Supervisor,
    ) -> Result<Option<(AppliedState, SnapshotData)>> {
        let store = self.state().store.clone();
        let (send_state, applied_state) = oneshot::channel();
        let (send_chunk, chunks) = mpsc::channel(2);
        let read = move || {
            let export = match export_of(&store) {
                Ok(export) => export,
                Err(cause) => return Ok(_ = send_state.send(Err(cause))),
            };
            let _ = send_state.send(export.saved_state().map_err(Error::from));
            Ok(export.stream(|chunk| match send_chunk.blocking_send(chunk.into()) {
                Ok(()) => ControlFlow::Continue(()),
                Err(_) => ControlFlow::Break(()),
            })?)
        };
        let supervisor = supervisor.clone();
        self.env.spawn_blocking(Box::new(move || supervisor.run("snapshot reader", read)));
        let Some(applied_state) = applied_state.await.map_err(Error::stopped)?? else {
            return Ok(None);
        };
        Ok(Some((
            AppliedState::decode(&applied_state)?,
            SnapshotData::Outgoing { applied_state: applied_state.into(), chunks },
        )))
    }

    /// Writes a snapshot beside the store. An error of the disk raises the alarm; one of the
    /// stream, or of what it carries, fails only this transfer.
    pub async fn receive(
        &self,
        chunks: impl Stream<Item = Bytes>,
        supervisor: &Supervisor,
    ) -> Result<Incoming> {
        let incoming = Incoming(self.dir.temporary_store());
        let memory_bytes = self.memory_bytes;
        let (send_chunk, mut received) = mpsc::channel::<Bytes>(2);
        let import = self.env.run_blocking(move || {
            let mut import = Import::create(&incoming.0, memory_bytes)?;
            while let Some(chunk) = received.blocking_recv() {
                import.add(&chunk)?;
            }
            Ok(import.finish().map(|()| incoming)?)
        });

        let mut chunks = std::pin::pin!(chunks);
        while let Some(chunk) = chunks.next().await
            && send_chunk.send(chunk).await.is_ok()
        {}
        drop(send_chunk);
        let imported = import.await;
        if let Err(cause @ Error::Store(asofkv_store::Error::Disk(_))) = &imported {
            supervisor.report(cause);
        }
        imported
    }

    /// Replaces the store. Reads that have begun finish on the old one.
    pub(super) fn install(&self, incoming: Incoming) -> Result<()> {
        let mut written = self.written.lock();
        let (old_store, old_path) = (self.state().store.clone(), self.dir.store()?);
        let store = Arc::new(Store::open(&self.dir.promote(&incoming.0)?, self.memory_bytes)?);
        let installed = AppliedState::saved_in(&store)?;

        let mut applied_state = self.applied_state.lock();
        (*written, *applied_state) = (installed.applied, installed);
        self.publish(store.clone(), &applied_state);
        self.progress.send_replace(Progress::of(&applied_state, &store));
        self.observer.skipped_entries();
        self.env.spawn(Box::pin(discard(self.env.clone(), old_store, old_path)));
        Ok(())
    }
}

/// Closes and deletes a store once its last reader has left, so that no reader pays for that.
async fn discard(env: Env, store: Arc<Store>, path: PathBuf) {
    while Arc::strong_count(&store) > 1 {
        env.sleep(Duration::from_millis(50)).await;
    }
    env.spawn_blocking(Box::new(move || {
        drop(store);
        if let Err(error) = std::fs::remove_dir_all(&path) {
            tracing::warn!("could not remove {}: {error}", path.display());
        }
    }));
}
