use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use parking_lot::Mutex;

use crate::census::Census;
use crate::disk::Disk;
use crate::ram::{PinnedRam, Ram, Slot};
use crate::write_behind::{Backlog, Written};
use crate::{Db, Error, Fields, Hash, Key, OwnedKey, Result, ScanPosition};
use crate::{Timestamp, Version, View};

/// One change to the store, complete with its timestamp.
#[derive(Debug)]
pub enum Effect<'a> {
    Put(Key<'a>, Version<'a>),
    /// Gives every key of a database that is alive, and was not written at this very timestamp,
    /// a copy of this tombstone under its own next number.
    Flush(Db, Version<'a>),
}

/// Each version is counted in the fastest tier that has it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    pub total_versions: u64,
    pub ram_versions: u64,
    pub disk_versions: u64,
    pub ram_bytes: u64,
    pub disk_bytes: u64,
}

pub struct Store {
    pub(crate) ram: Ram,
    pub(crate) disk: Disk,
    pub(crate) memory_bytes: usize,
    published: AtomicU64,
    /// Held to add versions, and to add or remove resident keys. Point reads never take it.
    pub(crate) writer: Mutex<Writer>,
    /// Held for the whole of writing behind or demoting, and taken before `writer`.
    pub(crate) written: Mutex<Written>,
}

pub(crate) struct Writer {
    pub census: Census,
    pub backlog: Backlog,
    pub total_versions: u64,
}

impl Store {
    /// Opens or creates a store that aims to use `memory_bytes`, RocksDB's buffers included.
    pub fn open(dir: &Path, memory_bytes: usize) -> Result<Self> {
        let disk = Disk::open(dir, memory_bytes)?;
        let state = disk.state()?.unwrap_or_default();
        let ram = Ram::default();
        ram.note_retirements_through(state.time);
        let mut census = Census::starting_at(state.time);
        disk.for_each_head(|key, head, follows| {
            census.record(Timestamp::ZERO, &key, None, head.dies_at());
            ram.pin().insert(key, Slot::of(head), follows);
        })?;

        let backlog = Backlog::after(state.time);
        Ok(Self {
            ram,
            disk,
            memory_bytes,
            published: AtomicU64::new(state.time.0),
            writer: Mutex::new(Writer { census, backlog, total_versions: state.total_versions }),
            written: Mutex::new(Written::through(state.time)),
        })
    }

    /// What the caller passed to the newest [`Cut::write`](crate::Cut::write) that is stored.
    pub fn saved_state(&self) -> Result<Option<Vec<u8>>> {
        Ok(self.disk.state()?.map(|state| state.callers))
    }

    /// The published log time: no version will be added at or before it.
    pub fn time(&self) -> Timestamp {
        Timestamp(self.published.load(Acquire))
    }

    /// A view at the published log time.
    pub fn view(&self) -> View<'_> {
        View::new(self)
    }

    /// Adds versions, in timestamp order, then publishes them all at once under `time`. It never
    /// touches the disk. After an error the store must not be used again.
    pub fn apply<'a>(
        &self,
        time: Timestamp,
        effects: impl IntoIterator<Item = Effect<'a>>,
    ) -> Result<()> {
        let mut writer = self.writer.lock();
        let ram = self.ram.pin();
        let mut earliest = self.time().next();
        for effect in effects {
            let (Effect::Put(_, version) | Effect::Flush(_, version)) = &effect;
            if !(earliest..=time).contains(&version.timestamp) {
                return Err(Error::Damaged("a version is out of time order"));
            }
            earliest = version.timestamp;
            match effect {
                Effect::Put(key, version) => writer.append(&ram, key, &version)?,
                Effect::Flush(db, tombstone) => self.flush(&mut writer, &ram, db, &tombstone)?,
            }
        }
        self.published.fetch_max(time.0, Release);
        Ok(())
    }

    fn flush(
        &self,
        writer: &mut Writer,
        ram: &PinnedRam<'_>,
        db: Db,
        tombstone: &Version<'_>,
    ) -> Result<()> {
        let time = tombstone.timestamp;
        for (_, key) in self.ram.scan(db, ScanPosition::default()) {
            let Some((_, resident)) = ram.resident(key.as_key()) else { continue };
            let head = ram.head(resident).version()?;
            if head.timestamp < time && head.is_alive_at(time) {
                let fields = Fields { number: head.number.next(), ..tombstone.fields() };
                writer.append(ram, key.as_key(), &Version::new(time, fields))?;
            }
        }
        Ok(())
    }

    pub fn stats(&self) -> Result<Stats> {
        let (total_versions, ram_versions) = {
            let writer = self.writer.lock();
            (writer.total_versions, self.ram.versions() as u64)
        };
        Ok(Stats {
            total_versions,
            ram_versions,
            disk_versions: total_versions - ram_versions,
            ram_bytes: self.ram.bytes() as u64,
            disk_bytes: self.disk.bytes()?,
        })
    }

    /// How many keys of `db` are alive, and how many of those have a deadline.
    pub fn alive_and_expiring(&self, db: Db) -> (usize, usize) {
        self.writer.lock().census.alive_and_expiring(db, self.time())
    }
}

impl Writer {
    fn append(&mut self, ram: &PinnedRam<'_>, key: Key<'_>, version: &Version<'_>) -> Result<()> {
        let slot = Slot::of(version);
        let (time, death) = (version.timestamp, version.dies_at());
        if let Some((key, resident)) = ram.resident(key) {
            let old_head = ram.head(resident).version()?;
            if old_head.timestamp >= time {
                return Err(Error::Damaged("a key has two versions at one timestamp"));
            }
            self.census.record(time, key, Some(old_head.dies_at()), death);
            self.backlog.add(key, &slot, old_head.timestamp);
            ram.push(resident, slot);
        } else {
            let key = OwnedKey::from(key);
            self.census.record(time, &key, None, death);
            self.backlog.add(&key, &slot, Timestamp::ZERO);
            ram.insert(key, slot, Hash::default());
        }
        self.total_versions += 1;
        Ok(())
    }
}
