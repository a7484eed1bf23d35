//! Reads the members of a version of a collection.
//!
//! While the version is in RAM, the whole collection is there too, or follows from undoing later
//! versions. After that, the collection is gathered from its members' chains on disk. A version
//! that is in RAM but not loaded may need both: its changes are applied to an earlier version.

use std::ops::ControlFlow::Break;
use std::sync::Arc;

use super::view::View;
use crate::disk::{Extent, Generation, MemberIds, VersionBlock, member_at};
use crate::memory::{CollectionVersion, Slot, count_through};
use crate::model::Version;
use crate::model::{ChainId, Collection, CollectionHeader, Error, Key, Member, Result, Timestamp};

/// Larger collections go through the [`CollectionCache`](super::CollectionCache).
pub(crate) const SMALL_MEMBERS: usize = 1024;

/// Consecutive versions in RAM that are not loaded.
#[derive(Default)]
struct NotLoaded {
    newest_first: Vec<Arc<CollectionVersion>>,
    /// The version before them, if RAM has it and it is of the same generation.
    base: Option<Arc<CollectionVersion>>,
}

impl View<'_> {
    /// Returns the members of a version that was read from this view.
    pub fn members(&self, key: Key<'_>, version: &Version<'_>) -> Result<Collection> {
        if let Some(members) = self.members_in_ram(key, version.timestamp)? {
            return Ok(members);
        }
        self.allow_slow_work()?;
        let header = header_of(version)?;
        let timestamp = version.timestamp;
        if header.size <= SMALL_MEMBERS {
            return self.build_members(key, &header, timestamp);
        }
        let load = || self.build_members(key, &header, timestamp);
        self.sources.collection_cache.get_or_load(key, timestamp, self.sources.visibility, load)
    }

    /// Returns one member of a version that was read from this view, without reading the others.
    pub fn member(
        &self,
        key: Key<'_>,
        version: &Version<'_>,
        name: &[u8],
    ) -> Result<Option<Member>> {
        let time = version.timestamp;
        if let Some(members) = self.members_in_ram(key, time)? {
            return Ok(members.get(name).cloned());
        }
        let header = header_of(version)?;
        let disk = self.disk()?;
        let NotLoaded { newest_first, base } = self.not_loaded(key, time);
        for version in newest_first {
            let header = version.header()?;
            if let Some(last) = header.changes().filter(|change| change.name == name).last() {
                return Ok(header.member_after(version.timestamp, last));
            }
        }
        if let Some(members) = base.map(|base| base.members(|| Ok(()))).transpose()?.flatten() {
            return Ok(members.get(name).cloned());
        }
        let generation = Generation { key, began: header.generation };
        let chain = ChainId { key, member: &MemberIds::of(&header).id(name) };
        // The newest value is read first. If it is replaced meanwhile, it will be among the
        // extents.
        if let Some(head) = disk.member_head(generation, chain.member)?
            && head.since() <= time
        {
            return Ok(Some(head));
        }
        let found = disk.extents_after(chain, time, |_, extent| match Extent::decode(extent)? {
            later if later.starts_at() > time => Ok(Break(None)),
            extent => Ok(Break(Some(self.member_in(chain, extent, time)?))),
        })?;
        Ok(found.flatten())
    }

    fn member_in(&self, chain: ChainId<'_>, extent: Extent<'_>, time: Timestamp) -> Result<Member> {
        self.with_version_block(chain, extent, |block| member_at(&block, time))?
    }

    fn members_in_ram(&self, key: Key<'_>, timestamp: Timestamp) -> Result<Option<Collection>> {
        let collection = {
            let ram = self.sources.ram.pin();
            let chain = ram.slots_of(key);
            let (through, later) = chain.split_at(count_through(chain, timestamp));
            if let Some(head) = later.last().and_then(Slot::collection) {
                head.note_read_of_the_past();
            }
            let slot = through.last().filter(|slot| slot.timestamp == timestamp);
            slot.and_then(Slot::collection).cloned()
        };
        collection.map_or(Ok(None), |collection| collection.members(|| self.allow_slow_work()))
    }

    /// Returns the versions that are not loaded, up to and including the one at `timestamp`.
    fn not_loaded(&self, key: Key<'_>, timestamp: Timestamp) -> NotLoaded {
        let (ram, mut found) = (self.sources.ram.pin(), NotLoaded::default());
        let chain = ram.slots_of(key);
        let chain = &chain[..count_through(chain, timestamp)];
        let generation = chain.last().and_then(Slot::generation);
        let same = chain.iter().rev().map_while(Slot::collection);
        for version in same.take_while(|version| Some(version.generation) == generation) {
            if version.is_loaded() {
                found.base = Some(version.clone());
                break;
            } else if !version.header().is_ok_and(|header| header.has_new_members()) {
                // This head was read from disk, so the disk has its members too.
                break;
            }
            found.newest_first.push(version.clone());
        }
        found
    }

    /// Builds the members of a version for which RAM has no tree.
    pub(crate) fn build_members(
        &self,
        key: Key<'_>,
        header: &CollectionHeader<'_>,
        time: Timestamp,
    ) -> Result<Collection> {
        let NotLoaded { newest_first, base } = self.not_loaded(key, time);
        let in_ram = match (&base, newest_first.last()) {
            (Some(base), _) => base.members(|| Ok(()))?.map(|members| (base.timestamp, members)),
            (None, Some(oldest)) if oldest.timestamp == header.generation => {
                Some((Timestamp::ZERO, Collection::new(header.kind)))
            }
            (None, Some(_)) => None,
            (None, None) => return self.gather_members(key, header, time),
        };
        let (since, mut members) = match in_ram {
            Some(in_ram) => in_ram,
            None => self.stored_members(key, header, time)?,
        };
        for version in newest_first.iter().rev().filter(|version| version.timestamp > since) {
            members.apply(version.timestamp, &version.header()?, drop)?;
        }
        Ok(members)
    }

    /// Gathers the newest version of a generation that the disk has, but none after `time`. Returns
    /// its timestamp too.
    fn stored_members(
        &self,
        key: Key<'_>,
        header: &CollectionHeader<'_>,
        time: Timestamp,
    ) -> Result<(Timestamp, Collection)> {
        let disk = self.disk()?;
        let mut stored = disk.head(key)?;
        while let Some(block) = &stored {
            let block = VersionBlock::decode(block)?;
            let head = block.first();
            if !(header.generation..time).contains(&head.timestamp) {
                break;
            }
            match self.gather_members(key, &header_of(head)?, head.timestamp) {
                Ok(members) => return Ok((head.timestamp, members)),
                // This view's pin does not protect the head, which a later one may have replaced.
                Err(error) => match disk.head(key)? {
                    same if same == stored => return Err(error),
                    later => stored = later,
                },
            }
        }
        Ok((time, self.gather_members(key, header, time)?))
    }

    fn gather_members(
        &self,
        key: Key<'_>,
        header: &CollectionHeader<'_>,
        time: Timestamp,
    ) -> Result<Collection> {
        let disk = self.disk()?;
        let mut members = Collection::new(header.kind);
        members.counters = header.counters;
        disk.member_heads_at(key, header, time, |member| _ = members.insert(member))?;
        if members.len() < header.size {
            disk.member_extents_at(key, header, time, |chain, extent| {
                members.insert(self.member_in(chain, extent, time)?);
                Ok(())
            })?;
        }
        if members.len() == header.size {
            Ok(members)
        } else if self.pin.has_lapsed() {
            Err(Error::Compacted(self.sources.visibility.time()))
        } else {
            Err(Error::Damaged("a past collection lacks some of its members"))
        }
    }
}

fn header_of<'a>(version: &'a Version<'_>) -> Result<CollectionHeader<'a>> {
    version.members_header().ok_or(Error::Damaged("a version has no members"))
}
