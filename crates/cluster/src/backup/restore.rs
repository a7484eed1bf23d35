//! Restores a backup into the data directory of a new cluster's first node.
//!
//! Everything is built in a staging directory, which is moved into place once the whole file has
//! been verified. The backup's store is used unchanged if possible. To restore an earlier time from a
//! file, its history is replayed into a new store. A continuous backup instead has the log entries
//! that bring an earlier store forward.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use asofkv_commands::time::format_time;
use asofkv_commands::{Features, Hold, Settings};
use asofkv_replication::{
    AppliedState, Error, LeaderId, LogId, Member, Members, Membership, Result, StoreDirectory,
    StoredMembership,
};
use asofkv_store::{Import, Mutation, SegmentId, Store, Timestamp};
use tokio::runtime::Handle;

use super::continuous::RestorePlan;
use super::file::{Frame, unusable};
use crate::archive::Archive;
use crate::data_dir::{DataDir, StagingDir, random_id};
use crate::encryption::Keyring;
use crate::log_storage::DiskLog;
use crate::machine::{Machine, RealMachine};
use crate::object_storage::StorageUrl;

const MEMORY_BYTES: usize = 256 << 20;
const ERASURES_AT_ONCE: usize = 10_000;
const ERASE_ATTEMPTS: usize = 1000;

/// The options of a restore.
pub struct Restore {
    pub data_dir: PathBuf,
    /// The time to restore. By default it is the end of the backup.
    pub at: Option<Timestamp>,
    /// Leaves out the keys whose history does not reach back to `at`, rather than fail.
    pub skips_compacted: bool,
    /// Keeps the history for this long, whatever its retention.
    pub hold: Option<Duration>,
    /// The new cluster's archive, to which the backup's segments are uploaded.
    pub archive_url: Option<StorageUrl>,
    /// Decrypts the backup, and encrypts the segments that are uploaded.
    pub keys: Keyring,
}

/// The result of a restore.
pub struct Restored {
    pub time: Timestamp,
    pub versions: u64,
    pub skipped_keys: u64,
    /// Why newer full backups of a continuous backup could not be used.
    pub warnings: Vec<String>,
}

/// The backup's segments, each in a file.
struct Segments(PathBuf);

/// A backup file that has been verified, and unpacked in the staging directory.
struct Unpacked {
    store: PathBuf,
    segments: Segments,
    staging: StagingDir,
}

/// Both ways to restore block, and must run inside a tokio runtime's context. If they fail, the
/// directory is left as it was.
impl Restore {
    /// Restores a backup file.
    pub fn run(&self, backup: impl Read) -> Result<Restored> {
        let unpacked = self.unpack(backup)?;
        let Some(time) = self.at else {
            let store = Store::open(&unpacked.staging.dir.promote(&unpacked.store)?, MEMORY_BYTES)?;
            let applied_state = AppliedState::saved_in(&store)?;
            return self.finish(unpacked, store, applied_state);
        };
        let Unpacked { store: source, segments, staging } = &unpacked;
        let source = Store::open(source, MEMORY_BYTES)?;
        self.check_time(time, &source)?;
        let target = Store::open(&staging.dir.store()?, MEMORY_BYTES)?;
        let view = source.view().long_lived().with_archive(segments);
        let skipped_keys = view.replay(time, &target, &staging.scratch("sorted")?)?;
        let applied_state =
            AppliedState { sessions: Default::default(), ..AppliedState::saved_in(&source)? };
        drop(view);
        drop(source);
        self.finish(unpacked, target, applied_state).map(|it| Restored { time, skipped_keys, ..it })
    }

    /// Restores a continuous backup. `progress` is told how many more bytes have been read.
    pub fn run_continuous(&self, url: &StorageUrl, progress: &dyn Fn(u64)) -> Result<Restored> {
        drop(StagingDir::begin(&self.data_dir)?);
        let (plan, mut problems) = (RestorePlan::find(url, self.at)?, Vec::new());
        for (id, input) in plan.full_backups() {
            match self.unpack(Counted { input, progress }) {
                Err(problem) => problems.push(format!("{id}: {problem}")),
                Ok(unpacked) => {
                    let store =
                        Store::open(&unpacked.staging.dir.promote(&unpacked.store)?, MEMORY_BYTES)?;
                    let applied_state = plan.replay(id, &store, &self.keys, progress)?;
                    let time = store.time();
                    for erasures in plan.erasures_after(time, &self.keys)?.chunks(ERASURES_AT_ONCE)
                    {
                        store.begin_later_erasures(erasures)?;
                        store.begin_write_behind().write(b"")?;
                    }
                    let restored = self.finish(unpacked, store, applied_state)?;
                    return Ok(Restored { time, warnings: problems, ..restored });
                }
            }
        }
        Err(Error::stopped(problems.into_iter().next().unwrap_or_default()))
    }

    fn unpack(&self, backup: impl Read) -> Result<Unpacked> {
        let (mut reader, _) = super::open(backup, &self.keys)?;
        let staging = StagingDir::begin(&self.data_dir)?;
        let (store, segments) =
            (staging.scratch("imported")?, Segments(staging.scratch("segments")?));
        let mut import = Import::create(&store, MEMORY_BYTES)?;
        while let Some(frame) = reader.next()? {
            match frame {
                Frame::Store(chunk) => import.add(&chunk)?,
                Frame::Segment(id, bytes) => {
                    fs::write(segments.path(id), bytes).map_err(Error::file(&segments.0))?
                }
            }
        }
        import.finish()?;
        Ok(Unpacked { store, segments, staging })
    }

    fn finish(
        &self,
        unpacked: Unpacked,
        store: Store,
        mut applied_state: AppliedState,
    ) -> Result<Restored> {
        let Unpacked { segments, staging, .. } = &unpacked;
        if self.archive_url.is_none() && store.segments() > 0 {
            store.recall_archive(segments)?;
        }
        if let Some(duration) = self.hold {
            let (time, expires_at) =
                (store.pin().watermarks().lowest(), RealMachine.wall_clock().plus(duration));
            let hold = Hold { prefix: Default::default(), time, expires_at };
            applied_state.settings.retention.holds.insert("restored".into(), hold);
        }
        if store.unfinished_erasures() > 0 {
            applied_state.sessions = Default::default();
        }
        bootstrap(&staging.dir, &store, applied_state)?;
        erase(&store)?;
        self.upload(&staging.dir, &store, segments)?;
        let (time, versions) = (store.time(), store.stats()?.total_versions);
        drop(store);
        unpacked.staging.finish().map(|()| Restored {
            time,
            versions,
            skipped_keys: 0,
            warnings: Vec::new(),
        })
    }

    fn check_time(&self, time: Timestamp, source: &Store) -> Result<()> {
        let pin = source.pin();
        let (watermarks, at) = (pin.watermarks(), format_time(time));
        let complete_from = watermarks.past_sampled_spans().highest();
        let problem = if time > source.time() {
            format!(
                "ends at {}, before {at}; leave out --at for all of it",
                format_time(source.time())
            )
        } else if time < watermarks.lowest() {
            format!(
                "has no history from before {}, and so none of {at}",
                format_time(watermarks.lowest())
            )
        } else if time < complete_from && !self.skips_compacted {
            format!(
                "has every key's history only from {} on, and not of {at}; \
                 --skip-compacted leaves out the keys that lack it",
                format_time(complete_from)
            )
        } else {
            return Ok(());
        };
        Err(unusable(problem))
    }

    fn upload(&self, dir: &Arc<DataDir>, store: &Store, segments: &Segments) -> Result<()> {
        let Some(url) = &self.archive_url else { return Ok(()) };
        store.export().segments()?.iter().try_for_each(|segment| {
            let bytes = fs::read(segments.path(segment.id)).map_err(Error::file(&segments.0))?;
            Ok(Handle::current().block_on(Archive::seed(url, &self.keys, dir, segment, bytes))?)
        })
    }
}

/// Carries out the unfinished erasures in the store. The new cluster does so in its archive.
fn erase(store: &Store) -> Result<()> {
    for _ in 0..ERASE_ATTEMPTS {
        if store.unfinished_erasures() == 0 || store.erase(store.time())? {
            return Ok(());
        }
    }
    Err(Error::stopped("the erased values could not be removed from the restored files"))
}

/// A reader that reports how much it reads.
struct Counted<'a, R> {
    input: R,
    progress: &'a dyn Fn(u64),
}

impl<R: Read> Read for Counted<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        self.input.read(buffer).inspect(|&len| (self.progress)(len as u64))
    }
}

/// Turns an empty directory into the data directory of a new cluster's first node. `fill` writes
/// the initial data to the store, and returns the settings.
pub fn seed<E: From<Error>>(
    data_dir: &Path,
    fill: impl FnOnce(&Store) -> std::result::Result<Settings, E>,
) -> std::result::Result<(), E> {
    let staging = StagingDir::begin(data_dir)?;
    let store = Store::open(&staging.dir.store()?, MEMORY_BYTES).map_err(Error::from)?;
    bootstrap(
        &staging.dir,
        &store,
        AppliedState { settings: fill(&store)?, ..AppliedState::default() },
    )?;
    drop(store);
    Ok(staging.finish()?)
}

/// Makes the node the only voter of a new cluster, whose log begins after the backup's. The node
/// records its own name and address once it runs. Like any new cluster, this one starts at the
/// newest cluster version.
fn bootstrap(dir: &DataDir, store: &Store, mut applied_state: AppliedState) -> Result<()> {
    applied_state.settings.features = Features::SUPPORTED;
    (applied_state.backup_position, applied_state.has_formed) = (None, false);
    applied_state.erasure_round = None;
    // The request for which these were staged is lost with the old cluster.
    store.apply_mutations(store.time(), vec![Mutation::DiscardStaged])?;
    dir.require(Features::SUPPORTED)?;
    let applied = log_id_after(applied_state.applied, dir.node_id)?;
    let member = Member { name: dir.name.clone(), address: String::new() };
    let alone =
        Membership::new(vec![[dir.node_id].into()], BTreeMap::from([(dir.node_id, member)]));
    let membership = StoredMembership::new(Some(applied), alone.map_err(Error::stopped)?);
    let members = Members { membership, ..Members::default() };
    store
        .begin_write_behind()
        .write(&AppliedState { applied: Some(applied), members, ..applied_state }.encode())?;
    store.sync()?;
    DiskLog::create_after(&dir.log(), applied)?;
    dir.join(random_id()).map(drop)
}

/// Raft counts on from this id, so the term and the index must be far from overflowing.
fn log_id_after(applied: Option<LogId>, node_id: u64) -> Result<LogId> {
    let (term, index) = applied.map_or((0, 0), |id| (id.leader_id.term, id.index));
    if term.max(index) > u64::MAX / 2 {
        return Err(unusable("is damaged: its position in the log is out of range"));
    }
    Ok(LogId::new(LeaderId { term: term + 1, node_id }, index + 1))
}

impl Segments {
    fn path(&self, id: SegmentId) -> PathBuf {
        self.0.join(id.to_string())
    }
}

impl asofkv_store::Archive for Segments {
    fn read(&self, id: SegmentId, range: Range<u64>) -> asofkv_store::Result<Vec<u8>> {
        let read = File::open(self.path(id)).and_then(|file| {
            // The range comes from the backup, so it is checked before that much is allocated.
            if range.end > file.metadata()?.len() {
                return Err(ErrorKind::UnexpectedEof.into());
            }
            let mut bytes = vec![0; (range.end - range.start) as usize];
            file.read_exact_at(&mut bytes, range.start).map(|()| bytes)
        });
        read.map_err(|cause| asofkv_store::Error::Segment(id, format!("cannot be read: {cause}")))
    }
}

#[cfg(test)]
mod tests {
    use asofkv_store::Archive;

    use super::*;

    #[test]
    fn a_log_position_that_would_overflow_is_refused() {
        let id = |term, index| LogId::new(LeaderId { term, node_id: 7 }, index);
        assert_eq!(log_id_after(Some(id(2, 30)), 7).unwrap(), id(3, 31));
        for last in [id(u64::MAX, 30), id(2, u64::MAX)] {
            assert!(log_id_after(Some(last), 7).unwrap_err().to_string().contains("is damaged"));
        }
    }

    #[test]
    fn a_range_beyond_the_end_of_a_segment_is_not_allocated() {
        let (dir, id) = (tempfile::tempdir().unwrap(), SegmentId::default());
        let segments = Segments(dir.path().into());
        fs::write(segments.path(id), b"segment").unwrap();
        assert_eq!(segments.read(id, 3..7).unwrap(), b"ment");
        for end in [8, 1 << 50, u64::MAX] {
            assert!(matches!(segments.read(id, 3..end), Err(asofkv_store::Error::Segment(..))));
        }
    }
}
