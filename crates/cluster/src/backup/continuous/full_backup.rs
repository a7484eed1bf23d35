//! Writes and reads a full backup, which is an ordinary backup file cut into parts.
//!
//! Unlike a multipart upload, separate objects have no limit on their number, and those of a failed
//! attempt can be listed and deleted. Both the writer and the reader block.

use std::io::{self, Cursor, Read, Write};
use std::sync::Weak;
use std::time::Duration;

use asofkv_replication::{AppliedState, Error, Result};
use bytes::Bytes;
use tokio::runtime::Handle;

use super::names::{FileId, FullId, Name};
use super::repository::Repository;
use crate::backup::{Backups, ENCRYPTION_CONTEXT};
use crate::encryption::{Encryptor, Keyring};

const PART_BYTES: usize = 8 << 20;
/// A full backup can take hours, so it outlasts a short outage with these pauses.
const RETRY_PAUSES: [Duration; 3] =
    [Duration::from_secs(1), Duration::from_secs(5), Duration::from_secs(20)];

/// Stores a full backup of this node. It gives up once `wanted` has been dropped.
pub fn take(
    backups: &Backups,
    repository: &Repository,
    keys: &Keyring,
    wanted: Weak<()>,
) -> Result<FullId> {
    let out = backups.write_backup(|export, _| {
        let applied_state =
            export.saved_state()?.map(|it| AppliedState::decode(&it)).transpose()?;
        let position = applied_state.and_then(|it| it.backup_position).unwrap_or_default();
        let next_file = FileId { series: position.series, number: position.files };
        let id = FullId { next_file, time: export.time()? };
        let parts = PartWriter { repository, id, wanted, stored: 0, part: Vec::new() };
        Encryptor::start(keys, ENCRYPTION_CONTEXT, parts).map_err(Error::stopped)
    })?;
    let mut parts = out.finish().map_err(Error::stopped)?;
    parts.end_part()?;
    parts.store(Name::Done(parts.id, parts.stored), Bytes::new()).map(|()| parts.id)
}

struct PartWriter<'a> {
    repository: &'a Repository,
    id: FullId,
    wanted: Weak<()>,
    stored: u64,
    part: Vec<u8>,
}

impl PartWriter<'_> {
    fn end_part(&mut self) -> Result<()> {
        let part = std::mem::take(&mut self.part).into();
        self.store(Name::Part(self.id, self.stored), part).map(|()| self.stored += 1)
    }

    fn store(&self, name: Name, bytes: Bytes) -> Result<()> {
        // An attempt that seemed to fail may have stored the object.
        let attempt = async || {
            Ok(self.repository.create(name, bytes.clone()).await?
                || self.repository.get(name, None).await?.as_ref() == Some(&bytes))
        };
        let mut pauses = RETRY_PAUSES.into_iter();
        while self.wanted.strong_count() > 0 {
            match Handle::current().block_on(attempt()) {
                Ok(true) => return Ok(()),
                Ok(false) => return Err(Error::stopped(format!("{name} exists already"))),
                Err::<_, Error>(cause) => std::thread::sleep(pauses.next().ok_or(cause)?),
            }
        }
        Err(Error::stopped("this node no longer leads"))
    }
}

impl Write for PartWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.part.len() == PART_BYTES {
            self.end_part()?;
        }
        let taken = bytes.len().min(PART_BYTES - self.part.len());
        self.part.extend_from_slice(&bytes[..taken]);
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Reads the parts of a full backup as one file.
pub struct PartReader<'a> {
    repository: &'a Repository,
    id: FullId,
    unread: std::ops::Range<u64>,
    part: Cursor<Bytes>,
    /// Whether a read has failed because of the storage, which says nothing about the backup.
    pub met_an_outage: bool,
}

impl<'a> PartReader<'a> {
    pub fn new(repository: &'a Repository, id: FullId, parts: u64) -> Self {
        Self { repository, id, unread: 0..parts, part: Cursor::default(), met_an_outage: false }
    }
}

impl Read for PartReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.part.position() == self.part.get_ref().len() as u64 {
            let Some(number) = self.unread.next() else { break };
            let name = Name::Part(self.id, number);
            let part = Handle::current().block_on(self.repository.get(name, None));
            self.met_an_outage |= part.is_err();
            self.part = Cursor::new(part?.ok_or(io::Error::other(format!("{name} is missing")))?);
        }
        self.part.read(buffer)
    }
}
