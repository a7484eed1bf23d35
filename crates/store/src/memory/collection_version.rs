//! A version of a collection in RAM.
//!
//! Keeping a persistent tree for every version would make each change copy a path of that tree. So a
//! new version takes over its predecessor's tree and changes it in place. The predecessor keeps only
//! the members that were replaced, which serve as an undo record.
//!
//! ```text
//!   version 1 ──► version 2 ──► version 3
//!   undo record   undo record   tree
//! ```
//!
//! A read of an older version undoes the later ones on a clone of the tree. Each version that it
//! passes keeps the resulting tree, so no change is undone twice. Undoing costs more than copying a
//! path, so for a minute after such a read, new versions leave their predecessors' trees alone. So
//! does a version with many changes. The last version of a generation never has an undo record.
//!
//! In a store that may evict keys, a version can also be *not loaded*: RAM has its changes, but not
//! the members that they were made to. So is every version that follows it, until a reader has the
//! members of the head loaded.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use crate::model::{Collection, CollectionHeader, Error, Member, Result, Timestamp, Version};

/// The size of a [`CollectionVersion`] with its reference counts, as the allocator rounds it.
const OWN_BYTES: usize = 192;
/// A collection with this many members counts as large. Freeing it takes about a millisecond.
const LARGE_MEMBERS: usize = 10_000;
/// Readers wait while a tree is changed in place, so a version with more changes, or with more
/// bytes of them, is applied to a clone.
const IN_PLACE_CHANGES: usize = 64;
const IN_PLACE_BYTES: usize = 64 << 10;
/// Undoing more changes than this counts as slow work.
const QUICK_UNDO_CHANGES: usize = 512;
/// For how long, in log time, versions keep their trees after an older one has been read.
const KEEP_TREES_FOR: Duration = Duration::from_secs(60);

const NO_MEMBERS: Error = Error::Damaged("a version has no members");

pub struct CollectionVersion {
    pub timestamp: Timestamp,
    record: Box<[u8]>,
    /// The new members of a chunked string, whose bytes are not in the record.
    chunks: Box<[Member]>,
    pub generation: Timestamp,
    members: Mutex<Members>,
    /// Versions before this timestamp are applied to a clone. Each passes it on to the next.
    keeps_trees_until: AtomicU64,
    bytes_alone: AtomicUsize,
    new_bytes: AtomicUsize,
    pub is_large: bool,
}

#[derive(Clone)]
enum Members {
    Tree(Collection),
    Undo(UndoRecord),
    NotLoaded,
}

#[derive(Clone)]
struct UndoRecord {
    /// A chain drops its oldest versions first, so this is gone only once both have left RAM.
    successor: Weak<CollectionVersion>,
    /// The members that the successor replaced or removed.
    replaced: Box<[Member]>,
}

impl CollectionVersion {
    pub fn new(
        version: &Version<'_>,
        header: &CollectionHeader<'_>,
        members: Collection,
        new_bytes: usize,
    ) -> Arc<Self> {
        Arc::new(Self {
            record: version.record().into(),
            bytes_alone: (OWN_BYTES + members.ram_bytes()).into(),
            new_bytes: (OWN_BYTES + new_bytes).into(),
            members: Mutex::new(Members::Tree(members)),
            ..Self::without_record(version.timestamp, header)
        })
    }

    /// This takes over the version's record if that is owned, since it may be very large.
    pub fn not_loaded(version: Version<'_>, chunks: &[Member]) -> Result<Arc<Self>> {
        let header = version.members_header_in(version.record())?.ok_or(NO_MEMBERS)?;
        let rest = Self::without_record(version.timestamp, &header.with_chunks(chunks));
        Ok(Arc::new(Self { record: version.into_record().into(), ..rest }))
    }

    fn without_record(timestamp: Timestamp, header: &CollectionHeader<'_>) -> Self {
        let bytes = OWN_BYTES + header.chunks.iter().map(Member::bytes).sum::<usize>();
        Self {
            timestamp,
            record: Box::default(),
            chunks: header.chunks.into(),
            generation: header.generation,
            bytes_alone: bytes.into(),
            new_bytes: bytes.into(),
            is_large: header.size >= LARGE_MEMBERS,
            members: Mutex::new(Members::NotLoaded),
            keeps_trees_until: AtomicU64::default(),
        }
    }

    /// Returns the memory that the version takes if it shares nothing.
    pub fn bytes_alone(&self) -> usize {
        self.bytes_alone.load(Relaxed)
    }

    /// Returns the memory that the version takes in addition to its predecessor. This assumes that
    /// both have a tree, because a read can give them one at any time.
    pub fn new_bytes(&self) -> usize {
        self.new_bytes.load(Relaxed)
    }

    pub fn is_loaded(&self) -> bool {
        !matches!(*self.members.lock(), Members::NotLoaded)
    }

    /// Gives its members to a head that is not loaded. Returns how much more memory it now takes.
    pub(super) fn load(&self, members: Collection) -> usize {
        let bytes = members.ram_bytes();
        *self.members.lock() = Members::Tree(members);
        self.bytes_alone.fetch_add(bytes, Relaxed);
        self.new_bytes.fetch_add(bytes, Relaxed);
        bytes
    }

    /// Makes the version that results from applying its changes to `members`.
    pub fn applied_to(
        mut members: Collection,
        version: &Version<'_>,
        header: &CollectionHeader<'_>,
    ) -> Result<Arc<Self>> {
        let new_bytes = members.apply(version.timestamp, header, drop)?;
        Ok(Self::new(version, header, members, new_bytes))
    }

    /// Makes the next version of this one, which must be its key's head. The caller must add the
    /// result to the chain, because this version may now depend on it.
    pub fn followed_by(
        &self,
        version: &Version<'_>,
        header: &CollectionHeader<'_>,
    ) -> Result<Arc<Self>> {
        let mut own = self.members.lock();
        let members = match &mut *own {
            Members::Tree(members) => members,
            Members::NotLoaded => return Self::not_loaded(version.borrowed(), header.chunks),
            Members::Undo(_) => unreachable!("only a version with a successor gives up its tree"),
        };
        let keeps_trees_until = self.keeps_trees_until.load(Relaxed);
        if version.timestamp.0 < keeps_trees_until || !can_apply_in_place(header) {
            let members = members.clone();
            drop(own);
            let successor = Self::applied_to(members, version, header)?;
            successor.keeps_trees_until.store(keeps_trees_until, Relaxed);
            return Ok(successor);
        }

        let (counters, mut replaced) = (members.counters, Vec::new());
        let applied = members.apply(version.timestamp, header, |old| replaced.push(old));
        let new_bytes = applied.inspect_err(|_| members.undo(header, &replaced, counters))?;
        let successor = Self::new(version, header, members.clone(), new_bytes);
        let (weak, replaced) = (Arc::downgrade(&successor), replaced.into());
        *own = Members::Undo(UndoRecord { successor: weak, replaced });
        Ok(successor)
    }

    /// Tells a key's head that one of the versions before it has been read.
    pub fn note_read_of_the_past(&self) {
        self.keeps_trees_until.store(self.timestamp.plus(KEEP_TREES_FOR).0, Relaxed);
    }

    #[inline]
    pub fn record(&self) -> &[u8] {
        &self.record
    }

    pub fn header(&self) -> Result<CollectionHeader<'_>> {
        let version = Version::decode(self.timestamp, &self.record)?;
        let header = version.members_header_in(&self.record)?;
        Ok(header.ok_or(NO_MEMBERS)?.with_chunks(&self.chunks))
    }

    /// Returns this version's value of a member that the next version changes, or `None` if this
    /// version is not loaded.
    pub fn member_before_change(&self, name: &[u8]) -> Option<Option<Member>> {
        Some(match &*self.members.lock() {
            Members::Tree(members) => members.get(name).cloned(),
            Members::Undo(undo) => undo.replaced.iter().find(|old| old.name() == name).cloned(),
            Members::NotLoaded => return None,
        })
    }

    /// Returns all the members, or `None` if the version is not loaded or has just left RAM. Before
    /// it undoes many changes, it calls `allow_slow_work` and returns any error from that.
    pub fn members(
        self: &Arc<Self>,
        allow_slow_work: impl Fn() -> Result<()>,
    ) -> Result<Option<Collection>> {
        let (mut newer, mut older, mut changes) = (self.clone(), Vec::new(), 0);
        let mut members = loop {
            let UndoRecord { successor, replaced } = match newer.members.lock().clone() {
                Members::Tree(members) => break members,
                Members::Undo(undo) => undo,
                Members::NotLoaded => return Ok(None),
            };
            let Some(successor) = successor.upgrade() else { return Ok(None) };
            changes += successor.header()?.changes().count().max(1);
            if changes > QUICK_UNDO_CHANGES {
                allow_slow_work()?;
            }
            older.push((std::mem::replace(&mut newer, successor), replaced));
        };
        while let Some((version, replaced)) = older.pop() {
            // If another reader was first, this one goes on with that reader's tree. Consecutive
            // versions then still share their nodes.
            let mut own = version.members.lock();
            if let Members::Tree(kept) = &*own {
                members = kept.clone();
            } else {
                members.undo(&newer.header()?, &replaced, version.header()?.counters);
                *own = Members::Tree(members.clone());
            }
            drop(own);
            newer = version;
        }
        Ok(Some(members))
    }
}

/// A header with a damaged change is never applied in place, because it could not be undone.
fn can_apply_in_place(header: &CollectionHeader<'_>) -> bool {
    let mut changes = header.checked_changes();
    header.changes_bytes() <= IN_PLACE_BYTES
        && changes.by_ref().take(IN_PLACE_CHANGES).all(|change| change.is_ok())
        && changes.next().is_none()
}
