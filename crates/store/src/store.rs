use std::path::Path;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use parking_lot::{Mutex, RwLock};

use crate::archive::BlockCache;
use crate::budget::MemoryBudget;
use crate::disk::Disk;
use crate::flush::{Written, load_heads};
use crate::gc::{CollectedKeys, Collector};
use crate::memory::{PREFETCH_KEYS, Pin, PinnedRam, Ram, WatermarkEpochs, Writer};
use crate::model::{
    Db, Effect, Error, Fields, Result, ScanPosition, Timestamp, Version, Watermarks,
};
use crate::read::{Gathered, View};

pub struct Store {
    pub(crate) ram: Ram,
    pub(crate) disk: Disk,
    pub(crate) blocks: BlockCache,
    pub(crate) budget: MemoryBudget,
    pub(crate) forgotten: CollectedKeys,
    published: AtomicU64,
    /// Locked for writing only to publish new watermarks together with their log time.
    pub(crate) generations: RwLock<WatermarkEpochs>,
    /// Held to add versions, and to add or remove resident keys. Point reads never take it.
    pub(crate) writer: Mutex<Writer>,
    /// Held for each batch that goes to disk, and taken before `writer`.
    pub(crate) written: Mutex<Written>,
    /// Taken before `written`.
    pub(crate) collector: Mutex<Collector>,
    pub(crate) gathered: Mutex<Option<Gathered>>,
}

impl Store {
    /// Opens or creates a store that aims to use `memory_bytes`, RocksDB's buffers included.
    pub fn open(dir: &Path, memory_bytes: usize) -> Result<Self> {
        let budget = MemoryBudget(memory_bytes);
        let disk = Disk::open(dir, budget)?;
        let state = disk.state()?.unwrap_or_default();
        let (ram, census) = load_heads(&disk, &state)?;
        let writer = Mutex::new(Writer::new(census, &state));
        let forgotten = CollectedKeys::through(state.watermarks.highest());
        let generations = WatermarkEpochs::starting_with(state.watermarks);
        Ok(Self {
            writer,
            written: Mutex::new(Written::new(state.time, generations.newest())),
            collector: Mutex::new(Collector::at(disk.collected()?)),
            generations: RwLock::new(generations),
            published: AtomicU64::new(state.time.0),
            blocks: BlockCache::new(budget.archive_cache()),
            gathered: Mutex::new(None),
            ram,
            disk,
            budget,
            forgotten,
        })
    }

    /// What the caller passed to the newest [`WriteBehindBatch::write`](crate::WriteBehindBatch::write) that is stored.
    pub fn saved_state(&self) -> Result<Option<Vec<u8>>> {
        Ok(self.disk.state()?.map(|state| state.caller_state))
    }

    /// The published log time: no version will be added at or before it.
    pub fn time(&self) -> Timestamp {
        Timestamp(self.published.load(Acquire))
    }

    /// A view at the published log time.
    pub fn view(&self) -> View<'_> {
        View::new(self)
    }

    /// Keeps the present, and whatever else is readable now, from being collected.
    pub fn pin(&self) -> Pin {
        self.generations.read().current.clone()
    }

    /// Adds versions, in timestamp order, then publishes them all at once under `time`. It never
    /// touches the disk. After an error the store must not be used again.
    pub fn apply<'a>(
        &self,
        time: Timestamp,
        effects: impl IntoIterator<Item = Effect<'a>>,
    ) -> Result<()> {
        let mut effects = Vec::from_iter(effects).into_iter();
        let mut writer = self.writer.lock();
        let ram = self.ram.pin();
        let mut earliest = self.time().next();
        let mut watermarks = None;
        for index in 0..effects.len() {
            if index % PREFETCH_KEYS == 0 && effects.len() > 1 {
                ram.prefetch(
                    effects.as_slice().iter().take(PREFETCH_KEYS).filter_map(Effect::key),
                    1,
                );
            }
            let Some(effect) = effects.next() else { break };
            if let Effect::Put(_, version) | Effect::Flush(_, version) = &effect {
                if !(earliest..=time).contains(&version.timestamp) {
                    return Err(Error::Damaged("a version is out of time order"));
                }
                earliest = version.timestamp;
                writer.pass_time(earliest);
            }
            match effect {
                Effect::Put(key, version) => writer.append(&ram, key, &version)?,
                Effect::Flush(db, tombstone) => self.flush(&mut writer, &ram, db, &tombstone)?,
                Effect::Watermarks(raised) => watermarks = Some(raised),
                Effect::AddSegment(segment) => {
                    writer.backlog.added_segments.push(segment);
                    writer.last_segment_added = time;
                }
                Effect::RemoveSegment(id) => writer.backlog.removed_segments.push(id),
            }
        }
        writer.pass_time(time);
        self.publish(time, watermarks)
    }

    fn publish(&self, time: Timestamp, watermarks: Option<Watermarks>) -> Result<()> {
        let _together = if let Some(raised) = watermarks {
            let moves = self.pin().watermarks().moves_to(&raised);
            if moves.into_iter().any(|(from, to)| to < from || to > time) {
                return Err(Error::Damaged("a watermark goes back, or into the future"));
            }
            let mut generations = self.generations.write();
            generations.begin(time, raised);
            Some(generations)
        } else {
            None
        };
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
                let number = head.number.next();
                let created_at = Some(head.created_at);
                let fields = Fields { number, created_at, ..tombstone.fields() };
                writer.append(ram, key.as_key(), &Version::new(time, fields))?;
            }
        }
        Ok(())
    }

    /// How many keys of `db` are alive, and how many of those have a deadline.
    pub fn alive_and_expiring(&self, db: Db) -> (usize, usize) {
        self.writer.lock().census.alive_and_expiring(db, self.time())
    }
}
