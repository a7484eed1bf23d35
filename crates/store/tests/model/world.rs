//! The system under test: two stores that get the same effects and share an archive, but do their
//! maintenance independently.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};
use std::sync::Mutex;
use std::time::Duration;

use asofkv_store::*;
use tempfile::TempDir;

use crate::audit::{audit, check_audit};
use crate::naive::{Model, NAMES, keys};

pub const MEMORY_BYTES: usize = 16 << 20;
pub const STEP: Duration = Duration::from_millis(1);

#[derive(Clone, Debug)]
pub enum Action {
    Put {
        key: usize,
        value_bytes: Option<usize>,
        ttl_ms: Option<i64>,
    },
    /// Writes or removes members of a collection.
    Edit {
        key: usize,
        starts_anew: bool,
        changes: Vec<(u8, Option<usize>)>,
        ttl_ms: Option<i64>,
    },
    /// Replaces a collection through staged changes, with some maintenance in the middle.
    StagedEdit {
        key: usize,
        changes: Vec<(u8, Option<usize>)>,
        between: Box<Action>,
    },
    /// Overwrites part of a chunked string.
    Patch {
        key: usize,
        part: Range<usize>,
        ttl_ms: Option<i64>,
    },
    /// Flushes a database. The same request may write one of its keys, which then survives.
    Flush {
        db: u8,
        survivor: Option<(usize, Option<i64>)>,
    },
    Tick,
    Raise {
        prefix: usize,
        steps_back: u32,
    },
    WriteBehind,
    StagedWriteBehind {
        bytes: usize,
    },
    Demote {
        ram_age_ms: u64,
    },
    CollectGarbage {
        steps: usize,
    },
    Archive {
        age_ms: u64,
    },
    Adopt,
    RemoveObsolete,
    Pin,
    Unpin,
    Audit {
        prefix: usize,
        steps_back: u32,
        page_steps: usize,
    },
    /// Lets both stores evict keys from now on.
    AllowEviction,
    Load {
        key: usize,
    },
    Restart,
    /// Replaces the other store with a copy of this one.
    Snapshot,
}

#[derive(Default)]
pub struct MemoryArchive {
    pub segments: Mutex<BTreeMap<SegmentId, Vec<u8>>>,
    pub bytes_read: Mutex<u64>,
}

impl Archive for MemoryArchive {
    fn read(&self, id: SegmentId, range: Range<u64>) -> Result<Vec<u8>> {
        *self.bytes_read.lock().unwrap() += range.end - range.start;
        let segments = self.segments.lock().unwrap();
        let segment = segments.get(&id).ok_or(Error::Segment(id, "is missing".into()))?;
        Ok(segment[range.start as usize..range.end as usize].to_vec())
    }
}

pub struct Node {
    pub store: Store,
    pub pin: Option<(Pin, Timestamp)>,
    dir: TempDir,
}

impl Node {
    /// Once they may, the first store evicts every key, and the second only some of the time.
    fn open(number: usize, dir: TempDir) -> Self {
        let options = StoreOptions::new(MEMORY_BYTES).with_resident_bytes(number * 100_000);
        let store = Store::open_with(dir.path(), options).unwrap();
        store.allow_blob_files();
        Self { store, pin: None, dir }
    }
}

pub struct World {
    pub nodes: Vec<Node>,
    pub archive: MemoryArchive,
    pub now: Timestamp,
    pub model: Model,
}

/// Runs `step` and continues, for visitors that never stop early.
pub fn go_on(step: impl FnOnce()) -> ControlFlow<()> {
    step();
    ControlFlow::Continue(())
}

impl World {
    pub fn new() -> Self {
        let archive = MemoryArchive::default();
        let nodes = (0..2).map(|number| Node::open(number, TempDir::new().unwrap())).collect();
        let now = Timestamp::ZERO.plus(Duration::from_secs(1));
        Self { nodes, archive, now, model: Model::default() }
    }

    fn apply<'a>(&self, effect: impl Fn() -> Effect<'a>) {
        self.nodes.iter().for_each(|node| node.store.apply(self.now, [effect()]).unwrap());
    }

    fn mutate<'a>(&self, mutations: impl Fn() -> Vec<Mutation<'a>>) {
        self.nodes.iter().for_each(|it| it.store.apply_mutations(self.now, mutations()).unwrap());
    }

    /// Puts the newest version of the model. Only one store is told about the version before it.
    fn put(&self, key: Key<'static>, version: &Version<'static>) {
        let previous = self.model.all(key).iter().rev().nth(1);
        let previous_end = previous.map_or(Timestamp::ZERO, Version::end_of_life);
        let ((version, all_chunks), mut new_chunks) = (self.model.stored(key, version), Vec::new());
        if let Some((header, all)) = version.members_header().zip(all_chunks) {
            chunks::encode_new(&header, &mut new_chunks, |name| Ok(all.get(name))).unwrap();
        }
        for (node, previous_end) in self.nodes.iter().zip([Some(previous_end), None]) {
            let mut put = Put::new(key, version.clone());
            (put.previous_end, put.chunks) = (previous_end, &new_chunks);
            node.store.apply_mutations(self.now, vec![Mutation::Put(put)]).unwrap();
        }
    }

    pub fn act(&mut self, on: usize, action: &Action) {
        self.now = self.now.plus(STEP);
        let (now, store) = (self.now, &self.nodes[on].store);
        match *action {
            Action::Put { key, value_bytes, ttl_ms } => {
                let value = value_bytes.map(|len| vec![now.unix_ms() as u8; len]);
                let deadline = ttl_ms.and_then(|ttl| Deadline::from_unix_ms(now.unix_ms() + ttl));
                let fields = Fields { value: value.as_deref(), deadline, ..Fields::default() };
                let version = self.model.add(keys()[key], now, fields);
                self.put(keys()[key], &version);
            }
            Action::Edit { key, starts_anew, ref changes, ttl_ms } => {
                let deadline = ttl_ms.and_then(|ttl| Deadline::from_unix_ms(now.unix_ms() + ttl));
                let version = self.model.edit(keys()[key], now, starts_anew, changes, deadline);
                self.put(keys()[key], &version);
            }
            Action::StagedEdit { key, ref changes, ref between } => {
                // The changes do not depend on the timestamp, so they can be staged in advance.
                let (key, time) = (keys()[key], now.plus(3 * STEP));
                let version = self.model.clone().edit(key, time, true, changes, None);
                let (header, staged) = version.split_changes();
                let (first, second) = staged.split_at(staged.len() / 2);
                self.mutate(|| {
                    vec![Mutation::DiscardStaged, Mutation::Stage { part: 0, bytes: first }]
                });
                self.act(on, between);
                self.now = self.now.plus(STEP);
                self.mutate(|| vec![Mutation::Stage { part: 0, bytes: second }]);
                self.now = time;
                self.model.edit(key, time, true, changes, None);
                self.mutate(|| {
                    let mut put = Put::new(key, header.clone());
                    put.staged_part = Some(0);
                    vec![Mutation::Put(put), Mutation::DiscardStaged]
                });
            }
            Action::Patch { key, ref part, ttl_ms } => {
                let deadline = ttl_ms.and_then(|ttl| Deadline::from_unix_ms(now.unix_ms() + ttl));
                let version = self.model.patch(keys()[key], now, part.clone(), deadline);
                self.put(keys()[key], &version);
            }
            Action::Flush { db, survivor } => {
                let db = Db::new(db).unwrap();
                let put = survivor.map(|(name, ttl_ms)| {
                    let key = Key::new(db, NAMES[name]);
                    let kept = self.model.alive(key, now).and_then(|old| old.deadline);
                    let deadline =
                        ttl_ms.and_then(|ttl| Deadline::from_unix_ms(now.unix_ms() + ttl));
                    let fields = Fields {
                        value: Some(b"kept"),
                        deadline: kept.or(deadline),
                        ..Fields::default()
                    };
                    (key, self.model.add(key, now, fields))
                });
                let tombstone = Fields { op: Op::Del, writer: b"flusher", ..Fields::default() };
                for key in keys().into_iter().filter(|key| key.db == db) {
                    if put.as_ref().is_some_and(|(written, _)| *written == key) {
                        continue;
                    }
                    if let Some(Version { created_at, .. }) = self.model.alive(key, now) {
                        self.model.add(
                            key,
                            now,
                            Fields { created_at: Some(created_at), ..tombstone },
                        );
                    }
                }
                for node in &self.nodes {
                    let put = put.clone().map(|(key, version)| Effect::Put(key, version));
                    let flush = Effect::Flush(db, Version::new(now, tombstone));
                    node.store.apply(now, put.into_iter().chain([flush])).unwrap();
                }
            }
            Action::Tick => self.nodes.iter().for_each(|node| node.store.apply(now, []).unwrap()),
            Action::Raise { prefix, steps_back } => {
                let (prefix, time) = (NAMES[prefix], now.minus(STEP * steps_back));
                let target =
                    |name: &[u8]| if name.starts_with(prefix) { time } else { Timestamp::ZERO };
                let raised = store.pin().watermarks().raised([prefix], target);
                self.model.raise(prefix, time);
                self.apply(|| Effect::Watermarks(raised.clone()));
            }
            Action::WriteBehind => store.begin_write_behind().write(b"").unwrap(),
            Action::StagedWriteBehind { bytes } => {
                store.begin_write_behind().staged(bytes).write(b"").unwrap()
            }
            Action::Demote { ram_age_ms } => {
                _ = store.demote(Duration::from_millis(ram_age_ms)).unwrap()
            }
            Action::CollectGarbage { steps } => {
                _ = (0..steps).all(|_| store.collect_garbage().unwrap())
            }
            Action::Archive { age_ms } => {
                let id = SegmentId { term: 1, serial: now.0 };
                let due = store.due_for_archive(Duration::from_millis(age_ms)).unwrap();
                if let Some(packed) = due.and_then(|due| store.pack(id, due).unwrap()) {
                    self.archive.segments.lock().unwrap().insert(id, packed.bytes);
                    self.apply(|| Effect::AddSegment(packed.segment));
                }
            }
            Action::Adopt => {
                let segment = store.next_to_adopt().unwrap();
                let stored = |id| self.archive.segments.lock().unwrap().get(&id).cloned();
                if let Some((segment, bytes)) = segment.and_then(|s| Some((s, stored(s.id)?))) {
                    store.adopt(&segment, &bytes).unwrap();
                }
            }
            // In a cluster, the GC pins of long reads postpone this.
            Action::RemoveObsolete if self.nodes.iter().any(|node| node.pin.is_some()) => {}
            Action::RemoveObsolete => {
                for id in store.obsolete_segments(1).unwrap() {
                    self.archive.segments.lock().unwrap().remove(&id);
                    self.apply(|| Effect::RemoveSegment(id));
                }
            }
            Action::Pin => self.nodes[on].pin = Some((store.pin(), store.time())),
            Action::Unpin => self.nodes[on].pin = None,
            Action::Audit { prefix, steps_back, page_steps } => {
                let (prefix, now) = (NAMES[prefix], store.time());
                let time = now.minus(STEP * steps_back);
                let listed = audit(store, &self.archive, prefix, time, page_steps);
                check_audit(&self.model, &listed, prefix, [time, now]);
                assert!(
                    listed
                        == audit(
                            &self.nodes[1 - on].store,
                            &self.archive,
                            prefix,
                            time,
                            usize::MAX
                        )
                );
            }
            Action::AllowEviction => self.nodes.iter().for_each(|node| node.store.allow_eviction()),
            Action::Load { key } => store
                .load(&keys()[key..(key + 2).min(keys().len())])
                .and(store.load_large(&keys()[..key / 4]))
                .unwrap(),
            Action::Restart => {
                store.begin_write_behind().write(b"restart").unwrap();
                store.sync().unwrap();
                let Node { store, dir, .. } = self.nodes.remove(on);
                drop(store);
                self.nodes.insert(on, Node::open(on, dir));
                assert_eq!(self.nodes[on].store.saved_state().unwrap().unwrap(), b"restart");
            }
            Action::Snapshot => {
                store.begin_write_behind().write(b"").unwrap();
                let dir = TempDir::new().unwrap();
                let mut import = Import::create(dir.path(), MEMORY_BYTES).unwrap();
                store.export().stream(|chunk| go_on(|| import.add(&chunk).unwrap())).unwrap();
                import.finish().unwrap();
                self.nodes[1 - on] = Node::open(1 - on, dir);
            }
        }
    }

    /// Runs all maintenance on both stores until nothing changes, with or without archiving.
    pub fn settle(&mut self, archives: bool) {
        let maintenance = [
            Action::Unpin,
            Action::Tick,
            Action::WriteBehind,
            Action::Demote { ram_age_ms: 0 },
            Action::CollectGarbage { steps: usize::MAX },
            Action::Adopt,
            Action::RemoveObsolete,
            if archives { Action::Archive { age_ms: 0 } } else { Action::Tick },
        ];
        let progress = |world: &Self| {
            let stats = world.nodes.iter().map(|node| node.store.stats().unwrap());
            stats
                .map(|s| [s.ram_versions, s.disk_versions, s.archived_versions, s.segments])
                .collect()
        };
        let mut quiet_rounds = 0;
        while quiet_rounds < 4 {
            let before: Vec<_> = progress(self);
            maintenance.iter().for_each(|action| (0..2).for_each(|on| self.act(on, action)));
            quiet_rounds = if progress(self) == before { quiet_rounds + 1 } else { 0 };
        }
    }
}
