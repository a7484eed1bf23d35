//! Builds one page of an audit, by running whichever of the three stages the cursor is in.

use std::cell::{Cell, OnceCell, RefCell};
use std::ops::ControlFlow::{self, Break, Continue};

use rocksdb::DBRawIterator;

use super::cursor::{ChainPosition, Cursor};
use super::erasures::ErasedKeys;
use super::listed_keys::ListedKeys;
use super::members::EndedGeneration;
use super::{Attested, Audit, AuditPage, Flaw};
use crate::archive::{BlockCache, Manifest, find_version_block};
use crate::disk::{ArchivePointer, Disk, DiskSnapshot, Extent, ManifestEntry, StoreState, Table};
use crate::disk::{VersionBlock, advance, decode_scan_key, scan_key_of};
use crate::memory::{Ram, Visibility};
use crate::model::{ChainId, Db, Error, Hash, Key, OwnedKey, Result, ScanPosition, Segment};
use crate::model::{PendingFlushes, SegmentId, Timestamp, Watermarks};

/// Reading or listing this many bytes counts as one lookup towards the size of a page.
const STEP_BYTES: usize = 512;
/// One read from the archive counts as this many lookups.
const ARCHIVE_READ_STEPS: usize = 256;
const SEGMENT_PART_BYTES: u64 = 1 << 20;

/// The state of the page that is being built.
pub(super) struct Auditor<'a> {
    pub(super) ram: &'a Ram,
    block_cache: &'a BlockCache,
    manifest: Manifest<'a>,
    pub(super) audit: &'a Audit<'a>,
    pub(super) watermarks: &'a Watermarks,
    pub(super) tables: DiskSnapshot<'a>,
    /// The log time of the last write-behind batch in `tables`.
    pub(super) written_through: Timestamp,
    /// RAM may lack the tombstones of these.
    pub(super) flushes: PendingFlushes,
    /// `tables` may lack the tombstones of these.
    flushes_in_tables: PendingFlushes,
    pub(super) ended_generations: OnceCell<Vec<EndedGeneration>>,
    pub(super) erased_keys: RefCell<ErasedKeys>,
    page: RefCell<AuditPage>,
    steps: Cell<usize>,
}

impl Audit<'_> {
    /// Builds the page that starts at `cursor`.
    pub(crate) fn page(
        &self,
        cursor: &[u8],
        ram: &Ram,
        disk: &Disk,
        visibility: &Visibility,
        block_cache: &BlockCache,
        manifest: Manifest<'_>,
    ) -> Result<(AuditPage, ErasedKeys)> {
        if cursor.is_empty() {
            // A cached block proves nothing about what the archive has now.
            block_cache.clear();
        }
        let tables = disk.table_snapshot();
        let watermarks = self.pin.watermarks();
        let state = tables.get(Table::State, StoreState::KEY)?;
        let state = state.as_deref().map(StoreState::decode).transpose()?.unwrap_or_default();
        let written_through = state.time;
        assert!(
            written_through >= self.time.max(watermarks.highest()),
            "an audit is ahead of the disk"
        );
        let watermarks = &watermarks.past_sampled_spans();
        let auditor = Auditor {
            ram,
            block_cache,
            manifest,
            audit: self,
            watermarks,
            tables,
            written_through,
            flushes: visibility.flushes(),
            flushes_in_tables: state.eviction.map(|it| it.flushes).unwrap_or_default(),
            ended_generations: OnceCell::new(),
            erased_keys: RefCell::default(),
            page: RefCell::default(),
            steps: Cell::new(0),
        };
        let next = match Cursor::decode(cursor)? {
            Cursor::Chains(from) => Some(auditor.chains(&from)?),
            Cursor::Heads(from) => auditor.heads(&from)?,
            Cursor::Segments(from) => auditor.segment(from)?,
        };
        let cursor = next.map_or(Vec::new(), |next| next.encode());
        Ok((AuditPage { cursor, ..auditor.page.into_inner() }, auditor.erased_keys.into_inner()))
    }
}

impl AuditPage {
    /// Returns a page with nothing on it, after which the audit goes on at `cursor`.
    pub(crate) fn empty(cursor: &[u8]) -> Result<Self> {
        Ok(Self { cursor: Cursor::decode(cursor)?.encode(), ..Self::default() })
    }
}

impl Auditor<'_> {
    /// Runs the first stage, which lists the versions of each key.
    fn chains(&self, from: &ChainPosition) -> Result<Cursor> {
        for db in Db::all().filter(|&db| db >= from.key.as_key().db) {
            let prefix = Key::new(db, self.audit.prefix);
            let start = OwnedKey::from(prefix.max(from.key.as_key()));
            if let Break(place) = self.chains_under(prefix, &start, from)? {
                return Ok(Cursor::Chains(place));
            }
        }
        Ok(Cursor::Heads(Vec::new()))
    }

    /// Audits the keys of one database. It merges the index of names with the names in the history,
    /// because a historical read finds an extent even if the index lacks its key.
    fn chains_under(
        &self,
        prefix: Key<'_>,
        start: &OwnedKey,
        from: &ChainPosition,
    ) -> Result<ControlFlow<ChainPosition>> {
        let mut listed = ListedKeys::new(self.ram, &self.tables, prefix, start)?;
        let mut extents = self.tables.raw_iterator(Table::Versions, &Extent::escaped(prefix))?;
        extents.seek(Extent::escaped(start.as_key()));
        loop {
            let in_history = extents.key().map(Extent::name_in).transpose()?;
            extents.status()?;
            let (name, is_listed) = match (listed.next_name()?, in_history) {
                (Some(listed), Some(other)) if *other < *listed => (other, false),
                (Some(listed), _) => (listed.to_vec(), true),
                (None, Some(other)) => (other, false),
                (None, None) => return Ok(Continue(())),
            };
            let key = Key::new(prefix.db, &name);
            let place =
                if key == from.key.as_key() { from.clone() } else { ChainPosition::before(key) };
            if self.is_full() {
                return Ok(Break(place));
            }
            let versions_before = self.page.borrow().versions.len();
            let head = match is_listed {
                true => listed.take_head(),
                false => self.tables.get_all(Table::Heads, &[scan_key_of(key)])?.pop().flatten(),
            };
            if let Break(place) = self.key(place, head.as_deref(), &mut extents)? {
                return Ok(Break(place));
            }
            if !is_listed && self.page.borrow().versions.len() > versions_before {
                self.flaw(key, None, "it has versions, but is not in the index of names");
            }
            advance(&mut extents, &Extent::beyond(key));
        }
    }

    /// Audits one key's own chain, and then the chains of its members.
    fn key(
        &self,
        from: ChainPosition,
        head: Option<&[u8]>,
        extents: &mut DBRawIterator<'_>,
    ) -> Result<ControlFlow<ChainPosition>> {
        let key = from.key.as_key();
        self.spend(1, key.name.len());
        // An earlier page may have seen the collection headers.
        let mut has_members = from.after.is_some();
        if !from.member.is_empty() {
            return self.member_chains(&from);
        } else if let Break(after) =
            self.key_chain(key, from.after, head, extents, &mut has_members)?
        {
            return Ok(Break(ChainPosition { after: Some(after), ..from }));
        }
        if has_members { self.member_chains(&ChainPosition::before(key)) } else { Ok(Continue(())) }
    }

    /// Runs the second stage, which checks that each head is in its place and in the index of
    /// names.
    fn heads(&self, from: &[u8]) -> Result<Option<Cursor>> {
        // Segments mix all prefixes, so only a full audit checks them. The first stage has already
        // read this prefix's archive blocks.
        let mut next = self.audit.prefix.is_empty().then(|| Cursor::Segments(SegmentId::default()));
        let mut keys = Vec::new();
        for head in self.tables.records(Table::Heads, b"", from)? {
            let (place, version_block) = head?;
            if self.is_full() {
                next = Some(Cursor::Heads(place.into()));
                break;
            }
            self.spend(1, version_block.len());
            let (position, owned) = decode_scan_key(&place)?;
            let key = owned.as_key();
            if key.db == Db::SYSTEM || !key.name.starts_with(self.audit.prefix) {
                continue;
            } else if position != ScanPosition::of(key.name) {
                self.flaw(key, None, "it has a current version that is filed out of place");
            } else {
                keys.push(owned);
            }
        }
        // Looking the names up in order reads each block of their index only once.
        keys.sort_unstable();
        let mut names = self.tables.raw_iterator(Table::Names, b"")?;
        for key in keys {
            names.seek(key.as_bytes());
            names.status()?;
            if names.key() != Some(key.as_bytes()) {
                let problem = "it has a current version, but is not in the index of names";
                self.flaw(key.as_key(), None, problem);
            }
        }
        Ok(next)
    }

    /// Runs the third stage for one segment.
    fn segment(&self, from: SegmentId) -> Result<Option<Cursor>> {
        let next = self.tables.records(Table::Segments, b"", &ManifestEntry::key(from))?.next();
        let Some((db_key, manifest_entry)) = next.transpose()? else { return Ok(None) };
        let ManifestEntry { segment, .. } = ManifestEntry::decode(&manifest_entry)?;
        if *db_key != ManifestEntry::key(segment.id) {
            return Err(Error::Damaged("the manifest lists a segment under another's id"));
        }
        match self.check_segment(&segment) {
            Err(damage @ Error::Segment(..)) if self.manifest.still_lists(segment.id)? => {
                self.audit.archive.note_damage(&damage);
                let flaw = Flaw { key: None, timestamp: None, problem: damage.to_string() };
                self.page.borrow_mut().flaws.push(flaw);
            }
            Err(Error::Segment(..)) => {}
            checked => checked?,
        }
        Ok(segment.id.next().map(Cursor::Segments))
    }

    fn check_segment(&self, segment: &Segment) -> Result<()> {
        let mut bytes = Vec::new();
        for start in (0..segment.bytes).step_by(SEGMENT_PART_BYTES as usize) {
            let end = segment.bytes.min(start + SEGMENT_PART_BYTES);
            bytes.extend(self.audit.archive.read(segment.id, start..end)?);
        }
        segment.check(&bytes)
    }

    /// Calls `read` with an extent's versions and, if they are archived, their segment.
    pub(super) fn with_version_block<T>(
        &self,
        chain: ChainId<'_>,
        extent: &[u8],
        read: impl FnOnce(VersionBlock<'_>, Option<SegmentId>) -> Result<T>,
    ) -> Result<T> {
        self.spend(1, extent.len());
        let ArchivePointer { block: location, starts_at, first_number } =
            match Extent::decode(extent)? {
                Extent::Block(version_block) => return read(version_block, None),
                Extent::Pointer(pointer) => pointer,
            };
        let block = match self.block_cache.cached(location) {
            Some(block) => block,
            None => {
                self.spend(ARCHIVE_READ_STEPS, 0);
                self.block_cache.fetch(self.audit.archive, location)?
            }
        };
        let version_block = find_version_block(&block, chain, starts_at)?;
        let first = version_block.first();
        if first.timestamp != starts_at || first.number != first_number {
            let problem = "does not start these versions where this node's index says".to_owned();
            return Err(Error::Segment(location.segment, problem));
        }
        read(version_block, Some(location.segment))
    }

    /// Records damage as a flaw, so that the audit continues. Any other error ends the audit: an
    /// archive that is down, for example, proves nothing.
    pub(super) fn unless_damaged<T>(&self, key: Key<'_>, read: Result<T>) -> Result<Option<T>> {
        match read {
            Err(damage @ (Error::Damaged(_) | Error::Segment(..))) => {
                self.flaw(key, None, format!("some of its versions cannot be read: {damage}"));
                Ok(None)
            }
            read => read.map(Some),
        }
    }

    /// Adds a version to the page, or a flaw if the version is out of order.
    pub(super) fn list_version(
        &self,
        chain: ChainId<'_>,
        timestamp: Timestamp,
        end: Timestamp,
        hash: Hash,
    ) {
        let key = OwnedKey::from(chain.key);
        let member = chain.member.to_vec();
        self.spend(1, key.as_bytes().len());
        let mut page = self.page.borrow_mut();
        let is_earlier = |last: &Attested| {
            (&last.key, unless_empty(&last.member), last.timestamp)
                < (&key, unless_empty(&member), timestamp)
        };
        if page.versions.last().is_none_or(is_earlier) {
            let later_flushes = self
                .flushes_in_tables
                .iter()
                .filter(|&(db, at)| db == chain.key.db && at > timestamp);
            let end = later_flushes
                .fold(end.min(self.written_through.next()), |end, (_, at)| end.min(at));
            page.versions.push(Attested { key, member, timestamp, end, hash });
        } else {
            drop(page);
            self.flaw(chain.key, Some(timestamp), "it is stored after a later version");
        }
    }

    pub(super) fn flaw(
        &self,
        key: Key<'_>,
        timestamp: Option<Timestamp>,
        problem: impl Into<String>,
    ) {
        self.spend(1, key.name.len());
        let flaw = Flaw { key: Some(key.into()), timestamp, problem: problem.into() };
        self.page.borrow_mut().flaws.push(flaw);
    }

    /// Counts work towards the size of the page.
    pub(super) fn spend(&self, steps: usize, bytes: usize) {
        self.steps.update(|spent| spent + steps + bytes / STEP_BYTES);
    }

    pub(super) fn is_full(&self) -> bool {
        self.steps.get() >= self.audit.page_steps.max(1)
    }
}

/// Keeps the order, but avoids calling `memcmp` on empty vectors, which is slow on some processors.
fn unless_empty(member: &[u8]) -> Option<&[u8]> {
    (!member.is_empty()).then_some(member)
}
