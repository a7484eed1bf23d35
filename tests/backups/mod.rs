//! Tests of backups and restores. This file has the helpers for continuous backups.

mod continuous;
mod encryption;
mod files;
mod ownership;
mod restored;

use std::path::PathBuf;
use std::process::Command;

use rustix::fs::{CWD, RenameFlags, renameat_with};
use tempfile::TempDir;

use crate::harness::*;

/// A place for continuous backups, and what it takes to read them.
pub struct Storage {
    pub url: String,
    variables: Vec<(String, String)>,
    dir: TempDir,
}

impl Storage {
    pub fn directory() -> Self {
        let dir = TempDir::new().unwrap();
        Self { url: format!("file://{}/backups", dir.path().display()), variables: Vec::new(), dir }
    }

    fn bucket(url: &str, variables: Vec<(String, String)>) -> Self {
        Self { url: url.to_owned(), variables, ..Self::directory() }
    }

    pub fn plan_cluster(&self, size: usize, flags: &[&str]) -> Cluster {
        let mut cluster = Cluster::plan(size, flags);
        cluster.nodes.iter_mut().for_each(|node| self.configure(node));
        cluster
    }

    fn configure(&self, node: &mut Node) {
        node.add_flags(&["--backup-url", &self.url]);
        node.env.extend(self.variables.clone());
    }

    /// Starts a cluster that backs up often, and waits for its first full backup.
    pub fn start_cluster(&self, size: usize, flags: &[&str]) -> Cluster {
        let mut cluster = self.plan_cluster(size, flags);
        cluster.start_all();
        assert_eq!(cluster[0].client().call("CONFIG SET backup.max_lag 400ms"), "+OK");
        backed_up(&cluster);
        cluster
    }

    fn command(&self, words: &[&str]) -> Command {
        let mut command = asofkv();
        command.args(words).arg(&self.url).envs(self.variables.clone());
        command
    }

    /// Returns one field of each row of `backup list`.
    fn listed(&self, field: &str) -> Vec<String> {
        let rows = outcome(&mut self.command(&["--json", "backup", "list"])).unwrap();
        let cell = |row| serde_json::from_str::<serde_json::Value>(row).unwrap()[field].to_string();
        rows.lines().map(|row| cell(row).trim_matches('"').to_owned()).collect()
    }

    /// Restores into a new cluster of one, which is not started.
    pub fn restore(&self, flags: &[&str]) -> Result<Cluster, String> {
        let cluster = Cluster::plan(1, &[]);
        let restored =
            outcome(self.command(&["restore"]).args(flags).arg("--data-dir").arg(&cluster[0].dir));
        assert_eq!(cluster[0].dir.exists(), restored.is_ok());
        restored.map(|_| cluster)
    }

    #[track_caller]
    pub fn restored(&self, flags: &[&str]) -> Cluster {
        let mut cluster = self.restore(flags).unwrap();
        cluster.start_all();
        cluster
    }

    #[track_caller]
    pub fn assert_refused(&self, flags: &[&str], cause: &str) {
        let error = self.restore(flags).err().expect("the restore succeeded");
        assert!(error.contains(cause), "{error}");
    }

    /// Puts another directory, which starts empty, in the place of the backup's, or the reverse. That
    /// is what a node sees of an unmount or a mount.
    fn exchange_with(&self, name: &str) {
        let [backups, other] = ["backups", name].map(|it| self.dir.path().join(it));
        std::fs::create_dir_all(&other).unwrap();
        renameat_with(CWD, &backups, CWD, &other, RenameFlags::EXCHANGE).unwrap();
    }

    /// Returns the files of a directory whose paths contain a text, in the order of their names.
    fn files(&self, text: &str) -> Vec<PathBuf> {
        let mut files = files_under(self.dir.path());
        files.retain(|file| file.to_str().is_some_and(|it| it.contains(text) && !it.contains('#')));
        files.sort();
        files
    }
}

pub fn now(cluster: &Cluster) -> String {
    cluster[cluster.leader()].client().call("TEMPORAL NOW").to_string()
}

/// Waits until the present can be restored, and returns it.
pub fn backed_up(cluster: &Cluster) -> String {
    let (time, node) = (now(cluster), cluster.running().next().unwrap());
    wait_until("the backup", || {
        node.info_number("backup_restorable_through") >= time.parse().unwrap()
    });
    time
}
