//! The Raft log as openraft sees it: a cache of the newest entries in front of a [`LogStorage`].
//!
//! `append` returns as soon as the entries are in the cache, so the leader replicates them while
//! its own disk writes them.

mod index;
mod storage;

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogState, RaftLogReader};
use parking_lot::Mutex;

use self::index::Index;
pub use self::storage::{LogMarks, LogStorage, LogWrite, OnDurable};
use crate::environment::Env;
use crate::error::{Error, Result};
use crate::limits::{BATCH_BYTES, MESSAGE_BYTES, RETRY_PAUSE};
use crate::supervisor::Supervisor;
use crate::types::{Entry, LogId, Types, Vote};

const DAMAGED_READ_PAUSE: Duration = Duration::from_millis(500);

/// A shared handle to a group's Raft log.
#[derive(Clone)]
pub struct Log {
    env: Env,
    storage: Arc<dyn LogStorage>,
    index: Arc<Mutex<Index>>,
    destroyed_through: Arc<AtomicU64>,
    supervisor: Supervisor,
}

impl Log {
    /// Opens the log. It blocks, because it reads every entry to build the index.
    pub fn open(
        env: Env,
        storage: Arc<dyn LogStorage>,
        cache_bytes: usize,
        supervisor: Supervisor,
    ) -> Result<Self> {
        let index = Arc::new(Mutex::new(Index::load(&*storage, cache_bytes)?));
        Ok(Self { env, storage, index, destroyed_through: Arc::default(), supervisor })
    }

    /// Returns this node's vote. It is updated before any other node can hear of the vote.
    pub fn vote(&self) -> Option<Vote> {
        self.index.lock().vote
    }

    /// Returns the last committed entry. It is updated before that entry is applied.
    pub fn committed(&self) -> Option<LogId> {
        self.index.lock().committed
    }

    /// Whether the entry at this index is known to have reached this node's disk.
    pub fn has_synced(&self, index: u64) -> bool {
        index < self.index.lock().synced_before
    }

    pub fn purged(&self) -> Option<LogId> {
        self.index.lock().purged
    }

    pub fn bytes(&self) -> u64 {
        self.index.lock().bytes
    }

    /// Returns the last index that can be purged while keeping the newest `keep_bytes`.
    pub fn purge_point(&self, keep_bytes: u64) -> Option<u64> {
        self.index.lock().purge_point(keep_bytes)
    }

    /// Frees the space of purged entries. It may block for a while.
    pub fn reclaim_space(&self) -> Result<()> {
        self.storage.reclaim_space(self.bytes())
    }

    /// Tries to remove every trace of the purged entries up to this index. It may block for a while.
    pub(crate) fn destroy_through(&self, index: u64) -> Result<()> {
        if self.storage.destroy_through(index)? {
            self.destroyed_through.fetch_max(index, Relaxed);
        }
        Ok(())
    }

    /// Returns an index up to which no file has any entry, or a part of one.
    pub fn destroyed_through(&self) -> u64 {
        self.destroyed_through.load(Relaxed)
    }

    pub fn close(&self) {
        self.storage.close();
    }

    /// Whether the entries after this index take at least `bytes`.
    pub fn has_grown_by(&self, after: u64, bytes: usize) -> bool {
        let index = self.index.lock();
        index.bytes >= bytes as u64 && index.limit(after + 1..u64::MAX, bytes).end < u64::MAX
    }

    /// Reads the start of a range, up to about `max_bytes`. Returns `None` if any of that has been
    /// purged, which may also happen during the read.
    pub(crate) async fn read_whole(
        &self,
        range: Range<u64>,
        max_bytes: usize,
    ) -> Result<Option<Vec<Entry>>> {
        let range = self.index.lock().limit(to_range(range), max_bytes);
        if self.purged().is_some_and(|purged| purged.index >= range.start) {
            return Ok(None);
        }
        let entries = self.read(range.clone()).await?;
        Ok(entries.iter().map(|entry| entry.log_id.index).eq(range).then_some(entries))
    }

    async fn read(&self, range: Range<u64>) -> Result<Vec<Entry>> {
        let (on_disk, cached) = self.index.lock().find(range);
        if on_disk.is_empty() {
            return Ok(cached);
        }
        let storage = self.storage.clone();
        let mut entries = Vec::new();
        let read =
            move || storage.read(on_disk, &mut |entry| entries.push(entry)).map(|()| entries);
        let read = self.env.run_blocking(read).await;
        let mut entries = read.inspect_err(|cause| self.supervisor.report(cause))?;
        entries.extend(cached);
        Ok(entries)
    }

    async fn read_a_batch(&self, range: Range<u64>) -> Result<Vec<Entry>> {
        let range = self.index.lock().limit(range, BATCH_BYTES);
        self.read(range).await
    }

    async fn write_and_wait(&self, write: LogWrite) -> io::Result<()> {
        let (done, written) = tokio::sync::oneshot::channel();
        self.storage.write(write, Box::new(|| _ = done.send(())));
        written.await.map_err(|_| Error::stopped("the Raft log can no longer be written").into())
    }
}

fn to_range(bounds: impl RangeBounds<u64>) -> Range<u64> {
    let start = match bounds.start_bound() {
        Bound::Included(&start) => start,
        Bound::Excluded(&before) => before.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match bounds.end_bound() {
        Bound::Included(&last) => last.saturating_add(1),
        Bound::Excluded(&end) => end,
        Bound::Unbounded => u64::MAX,
    };
    start..end.max(start)
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        Ok(self.read(to_range(range)).await?)
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        match self.read_a_batch(to_range(start..end)).await {
            // An error would stop Raft. Given no entries, it retries until another node takes over
            // as the leader.
            Err(cause) if cause.is_damage() => {
                self.env.sleep(DAMAGED_READ_PAUSE).await;
                Ok(Vec::new())
            }
            entries => Ok(entries?),
        }
    }

    /// Reads one batch at a time, so that applying a long stretch of the log does not load all of
    /// it.
    async fn entries_stream<R>(&mut self, range: R) -> impl Stream<Item = io::Result<Entry>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let log = &*self;
        let batches = stream::try_unfold(to_range(range), move |range| async move {
            let entries = log.read_a_batch(range.clone()).await?;
            let rest = entries.last().map(|last| last.log_id.index + 1..range.end);
            io::Result::Ok(rest.map(|rest| (stream::iter(entries).map(Ok), rest)))
        });
        batches.try_flatten()
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.index.lock().vote)
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let index = self.index.lock();
        Ok(LogState { last_purged_log_id: index.purged, last_log_id: index.last.max(index.purged) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.write_and_wait(LogWrite::Vote(*vote)).await?;
        self.index.lock().vote = Some(*vote);
        Ok(())
    }

    /// Saves the commit index without waiting. With it, a node that restarts without a quorum can
    /// serve reads of the past. Safety does not depend on it.
    async fn save_committed(&mut self, committed: Option<LogId>) -> io::Result<()> {
        self.index.lock().committed = committed;
        self.storage.note_committed(committed);
        Ok(())
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogId>> {
        Ok(self.index.lock().committed)
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry, IntoIter: Send> + Send,
    {
        let entries: Vec<_> = entries.into_iter().collect();
        // The other nodes can commit without this node's disk, so on a leader with a slow disk,
        // unwritten entries could otherwise fill the memory.
        while self.index.lock().overflow_bytes() > MESSAGE_BYTES {
            self.env.sleep(RETRY_PAUSE).await;
        }
        self.index.lock().append(&entries);
        let (index, last) = (self.index.clone(), entries.last().map(|entry| entry.log_id.index));
        let on_durable = move || {
            // This runs before a later truncation completes, and so before these indexes are
            // reused.
            last.into_iter().for_each(|last| index.lock().note_synced(last));
            flushed.io_completed(Ok(()));
        };
        self.storage.write(LogWrite::Append(entries), Box::new(on_durable));
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        self.write_and_wait(LogWrite::TruncateAfter(last)).await?;
        self.index.lock().truncate_after(last);
        Ok(())
    }

    /// Purges without waiting for the disk. Entries that reappear after a crash are purged again,
    /// and later appends are queued behind the purge.
    async fn purge(&mut self, through: LogId) -> io::Result<()> {
        self.index.lock().purge(through);
        self.storage.write(LogWrite::Purge(through), Box::new(|| ()));
        Ok(())
    }
}
