//! The log engine that appends to plain files.
//!
//! Each entry, vote and mark is one [`frame`], and each group of writes is one `pwrite` and one
//! `fdatasync`. A file starts with the log's whole state other than its entries, so an older file is
//! needed only while it has entries that are not purged. It is then kept to be written over.
//!
//! `docs/architecture.md` says why this is not RocksDB or `raft-engine`.

mod contents;
mod directory;
mod file;
mod frame;
mod recovery;
mod tail;
#[cfg(test)]
mod tests;

use std::iter::once;
use std::ops::Range;
use std::path::Path;

use asofkv_proto::internal::{self as pb, log_record::Record};
use asofkv_replication::{Entry, Error, LogMarks, LogWrite, Result, Wire};
use parking_lot::Mutex;

use self::contents::{Contents, Location};
use self::directory::Directory;
pub use self::directory::has_log_files;
use self::recovery::{Recovered, recover};
use self::tail::Tail;
use super::disk::OnDamage;
use super::engine::{Engine, WriteGroup, allowed_bytes};

pub struct FileLog {
    directory: Directory,
    /// This is locked while a file is written or synced. Lock it before `contents`.
    tail: Mutex<Tail>,
    /// This is never locked during I/O, so reads do not wait for writes.
    contents: Mutex<Contents>,
}

impl FileLog {
    /// Opens the log, and discards a torn last write. `check_sequence` can refuse the log before
    /// anything in it has been changed.
    pub fn open(
        dir: &Path,
        on_damage: OnDamage,
        check_sequence: impl FnOnce(u64) -> Result<()>,
    ) -> Result<Self> {
        let directory = Directory::new(dir);
        let Recovered { mut contents, files, end, sequence, damage } = recover(directory.list()?)?;
        let last = match (files.last(), damage) {
            (Some(last), None) => last.clone(),
            (Some(last), Some(_)) if on_damage == OnDamage::Salvage => last.clone(),
            (_, Some(damage)) => return Err(damage),
            (None, None) => return Err(Error::LostLog("has no files".to_owned())),
        };
        check_sequence(sequence)?;
        match on_damage {
            OnDamage::Refuse => contents.check_last_entry()?,
            OnDamage::Salvage => contents.forget_lost_entries(),
        }

        directory.keep_only(files)?;
        let mut tail = Tail::new(last, end, sequence)?;
        tail.cut_off_unfinished_write()?;
        if on_damage == OnDamage::Salvage {
            tail.append(once(Record::State(contents.state.clone())))?;
            tail.sync()?;
        }
        Ok(Self { directory, tail: Mutex::new(tail), contents: Mutex::new(contents) })
    }

    /// Creates a log with the contents of another, whose sequence numbers it continues.
    pub fn create_from(dir: &Path, source: &dyn Engine) -> Result<Self> {
        let directory = Directory::new(dir);
        directory.keep_only(Vec::new())?;
        let (tail, contents) = copy(source, &directory, 1, source.sequence())?;
        Ok(Self { directory, tail: Mutex::new(tail), contents: Mutex::new(contents) })
    }

    fn start_next_file(&self, tail: &mut Tail) -> Result<()> {
        tail.sync()?;
        let state = self.contents.lock().state.clone();
        *tail = self.directory.add(tail.file.number + 1, |file| {
            let mut next = Tail::new(file.clone(), 0, tail.sequence)?;
            next.append(once(Record::State(state)))?;
            next.mark_synced();
            Ok(next)
        })?;
        Ok(())
    }

    /// Copies the entries to a new file, so that all the others can go.
    fn compact(&self) -> Result<()> {
        let mut tail = self.tail.lock();
        let copied = tail
            .cut_off_unfinished_write()
            .and_then(|()| copy(self, &self.directory, tail.file.number + 1, tail.sequence));
        match copied {
            Ok((next, contents)) => (*tail, *self.contents.lock()) = (next, contents),
            Err(cause) => {
                // After any other error, a sync has failed or the new file may already be in place.
                tail.has_failed |= !cause.is_lack_of_space() && !cause.is_damage();
                return Err(cause);
            }
        }
        Ok(())
    }
}

/// Adds a file that has all of the source's state and entries. Its frames are numbered after
/// `sequence`. The source must not be written meanwhile.
fn copy(
    source: &dyn Engine,
    directory: &Directory,
    number: u64,
    sequence: u64,
) -> Result<(Tail, Contents)> {
    let LogMarks { vote, committed, purged } = source.marks()?;
    let state = pb::LogState {
        vote: vote.to_wire(),
        committed: committed.to_wire(),
        purged: purged.to_wire(),
        peer_positions: Some(source.peer_positions()?),
        next_index: 0,
    };
    directory.add(number, |file| {
        let (mut tail, mut contents) = (Tail::new(file.clone(), 0, sequence)?, Contents::default());
        let mut add = |record| {
            for (record, location) in tail.append(once(record))? {
                contents.apply(record, location);
            }
            tail.mark_synced();
            Ok(())
        };
        add(Record::State(state.clone()))?;
        let first = purged.map_or(0, |purged| purged.index + 1);
        source.for_each(first..u64::MAX, &mut |entry| add(Record::Entry(entry.to_wire())))?;
        // This frame shows that the last entry was synced, so damage to it is not a torn write.
        add(Record::PeerPositions(state.peer_positions.unwrap_or_default()))?;
        Ok((tail, contents))
    })
}

fn records_of(group: WriteGroup<'_>) -> Vec<Record> {
    let mut records = Vec::new();
    for write in group.writes {
        match write {
            LogWrite::Append(entries) => {
                records.extend(entries.iter().map(|entry| Record::Entry(entry.to_wire())));
            }
            LogWrite::Vote(vote) => records.push(Record::Vote(vote.to_wire())),
            LogWrite::TruncateAfter(last) => {
                records.push(Record::TruncateFrom(last.map_or(0, |last| last.index + 1)));
            }
            LogWrite::Purge(last) => records.push(Record::Purged(last.to_wire())),
        }
    }
    // The commit mark comes after the entries, so that a torn write never leaves it ahead of them.
    records.extend(group.committed.to_wire().map(Record::Committed));
    records.extend(group.peer_positions.cloned().map(Record::PeerPositions));
    records
}

impl Engine for FileLog {
    fn sequence(&self) -> u64 {
        self.tail.lock().sequence
    }

    fn marks(&self) -> Result<LogMarks> {
        self.contents.lock().marks()
    }

    fn peer_positions(&self) -> Result<pb::PeerPositions> {
        Ok(self.contents.lock().state.peer_positions.clone().unwrap_or_default())
    }

    fn for_each(
        &self,
        range: Range<u64>,
        visit: &mut dyn FnMut(Entry) -> Result<()>,
    ) -> Result<()> {
        let locations: Vec<_> =
            self.contents.lock().entries.range(range).map(|(_, at)| at.clone()).collect();
        for Location { file, offset, bytes } in locations {
            let Record::Entry(entry) = file.read_record(offset, bytes)? else {
                return Err(Error::Damaged("a log record is not an entry any more".to_owned()));
            };
            visit(Entry::from_wire(entry)?)?;
        }
        Ok(())
    }

    fn write(&self, group: WriteGroup<'_>) -> Result<Option<u64>> {
        let (mut tail, syncs) = (self.tail.lock(), LogWrite::need_sync(group.writes));
        if tail.has_failed {
            return Err(Error::stopped("the Raft log cannot be written after an earlier failure"));
        }
        if tail.is_full() {
            self.start_next_file(&mut tail)?;
        }
        let written = tail.append(records_of(group).into_iter())?;
        if syncs {
            tail.sync()?;
        }
        // A purge lets files go, so it takes effect only now that it is durable.
        let mut contents = self.contents.lock();
        written.into_iter().for_each(|(record, location)| contents.apply(record, location));
        Ok(syncs.then_some(tail.sequence))
    }

    fn unflushed_bytes(&self) -> Result<u64> {
        Ok(0)
    }

    /// The caller's count of bytes is not used, because it may reflect a purge that is still queued.
    fn reclaim_space(&self, _: u64) -> Result<()> {
        let limit = allowed_bytes(self.contents.lock().entry_bytes);
        self.directory.release_unused()?;
        if !self.directory.shrink_to(limit)? {
            self.compact()?;
            self.directory.release_unused()?;
            self.directory.shrink_to(limit)?;
        }
        Ok(())
    }

    /// A reused file has old frames beyond its end, so the entries that are left go to a new file.
    fn destroy_through(&self, index: u64) -> Result<bool> {
        if self.marks()?.purged.is_none_or(|purged| purged.index < index) {
            return Ok(false);
        }
        self.directory.shrink_to(0)?;
        self.compact()?;
        let copy = self.tail.lock().file.number;
        self.directory.release_unused()?;
        self.directory.shrink_to(0)?;
        Ok(self.directory.list()?.iter().all(|(number, _)| *number >= copy))
    }

    fn close(&self) {}
}
