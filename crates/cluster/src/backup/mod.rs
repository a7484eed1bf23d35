//! Backups: a node's whole store at one instant, with the archive's segments, in one file. The
//! [`continuous`] backup stores such files on a schedule, and the changes between them.

mod continuous;
mod file;
mod restore;

use std::io::{self, Read, Write};
use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;
use std::time::Duration;

use asofkv_commands::{Refusal, RefusalKind};
use asofkv_replication::{Error, Group, Result, export_of};
use asofkv_store::{Export, Pin, Timestamp};
use bytes::Bytes;
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, mpsc};

pub use self::continuous::{BackupStatus, Span, list};
pub(crate) use self::continuous::{ContinuousBackup, FILE_BYTES};
use self::file::{Frame, Reader, Writer};
pub use self::restore::{Restore, Restored, seed};
use crate::archive::Archive;
use crate::encryption::{Decryptor, Keyring};
use crate::gc_pins::GcPins;
use crate::health::Health;

/// The context with which a backup file is encrypted.
pub const ENCRYPTION_CONTEXT: &[u8] = b"backup";
const CONCURRENT_BACKUPS: usize = 2;
const PIECE_BYTES: usize = 1 << 20;
/// A backup is abandoned if its client reads nothing for this long, because it holds disk space.
const STALL_TIMEOUT: Duration = Duration::from_secs(60);

/// A message to a backup's client. `Start` comes first, and all the others are `Data`.
pub enum Piece {
    Start { time: Timestamp, estimated_bytes: u64 },
    Data(Bytes),
}

/// An item of a backup's stream: the next piece, or the error that ends it.
pub type Sent = std::result::Result<Piece, Refusal>;

/// Reads a whole backup, and returns its log time if it is intact.
pub fn verify(input: impl Read, keys: &Keyring) -> Result<Timestamp> {
    let (mut reader, time) = open(input, keys)?;
    while reader.next()?.is_some() {}
    Ok(time)
}

fn open<R: Read>(input: R, keys: &Keyring) -> Result<(Reader<Decryptor<R>>, Timestamp)> {
    Reader::open(Decryptor::open(keys, ENCRYPTION_CONTEXT, input).map_err(file::unreadable)?)
}

/// Streams backups of this node's store.
pub(crate) struct Backups {
    group: Arc<Group>,
    archive: Arc<Archive>,
    gc_pins: Arc<GcPins>,
    health: Arc<Health>,
    permits: Arc<Semaphore>,
}

impl Backups {
    pub fn new(
        group: Arc<Group>,
        archive: Arc<Archive>,
        gc_pins: Arc<GcPins>,
        health: Arc<Health>,
    ) -> Self {
        Self { group, archive, gc_pins, health, permits: Semaphore::new(CONCURRENT_BACKUPS).into() }
    }

    /// Starts a backup that has every write acknowledged before this call. Without `needs_quorum`,
    /// it may have only what this node has applied.
    pub async fn start(
        self: &Arc<Self>,
        needs_quorum: bool,
    ) -> std::result::Result<mpsc::Receiver<Sent>, Refusal> {
        self.health.check_data()?;
        let permit = self.permits.clone().try_acquire_owned();
        let permit =
            permit.map_err(|_| Refusal::fixed("ERR this node is already making two backups"))?;
        if needs_quorum {
            let caught_up = self.group.catch_up_unless_down().await.then_some(());
            caught_up.ok_or(Refusal::fixed_with_kind(
                RefusalKind::Unavailable,
                "CLUSTERDOWN no quorum could be reached",
            ))?;
        } else if !self.group.catch_up().await && self.group.replica().progress().index.is_none() {
            return Err(Refusal::fixed_with_kind(
                RefusalKind::Unavailable,
                "CLUSTERDOWN this node has no data yet; try another",
            ));
        }
        let (backups, (send, pieces)) = (self.clone(), mpsc::channel(2));
        tokio::task::spawn_blocking(move || {
            let client = Client(send);
            let begin = |export: &Export<'_>, estimated_bytes| {
                let start = Piece::Start { time: export.time()?, estimated_bytes };
                client.send(Ok(start)).map(|()| &client).map_err(Error::stopped)
            };
            if let Err(cause) = backups.write_backup(begin) {
                tracing::warn!("a backup failed: {cause}");
                backups.health.report_if_damage(&cause);
                let _ = client.send(Err(Refusal::new(format!("ERR the backup failed: {cause}"))));
            }
            drop(permit);
        });
        Ok(pieces)
    }

    /// Writes a backup to what `begin` returns, which is given the store and its estimated size. It
    /// blocks.
    fn write_backup<W: Write>(
        &self,
        begin: impl FnOnce(&Export<'_>, u64) -> Result<W>,
    ) -> Result<W> {
        // The pin keeps segments from being deleted during the backup. It expires eventually, so
        // the oldest segments are copied first.
        let _gc_pin =
            self.gc_pins.pin_watermarks(self.group.replica().progress().time, Pin::LIFETIME);
        self.group.replica().write_behind()?;
        let store = self.group.replica().state().store.clone();
        let export = export_of(&store)?;
        let (time, segments) = (export.time()?, export.segments()?);
        let archived: u64 = segments.iter().map(|segment| segment.bytes).sum();
        let estimated_bytes = archived + store.disk_bytes()? + store.unflushed_bytes()? / 2;
        let mut out = begin(&export, estimated_bytes)?;

        let mut file = Writer::start(&mut out, time).map_err(Error::stopped)?;
        for segment in segments {
            let bytes = Handle::current().block_on(self.archive.fetch(&segment))?;
            segment.check(&bytes)?;
            file.add(&Frame::Segment(segment.id, bytes.into())).map_err(Error::stopped)?;
        }
        let mut added = Ok(());
        export.stream(|chunk| {
            added = file.add(&Frame::Store(chunk));
            if added.is_ok() { Continue(()) } else { Break(()) }
        })?;
        added.and_then(|()| file.finish()).map(|()| out).map_err(Error::stopped)
    }
}

struct Client(mpsc::Sender<Sent>);

impl Client {
    fn send(&self, piece: Sent) -> io::Result<()> {
        let sent = Handle::current().block_on(self.0.send_timeout(piece, STALL_TIMEOUT));
        sent.map_err(|_| io::Error::other("its client has gone, or takes no more"))
    }
}

impl Write for &Client {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = &bytes[..bytes.len().min(PIECE_BYTES)];
        self.send(Ok(Piece::Data(Bytes::copy_from_slice(piece)))).map(|()| piece.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
