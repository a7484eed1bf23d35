//! Stores and reads the members of collections.
//!
//! A member's newest value is in [`Table::Members`], which a restart loads. When the value is
//! replaced or removed, it moves to a version block in the member's own chain. It is then garbage
//! collected and archived like any other history.
//!
//! A member's chain needs no tombstones, because a version block records when it ends. Its hashes
//! are not chained either: each version has the number 1 and is hashed alone, because the hashes of
//! the collection headers already cover every change.

use std::ops::ControlFlow::{self, Break};

use rocksdb::{DBRawIterator, PrefixRange, ReadOptions};

use super::Disk;
use super::batch::{Batch, VERSION_BLOCK_BYTES};
use super::extent::{Extent, VersionBlock};
use super::layout::Table;
use super::read::read_once;
use crate::model::encoding::put_bytes;
use crate::model::{ChainId, Collection, CollectionHeader, Error, Fields, Hash, Key, Kind, Member};
use crate::model::{Result, Salt, ScanPosition, Timestamp, Version};

/// The longest name that appears as it is in a member's id. A longer name is replaced by its
/// 32-byte hash, so the two forms cannot collide.
const PLAIN_NAME_BYTES: usize = 31;

/// One lifetime of a collection: from a version that starts with no members until the next such
/// version.
#[derive(Clone, Copy)]
pub struct Generation<'a> {
    pub key: Key<'a>,
    pub began: Timestamp,
}

/// Gives the members of one generation their ids. An id is the same for all the versions of a member.
pub struct MemberIds {
    began: Timestamp,
    kind: Kind,
    /// If the names are users' data and the generation has a salt, they are hashed under this key. So
    /// nothing in an id has to be erased.
    hash_key: Option<[u8; 32]>,
}

impl MemberIds {
    pub fn of(header: &CollectionHeader<'_>) -> Self {
        let padded = |Salt(salt)| std::array::from_fn(|at| salt.get(at).copied().unwrap_or(0));
        let hash_key = header.salt.filter(|_| !header.kind.is_sequence()).map(padded);
        Self { began: header.generation, kind: header.kind, hash_key }
    }

    /// Returns the first two numbers of a name's keyed hash.
    fn hashed(&self, name: &[u8]) -> Option<[[u8; 8]; 2]> {
        let hash = blake3::keyed_hash(self.hash_key.as_ref()?, name);
        hash.as_bytes().as_chunks().0.first_chunk().copied()
    }

    /// Returns the number by which a member's id sorts. For a list, that is the order of the list.
    pub fn order(&self, name: &[u8]) -> u64 {
        self.hashed(name).map_or_else(|| self.kind.order_of(name), |[it, _]| u64::from_be_bytes(it))
    }

    pub fn id(&self, name: &[u8]) -> Vec<u8> {
        let id = |order: [u8; 8], rest: &[u8]| {
            let mut id = [self.began.0.to_be_bytes(), order].concat();
            put_bytes(&mut id, rest);
            id
        };
        let order = || self.kind.order_of(name).to_be_bytes();
        match self.hashed(name) {
            Some([order, rest]) => id(order, &rest),
            None if name.len() <= PLAIN_NAME_BYTES => id(order(), name),
            None => id(order(), blake3::hash(name).as_bytes()),
        }
    }
}

impl Generation<'_> {
    fn id_prefix(self, order: u64) -> Vec<u8> {
        [self.began.0.to_be_bytes(), order.to_be_bytes()].concat()
    }

    /// Returns what precedes a member's id in [`Table::Members`]. It sorts keys in the same order
    /// as the table of heads.
    fn table_prefix(self, position: ScanPosition) -> Vec<u8> {
        let Key { db, name } = self.key;
        let len = (name.len() as u32).to_be_bytes();
        [&[db.number()][..], &position.0.to_be_bytes(), &len, name].concat()
    }

    pub fn member_keys(self) -> MemberKeys {
        MemberKeys(self.table_prefix(ScanPosition::of(self.key.name)))
    }
}

/// Builds the RocksDB keys of one collection's members in [`Table::Members`].
pub struct MemberKeys(Vec<u8>);

impl MemberKeys {
    pub fn key(&self, member_id: &[u8]) -> Vec<u8> {
        [&self.0, member_id].concat()
    }
}

impl Batch<'_> {
    /// Stores a member's earlier values, which are given oldest first, each with the time at which
    /// it ended.
    pub fn put_past_members(&mut self, chain: ChainId<'_>, past: &[(Member, Timestamp)]) {
        let mut block = Vec::new();
        let mut starts_at = Timestamp::ZERO;
        for (index, (member, until)) in past.iter().enumerate() {
            if block.is_empty() {
                VersionBlock::start(&mut block, Hash::default());
                starts_at = member.since();
            }
            let version = member_version(member);
            VersionBlock::push(
                &mut block,
                &version,
                Hash::default().followed_by(chain.key, &version),
            );
            let continues = past.get(index + 1).is_some_and(|(next, _)| next.since() == *until);
            if !continues || block.len() >= VERSION_BLOCK_BYTES {
                self.put_version_block(chain, starts_at..*until, 0, &block);
                block.clear();
            }
        }
    }

    pub fn delete_member(&mut self, table_key: &[u8], member: &Member) {
        self.delete(Table::Members, table_key);
        self.counters.add_head_garbage(table_key.len() + member.bytes());
    }
}

/// Wraps a member in the version that represents it in its chain.
pub fn member_version(member: &Member) -> Version<'static> {
    Version::new(member.since(), Fields { value: Some(member.as_bytes()), ..Fields::default() })
}

/// Returns a member's value at `time`, from a version block of its chain.
pub fn member_at(block: &VersionBlock<'_>, time: Timestamp) -> Result<Member> {
    let newest = block.versions.iter().rfind(|(version, _)| version.timestamp <= time);
    // A read can get here only if it began before the erasure.
    if newest.is_some_and(|(version, _)| version.is_erased()) {
        return Err(Error::Compacted(time.next()));
    }
    let value = newest.and_then(|(version, _)| version.value());
    Member::decode(value.ok_or(Error::Damaged("a member's version block starts too late"))?)
}

impl Disk {
    pub fn member_head(&self, generation: Generation<'_>, id: &[u8]) -> Result<Option<Member>> {
        let head =
            self.db.get_pinned_cf(self.table(Table::Members)?, generation.member_keys().key(id))?;
        head.map(|bytes| Member::decode(&bytes)).transpose()
    }

    /// Visits the id and the newest value of each member of a generation, starting at the id
    /// `from`.
    pub fn member_heads(
        &self,
        generation: Generation<'_>,
        from: &[u8],
        mut visit: impl FnMut(&[u8], Member) -> ControlFlow<()>,
    ) -> Result<()> {
        let member_keys = generation.member_keys();
        let mut options = ReadOptions::default();
        options.set_iterate_range(PrefixRange(member_keys.key(&generation.began.0.to_be_bytes())));
        let mut members = self.db.raw_iterator_cf_opt(self.table(Table::Members)?, options);
        members.seek(member_keys.key(from));
        while let Some((key, member)) = members.item() {
            if visit(&key[member_keys.0.len()..], Member::decode(member)?) == Break(()) {
                break;
            }
            members.next();
        }
        Ok(members.status()?)
    }

    /// Visits the members within the header's span whose newest value was written by `time`.
    pub fn member_heads_at(
        &self,
        key: Key<'_>,
        header: &CollectionHeader<'_>,
        time: Timestamp,
        mut visit: impl FnMut(Member),
    ) -> Result<()> {
        let generation = Generation { key, began: header.generation };
        let [first, last] = header.span.map(|order| generation.id_prefix(order));
        self.member_heads(generation, &first, |id, member| {
            if id.get(..last.len()) > Some(&last) {
                return Break(());
            }
            if member.since() <= time {
                visit(member);
            }
            ControlFlow::Continue(())
        })
    }

    /// Visits the extent that covers `time` in the chain of each member within the header's span.
    pub fn member_extents_at(
        &self,
        key: Key<'_>,
        header: &CollectionHeader<'_>,
        time: Timestamp,
        mut visit: impl FnMut(ChainId<'_>, Extent<'_>) -> Result<()>,
    ) -> Result<()> {
        let generation = Generation { key, began: header.generation };
        let mut options = ReadOptions::default();
        let bound = |id: Vec<u8>| [Extent::members_prefix(key), id].concat();
        let beyond = [generation.id_prefix(header.span[1]), vec![u8::MAX]].concat();
        options.set_iterate_range(bound(generation.id_prefix(header.span[0]))..bound(beyond));
        let mut extents = self.db.raw_iterator_cf_opt(self.table(Table::Versions)?, options);
        let prefix_len = Extent::members_prefix(key).len();
        let mut visited = Vec::new();
        extents.seek_to_first();
        while let Some((db_key, extent)) = extents.item() {
            let member = db_key[prefix_len..db_key.len() - size_of::<Timestamp>()].to_vec();
            let chain = ChainId { key, member: &member };
            let until = Extent::end_in(db_key)?;
            if until == Timestamp::NEVER {
                // Neither of the seeks below could get past it.
                return Err(Error::Damaged("a member's past value never ends"));
            } else if member == visited {
                extents.seek(Extent::key(chain, Timestamp::NEVER));
            } else if until <= time {
                extents.seek(Extent::key(chain, time.next()));
            } else {
                let extent = Extent::decode(extent)?;
                if extent.starts_at() <= time {
                    visit(chain, extent)?;
                }
                visited = member;
                extents.next();
            }
        }
        Ok(extents.status()?)
    }

    pub fn member_loader(&self) -> Result<MemberLoader<'_>> {
        let options = read_once();
        Ok(MemberLoader(self.db.raw_iterator_cf_opt(self.table(Table::Members)?, options)))
    }
}

/// Reads the members of many collections with one iterator. It seldom has to seek if they are
/// loaded in scan order.
pub struct MemberLoader<'a>(DBRawIterator<'a>);

impl MemberLoader<'_> {
    pub fn load(
        &mut self,
        position: ScanPosition,
        key: Key<'_>,
        header: &CollectionHeader<'_>,
    ) -> Result<Collection> {
        let generation = Generation { key, began: header.generation };
        let mut prefix = generation.table_prefix(position);
        prefix.extend(header.generation.0.to_be_bytes());
        let mut members = Collection::new(header.kind);
        if header.size > 0 && !self.0.key().is_some_and(|key| key.starts_with(&prefix)) {
            self.0.seek(&prefix);
        }
        while members.len() < header.size {
            let next = self.0.item().filter(|(key, _)| key.starts_with(&prefix));
            let Some((_, member)) = next else {
                self.0.status()?;
                return Err(Error::Damaged("a collection lacks some of its members"));
            };
            members.insert(Member::decode(member)?);
            self.0.next();
        }
        members.counters = header.counters;
        Ok(members)
    }
}
