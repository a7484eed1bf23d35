//! Reading at one instant, across tiers.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use crate::disk::Disk;
use crate::ram::{PinnedRam, Slot, count_through};
use crate::{Db, Error, Key, OwnedKey, Result, ScanPosition, Store};
use crate::{Timestamp, Version, VersionNumber};

/// The store as it was at one instant. Memory is not reclaimed while a view lives.
pub struct View<'a> {
    store: &'a Store,
    ram: PinnedRam<'a>,
    time: Timestamp,
    may_block: bool,
}

/// A step of a scan.
pub struct Page {
    /// Includes every key of this step that is alive in the view, and perhaps dead ones.
    pub keys: Vec<OwnedKey>,
    pub next: Option<ScanPosition>,
}

impl<'a> View<'a> {
    pub(crate) fn new(store: &'a Store) -> Self {
        Self { store, ram: store.ram.pin(), time: store.time(), may_block: true }
    }

    /// A view of an earlier instant. It cannot go forward.
    pub fn rewind(&self, time: Timestamp) -> Self {
        Self { ram: self.store.ram.pin(), time: time.min(self.time), ..*self }
    }

    /// Makes the view fail with [`Error::WouldBlock`] rather than do slow work.
    pub fn quick(self) -> Self {
        Self { may_block: false, ..self }
    }

    pub fn time(&self) -> Timestamp {
        self.time
    }

    /// To be called before work that may take long.
    pub fn allow_slow_work(&self) -> Result<()> {
        if self.may_block { Ok(()) } else { Err(Error::WouldBlock) }
    }

    /// The version that is alive at the view's time.
    pub fn alive(&self, key: Key<'_>) -> Result<Option<Version<'_>>> {
        let newest = match self.in_ram(key) {
            InRam::Versions([.., newest]) => Some(newest.version()?),
            InRam::Absent if !self.store.ram.may_have_retired_since(self.time) => None,
            in_ram => self.newest_on_disk(key, in_ram)?,
        };
        Ok(newest.filter(|version| version.is_alive_at(self.time)))
    }

    /// The newest version, alive or dead.
    pub fn newest(&self, key: Key<'_>) -> Result<Option<Version<'_>>> {
        match self.in_ram(key) {
            InRam::Versions([.., newest]) => newest.version().map(Some),
            in_ram => self.newest_on_disk(key, in_ram),
        }
    }

    /// The number of the newest version.
    pub fn newest_number(&self, key: Key<'_>) -> Result<Option<VersionNumber>> {
        if let InRam::Absent = self.in_ram(key) {
            // An epitaph is behind a Bloom filter, so a key that never existed costs little.
            match self.disk()?.epitaph(key)? {
                None => return Ok(None),
                Some(epitaph) if epitaph.timestamp <= self.time => return Ok(Some(epitaph.number)),
                Some(_) => {}
            }
        }
        Ok(self.newest(key)?.map(|version| version.number))
    }

    /// Visits the key's versions, newest first.
    pub fn history(
        &self,
        key: Key<'_>,
        mut visit: impl FnMut(&Version<'_>) -> ControlFlow<()>,
    ) -> Result<()> {
        let slots = self.slots(key);
        for slot in slots[..count_through(slots, self.time)].iter().rev() {
            if visit(&slot.version()?).is_break() {
                return Ok(());
            }
        }
        match self.disk_through(slots)? {
            Some(through) => self.disk()?.walk_back(key, through, visit),
            None => Ok(()),
        }
    }

    /// Visits the key's versions that are later than `after`, oldest first.
    pub fn history_after(
        &self,
        key: Key<'_>,
        after: Timestamp,
        mut visit: impl FnMut(&Version<'_>) -> ControlFlow<()>,
    ) -> Result<()> {
        let slots = self.slots(key);
        if let Some(through) = self.disk_through(slots)?.filter(|&through| after < through)
            && self.disk()?.walk_forward(key, after, through, &mut visit)?.is_break()
        {
            return Ok(());
        }
        let slots = &slots[..count_through(slots, self.time)];
        for slot in &slots[count_through(slots, after)..] {
            if visit(&slot.version()?).is_break() {
                break;
            }
        }
        Ok(())
    }

    /// About `limit` keys of `db`, from a position on. Following `next` to the end meets each key
    /// that is alive in the view once.
    pub fn scan(&self, db: Db, from: ScanPosition, limit: usize) -> Result<Page> {
        let (mut found, mut next) = take_page(self.store.ram.scan(db, from).map(Ok), limit)?;
        // RAM first: a key that leaves it meanwhile is on disk by then.
        if self.store.ram.may_have_retired_since(self.time) {
            let (retired, next_retired) = take_page(self.disk()?.retired(db, from)?, limit)?;
            found.extend(retired);
            next = next.into_iter().chain(next_retired).min();
        }
        let page = found.into_iter().filter(|(at, _)| next.is_none_or(|next| *at < next));
        Ok(Page { keys: page.map(|(_, key)| key).collect(), next })
    }

    /// How many of the keys that are alive in the view outlive `time`, its own or a later one.
    pub fn count_alive_at(&self, db: Db, time: Timestamp) -> Result<usize> {
        const PAGE_KEYS: usize = 1024;
        let writer = if self.may_block {
            self.store.writer.lock()
        } else {
            self.store.writer.try_lock().ok_or(Error::WouldBlock)?
        };
        if let Some(count) = writer.census.count(db, self.time, time) {
            return Ok(count);
        }
        drop(writer);

        self.allow_slow_work()?;
        let (mut count, mut next) = (0, Some(ScanPosition::default()));
        while let Some(from) = next {
            let page = self.scan(db, from, PAGE_KEYS)?;
            for key in &page.keys {
                let version = self.alive(key.as_key())?;
                count += usize::from(version.is_some_and(|version| version.is_alive_at(time)));
            }
            next = page.next;
        }
        Ok(count)
    }

    /// The hash of each of the key's versions that has been written behind, oldest first.
    pub fn stored_hashes(&self, key: Key<'_>) -> Result<Vec<(Timestamp, crate::Hash)>> {
        self.disk()?.hashes(key, self.time)
    }

    /// Which keys changed after `after`, in time order, as far as has been written behind.
    pub fn stored_changes(
        &self,
        after: Timestamp,
        visit: impl FnMut(Timestamp, Key<'_>) -> ControlFlow<()>,
    ) -> Result<()> {
        self.disk()?.changes(after, self.time, visit)
    }

    fn disk(&self) -> Result<&Disk> {
        self.allow_slow_work().map(|()| &self.store.disk)
    }

    /// The key's whole chain; empty if it is not resident.
    fn slots(&self, key: Key<'_>) -> &[Slot] {
        self.ram.resident(key).map_or(&[], |(_, resident)| self.ram.slots(resident))
    }

    fn in_ram(&self, key: Key<'_>) -> InRam<'_> {
        let slots = self.slots(key);
        match count_through(slots, self.time) {
            _ if slots.is_empty() => InRam::Absent,
            0 => InRam::OnlyLater(slots),
            count => InRam::Versions(&slots[..count]),
        }
    }

    /// Up to when the disk must be asked for the versions that come before a chain, if at all.
    fn disk_through(&self, chain: &[Slot]) -> Result<Option<Timestamp>> {
        Ok(match chain.first() {
            None => Some(self.time),
            Some(oldest) if oldest.version()?.number == VersionNumber::FIRST => None,
            Some(oldest) => Some(oldest.timestamp.previous().min(self.time)),
        })
    }

    fn newest_on_disk(&self, key: Key<'_>, in_ram: InRam<'_>) -> Result<Option<Version<'static>>> {
        let chain = if let InRam::OnlyLater(chain) = in_ram { chain } else { &[] };
        let mut newest = None;
        if let Some(through) = self.disk_through(chain)? {
            self.disk()?.walk_back(key, through, |version| {
                newest = Some(version.borrowed().into_owned());
                ControlFlow::Break(())
            })?;
        }
        Ok(newest)
    }
}

/// What RAM has of a key at a view's time.
enum InRam<'a> {
    Absent,
    OnlyLater(&'a [Slot]),
    Versions(&'a [Slot]),
}

type Found = BTreeSet<(ScanPosition, OwnedKey)>;

/// Takes `limit` keys, and any more that share the last one's position, since a cursor could not
/// tell them apart. Also returns the position of the first key left.
fn take_page(
    keys: impl Iterator<Item = Result<(ScanPosition, OwnedKey)>>,
    limit: usize,
) -> Result<(Found, Option<ScanPosition>)> {
    let mut found = Found::new();
    for key in keys {
        let (position, key) = key?;
        if found.len() >= limit && found.last().is_some_and(|(last, _)| *last < position) {
            return Ok((found, Some(position)));
        }
        found.insert((position, key));
    }
    Ok((found, None))
}
