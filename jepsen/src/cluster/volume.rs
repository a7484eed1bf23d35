//! A pod's persistent volume: an ext4 file system of its own, on a loop device.
//!
//! The node sees only one directory of it. The rest is for the harness, which keeps a copy of that
//! directory there, or fills the file system as another program would.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::{Path, PathBuf};

use rustix::fs::{FallocateFlags, fallocate, fstatvfs};
use rustix::io::Errno;
use tokio::process::Command;

use super::program;

/// Each run mounts its volumes in a directory under this one, which is named after its owner.
pub const MOUNTS: &str = "/run/asofkv-jepsen";
/// The image is a sparse file, so it takes only as much space as the node writes.
const CAPACITY_BYTES: u64 = 2 << 30;

pub struct Volume {
    mount_point: PathBuf,
    group: u32,
}

impl Volume {
    /// Creates and mounts a file system, whose image is in `dir`. The image has no name, so
    /// unmounting the volume frees both its space and the loop device.
    pub async fn mount(dir: &Path, owner: &str, pod: &str, group: u32) -> anyhow::Result<Self> {
        let (image, mount_point) = (dir.join(pod), Path::new(MOUNTS).join(owner).join(pod));
        File::create(&image)?.set_len(CAPACITY_BYTES)?;
        fs::create_dir_all(&mount_point)?;
        // The kernel never crashes here, so a journal and barriers would only cost time.
        let mkfs = ["-q", "-m", "0", "-O", "^has_journal"];
        program::run(Command::new("mkfs.ext4").args(mkfs).arg(&image)).await?;
        let options = ["-o", "loop,nobarrier,noinit_itable"];
        program::run(Command::new("mount").args(options).args([&image, &mount_point])).await?;
        fs::remove_file(image)?;
        let volume = Self { mount_point, group };
        volume.erase().map(|()| volume)
    }

    /// The directory that is mounted in the pod.
    pub fn data(&self) -> PathBuf {
        self.mount_point.join("data")
    }

    pub fn erase(&self) -> anyhow::Result<()> {
        make_empty(&self.data(), self.group)
    }

    /// Returns the id in the node's `identity` file, which changes when the node is rebuilt.
    pub fn node_id(&self) -> Option<String> {
        let identity = fs::read_to_string(self.data().join("identity")).ok()?;
        identity.lines().find_map(|line| line.strip_prefix("node ")).map(str::to_owned)
    }

    /// Returns the entries of the data directory whose names start like this.
    pub fn entries(&self, start: &str) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.data()).into_iter().flatten().flatten();
        let named = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(start));
        named.map(|entry| entry.path()).collect()
    }

    /// Copies the data directory, with the record of what has been synced. The node must not be
    /// writing.
    pub async fn copy_to(&self, path: &Path) -> anyhow::Result<()> {
        program::run(Command::new("cp").arg("--archive").arg(self.data()).arg(path)).await.map(drop)
    }

    pub async fn take_snapshot(&self) -> anyhow::Result<()> {
        self.copy_to(&self.mount_point.join("snapshot")).await
    }

    /// Replaces the data directory of a stopped node with the snapshot.
    pub fn restore_snapshot(&self) -> anyhow::Result<()> {
        fs::remove_dir_all(self.data())?;
        Ok(fs::rename(self.mount_point.join("snapshot"), self.data())?)
    }

    pub fn filler(&self) -> anyhow::Result<Filler> {
        Ok(Filler(tempfile::tempfile_in(&self.mount_point)?))
    }
}

/// A nameless file that takes up a volume's space until it is dropped.
pub struct Filler(File);

impl Filler {
    /// Grows until no more than this many bytes are free.
    pub fn leave_free(&self, bytes: u64) -> anyhow::Result<()> {
        let (disk, length) = (fstatvfs(&self.0)?, self.0.metadata()?.len());
        let excess = (disk.f_bavail * disk.f_frsize).saturating_sub(bytes);
        if excess == 0 {
            return Ok(());
        }
        match fallocate(&self.0, FallocateFlags::empty(), length, excess) {
            Ok(()) | Err(Errno::NOSPC) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

/// Resets a directory to the state in which Kubernetes provides a new ext4 volume.
pub fn make_empty(dir: &Path, group: u32) -> anyhow::Result<()> {
    if dir.exists() {
        fs::remove_dir_all(dir)?;
    }
    fs::create_dir_all(dir.join("lost+found"))?;
    chown(dir, None, Some(group))?;
    Ok(fs::set_permissions(dir, Permissions::from_mode(0o2775))?)
}

/// Unmounts the volumes in one owner's directory, and removes it. Another run may be doing the
/// same, so only the result counts.
pub async fn unmount_all(dir: &Path) -> anyhow::Result<()> {
    let mut problem = Ok(());
    for volume in fs::read_dir(dir).into_iter().flatten().flatten() {
        let unmounted = program::run(Command::new("umount").arg("--lazy").arg(volume.path())).await;
        let _ = fs::remove_dir(volume.path());
        if volume.path().exists() {
            problem = unmounted.map(drop);
        }
    }
    let _ = fs::remove_dir(dir);
    problem
}
