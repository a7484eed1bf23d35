//! Damaged data: a flipped bit, or a data directory that is rolled back to a snapshot. The node
//! must notice, and rebuild itself from its peers.
//!
//! A rebuild replaces a member, so these faults hold the membership lock until it is over. At most
//! one node therefore lacks its data at any time.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use asofkv_workloads::cluster_checks::take_writes;
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use tokio::sync::MutexGuard;
use tokio::time::sleep;

use super::{FaultRecord, Injection};
use crate::cluster::{Node, eventually};
use crate::recovery;

/// The first half of a file of this size lacks the unchecked padding at the end of an SST file, and
/// rarely holds the last write of a log, whose damage can look like a torn write.
const SMALLEST_FILE_BYTES: u64 = 16 << 10;
/// How many bits one fault may flip, if the node keeps deleting the damaged files unread.
const FLIPS: usize = 4;
/// A rollback is promised to be detected once the peers have heard of a later log position and
/// saved it, which takes about half a second.
const SNAPSHOT_AGE: Duration = Duration::from_secs(1);

/// A snapshot of a node's volume, which belongs to a current member as long as the lock is held.
pub(super) struct VolumeSnapshot<'a> {
    node: &'a Node,
    taken: Instant,
    _membership: MutexGuard<'a, ()>,
}

impl<'a> Injection<'a> {
    pub(super) async fn flip_bit(mut self) -> anyhow::Result<FaultRecord> {
        let _membership = self.cluster.membership_lock.lock().await;
        let node = self.nodes(0.6).await[0];
        let _damage = node.damage_lock.lock().await;
        let id = node.volume.node_id().context("a member has no identity")?;
        let began = Instant::now();
        for _ in 0..FLIPS {
            if let Some(what) = self.flip_until_noticed(node, &id).await? {
                let evidence = self.wait_for_rebuild(node, &id).await?;
                return Ok(self.record(began, what, Some(evidence)));
            }
        }
        Ok(self.record(began, format!("{FLIPS} files of {}", node.name), None))
    }

    /// Flips one bit, and says which once the node has noticed. Returns `None` if there is no file
    /// to damage, or if a compaction or a snapshot replaces the file without having read the bit.
    async fn flip_until_noticed(
        &mut self,
        node: &Node,
        id: &str,
    ) -> anyhow::Result<Option<String>> {
        let (process, began) = (node.process_lock.lock().await, Instant::now());
        // A running node does not read its write-ahead log, and soon deletes it.
        let in_store = self.rng.random_bool(0.7) && !tables(node).is_empty();
        let is_running = in_store && self.rng.random();
        if !is_running {
            node.kill().await?;
        }
        let files = if in_store { tables(node) } else { newest_wal(node) };
        let flipped = flip_one_bit(&files, &mut self.rng);
        if !is_running {
            node.start().await?;
        }
        drop(process);
        let Some((file, offset)) = flipped else { return Ok(None) };

        let is_marked = || node.volume.data().join("damaged").exists();
        let is_noticed = || is_marked() || node.volume.node_id().as_deref() != Some(id);
        let is_settled = || !file.exists() || is_noticed();
        while is_running && !is_settled() && began.elapsed() < self.lasts {
            sleep(self.lasts / 20).await;
        }
        if is_running && !is_settled() {
            // A restart empties the block cache, and brings the next scrub forward.
            let _process = node.process_lock.lock().await;
            node.kill().await?;
            node.start().await?;
        }
        let name = file.strip_prefix(node.volume.data())?.display();
        let what = format!("byte {offset} of {name} on {}", node.name);
        eventually(&format!("the damage to {what} is noticed"), async || is_settled()).await?;
        Ok(is_noticed().then_some(what))
    }

    /// Takes the snapshot for [`Self::roll_back`]. The cluster must be healthy, because a peer that
    /// has been cut off ever since the snapshot cannot detect the rollback.
    pub(super) async fn take_snapshot(&mut self) -> anyhow::Result<VolumeSnapshot<'a>> {
        let membership = self.cluster.membership_lock.lock().await;
        let node = self.nodes(0.6).await[0];
        node.pause().await?;
        node.volume.take_snapshot().await?;
        node.resume().await?;
        let taken = Instant::now();
        take_writes(&self.cluster.addresses(), recovery::LIMIT).await.map_err(|e| anyhow!(e))?;
        sleep(SNAPSHOT_AGE).await;
        Ok(VolumeSnapshot { node, taken, _membership: membership })
    }

    pub(super) async fn roll_back(
        self,
        snapshot: VolumeSnapshot<'_>,
    ) -> anyhow::Result<FaultRecord> {
        let node = snapshot.node;
        sleep(self.lasts / 3).await;
        let _damage = node.damage_lock.lock().await;
        let (process, began) = (node.process_lock.lock().await, Instant::now());
        let id = node.volume.node_id().context("a member has no identity")?;
        node.kill().await?;
        node.volume.restore_snapshot()?;
        node.start().await?;
        drop(process);

        let evidence = self.wait_for_rebuild(node, &id).await?;
        let what = format!("{} goes back {:.1?}", node.name, began - snapshot.taken);
        Ok(self.record(began, what, Some(evidence)))
    }

    /// Waits until the node votes under a new id, and then deletes its old data, as the runbook
    /// says to. Returns the fault's evidence.
    async fn wait_for_rebuild(&self, node: &Node, old_id: &str) -> anyhow::Result<String> {
        let is_rebuilt = async || {
            node.volume.node_id().is_some_and(|id| id != old_id)
                && node.info().await.get("data_status").is_some_and(|status| status == "ok")
        };
        eventually(&format!("{} has rebuilt itself", node.name), is_rebuilt).await?;
        self.wait_for_voters(self.cluster.nodes.len()).await?;
        node.volume.entries("damaged-").iter().try_for_each(fs::remove_dir_all)?;
        Ok("it rebuilt itself as a new member".to_owned())
    }
}

/// Returns the files in `dir` that have this extension and are large enough, with their sizes.
fn files_in(dir: &Path, extension: &str) -> Vec<(PathBuf, u64)> {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    let sized = entries.filter_map(|entry| Some((entry.path(), entry.metadata().ok()?.len())));
    let fits = |(path, size): &(PathBuf, u64)| {
        path.extension().is_some_and(|end| end == extension) && *size >= SMALLEST_FILE_BYTES
    };
    sized.filter(fits).collect()
}

fn tables(node: &Node) -> Vec<(PathBuf, u64)> {
    node.volume.entries("store-").iter().flat_map(|store| files_in(store, "sst")).collect()
}

fn newest_wal(node: &Node) -> Vec<(PathBuf, u64)> {
    let dir = node.volume.data().join("log");
    let newest = |extension| files_in(&dir, extension).into_iter().max();
    let log_file = newest("raft").map(|(path, _)| {
        let bytes = written_bytes(&fs::read(&path).unwrap_or_default());
        (path, bytes)
    });
    let log_file = log_file.filter(|(_, bytes)| *bytes >= SMALLEST_FILE_BYTES);
    log_file.or_else(|| newest("log")).into_iter().collect()
}

/// Returns where the last frame of a Raft log file starts. Zeroes or stale frames may follow it, so
/// this looks for the salt that all its frames have, as `docs/formats.md` describes.
fn written_bytes(file: &[u8]) -> u64 {
    let last = file.get(4..12).and_then(|salt| file.windows(8).rposition(|bytes| bytes == salt));
    last.map_or(0, |offset| offset as u64)
}

/// Flips a bit in the first half of one of the files, in place. Returns the file and the offset, or
/// `None` if there is no file or the node has just deleted it.
fn flip_one_bit(files: &[(PathBuf, u64)], rng: &mut StdRng) -> Option<(PathBuf, u64)> {
    let (path, size) = files.choose_weighted(rng, |&(_, size)| size).ok()?;
    let (offset, mut byte) = (rng.random_range(0..size / 2), [0]);
    let file = File::options().read(true).write(true).open(path).ok()?;
    file.read_exact_at(&mut byte, offset).ok()?;
    file.write_all_at(&[byte[0] ^ 1 << rng.random_range(0..8)], offset).ok()?;
    Some((path.clone(), offset))
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn one_bit_changes_in_the_first_half_of_a_file_that_is_large_enough() {
        let dir = tempfile::tempdir().unwrap();
        let size = SMALLEST_FILE_BYTES as usize;
        for (name, size) in [("1.sst", size), ("2.sst", size - 1), ("LOG", size)] {
            fs::write(dir.path().join(name), vec![0; size]).unwrap();
        }
        let (files, mut rng) = (files_in(dir.path(), "sst"), StdRng::seed_from_u64(1));
        assert_eq!(files, [(dir.path().join("1.sst"), SMALLEST_FILE_BYTES)]);

        let (path, offset) = flip_one_bit(&files, &mut rng).unwrap();
        let bytes = fs::read(path).unwrap();
        assert_eq!(bytes.iter().map(|byte| byte.count_ones()).sum::<u32>(), 1);
        assert!(bytes[offset as usize] != 0 && offset < SMALLEST_FILE_BYTES / 2);
        assert_eq!(flip_one_bit(&[], &mut rng), None);
    }
}
