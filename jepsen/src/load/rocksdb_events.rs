//! Observes the flushes and compactions of the nodes' stores, in RocksDB's info logs.
//!
//! The logs are followed during the run, because restarts rotate them, and because snapshots and
//! faults delete whole stores.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::timeout;

const POLL_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventKind {
    Flush,
    Compaction,
}

pub struct Event {
    pub kind: EventKind,
    /// The log's own timestamps come from the node's clock, which faults skew.
    pub seen: Instant,
}

pub struct Observer {
    stop: oneshot::Sender<()>,
    task: JoinHandle<Vec<Event>>,
}

impl Observer {
    pub fn start(data_dirs: Vec<PathBuf>) -> Self {
        let (stop, mut stopped) = oneshot::channel();
        let task = tokio::spawn(async move {
            let mut logs = Logs::default();
            while timeout(POLL_INTERVAL, &mut stopped).await.is_err() {
                data_dirs.iter().for_each(|dir| logs.read_stores_in(dir));
            }
            logs.events
        });
        Self { stop, task }
    }

    pub async fn finish(self) -> anyhow::Result<Vec<Event>> {
        drop(self.stop);
        Ok(self.task.await?)
    }
}

#[derive(Default)]
struct Logs {
    /// How much of each log has been read.
    offsets: HashMap<PathBuf, u64>,
    /// The lines of the events so far. A log that has been rolled back shows some of them again.
    lines: HashSet<String>,
    events: Vec<Event>,
}

impl Logs {
    fn read_stores_in(&mut self, data_dir: &Path) {
        let entries = fs::read_dir(data_dir).into_iter().flatten().flatten();
        for store in entries.filter(|it| it.file_name().as_encoded_bytes().starts_with(b"store-")) {
            // A log that cannot be read has just been deleted.
            let _ = self.read(store.path().join("LOG"));
        }
    }

    fn read(&mut self, path: PathBuf) -> std::io::Result<()> {
        let (mut file, mut bytes) = (File::open(&path)?, Vec::new());
        let offset = self.offsets.entry(path).or_default();
        if file.metadata()?.len() < *offset {
            *offset = 0;
        }
        file.seek(SeekFrom::Start(*offset))?;
        file.read_to_end(&mut bytes)?;
        bytes.truncate(bytes.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1));
        *offset += bytes.len() as u64;
        for line in String::from_utf8_lossy(&bytes).lines() {
            let kind = match line.split_once("\"event\": \"").map(|(_, event)| event) {
                Some(event) if event.starts_with("flush_finished") => EventKind::Flush,
                Some(event) if event.starts_with("compaction_finished") => EventKind::Compaction,
                _ => continue,
            };
            if self.lines.insert(line.to_owned()) {
                self.events.push(Event { kind, seen: Instant::now() });
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_event_of_a_store_counts_once() {
        let (dir, mut logs) = (tempfile::tempdir().unwrap(), Logs::default());
        let line =
            |job, event| format!("EVENT_LOG_v1 {{\"job\": {job}, \"event\": \"{event}\"}}\n");
        let (flush, compaction) = (line(1, "flush_finished"), line(2, "compaction_finished"));
        let mut kinds_after = |database: &str, text: &str| {
            fs::create_dir_all(dir.path().join(database)).unwrap();
            fs::write(dir.path().join(database).join("LOG"), text).unwrap();
            logs.read_stores_in(dir.path());
            logs.events.iter().map(|event| event.kind).collect::<Vec<_>>()
        };
        assert_eq!(kinds_after("log", &flush), []);
        assert_eq!(
            kinds_after("store-0", &format!("{flush}{}", &compaction[..20])),
            [EventKind::Flush]
        );
        let both = [EventKind::Flush, EventKind::Compaction];
        assert_eq!(kinds_after("store-0", &format!("{flush}{compaction}")), both);
        assert_eq!(kinds_after("store-0", &flush), both);
    }
}
