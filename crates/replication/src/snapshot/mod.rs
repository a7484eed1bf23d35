//! Raft snapshots. No snapshot file is ever stored: the store itself is streamed when a follower
//! needs it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use asofkv_commands::Features;
use asofkv_store::{Export, Import, Store};
use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use tokio::sync::{mpsc, oneshot};

use crate::apply::{AppliedState, Replica};
use crate::error::{Error, Result};
use crate::host::StoreDirectory;
use crate::supervisor::Supervisor;

/// The contents of a snapshot, as openraft passes them around.
pub enum SnapshotData {
    /// Stands for the store as it is on disk, when openraft needs only the snapshot's position.
    InStore,
    /// Chunks of this node's store, which are read as the receiver takes them.
    Outgoing { applied_state: Bytes, chunks: mpsc::Receiver<Bytes> },
    /// A snapshot that has been received in full, and is ready to be installed.
    Incoming(Incoming),
}

/// The directory of a received snapshot. It is removed on drop, unless it has been installed.
pub struct Incoming {
    path: PathBuf,
    dir: Arc<dyn StoreDirectory>,
}

impl Incoming {
    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl Drop for Incoming {
    fn drop(&mut self) {
        self.dir.remove(&self.path);
    }
}

/// Exports the store's contents, in the oldest format that can hold them.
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

/// Starts streaming the store as of its last write-behind batch. Returns `None` if there has been
/// none.
pub async fn export(
    replica: &Replica,
    supervisor: &Supervisor,
) -> Result<Option<(AppliedState, SnapshotData)>> {
    let store = replica.state().store.clone();
    let (send_state, applied_state) = oneshot::channel();
    let (send_chunk, chunks) = mpsc::channel(2);
    let read = async move {
        let export = match export_of(&store) {
            Ok(export) => export,
            Err(cause) => return Ok(_ = send_state.send(Err(cause))),
        };
        let _ = send_state.send(export.saved_state().map_err(Error::from));
        for chunk in export.chunks() {
            if send_chunk.send(chunk?.into()).await.is_err() {
                break;
            }
        }
        Ok(())
    };
    let name = "snapshot reader";
    let read = supervisor.clone().report_failure_of(name, read);
    replica.env().spawn_on_thread(name, Box::pin(read)).map_err(Error::stopped)?;
    let Some(applied_state) = applied_state.await.map_err(Error::stopped)?? else {
        return Ok(None);
    };
    Ok(Some((
        AppliedState::decode(&applied_state)?,
        SnapshotData::Outgoing { applied_state: applied_state.into(), chunks },
    )))
}

/// Writes a snapshot into a new directory beside the store. A disk error is reported to the
/// supervisor. An error in the stream or its contents fails only this transfer.
pub async fn receive(
    replica: &Replica,
    chunks: impl Stream<Item = Bytes>,
    supervisor: &Supervisor,
) -> Result<Incoming> {
    let dir = replica.config().dir.clone();
    let incoming = Incoming { path: dir.temporary_store(), dir };
    let store_options = replica.config().store_options;
    let (send_chunk, mut received) = mpsc::channel::<Bytes>(2);
    let import = replica.env().run_on_thread("snapshot writer", async move {
        let mut import = Import::create_with(&incoming.path, store_options)?;
        while let Some(chunk) = received.recv().await {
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
