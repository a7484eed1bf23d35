//! Checks the records that hold keys' contents and history.
//!
//! A varint has several encodings, so a record need not be encoded again as the same bytes. What is
//! decoded from it must survive that unchanged.

use std::collections::BTreeMap;

use crate::disk::extent::{Extent, VersionBlock};
use crate::model::{ChainId, Collection, CollectionHeader, Db, IndexBlocks, IndexEntry, Key};
use crate::model::{Member, MemberChange, Result, ScanPosition, Timestamp, Version};

/// A record does not hold its own timestamp. This one is later than the fixture's.
const NOW: Timestamp = Timestamp(1 << 61);

pub fn version(record: &[u8]) -> Result<()> {
    let version = Version::decode(NOW, record)?;
    if let Some(header) = version.members_header_in(record)?.filter(|_| version.is_chunked()) {
        // Its changes list hashes in place of values, so they do not survive encoding again.
        return header.checked_changes().try_for_each(|change| change.map(drop));
    }
    let encoded = Version::new(NOW, version.fields());
    assert_eq!(encoded.fields(), version.fields());
    assert_eq!(Version::decode(NOW, encoded.record()).unwrap(), encoded);
    assert!(version.created_at <= NOW && NOW <= version.end_of_life());

    let header = version.header();
    assert!(record.starts_with(header.record()));
    assert_eq!((header.kind(), header.fields().user), (version.kind(), version.fields().user));
    version.members_header_in(record)?.map_or(Ok(()), |header| collection(&header))
}

/// Applies a header's changes to a collection, and compares that with a plain map.
fn collection(header: &CollectionHeader<'_>) -> Result<()> {
    let mut expected = BTreeMap::new();
    for change in header.checked_changes() {
        match change? {
            MemberChange { is_removal: true, name, .. } => expected.remove(name),
            change => expected.insert(change.name, change),
        };
    }
    let mut members = Collection::new(header.kind);
    // A wrong size is reported only after the changes have been made.
    assert_eq!(members.apply(NOW, header, drop).is_ok(), header.size == expected.len());
    let found = members.iter().map(|member| (member.name(), MemberChange::from(member)));
    assert_eq!(BTreeMap::from_iter(found), expected);
    assert_eq!(members.scan(ScanPosition(0), usize::MAX).0.count(), expected.len());
    for (rank, member) in members.iter().enumerate() {
        assert_eq!((members.rank(member), members.get(member.name())), (rank, Some(member)));
    }

    let encoded = CollectionHeader::encode(NOW, header.generation, &members, header.changes());
    let decoded = CollectionHeader::decode(header.kind, NOW, None, &encoded).unwrap();
    assert_eq!((decoded.generation, decoded.counters), (header.generation, header.counters));
    assert!(decoded.changes().eq(header.changes()));
    Ok(())
}

pub fn member(record: &[u8]) -> Result<()> {
    let member = Member::decode(record)?;
    let encoded =
        Member::written(member.since(), None, member.name(), member.place(), member.value());
    let decoded = Member::decode(encoded.as_bytes()).unwrap();
    assert_eq!(MemberChange::from(&decoded), MemberChange::from(&member));
    assert_eq!(decoded.since(), member.since());
    Ok(())
}

pub fn extent(record: &[u8]) -> Result<()> {
    let pointer = match Extent::decode(record)? {
        Extent::Block(block) => return version_block(block),
        Extent::Pointer(pointer) => pointer,
    };
    let encoded = pointer.encode();
    let Ok(Extent::Pointer(decoded)) = Extent::decode(&encoded) else { panic!("not a pointer") };
    assert_eq!(
        (decoded.starts_at, decoded.first_number),
        (pointer.starts_at, pointer.first_number)
    );
    assert!(decoded.block == pointer.block);
    // A reader asks the archive for the bytes up to this sum.
    assert!(pointer.block.offset.checked_add(pointer.block.len).is_some());
    Ok(())
}

fn version_block(block: VersionBlock<'_>) -> Result<()> {
    let encoded = VersionBlock::encode(block.previous_hash, &block.versions);
    let decoded = VersionBlock::decode(&encoded).unwrap();
    assert_eq!((decoded.previous_hash, &decoded.versions), (block.previous_hash, &block.versions));

    // Garbage collection keeps a suffix, which follows the hash of the last version that it drops.
    let watermark = block.versions[block.versions.len() / 2].0.timestamp;
    if let Some(kept) = decoded.ending_after(watermark, Timestamp::NEVER) {
        let dropped = block.versions.strip_suffix(&kept.versions[..]).unwrap();
        assert_eq!(kept.previous_hash, dropped.last().map_or(block.previous_hash, |last| last.1));
        assert_eq!(kept.last_hash(), block.last_hash());
    }
    Ok(())
}

pub fn extent_key(db_key: &[u8]) -> Result<()> {
    let (name, until) = (Extent::name_in(db_key)?, Extent::end_in(db_key)?);
    let key = Key::new(Db::decode(db_key[0])?, &name);
    assert!(db_key.starts_with(&Extent::escaped(key)) && db_key < &Extent::beyond(key)[..]);
    let encoded = Extent::key(ChainId::from(key), until);
    assert_eq!(Extent::name_in(&encoded).unwrap(), name);
    assert_eq!(Extent::end_in(&encoded).unwrap(), until);
    Ok(())
}

pub fn index_block(block: &[u8]) -> Result<()> {
    let entries = IndexBlocks::decode(block)?;
    let encoded = IndexBlocks::encode(&entries);
    let decoded = IndexBlocks::decode(&encoded).unwrap();
    let same = |(one, other): (&IndexEntry<'_>, &IndexEntry<'_>)| {
        (one.time, one.chain, one.details::<1>().ok())
            == (other.time, other.chain, other.details().ok())
    };
    assert!(decoded.len() == entries.len() && decoded.iter().zip(&entries).all(same));
    Ok(())
}
