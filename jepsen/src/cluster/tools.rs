//! The directory that the harness mounts into each container at `/harness`. It has libfaketime, the
//! `disk.c` and `archive.c` libraries, `sleep`, and the files that control them for each pod.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use anyhow::Context;
use tokio::process::Command;

use super::program;

pub const MOUNT: &str = "/harness";

/// Where the image has the server.
const CURRENT_RELEASE: &str = "/usr/bin/asofkv";
const PREVIOUS_RELEASE: &str = "previous-release";

const ENVIRONMENT: [(&str, &str); 5] = [
    ("LD_PRELOAD", "/harness/faults.so /harness/faketime.so"),
    ("FAKETIME_CACHE_DURATION", "1"),
    // A real jump of the wall clock does not affect the monotonic clock either.
    ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
    ("FAKETIME_FORCE_MONOTONIC_FIX", "0"),
    ("FAKETIME_DISABLE_SHM", "1"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Release {
    Previous,
    Current,
}

/// Copies and compiles the tools into `dir`. They run in the container because the image has the
/// host's C library, and so does the previous release's server.
pub async fn install(dir: &Path, previous_release: Option<&Path>) -> anyhow::Result<()> {
    fs::create_dir_all(dir)?;
    fs::copy("/bin/sleep", dir.join("sleep"))?;
    if let Some(server) = previous_release {
        let hint = || format!("cannot read {server:?}; .build/previous-release.sh builds it");
        fs::copy(server, dir.join(PREVIOUS_RELEASE)).with_context(hint)?;
    }

    let mut libraries = fs::read_dir("/usr/lib")?.flatten().map(|entry| entry.path());
    let faketime =
        libraries.find_map(|dir| dir.join("faketime/libfaketimeMT.so.1").canonicalize().ok());
    fs::copy(faketime.context("libfaketime is not installed")?, dir.join("faketime.so"))?;

    fs::write(dir.join("disk.c"), include_str!("disk.c"))?;
    fs::write(dir.join("archive.c"), include_str!("archive.c"))?;
    let arguments = ["-shared", "-fPIC", "-O1", "disk.c", "archive.c", "-o", "faults.so"];
    program::run(Command::new("cc").args(arguments).current_dir(dir)).await.map(drop)
}

/// The files that control one pod's tools.
pub struct Controls {
    pub dir: PathBuf,
    pub pod: String,
}

impl Controls {
    pub fn environment(&self) -> impl Iterator<Item = (&str, String)> {
        let files = [
            ("FAKETIME_TIMESTAMP_FILE", "clock"),
            ("SLOW_DISK_FILE", "slow"),
            ("ARCHIVE_FAULT_FILE", "archive"),
        ];
        let files = files.map(|(name, control)| (name, self.in_the_pod(control)));
        ENVIRONMENT.into_iter().map(|(name, value)| (name, value.to_owned())).chain(files)
    }

    /// The link that a pod starts if it can change its release.
    pub fn server(&self) -> String {
        self.in_the_pod("server")
    }

    fn in_the_pod(&self, control: &str) -> String {
        format!("{MOUNT}/{}.{control}", self.pod)
    }

    fn path(&self, control: &str) -> PathBuf {
        self.dir.join(format!("{}.{control}", self.pod))
    }

    /// Replaces a file in one step, or removes it.
    fn set(&self, control: &str, contents: Option<String>) -> anyhow::Result<()> {
        let Some(contents) = contents else { return Ok(fs::remove_file(self.path(control))?) };
        fs::write(self.path("temporary"), contents)?;
        Ok(fs::rename(self.path("temporary"), self.path(control))?)
    }

    /// Sets the wall clock this far ahead of the real time. It takes about a second to apply.
    pub fn set_clock(&self, seconds: f64) -> anyhow::Result<()> {
        self.set("clock", Some(format!("{seconds:+.3}\n")))
    }

    pub fn set_slow_disk(&self, is_slow: bool) -> anyhow::Result<()> {
        self.set("slow", is_slow.then(String::new))
    }

    /// Makes each call on the archive wait for `millis`, and then fail with a chance of `percent`.
    pub fn disturb_archive(&self, millis: u64, percent: u64) -> anyhow::Result<()> {
        self.set("archive", Some(format!("{millis} {percent}\n")))
    }

    pub fn restore_archive(&self) -> anyhow::Result<()> {
        self.set("archive", None)
    }

    /// Chooses the release that the pod's next start runs.
    pub fn set_release(&self, release: Release) -> anyhow::Result<()> {
        let server = if release == Release::Previous { PREVIOUS_RELEASE } else { CURRENT_RELEASE };
        symlink(server, self.path("temporary"))?;
        Ok(fs::rename(self.path("temporary"), self.path("server"))?)
    }

    pub fn release(&self) -> Release {
        match fs::read_link(self.path("server")) {
            Ok(server) if server == Path::new(PREVIOUS_RELEASE) => Release::Previous,
            _ => Release::Current,
        }
    }
}
