//! The state machine: applies committed log entries to this node's copy of the data.
//!
//! A [`Replica`] owns the store, which holds the versions, and the [`AppliedState`], which holds
//! the membership, the settings and the sessions.

mod applied_state;
mod effects;
mod loader;
mod maintenance;
mod members;
mod replay;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use asofkv_commands::{Feature, Settings};
use asofkv_proto::internal as pb;
use asofkv_store::{Lack, OwnedKey, Store, StoreOptions, Timestamp};
use openraft::EntryPayload;
use parking_lot::{Mutex, RwLock};
use prost::Message;
use tokio::sync::{Notify, oneshot, watch};

pub use self::applied_state::AppliedState;
use self::effects::mutations_of;
use self::loader::KeyLoader;
pub use self::members::Members;
pub use self::replay::LogReplay;
use crate::environment::Env;
use crate::error::Result;
use crate::full_disk::retry_while_disk_is_full;
use crate::host::{Observer, StoreDirectory};
use crate::limits::BATCH_BYTES;
use crate::types::{Accepted, Entry, LogId, Proposal, StoredMembership};
use crate::wire::Wire;

/// This node's copy of the replicated state.
pub struct Replica {
    config: ReplicaConfig,
    /// Locked while an entry is applied, so that it always matches the store.
    pub applied_state: Mutex<AppliedState>,
    state: RwLock<Arc<State>>,
    progress: watch::Sender<Progress>,
    /// The last entry whose effects have been written to RocksDB. Lock it before `applied_state`.
    written: Mutex<Option<LogId>>,
    write_behind_due: watch::Sender<bool>,
    wrote_behind: Notify,
    is_replaying: AtomicBool,
    loader: KeyLoader,
}

/// The state that a command reads. It is replaced when a snapshot is installed, and when
/// anything else in it changes.
pub struct State {
    pub store: Arc<Store>,
    pub settings: Settings,
    pub members: Members,
    pub backup_position: Option<pb::BackupPosition>,
    pub has_formed: bool,
    pub erasure_round: Option<pb::ErasureRound>,
}

impl State {
    /// Whether the continuous backup lacks log entries that the latest round of erasures has to
    /// destroy. The log keeps them until the backup has them.
    pub fn backup_delays_erasure(&self) -> bool {
        let shipped = self.backup_position.and_then(|position| position.shipped);
        shipped.zip(self.erasure_round).is_some_and(|(shipped, round)| shipped.index < round.index)
    }
}

/// How far the log has been applied.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub index: Option<u64>,
    pub time: Timestamp,
}

/// What a [`Replica`] is opened with.
#[derive(Clone)]
pub struct ReplicaConfig {
    pub env: Env,
    pub dir: Arc<dyn StoreDirectory>,
    pub observer: Arc<dyn Observer>,
    pub store_options: StoreOptions,
}

impl Replica {
    /// Opens the store, at the last entry that was written behind. It blocks.
    pub fn open(config: ReplicaConfig) -> Result<Self> {
        let store = Store::open_with(&config.dir.store()?, config.store_options)?;
        let applied_state = AppliedState::saved_in(&store)?;
        Ok(Self::new(config, store, applied_state))
    }

    /// Opens an empty, temporary store in place of one that does not open, so that Raft can run.
    /// The node must be marked as damaged, which keeps it from serving, applying or sending any
    /// data.
    pub fn placeholder(config: ReplicaConfig, applied_state: AppliedState) -> Result<Self> {
        let store = Store::open_with(&config.dir.temporary_store(), config.store_options)?;
        Ok(Self::new(config, store, applied_state))
    }

    fn new(config: ReplicaConfig, store: Store, applied_state: AppliedState) -> Self {
        Self {
            progress: watch::Sender::new(Progress::of(&applied_state, &store)),
            state: RwLock::new(Arc::new(State::of(Arc::new(store), &applied_state, &*config.dir))),
            written: Mutex::new(applied_state.applied),
            applied_state: Mutex::new(applied_state),
            write_behind_due: Default::default(),
            wrote_behind: Notify::new(),
            is_replaying: AtomicBool::new(true),
            loader: KeyLoader::new(&config.env),
            config,
        }
    }

    pub(crate) fn config(&self) -> &ReplicaConfig {
        &self.config
    }

    pub fn env(&self) -> &Env {
        &self.config.env
    }

    pub(crate) fn observer(&self) -> &Arc<dyn Observer> {
        &self.config.observer
    }

    pub fn state(&self) -> Arc<State> {
        self.state.read().clone()
    }

    pub fn progress(&self) -> Progress {
        *self.progress.borrow()
    }

    /// Runs `work` on a blocking thread, where it may wait for the disk.
    pub async fn with_store<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> asofkv_store::Result<T> + Send + 'static,
    ) -> Result<T> {
        let store = self.state().store.clone();
        self.config.env.run_blocking(move || Ok(work(&store)?)).await
    }

    /// Starts to load cold keys into RAM, and calls `done` afterwards. `missed` is a key without
    /// which a request could not go on, so its members are loaded however many there are.
    pub(crate) fn start_loading(
        &self,
        mut keys: Vec<OwnedKey>,
        missed: Option<OwnedKey>,
        done: impl FnOnce() + Send + Sync + 'static,
    ) {
        let store = &self.state().store;
        let is_large = |key: &OwnedKey| store.view().lacks(key.as_key()) == Some(Lack::ManyMembers);
        let large = missed.clone().filter(is_large);
        keys.extend(missed.filter(|missed| large.is_none() && !keys.contains(missed)));
        self.loader.start(store, keys, large, done);
    }

    /// Like [`Replica::start_loading`], but waits.
    pub async fn load(&self, keys: Vec<OwnedKey>, missed: Option<OwnedKey>) {
        let (done, loaded) = oneshot::channel::<()>();
        self.start_loading(keys, missed, move || drop(done));
        let _ = loaded.await;
    }

    /// Waits until apply has made enough progress to satisfy `far_enough`.
    pub async fn reached(&self, far_enough: impl Fn(&Progress) -> bool) {
        if !far_enough(&self.progress()) {
            let _ = self.progress.subscribe().wait_for(far_enough).await;
        }
    }

    /// Whether any client of this node would notice if entries were applied late.
    pub(crate) fn has_waiting_clients(&self) -> bool {
        self.progress.receiver_count() > 0 || self.config.observer.has_waiting_clients()
    }

    /// Applies one committed entry. A batch is skipped unless its predecessor is the last accepted
    /// batch, because it was evaluated on top of that predecessor's effects.
    pub(crate) fn apply(&self, entry: Entry) -> Result<Accepted> {
        let mut applied_state = self.applied_state.lock();
        let store = self.state().store.clone();
        let mut accepted = true;
        match entry.payload {
            EntryPayload::Blank => {}
            EntryPayload::Membership(membership) => {
                applied_state
                    .members
                    .change_to(StoredMembership::new(Some(entry.log_id), membership));
                self.publish(store.clone(), &applied_state);
            }
            EntryPayload::Normal(Proposal::RequireFeatures(features)) => {
                applied_state.settings.features = applied_state.settings.features.union(features);
                self.config.env.run_in_place(|| self.publish(store.clone(), &applied_state));
            }
            EntryPayload::Normal(Proposal::Batch(encoded)) => {
                let is_large = encoded.len() > 2 * BATCH_BYTES;
                let batch = pb::Batch::decode(encoded)?;
                accepted = batch.predecessor == applied_state.last_batch;
                #[cfg(feature = "planted-bugs")]
                if asofkv_planted::is_planted("apply-without-predecessor") {
                    accepted = true;
                }
                if accepted {
                    self.config.observer.accepted(entry.log_id.index, &batch);
                }
                if accepted && batch.erase_through > 0 {
                    let (through, index) = (batch.erase_through, entry.log_id.index);
                    applied_state.erasure_round = Some(pb::ErasureRound { through, index });
                    applied_state.sessions.forget_replies_through(Timestamp(through));
                    self.publish(store.clone(), &applied_state);
                }
                let is_slow = |it: &pb::Effect| {
                    it.kind() == pb::effect::Kind::Flush || it.staged_part.is_some()
                };
                if accepted && (is_large || batch.effects.iter().any(is_slow)) {
                    self.config
                        .env
                        .run_in_place(|| self.apply_batch(&mut applied_state, &store, batch))?;
                } else if accepted {
                    self.apply_batch(&mut applied_state, &store, batch)?;
                }
            }
        }
        applied_state.applied = Some(entry.log_id);
        self.progress.send_replace(Progress::of(&applied_state, &store));
        Ok(Accepted(accepted))
    }

    fn apply_batch(
        &self,
        applied_state: &mut AppliedState,
        store: &Arc<Store>,
        mut batch: pb::Batch,
    ) -> Result<()> {
        let time = Timestamp(batch.time);
        let traces = batch.traces.iter().filter(|_| !self.is_replaying.load(Relaxed));
        let _spans: Vec<_> = traces
            .filter_map(|ids| self.config.observer.start_span(ids[..].try_into().ok()?, "apply"))
            .collect();
        if let Some(settings) = batch.settings.take() {
            let features = applied_state.settings.features;
            applied_state.settings = Settings { features, ..Settings::from_wire(settings)? };
            self.publish(store.clone(), applied_state);
        }
        if batch.backup_position.is_some() || batch.has_formed {
            applied_state.backup_position = batch.backup_position.or(applied_state.backup_position);
            applied_state.has_formed |= batch.has_formed;
            self.publish(store.clone(), applied_state);
        }
        store.apply_mutations(time, mutations_of(&batch)?)?;
        self.config.observer.applied(&batch.effects, &batch.messages);
        applied_state.sessions.record(time, batch.cached_replies);
        applied_state.last_batch = batch.id;
        Ok(())
    }

    /// Replaces the store with a received snapshot. Reads that have begun finish on the old store.
    pub(crate) fn replace_store(&self, temporary: &Path) -> Result<()> {
        let mut written = self.written.lock();
        let (old_store, old_path) = (self.state().store.clone(), self.config.dir.store()?);
        let path = self.config.dir.promote(temporary)?;
        let open = || Ok(Store::open_with(&path, self.config.store_options)?);
        let store = Arc::new(retry_while_disk_is_full(&self.config.env, || false, open)?);
        let installed = AppliedState::saved_in(&store)?;

        let mut applied_state = self.applied_state.lock();
        (*written, *applied_state) = (installed.applied, installed);
        self.publish(store.clone(), &applied_state);
        self.progress.send_replace(Progress::of(&applied_state, &store));
        self.config.observer.skipped_entries();
        self.config.env.spawn(Box::pin(discard(self.config.clone(), old_store, old_path)));
        Ok(())
    }

    fn publish(&self, store: Arc<Store>, applied_state: &AppliedState) {
        *self.state.write() = Arc::new(State::of(store, applied_state, &*self.config.dir));
    }
}

/// Closes and deletes a replaced store after its last reader has finished, so that no reader has to
/// wait for the closing.
async fn discard(ReplicaConfig { env, dir, .. }: ReplicaConfig, store: Arc<Store>, path: PathBuf) {
    while Arc::strong_count(&store) > 1 {
        env.sleep(Duration::from_millis(50)).await;
    }
    env.spawn_blocking(Box::new(move || {
        drop(store);
        dir.remove(&path);
    }));
}

impl State {
    fn of(store: Arc<Store>, applied_state: &AppliedState, dir: &dyn StoreDirectory) -> Self {
        // Every node passes here at the same log entry, and from then on orders events alike.
        if applied_state.settings.features.has(Feature::ColdKeys) {
            store.allow_eviction();
        }
        let cluster_id = dir.cluster_id().unwrap_or(0);
        Self {
            store,
            settings: Settings { cluster_id, ..applied_state.settings.clone() },
            members: applied_state.members.clone(),
            backup_position: applied_state.backup_position,
            has_formed: applied_state.has_formed,
            erasure_round: applied_state.erasure_round,
        }
    }
}

impl Progress {
    fn of(applied_state: &AppliedState, store: &Store) -> Self {
        Self { index: applied_state.applied.map(|id| id.index), time: store.time() }
    }
}

#[cfg(test)]
mod tests;
