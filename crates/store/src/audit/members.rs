//! Audits the members of a collection.
//!
//! Reads are served from the members' chains, but only the collection headers are in the key's hash
//! chain. So every change in a header is compared with the stored member. A member can outlive the
//! header that wrote it, so each of its values is also listed, for comparison with other stores and
//! with digests.

use std::ops::ControlFlow::{self, Break, Continue};

use rocksdb::DBRawIterator;

use super::auditor::Auditor;
use super::cursor::ChainPosition;
use crate::disk::{Extent, Generation, IndexKind, Table, VersionBlock, member_at, member_version};
use crate::disk::{MemberIds, advance, scan_key_of};
use crate::model::{
    ChainId, CollectionHeader, Error, Hash, IndexBlocks, Key, Member, MemberChange,
};
use crate::model::{OwnedKey, Result, Timestamp, Version};

/// This sorts after every member's id, which starts with a timestamp.
const BEYOND_IDS: &[u8] = &[0xff; 9];

/// A large generation that has ended, and whose members have yet to move to the history.
pub struct EndedGeneration {
    key: OwnedKey,
    began: Timestamp,
    end: Timestamp,
}

/// The start and the end of each generation of a key that still has members in [`Table::Members`].
type Generations = Vec<(Timestamp, Timestamp)>;

impl Auditor<'_> {
    /// Checks that the members are stored as the version at `time` left them. `extents` iterates
    /// over the history of the key's members.
    pub(super) fn check_changes(
        &self,
        key: Key<'_>,
        time: Timestamp,
        header: &CollectionHeader<'_>,
        extents: &mut DBRawIterator<'_>,
    ) -> Result<()> {
        let generation = Generation { key, began: header.generation };
        let ids = MemberIds::of(header);
        let mut changes =
            Vec::from_iter(header.changes_with_offsets().map(|(at, it)| (ids.id(it.name), at)));
        // In this order the iterator seldom has to seek, which reads a block of every file.
        changes.sort_unstable();
        let (mut wrong, mut is_positioned) = (0, false);
        for same in changes.chunk_by(|(one, _), (next, _)| one == next) {
            let (id, offset) = &same[same.len() - 1];
            let MemberChange { is_removal, name, place, value } = header.change_at(*offset);
            let expected =
                (!is_removal).then(|| Member::written(time, header.salt, name, place, value));
            match self.stored_member(generation, id, time, extents, &mut is_positioned) {
                // The walk through the members' chains reports this damage, or this erasure.
                Err(Error::Damaged(_) | Error::Segment(..) | Error::Compacted(_)) => {}
                stored => wrong += usize::from(stored?.map(|it| header.as_listed(it)) != expected),
            }
        }
        if wrong > 0 {
            let problem =
                format!("{wrong} of its members are not stored as this version left them");
            self.flaw(key, Some(time), problem);
        }
        Ok(())
    }

    /// If `extents` `is_positioned`, it is not beyond this member.
    fn stored_member(
        &self,
        generation: Generation<'_>,
        id: &[u8],
        time: Timestamp,
        extents: &mut DBRawIterator<'_>,
        is_positioned: &mut bool,
    ) -> Result<Option<Member>> {
        self.spend(1, 0);
        let head = self.tables.get(Table::Members, &generation.member_keys().key(id))?;
        let head = head.as_deref().map(Member::decode).transpose()?;
        if let Some(head) = head.filter(|head| head.since() <= time) {
            return Ok(Some(head));
        }
        let chain = ChainId { key: generation.key, member: id };
        let place = Extent::key(chain, time.next());
        if std::mem::replace(is_positioned, true) {
            advance(extents, &place)
        } else {
            extents.seek(place)
        }
        extents.status()?;
        match extents.item().filter(|(place, _)| place.starts_with(&Extent::chain_prefix(chain))) {
            Some((_, extent)) if Extent::decode(extent)?.starts_at() <= time => {
                self.with_version_block(chain, extent, |block, _| member_at(&block, time)).map(Some)
            }
            _ => Ok(None),
        }
    }

    /// Lists each member's past values, and then its newest.
    pub(super) fn member_chains(&self, from: &ChainPosition) -> Result<ControlFlow<ChainPosition>> {
        let key = from.key.as_key();
        if from.after.is_none() {
            self.unless_damaged(key, self.check_newest(key))?;
        }
        let Some(generations) = self.unless_damaged(key, self.generations(key))? else {
            return Ok(Continue(()));
        };
        let extents_prefix = Extent::members_prefix(key);
        let heads_prefix = Generation { key, began: Timestamp::ZERO }.member_keys().key(b"");
        let after = from.after.unwrap_or_default().0.to_be_bytes();
        let after: &[u8] = if from.after.is_some() { &after } else { &[] };
        let mut extents = self.tables.raw_iterator(Table::Versions, &extents_prefix)?;
        let mut heads = self.tables.raw_iterator(Table::Members, &heads_prefix)?;
        extents.seek([&extents_prefix[..], &from.member, after].concat());
        heads.seek([&heads_prefix[..], (&from.member).max(&from.next_newest)].concat());
        loop {
            let extent = extents.item().map(|(place, extent)| {
                let id = place[extents_prefix.len()..].split_last_chunk::<8>().map(|(id, _)| id);
                (id.unwrap_or_default(), place, extent)
            });
            let head = heads.item().map(|(place, member)| (&place[heads_prefix.len()..], member));
            let (walked, is_extent) = match (extent, head) {
                (Some((member, place, extent)), _) if head.is_none_or(|(id, _)| member <= id) => {
                    (self.past_states(ChainId { key, member }, place, extent, from), true)
                }
                (_, Some((member, head))) => {
                    (self.newest_state(ChainId { key, member }, head, &generations, from), false)
                }
                _ => return Ok(extents.status().and(heads.status()).map(Continue)?),
            };
            if let Some(Break(place)) = self.unless_damaged(key, walked)? {
                let next_newest = head.map_or(BEYOND_IDS, |(id, _)| id).to_vec();
                return Ok(Break(ChainPosition { next_newest, ..place }));
            }
            if is_extent { extents.next() } else { heads.next() }
        }
    }

    /// Checks the members of the head's generation. A load reads them all, whatever their
    /// timestamps are.
    fn check_newest(&self, key: Key<'_>) -> Result<()> {
        let Some(head) = self.tables.get(Table::Heads, &scan_key_of(key))? else { return Ok(()) };
        let block = VersionBlock::decode(&head)?;
        let time = block.first().timestamp;
        let Some(header) = block.first().members_header() else { return Ok(()) };
        let generation = Generation { key, began: header.generation };
        let mut count = 0;
        let mut fit = 0;
        let (heads, ids) = (generation.member_keys(), MemberIds::of(&header));
        let prefix = heads.key(&header.generation.0.to_be_bytes());
        for record in self.tables.records(Table::Members, &prefix, b"")? {
            let (place, member) = record?;
            let member = Member::decode(&member)?;
            let is_in_place = *place == heads.key(&ids.id(member.name()));
            count += 1;
            fit += usize::from(is_in_place && (header.generation..=time).contains(&member.since()));
        }
        if (count, fit) != (header.size, header.size) {
            let size = header.size;
            let problem = format!(
                "it has {size} members, but {count} are stored, of which {fit} can be its own"
            );
            self.flaw(key, Some(time), problem);
        }
        Ok(())
    }

    fn past_states(
        &self,
        chain: ChainId<'_>,
        place: &[u8],
        extent: &[u8],
        from: &ChainPosition,
    ) -> Result<ControlFlow<ChainPosition>> {
        let until = Extent::end_in(place)?;
        if until <= self.watermarks.of(chain.key.name) {
            return Ok(Continue(()));
        }
        self.with_version_block(chain, extent, |block, _| {
            let ends = block.successor_times(until);
            Ok(block.versions.iter().zip(ends).try_for_each(|((state, hash), end)| {
                self.state(chain, state, Some(*hash), end.min(until), from)
            }))
        })
    }

    fn newest_state(
        &self,
        chain: ChainId<'_>,
        member: &[u8],
        generations: &Generations,
        from: &ChainPosition,
    ) -> Result<ControlFlow<ChainPosition>> {
        self.spend(0, member.len());
        let own =
            generations.iter().find(|(began, _)| chain.member.starts_with(&began.0.to_be_bytes()));
        let (_, end) =
            own.ok_or(Error::Damaged("a member belongs to none of its key's versions"))?;
        Ok(self.state(chain, &member_version(&Member::decode(member)?), None, *end, from))
    }

    /// Checks and lists one value of a member. `stored_hash` is `None` for the newest, which has
    /// none.
    fn state(
        &self,
        chain: ChainId<'_>,
        state: &Version<'_>,
        stored_hash: Option<Hash>,
        end: Timestamp,
        from: &ChainPosition,
    ) -> ControlFlow<ChainPosition> {
        let ChainId { key, member } = chain;
        let since = state.timestamp;
        let is_listed = member == from.member && Some(since) <= from.after;
        if since > self.written_through && !is_listed {
            self.flaw(key, Some(since), "a member is dated later than anything that was written");
        }
        if is_listed || since > self.audit.time || end <= self.watermarks.of(key.name) {
            return Continue(());
        }
        let kept_hash = stored_hash.filter(|_| state.is_erased());
        if kept_hash.is_some() {
            self.erased_keys.borrow_mut().add(key, Some([since, end]));
        }
        let hash = kept_hash.unwrap_or_else(|| Hash::default().followed_by(key, state));
        if stored_hash.is_some_and(|stored| stored != hash) {
            self.flaw(key, Some(since), "a member that was written then does not match its hash");
        }
        self.list_version(chain, since, end, hash);
        if !self.is_full() {
            return Continue(());
        }
        Break(ChainPosition {
            member: member.to_vec(),
            after: Some(since),
            ..ChainPosition::before(key)
        })
    }

    fn generations(&self, key: Key<'_>) -> Result<Generations> {
        let mut generations = Vec::new();
        if let Some(head) = self.tables.get(Table::Heads, &scan_key_of(key))? {
            let block = VersionBlock::decode(&head)?;
            let end = block.first().valid_until(Timestamp::NEVER);
            generations
                .extend(block.first().members_header().map(|header| (header.generation, end)));
        }
        for ended in self.ended_generations()? {
            if ended.key.as_key() == key {
                generations.push((ended.began, ended.end));
            }
        }
        Ok(generations)
    }

    /// Reads the ended generations once for each page. There are few, and usually none, because
    /// they are moved within seconds.
    fn ended_generations(&self) -> Result<&[EndedGeneration]> {
        if let Some(ended_generations) = self.ended_generations.get() {
            return Ok(ended_generations);
        }
        let mut ended_generations = Vec::new();
        for block in
            self.tables.records(Table::Timeline, &[IndexKind::EndedGenerations as u8], b"")?
        {
            for entry in IndexBlocks::decode(&block?.1)? {
                let [began] = entry.details()?;
                let key = entry.chain.key.into();
                ended_generations.push(EndedGeneration {
                    key,
                    began: Timestamp(began),
                    end: entry.time,
                });
            }
        }
        Ok(self.ended_generations.get_or_init(|| ended_generations))
    }
}
