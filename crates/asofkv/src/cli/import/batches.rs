//! Hands records from the thread that reads them to the task that uses them, in bounded batches.

use anyhow::{Result, anyhow};
use asofkv_rdb::{Entry, Record, Value};
use tokio::sync::mpsc;
use tokio::task::{JoinHandle, spawn_blocking};

const BATCH_RECORDS: usize = 1000;
/// A larger record is a batch by itself.
pub const BATCH_BYTES: usize = 512 << 10;
/// What each string is taken to cost in addition to its contents.
pub const WORD_BYTES: usize = 16;

#[derive(Default)]
pub struct Batch {
    pub records: Vec<Record>,
    pub bytes: usize,
}

pub struct Batcher {
    batch: Batch,
    sender: mpsc::Sender<Batch>,
}

impl Batcher {
    /// Waits while the receiver is behind, and fails if it has gone.
    pub fn push(&mut self, record: Record) -> Result<()> {
        let bytes = match &record {
            Record::Key(Entry { name, value, .. }) => {
                name.len() + value.as_ref().map_or(0, bytes_of)
            }
            Record::Library(source) => source.len(),
            Record::Omitted(_) => 0,
        };
        if self.batch.records.len() == BATCH_RECORDS || self.batch.bytes + bytes > BATCH_BYTES {
            self.send()?;
        }
        self.batch.records.push(record);
        self.batch.bytes += bytes;
        Ok(())
    }

    fn send(&mut self) -> Result<()> {
        let batch = std::mem::take(&mut self.batch);
        self.sender.blocking_send(batch).map_err(|_| anyhow!("the import has stopped"))
    }
}

fn bytes_of(value: &Value) -> usize {
    let of_all = |words: &[Vec<u8>]| words.iter().map(|word| word.len() + WORD_BYTES).sum();
    match value {
        Value::String(string) => string.len(),
        Value::List(members) | Value::Set(members) => of_all(members),
        Value::SortedSet(members) => {
            members.iter().map(|(name, _)| name.len() + 3 * WORD_BYTES).sum()
        }
        Value::Hash(fields) => {
            fields.iter().map(|it| it.name.len() + it.value.len() + 2 * WORD_BYTES).sum()
        }
        Value::Stream(stream) => {
            let pending = stream
                .groups
                .iter()
                .flat_map(|group| &group.consumers)
                .map(|it| 1 + it.pending.len());
            let entries = stream.entries.iter().map(|(_, words)| of_all(words) + 3 * WORD_BYTES);
            entries.sum::<usize>() + 4 * WORD_BYTES * pending.sum::<usize>()
        }
    }
}

pub struct Batches {
    receiver: mpsc::Receiver<Batch>,
    reader: JoinHandle<Result<()>>,
}

impl Batches {
    /// Runs `read` on a thread of its own.
    pub fn from(read: impl FnOnce(&mut Batcher) -> Result<()> + Send + 'static) -> Self {
        let (sender, receiver) = mpsc::channel(1);
        let reader = spawn_blocking(move || {
            let mut batcher = Batcher { batch: Batch::default(), sender };
            read(&mut batcher).and_then(|()| batcher.send())
        });
        Self { receiver, reader }
    }

    /// It may be cancelled. It must not be called again after it has returned `None` or an error.
    pub async fn next(&mut self) -> Result<Option<Batch>> {
        match self.receiver.recv().await {
            None => (&mut self.reader).await?.map(|()| None),
            batch => Ok(batch),
        }
    }
}
