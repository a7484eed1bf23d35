//! Simulates power loss and disk errors, by means of `disk.c`. Killing a process is not enough,
//! because the kernel keeps what it wrote.

use std::collections::HashMap;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Command;

use super::Node;

pub struct FaultyDisk {
    log_dir: PathBuf,
    journal: PathBuf,
    fault: PathBuf,
    stall: PathBuf,
}

impl FaultyDisk {
    /// Installs a faulty disk, which takes effect at the node's next start.
    pub fn under(node: &mut Node) -> Self {
        let [library, journal, fault, stall] =
            ["so", "synced", "fault", "stall"].map(|end| node.dir.with_extension(end));
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/harness/disk.c");
        let compiler =
            Command::new("cc").args(["-shared", "-fPIC", source, "-o"]).arg(&library).status();
        assert!(compiler.unwrap().success());
        let env = [
            ("LD_PRELOAD", &library),
            ("DISK_JOURNAL", &journal),
            ("DISK_FAULT", &fault),
            ("DISK_STALL", &stall),
        ];
        node.env.extend(env.map(|(name, path)| (name.to_owned(), path.display().to_string())));
        Self { log_dir: node.dir.join("log"), journal, fault, stall }
    }

    /// From now on, syncing a file whose path contains this text fails with an I/O error.
    pub fn fail(&self, part_of_path: &str) {
        std::os::unix::fs::symlink(part_of_path, &self.fault).unwrap();
    }

    /// From now on, syncing a file whose path contains this text hangs.
    pub fn stall(&self, part_of_path: &str) {
        std::os::unix::fs::symlink(part_of_path, &self.stall).unwrap();
    }

    pub fn repair(&self) {
        fs::remove_file(&self.fault).or_else(|_| fs::remove_file(&self.stall)).unwrap();
    }

    /// Truncates a killed node's Raft log to what it had synced.
    pub fn lose_unsynced_writes(&self) {
        let journal = fs::read_to_string(&self.journal).unwrap();
        let mut synced = HashMap::<u64, u64>::new();
        for line in journal.lines() {
            let [event, offset, inode] = line.split(' ').collect::<Vec<_>>()[..] else { continue };
            let (offset, len) =
                (offset.parse().unwrap(), synced.entry(inode.parse().unwrap()).or_default());
            *len = if event == "synced" { offset } else { offset.min(*len) };
        }
        let files = fs::read_dir(&self.log_dir).unwrap().map(|file| file.unwrap().path());
        let logs: Vec<_> = files
            .filter(|path| path.extension().is_some_and(|end| end == "raft" || end == "log"))
            .collect();
        assert!(!logs.is_empty(), "the Raft log keeps its files elsewhere");
        for path in logs {
            let len = synced.get(&path.metadata().unwrap().ino()).copied().unwrap_or(0);
            File::options().write(true).open(path).unwrap().set_len(len).unwrap();
        }
    }
}
