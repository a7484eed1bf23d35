//! The bytes of the disk tier's keys and values. `docs/formats.md` has them as a table.

use crate::encoding::{Decoder, put_bytes, put_varint};
use crate::{Db, Error, Hash, Key, OwnedKey, Result, ScanPosition};
use crate::{Timestamp, Version, VersionNumber};

const FORMAT: u64 = 1;

/// A string's versions, or a collection's anchor. Its members' chains will sort after it.
const CHAIN_OF_KEY: u8 = 0;

const CHANGE_BLOCK_BYTES: usize = 16 << 10;

/// The column families. The numbers are sent in snapshots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Table {
    /// One [`State`].
    State = 0,
    /// The newest version of each resident key: all that a restart loads.
    Heads = 1,
    /// Every other version, in runs, by key and then newest first.
    Versions = 2,
    /// An [`Epitaph`] for each key that has ever left RAM, in scan order.
    Retired = 3,
    /// Which key changed when, in blocks, oldest first.
    Changes = 4,
}

impl Table {
    pub const ALL: [Self; 5] =
        [Self::State, Self::Heads, Self::Versions, Self::Retired, Self::Changes];

    pub fn name(self) -> &'static str {
        ["default", "heads", "versions", "retired", "changes"][self as usize]
    }
}

#[derive(Default)]
pub struct State {
    pub time: Timestamp,
    pub total_versions: u64,
    pub callers: Vec<u8>,
}

impl State {
    pub const KEY: &[u8] = b"state";

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        for number in [FORMAT, self.time.0, self.total_versions] {
            put_varint(&mut out, number);
        }
        put_bytes(&mut out, &self.callers);
        out
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut fields = Decoder(bytes);
        Error::check_format("the store", fields.varint()?, FORMAT)?;
        let (time, total_versions) = (Timestamp(fields.varint()?), fields.varint()?);
        Ok(Self { time, total_versions, callers: fields.bytes()?.to_vec() })
    }
}

/// Starts every key of a chain in [`Table::Versions`]. Zero bytes in the name are escaped, so
/// that chains sort as their names do and none is a prefix of another.
pub fn put_chain_prefix(out: &mut Vec<u8>, key: Key<'_>) {
    out.push(key.db.number());
    for part in key.name.split_inclusive(|&byte| byte == 0) {
        out.extend_from_slice(part);
        if part.ends_with(&[0]) {
            out.push(0xff);
        }
    }
    out.extend([0, 1, CHAIN_OF_KEY]);
}

/// Ends a run's key. Inverted, so that a seek lands on the run that covers a time.
pub fn run_suffix(first: Timestamp) -> [u8; 8] {
    (!first.0).to_be_bytes()
}

/// Consecutive versions of one key, oldest first, after the hash that the first one follows.
pub struct Run<'a> {
    pub follows: Hash,
    pub versions: Vec<(Version<'a>, Hash)>,
}

impl<'a> Run<'a> {
    pub fn start(out: &mut Vec<u8>, follows: Hash) {
        out.clear();
        out.extend_from_slice(&follows.0);
    }

    pub fn push(out: &mut Vec<u8>, timestamp: Timestamp, hash: Hash, record: &[u8]) {
        out.extend_from_slice(&timestamp.0.to_be_bytes());
        out.extend_from_slice(&hash.0);
        put_bytes(out, record);
    }

    pub fn decode(bytes: &'a [u8]) -> Result<Self> {
        let mut fields = Decoder(bytes);
        let follows = Hash(fields.array()?);
        let mut versions = Vec::new();
        while !fields.is_empty() {
            let timestamp = Timestamp(u64::from_be_bytes(fields.array()?));
            let hash = Hash(fields.array()?);
            versions.push((Version::decode(timestamp, fields.bytes()?)?, hash));
        }
        Ok(Self { follows, versions })
    }
}

/// What the next version of a key that left RAM must continue from.
pub struct Epitaph {
    pub timestamp: Timestamp,
    pub number: VersionNumber,
    pub hash: Hash,
}

impl Epitaph {
    pub fn key(db: Db, position: ScanPosition, name: &[u8]) -> Vec<u8> {
        [&[db.number()][..], &position.0.to_be_bytes(), name].concat()
    }

    pub fn key_of(key: Key<'_>) -> Vec<u8> {
        Self::key(key.db, ScanPosition::of(key.name), key.name)
    }

    pub fn decode_key(bytes: &[u8]) -> Result<(ScanPosition, OwnedKey)> {
        let mut fields = Decoder(bytes);
        let db = Db::decode(fields.byte()?)?;
        let position = ScanPosition(u64::from_be_bytes(fields.array()?));
        Ok((position, Key::new(db, fields.0).into()))
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = self.hash.0.to_vec();
        put_varint(&mut out, self.timestamp.0);
        put_varint(&mut out, self.number.0);
        out
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut fields = Decoder(bytes);
        let (hash, timestamp) = (Hash(fields.array()?), Timestamp(fields.varint()?));
        Ok(Self { hash, timestamp, number: VersionNumber(fields.varint()?) })
    }
}

/// A stretch of the change index, packed so that it costs RocksDB one write for many changes.
#[derive(Default)]
pub struct ChangeBlocks(Vec<ChangeBlock>);

struct ChangeBlock {
    last: Timestamp,
    changes: Vec<u8>,
}

impl ChangeBlocks {
    pub fn push(&mut self, time: Timestamp, key: &OwnedKey) {
        if self.0.last().is_none_or(|block| block.changes.len() >= CHANGE_BLOCK_BYTES) {
            self.0.push(ChangeBlock { last: Timestamp::ZERO, changes: Vec::new() });
        }
        if let Some(block) = self.0.last_mut() {
            put_varint(&mut block.changes, time.0 - block.last.0);
            put_bytes(&mut block.changes, key.as_bytes());
            block.last = time;
        }
    }

    /// Each block under its last timestamp and a serial number, as a flush can fill many blocks
    /// at one timestamp.
    pub fn entries(&self) -> impl Iterator<Item = (Vec<u8>, &[u8])> {
        self.0.iter().zip(0u32..).map(|(block, serial)| {
            ([&block.last.0.to_be_bytes()[..], &serial.to_be_bytes()].concat(), &block.changes[..])
        })
    }

    pub fn decode(block: &[u8]) -> Result<Vec<(Timestamp, Key<'_>)>> {
        let (mut fields, mut time, mut changes) = (Decoder(block), 0u64, Vec::new());
        while !fields.is_empty() {
            time = time.saturating_add(fields.varint()?);
            let mut key = Decoder(fields.bytes()?);
            changes.push((Timestamp(time), Key::new(Db::decode(key.byte()?)?, key.0)));
        }
        Ok(changes)
    }
}
