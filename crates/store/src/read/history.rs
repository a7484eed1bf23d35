//! Walks one key's visible versions, across all tiers.
//!
//! A walk never holds its guard on RAM while it reads a slower tier, so versions can move
//! meanwhile. None ever leaves the disk for RAM, however. So the walk notes where the chain in
//! RAM began, and asks the disk for exactly what lies before that.

use std::collections::BTreeMap;
use std::ops::ControlFlow::{self, Break, Continue};

use super::view::View;
use crate::disk::{Extent, VersionBlock};
use crate::memory::{Slot, count_through};
use crate::model::{Error, Hash, Key, Result, Timestamp, Version, VersionNumber};

impl View<'_> {
    /// Visits the key's visible versions, newest first.
    pub fn history(
        &self,
        key: Key<'_>,
        visit: impl FnMut(&Version<'_>) -> ControlFlow<()>,
    ) -> Result<()> {
        self.assembling((key, Timestamp::ZERO), visit, |visit| self.unassembled_history(key, visit))
    }

    pub(crate) fn unassembled_history(
        &self,
        key: Key<'_>,
        mut visit: impl FnMut(&Version<'_>) -> ControlFlow<()>,
    ) -> Result<()> {
        let floor = self.visibility_floor(key)?;
        let mut visit = |version: &Version<'_>| {
            if version.timestamp > floor {
                visit(version)?;
                return if version.number == VersionNumber::FIRST {
                    Break(())
                } else {
                    Continue(())
                };
            }
            if version.is_alive_at(floor) {
                visit(version)?;
            }
            Break(())
        };
        let mut before_next = self.time;
        let mut visit = |stored: &Version<'_>| {
            let time = std::mem::replace(&mut before_next, stored.timestamp.previous());
            self.flushes.tombstone(key.db, stored, time).iter().try_for_each(&mut visit)?;
            visit(stored)
        };

        let through = {
            let ram = self.sources.ram.pin();
            let chain = ram.slots_of(key);
            for slot in chain[..count_through(chain, self.time)].iter().rev() {
                if visit(&slot.version()?).is_break() {
                    return Ok(());
                }
            }
            self.before_ram(key, chain)?
        };
        let Some(through) = through else { return Ok(()) };
        let (head, through) = self.cold_head_through(key, through)?;
        if head.is_some_and(|head| visit(&head).is_break()) {
            return Ok(());
        }
        self.disk()?.extents_back(key, floor, through, |extent| {
            self.with_version_block(key.into(), extent, |block| {
                let versions = block.versions.iter().rev().map(|(version, _)| version);
                versions.filter(|version| version.timestamp <= through).try_for_each(&mut visit)
            })
        })
    }

    /// Visits the key's versions that are later than `after`, oldest first.
    pub fn history_after(
        &self,
        key: Key<'_>,
        after: Timestamp,
        visit: impl FnMut(&Version<'_>) -> ControlFlow<()>,
    ) -> Result<()> {
        self.assembling((key, after), visit, |visit| {
            self.unassembled_history_after(key, after, visit)
        })
    }

    pub(super) fn unassembled_history_after(
        &self,
        key: Key<'_>,
        after: Timestamp,
        mut visit: impl FnMut(&Version<'_>) -> ControlFlow<()>,
    ) -> Result<()> {
        if after < self.visibility_floor(key)? {
            return Err(Error::Compacted(self.watermarks().of(key.name)));
        } else if self.flushes.is_empty() || after >= self.time {
            return self.stored_history_after(key, after, visit);
        }
        // A flush's tombstone is visited once it is clear that no stored version comes first.
        let tombstone_of =
            |version: &Version<'_>| self.flushes.tombstone(key.db, version, self.time);
        let mut tombstone =
            self.rewind(after).find_alive(key, false)?.as_ref().and_then(tombstone_of);
        self.stored_history_after(key, after, |stored| {
            let earlier = tombstone.take().filter(|it| it.timestamp < stored.timestamp);
            earlier.iter().chain([stored]).try_for_each(&mut visit)?;
            tombstone = tombstone_of(stored);
            Continue(())
        })?;
        _ = tombstone.iter().try_for_each(visit);
        Ok(())
    }

    fn stored_history_after(
        &self,
        key: Key<'_>,
        mut after: Timestamp,
        mut visit: impl FnMut(&Version<'_>) -> ControlFlow<()>,
    ) -> Result<()> {
        loop {
            let ram = self.sources.ram.pin();
            let chain = ram.slots_of(key);
            let Some(through) = self.before_ram(key, chain)?.filter(|&through| after < through)
            else {
                let chain = &chain[..count_through(chain, self.time)];
                for slot in &chain[count_through(chain, after)..] {
                    if visit(&slot.version()?).is_break() {
                        break;
                    }
                }
                return Ok(());
            };
            drop(ram);

            let (head, before_head) = self.cold_head_through(key, through)?;
            // The outer `Break` ends the walk of the disk. The inner value is from `visit`.
            let walked = self.disk()?.extents_after(key.into(), after.next(), |_, extent| {
                let extent = Extent::decode(extent)?;
                if extent.starts_at() > before_head {
                    return Ok(Break(Continue(())));
                }
                self.with_version_block(key.into(), extent, |block| {
                    let versions = block.versions.iter().map(|(version, _)| version);
                    let mut wanted =
                        versions.filter(|v| after < v.timestamp && v.timestamp <= before_head);
                    wanted.try_for_each(&mut visit).map_break(Break)
                })
            })?;
            let head = head.filter(|head| after < head.timestamp);
            if walked == Some(Break(())) || head.is_some_and(|head| visit(&head).is_break()) {
                return Ok(());
            }
            after = through;
        }
    }

    /// Returns how many versions of the key are visible and not blank. Their numbers are
    /// consecutive, so they seldom have to be read.
    pub fn count_versions(&self, key: Key<'_>) -> Result<u64> {
        let floor = self.visibility_floor(key)?;
        let Some(last) = self.last_write(key)?.filter(|last| last.dies_at > floor) else {
            return Ok(0);
        };
        if self.may_have_blanks(key, floor)? {
            let (mut count, blanks) = (0, self.blanks_of(key, floor)?);
            self.allow_slow_work()?;
            self.unassembled_history(key, |stored| {
                count += u64::from(!blanks.apply(stored.borrowed()).is_blank());
                Continue(())
            })?;
            return Ok(count);
        }
        let oldest = self.oldest_number(key, floor)?.unwrap_or(last.number);
        let later = last.number.0.checked_sub(oldest.0);
        let count = later.and_then(|later| later.checked_add(1));
        count.ok_or(Error::Damaged("a key's version numbers are out of order"))
    }

    /// Returns the number of the key's oldest visible version.
    fn oldest_number(&self, key: Key<'_>, floor: Timestamp) -> Result<Option<VersionNumber>> {
        let (in_ram, through) = {
            let ram = self.sources.ram.pin();
            let chain = ram.slots_of(key);
            let around = chain.iter().skip(count_through(chain, floor).saturating_sub(1)).take(2);
            let around = around.map(Slot::version).collect::<Result<Vec<_>>>()?;
            (self.first_visible(key, around.iter(), floor), self.before_ram(key, chain)?)
        };
        let Some(through) = through.filter(|&through| through >= floor) else { return Ok(in_ram) };

        let (head, through) = self.cold_head_through(key, through)?;
        let on_disk = self.disk()?.extents_after(key.into(), floor, |_, extent| {
            match Extent::decode(extent)? {
                extent if extent.starts_at() > through => Ok(Break(None)),
                Extent::Pointer(pointer) if pointer.starts_at > floor => {
                    Ok(Break(Some(pointer.first_number)))
                }
                extent => self.with_version_block(key.into(), extent, |block| {
                    let found = self.first_visible(
                        key,
                        block.versions.iter().map(|(version, _)| version),
                        floor,
                    );
                    if found.is_some() { Break(found) } else { Continue(()) }
                }),
            }
        })?;
        Ok(on_disk.flatten().or(self.first_visible(key, head.iter(), floor)).or(in_ram))
    }

    /// Returns a cold key's head unless it is later than `through`, and the time up to which the
    /// extents must then be read.
    fn cold_head_through(
        &self,
        key: Key<'_>,
        through: Timestamp,
    ) -> Result<(Option<Version<'static>>, Timestamp)> {
        let head = self.cold_head(key)?.filter(|head| head.timestamp <= through);
        let before_head = head.as_ref().map_or(through, |head| head.timestamp.previous());
        Ok((head, before_head))
    }

    /// Returns the time up to which the disk must be asked for versions older than `chain`, or
    /// `None` if there are none.
    fn before_ram(&self, key: Key<'_>, chain: &[Slot]) -> Result<Option<Timestamp>> {
        Ok(match chain.first() {
            None => Some(self.time),
            Some(oldest) if self.starts_history(key, oldest)? => None,
            Some(oldest) => Some(oldest.timestamp.previous().min(self.time)),
        })
    }

    /// Returns the hash of each of the key's versions that has been written behind and not yet
    /// garbage collected, oldest first.
    pub fn stored_hashes(&self, key: Key<'_>) -> Result<Vec<(Timestamp, Hash)>> {
        let mut hashes = BTreeMap::new();
        let mut add = |block: VersionBlock<'_>| {
            hashes.extend(block.versions.iter().map(|(version, hash)| (version.timestamp, *hash)));
        };
        // The head is read first. If it is superseded meanwhile, it will be among the extents.
        if let Some(head) = self.disk()?.head(key)? {
            add(VersionBlock::decode(&head)?);
        }
        self.disk()?.extents_after(key.into(), Timestamp::ZERO, |_, extent| {
            self.with_version_block(key.into(), Extent::decode(extent)?, &mut add)
                .map(Continue::<()>)
        })?;
        Ok(hashes.into_iter().take_while(|(time, _)| *time <= self.time).collect())
    }

    /// Returns the number of the first visible one among consecutive versions. The last of them must
    /// not have been superseded by `floor`.
    fn first_visible<'v>(
        &self,
        key: Key<'_>,
        versions: impl Iterator<Item = &'v Version<'v>>,
        floor: Timestamp,
    ) -> Option<VersionNumber> {
        let mut alive_at_floor = None;
        for version in versions {
            if version.timestamp > floor {
                return alive_at_floor.or(Some(version.number));
            }
            alive_at_floor =
                self.flushes.is_alive(key.db, version, floor).then_some(version.number);
        }
        alive_at_floor
    }
}
