//! The tools that the harness mounts into each container at `/harness`: libfaketime, the `disk.c`
//! library and `sleep`.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, ensure};

pub const MOUNT: &str = "/harness";

pub const ENVIRONMENT: [(&str, &str); 5] = [
    ("LD_PRELOAD", "/harness/disk.so /harness/faketime.so"),
    ("FAKETIME_CACHE_DURATION", "1"),
    // A real jump of the wall clock does not affect the monotonic clock either.
    ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
    ("FAKETIME_FORCE_MONOTONIC_FIX", "0"),
    ("FAKETIME_DISABLE_SHM", "1"),
];

/// Copies and compiles the tools into `dir`. They run in the container because the image has the
/// host's C library.
pub fn install(dir: &Path) -> anyhow::Result<()> {
    fs::create_dir_all(dir)?;
    fs::copy("/bin/sleep", dir.join("sleep"))?;

    let mut libraries = fs::read_dir("/usr/lib")?.flatten().map(|entry| entry.path());
    let faketime =
        libraries.find_map(|dir| dir.join("faketime/libfaketimeMT.so.1").canonicalize().ok());
    fs::copy(faketime.context("libfaketime is not installed")?, dir.join("faketime.so"))?;

    fs::write(dir.join("disk.c"), include_str!("disk.c"))?;
    let arguments = ["-shared", "-fPIC", "-O1", "disk.c", "-o", "disk.so"];
    let compiled = Command::new("cc").args(arguments).current_dir(dir).status();
    ensure!(compiled.context("cannot run cc")?.success(), "disk.c does not compile");
    Ok(())
}
