//! A Raft log in memory.

use std::collections::BTreeMap;
use std::ops::Range;

use parking_lot::Mutex;

use crate::error::Result;
use crate::log::{LogMarks, LogStorage, LogWrite, OnDurable};
use crate::types::{Entry, LogId};

#[derive(Default)]
pub struct MemoryLog {
    marks: Mutex<LogMarks>,
    entries: Mutex<BTreeMap<u64, Entry>>,
}

impl LogStorage for MemoryLog {
    fn marks(&self) -> Result<LogMarks> {
        Ok(*self.marks.lock())
    }

    fn read(&self, range: Range<u64>, visit: &mut dyn FnMut(Entry)) -> Result<()> {
        self.entries.lock().range(range).for_each(|(_, entry)| visit(entry.clone()));
        Ok(())
    }

    fn write(&self, write: LogWrite, on_durable: OnDurable) {
        match write {
            LogWrite::Append(entries) => {
                self.entries.lock().extend(entries.into_iter().map(|it| (it.log_id.index, it)))
            }
            LogWrite::Vote(vote) => self.marks.lock().vote = Some(vote),
            LogWrite::TruncateAfter(last) => {
                self.entries.lock().retain(|&index, _| Some(index) <= last.map(|id| id.index))
            }
            LogWrite::Purge(last) => {
                self.entries.lock().retain(|&index, _| index > last.index);
                self.marks.lock().purged = Some(last);
            }
        }
        on_durable();
    }

    fn note_committed(&self, committed: Option<LogId>) {
        self.marks.lock().committed = committed;
    }

    /// This log has no files, so a purge leaves nothing behind.
    fn destroy_through(&self, index: u64) -> Result<bool> {
        Ok(self.marks()?.purged.is_some_and(|purged| purged.index >= index))
    }

    fn reclaim_space(&self, _: u64) -> Result<()> {
        Ok(())
    }

    fn close(&self) {}
}
