//! Reads the writes and expiries of many keys in time order, as a watch does.

use std::ops::ControlFlow::{self, Break, Continue};

use super::view::View;
use crate::disk::{DeadlineSpan, IndexKind, IndexPosition};
use crate::memory::RecentChanges;
use crate::model::Watermarks;
use crate::model::{Db, Error, IndexBlocks, IndexEntry, Key, Result, Timestamp, Version};

/// Selects keys within a database.
#[derive(Clone, Copy, Debug)]
pub enum Keys<'a> {
    /// The one key with this name.
    Named(&'a [u8]),
    /// Every key with this prefix.
    Under(&'a [u8]),
}

impl Keys<'_> {
    pub fn includes(self, name: &[u8]) -> bool {
        match self {
            Self::Named(only) => name == only,
            Self::Under(prefix) => name.starts_with(prefix),
        }
    }

    /// Returns the time from which all of these keys can be read.
    pub fn watermark(self, watermarks: &Watermarks) -> Timestamp {
        match self {
            Self::Named(name) => watermarks.of(name),
            Self::Under(prefix) => watermarks.highest_under(prefix),
        }
    }

    /// Returns the time up to which sampling may have dropped events of these keys.
    pub fn sampled_through(self, watermarks: &Watermarks) -> Timestamp {
        match self {
            Self::Named(name) => watermarks.sampled_through(name),
            Self::Under(prefix) => watermarks.sampled_under(prefix),
        }
    }
}

/// A write or an expiry. Every store has the same events in the same order. An expiry comes before
/// a write with the same time.
#[derive(Clone, Copy, Debug)]
pub struct Event<'a> {
    pub time: Timestamp,
    pub key: Key<'a>,
    /// `None` for a write. For an expiry, this is the last instant before it, or the event's own
    /// time if the version had already expired when it was written.
    pub expired_after: Option<Timestamp>,
}

impl<'a> Event<'a> {
    fn of(entry: IndexEntry<'a>) -> Result<Self> {
        let before = entry.has_details().then(|| entry.details()).transpose()?;
        let earlier = |[nanos]: [u64; 1]| {
            let time = entry.time.0.checked_sub(nanos).map(Timestamp);
            time.ok_or(Error::Damaged("a version expired before time zero"))
        };
        let expired_after = before.map(earlier).transpose()?;
        Ok(Self { time: entry.time, key: entry.chain.key, expired_after })
    }
}

impl View<'_> {
    /// Visits the events that are later than `after`, for all keys. `keys` only decides which
    /// watermarks apply. The caller filters the events itself, which also lets it bound the work.
    ///
    /// It fails with [`Error::Compacted`] if `after` is before the end of a sampled span too.
    ///
    /// In a store that may evict keys, the deletions by a flush are visited only for `keys`.
    pub fn events(
        &self,
        keys: Keys<'_>,
        after: Timestamp,
        visit: impl FnMut(Event<'_>) -> ControlFlow<()>,
    ) -> Result<()> {
        self.events_of(None, keys, (after, 0), visit)
    }

    /// Like [`View::events`], for a caller that wants one database. It may leave out events of the
    /// others. It also leaves out the first `skip` events of these keys at the instant after
    /// `after`, which lets a caller resume in the middle of that instant.
    pub fn events_in(
        &self,
        db: Db,
        keys: Keys<'_>,
        (after, skip): (Timestamp, u64),
        visit: impl FnMut(Event<'_>) -> ControlFlow<()>,
    ) -> Result<()> {
        self.events_of(Some(db), keys, (after, skip), visit)
    }

    pub(super) fn check_events_after(&self, keys: Keys<'_>, after: Timestamp) -> Result<()> {
        let watermarks = self.watermarks();
        let start = keys.watermark(watermarks).max(keys.sampled_through(watermarks));
        if after < start { Err(Error::Compacted(start)) } else { Ok(()) }
    }

    /// Merges the index of changes with the expiries and flushes of one database, or of all.
    fn events_of(
        &self,
        only: Option<Db>,
        keys: Keys<'_>,
        (after, mut skip): (Timestamp, u64),
        mut visit: impl FnMut(Event<'_>) -> ControlFlow<()>,
    ) -> Result<()> {
        self.check_events_after(keys, after)?;
        let is_wanted = |db| only.is_none_or(|only| only == db);
        let mut offer = |event: Event<'_>, skip: &mut u64| {
            let is_first_instant = *skip > 0 && event.time == after.next();
            if is_first_instant && is_wanted(event.key.db) && keys.includes(event.key.name) {
                *skip -= 1;
                return Continue(());
            }
            visit(event)
        };
        let span = DeadlineSpan { after, through: self.time };
        let mut expiries = self.expiries(Db::stored().filter(|&db| is_wanted(db)), span)?;
        let walked = self.changes(after, |entry| {
            let (db, time) = (entry.chain.key.db, entry.time);
            if expiries.visit_through(time, &mut |event| offer(event, &mut skip))?.is_break() {
                Ok(Break(()))
            } else if entry.chain.is_key_chain() {
                Ok(offer(Event::of(entry)?, &mut skip))
            } else if is_wanted(db) {
                let skip = if time == after.next() { &mut skip } else { &mut 0 };
                self.flush_events((db, time), keys, skip, &mut |event| offer(event, &mut 0))
            } else {
                Ok(Continue(()))
            }
        })?;
        if walked.is_continue() {
            _ = expiries.visit_through(self.time, &mut |event| offer(event, &mut skip))?;
        }
        Ok(())
    }

    /// Visits the entries of the index of changes that are later than `after`.
    pub(super) fn changes(
        &self,
        mut after: Timestamp,
        mut visit: impl FnMut(IndexEntry<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<ControlFlow<()>> {
        let disk = self.disk()?;
        let mut visit_block = |block: &[u8], after, through| -> Result<ControlFlow<()>> {
            let later = IndexBlocks::decode(block)?.into_iter().filter(|entry| entry.time > after);
            for entry in later.take_while(|entry| entry.time <= through) {
                if visit(entry)?.is_break() {
                    return Ok(Break(()));
                }
            }
            Ok(Continue(()))
        };

        while after < self.time {
            let through = match self.sources.applier.changes_after(after) {
                RecentChanges::InRam(blocks) => {
                    for block in blocks {
                        if visit_block(&block, after, self.time)?.is_break() {
                            return Ok(Break(()));
                        }
                    }
                    break;
                }
                RecentChanges::OnDiskThrough(time) => time.min(self.time),
            };
            for block in disk.index_blocks(
                IndexKind::Changes,
                IndexPosition::first_after(after),
                Timestamp::NEVER,
            )? {
                let (position, block) = block?;
                if visit_block(&block, after, through)?.is_break() {
                    return Ok(Break(()));
                } else if position.time > through {
                    break;
                }
            }
            after = through;
        }
        Ok(Continue(()))
    }

    /// Returns the version that an event wrote or expired.
    pub fn version_of(&self, event: &Event<'_>) -> Result<Version<'static>> {
        let then = self.rewind(event.expired_after.unwrap_or(event.time));
        let found = then.newest(event.key)?.ok_or(Error::Damaged("a change has no version"))?;
        self.assemble(event.key, then.unless_blank(event.key, found)?)
    }

    /// Returns the newest visible version, alive or dead.
    pub(super) fn newest(&self, key: Key<'_>) -> Result<Option<Version<'static>>> {
        let mut newest = None;
        self.unassembled_history(key, |version| {
            newest = Some(version.borrowed().into_owned());
            Break(())
        })?;
        Ok(newest)
    }

    /// Returns the writes to any database that are later than `after`, as far as they have been
    /// written behind and not yet garbage collected.
    pub fn stored_changes(&self, after: Timestamp) -> Result<Vec<(Timestamp, Db, Vec<u8>)>> {
        let mut changes = Vec::new();
        for block in self.disk()?.index_blocks(
            IndexKind::Changes,
            IndexPosition::first_after(after),
            self.time,
        )? {
            let (_, block) = block?;
            for entry in IndexBlocks::decode(&block)?.into_iter().filter(|it| !it.has_details()) {
                let mut add = |Event { time, key, .. }: Event<'_>| {
                    changes.push((time, key.db, key.name.to_vec()));
                    Continue(())
                };
                _ = match entry.chain.is_key_chain() {
                    true => add(Event::of(entry)?),
                    false => self.flush_events(
                        (entry.chain.key.db, entry.time),
                        Keys::Under(b""),
                        &mut 0,
                        &mut add,
                    )?,
                };
            }
        }
        Ok(changes)
    }
}
