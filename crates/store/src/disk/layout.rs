//! The disk tier's tables, and the encodings of its small records. `docs/formats.md` lists the
//! bytes.

use crate::model::encoding::{Decoder, put_bytes, put_varint, put_varints};
use crate::model::{Db, Error, Hash, Key, LastWrite, OwnedKey, Result, ScanPosition, Segment};
use crate::model::{
    KeyCount, KeyCounts, PendingFlushes, SegmentId, Timestamp, VersionNumber, Watermarks,
};

/// The newest format, which only a store that may evict keys has.
const FORMAT: u64 = 2;

/// The column families. The discriminants are part of the snapshot format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Table {
    /// The [`StoreState`], the [`DiskCounters`], the watermarks that garbage collection has
    /// reached, the chunks of a staged batch, and the staged changes of a large version.
    State = 0,
    /// The newest version of each key that has not been retired, in scan order.
    Heads = 1,
    /// The history: every other version, in [`Extent`](super::Extent)s, sorted by key and then by
    /// time.
    Versions = 2,
    /// A [`DeadKeyRecord`] for each key that has been retired and is not yet garbage collected, in scan
    /// order.
    Retired = 3,
    /// The index by time, in blocks of [`IndexEntry`](crate::model::IndexEntry) values.
    Timeline = 4,
    /// The archive's manifest, with a [`ManifestEntry`] for each segment.
    Segments = 5,
    /// Each key of `Heads` and `Retired`, sorted by name.
    Names = 6,
    /// The members of the collections in `Heads`, and of ended generations that have yet to move to
    /// the history.
    Members = 7,
}

impl Table {
    pub const ALL: [Self; 8] = [
        Self::State,
        Self::Heads,
        Self::Versions,
        Self::Retired,
        Self::Timeline,
        Self::Segments,
        Self::Names,
        Self::Members,
    ];

    pub fn name(self) -> &'static str {
        ["default", "heads", "versions", "retired", "timeline", "segments", "names", "members"]
            [self as usize]
    }
}

/// The key in [`Table::State`] of the watermarks below which no garbage is left.
pub const COLLECTED_KEY: &[u8] = b"collected";

/// The key in [`Table::State`] of the sampled spans whose space has been freed.
pub const SAMPLED_KEY: &[u8] = b"sampled";

/// The state of the store as of the last write-behind batch.
#[derive(Default)]
pub struct StoreState {
    pub time: Timestamp,
    pub appended_versions: u64,
    /// This is only a hint for how many threads should load the keys at startup.
    pub resident_keys: u64,
    pub watermarks: Watermarks,
    pub caller_state: Vec<u8>,
    /// This is `None` in format 1.
    pub eviction: Option<EvictionState>,
}

/// The further state of a store that may evict keys.
pub struct EvictionState {
    /// The time from which the expiry index is on disk.
    pub since: Timestamp,
    pub counts: KeyCounts,
    pub flushes: PendingFlushes,
}

impl EvictionState {
    fn encode(&self, out: &mut Vec<u8>) {
        let mut counts = Vec::new();
        for (db, &KeyCount { alive, expiring }) in Db::stored().zip(&self.counts) {
            if alive > 0 {
                put_varints(&mut counts, [db.number().into(), alive, expiring]);
            }
        }
        put_varints(out, [self.since.0]);
        put_bytes(out, &counts);
        put_bytes(out, &self.flushes.encode());
    }

    fn decode(fields: &mut Decoder<'_>) -> Result<Self> {
        let (since, mut counts) = (Timestamp(fields.varint()?), KeyCounts::default());
        let mut listed = Decoder(fields.bytes()?);
        while !listed.is_empty() {
            let [db, alive, expiring] = listed.varints()?;
            counts[Db::decode(db)?.index()] = KeyCount { alive, expiring };
        }
        Ok(Self { since, counts, flushes: PendingFlushes::decode(fields.bytes()?)? })
    }
}

impl StoreState {
    pub const KEY: &[u8] = b"state";

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        let format = if self.eviction.is_some() { FORMAT } else { 1 };
        put_varints(&mut out, [format, self.time.0, self.appended_versions, self.resident_keys]);
        put_bytes(&mut out, &self.watermarks.encode());
        put_bytes(&mut out, &self.caller_state);
        self.eviction.iter().for_each(|eviction| eviction.encode(&mut out));
        out
    }

    pub fn check_format(bytes: &[u8]) -> Result<()> {
        Error::check_format("the store", Decoder(bytes).varint()?, FORMAT)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        Self::check_format(bytes)?;
        let mut fields = Decoder(bytes);
        let [format, time, appended_versions, resident_keys] = fields.varints()?;
        let watermarks = Watermarks::decode(fields.bytes()?)?;
        let caller_state = fields.bytes()?.into();
        Ok(Self {
            time: Timestamp(time),
            appended_versions,
            resident_keys,
            watermarks,
            caller_state,
            eviction: (format == FORMAT).then(|| EvictionState::decode(&mut fields)).transpose()?,
        })
    }
}

/// The totals and progress of this store's own garbage collection and archiving. They are saved
/// with every batch that changes them. Arithmetic on them saturates, because stored totals need
/// not agree with the records that they count.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct DiskCounters {
    pub collected_versions: u64,
    pub archived_versions: u64,
    /// The size of all extents and index blocks, before compression.
    pub history_bytes: u64,
    /// How much history has been deleted since the last manual compaction.
    pub history_garbage_bytes: u64,
    /// How many bytes of heads and members have been deleted since the last manual compaction.
    pub head_garbage_bytes: u64,
    /// Distinguishes index blocks that are stored under the same time.
    pub next_serial: u64,
    pub segments: u64,
    pub segment_bytes: u64,
    /// The last segment that was adopted. Segments are adopted in order.
    pub adopted: SegmentId,
    /// A version block that starts at or after this time is still as its index entry describes it.
    pub adopted_until: Timestamp,
    /// Every key whose deadline in the expiry index is at or before this time has been retired, or
    /// written again.
    pub expired_through: Timestamp,
    /// How many tombstones have been written for pending flushes. Apply has not counted these.
    pub flush_tombstones: u64,
    /// No file of this store has what the erasures up to this time have removed.
    pub erased_through: Timestamp,
}

impl DiskCounters {
    pub const KEY: &[u8] = b"tally";
    /// Format 1 has only this many of the fields. The others are left out while they are zero.
    const FIRST_FIELDS: usize = 11;

    fn fields(&mut self) -> [&mut u64; 14] {
        [
            &mut self.collected_versions,
            &mut self.archived_versions,
            &mut self.history_bytes,
            &mut self.history_garbage_bytes,
            &mut self.head_garbage_bytes,
            &mut self.next_serial,
            &mut self.segments,
            &mut self.segment_bytes,
            &mut self.adopted.term,
            &mut self.adopted.serial,
            &mut self.adopted_until.0,
            &mut self.expired_through.0,
            &mut self.flush_tombstones,
            &mut self.erased_through.0,
        ]
    }

    pub fn encode(mut self) -> Vec<u8> {
        let mut out = Vec::new();
        let fields = self.fields().map(|field| *field);
        let used = fields.iter().rposition(|&field| field > 0).map_or(0, |last| last + 1);
        fields[..used.max(Self::FIRST_FIELDS)]
            .iter()
            .for_each(|&field| put_varint(&mut out, field));
        out
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut counters = Self::default();
        let mut numbers = Decoder(bytes);
        for (index, field) in counters.fields().into_iter().enumerate() {
            if index < Self::FIRST_FIELDS || !numbers.is_empty() {
                *field = numbers.varint()?;
            }
        }
        Ok(counters)
    }

    pub fn add_history(&mut self, bytes: u64) {
        self.history_bytes = self.history_bytes.saturating_add(bytes);
    }

    pub fn add_collected(&mut self, versions: u64) {
        self.collected_versions = self.collected_versions.saturating_add(versions);
    }

    pub fn add_flush_tombstones(&mut self, count: usize) {
        self.flush_tombstones = self.flush_tombstones.saturating_add(count as u64);
    }

    pub fn add_head_garbage(&mut self, bytes: usize) {
        self.head_garbage_bytes = self.head_garbage_bytes.saturating_add(bytes as u64);
    }

    /// Counts bytes of history as garbage.
    pub fn discard(&mut self, bytes: u64) {
        self.history_bytes = self.history_bytes.saturating_sub(bytes);
        self.history_garbage_bytes = self.history_garbage_bytes.saturating_add(bytes);
    }
}

/// Encodes a RocksDB key of [`Table::Heads`] or [`Table::Retired`].
pub fn scan_key(position: ScanPosition, key: Key<'_>) -> Vec<u8> {
    let mut out = Vec::with_capacity(1 + size_of::<u64>() + key.name.len());
    put_scan_key(&mut out, position, key);
    out
}

pub fn put_scan_key(out: &mut Vec<u8>, position: ScanPosition, key: Key<'_>) {
    out.push(key.db.number());
    out.extend_from_slice(&position.0.to_be_bytes());
    out.extend_from_slice(key.name);
}

pub fn scan_key_of(key: Key<'_>) -> Vec<u8> {
    scan_key(ScanPosition::of(key.name), key)
}

pub fn decode_scan_key(bytes: &[u8]) -> Result<(ScanPosition, OwnedKey)> {
    split_scan_key(bytes).map(|(position, key)| (position, key.into()))
}

pub fn split_scan_key(bytes: &[u8]) -> Result<(ScanPosition, Key<'_>)> {
    let mut fields = Decoder(bytes);
    let db = Db::decode(fields.byte()?)?;
    let position = ScanPosition(u64::from_be_bytes(fields.array()?));
    Ok((position, Key::new(db, fields.0)))
}

/// Describes the last version of a key that has been retired. If the key is written again, its version
/// numbers and its hash chain continue from here.
pub struct DeadKeyRecord {
    pub last: LastWrite,
    pub hash: Hash,
}

impl DeadKeyRecord {
    pub fn encode(&self) -> Vec<u8> {
        let LastWrite { timestamp, number, dies_at } = self.last;
        let mut out = self.hash.0.to_vec();
        put_varints(&mut out, [timestamp.0, number.0, dies_at.0]);
        out
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut fields = Decoder(bytes);
        let hash = Hash(fields.array()?);
        let [timestamp, number, dies_at] = fields.varints()?;
        let timestamp = Timestamp(timestamp);
        let dies_at = Timestamp(dies_at);
        Ok(Self { hash, last: LastWrite { timestamp, number: VersionNumber(number), dies_at } })
    }
}

/// A segment, and how many of this store's archive pointers refer to it.
pub struct ManifestEntry {
    pub segment: Segment,
    pub pointers: u64,
}

impl ManifestEntry {
    pub fn key(id: SegmentId) -> Vec<u8> {
        [id.term.to_be_bytes(), id.serial.to_be_bytes()].concat()
    }

    pub fn encode(&self) -> Vec<u8> {
        let Segment { id, bytes, through, hash } = self.segment;
        let mut out = hash.0.to_vec();
        put_varints(&mut out, [id.term, id.serial, bytes, through.0, self.pointers]);
        out
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut fields = Decoder(bytes);
        let hash = Hash(fields.array()?);
        let [term, serial, bytes, through, pointers] = fields.varints()?;
        let id = SegmentId { term, serial };
        let through = Timestamp(through);
        Ok(Self { segment: Segment { id, bytes, through, hash }, pointers })
    }
}
