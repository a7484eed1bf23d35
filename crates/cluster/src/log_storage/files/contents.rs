//! What the records of the log files add up to: the marks, and where each entry is.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use asofkv_proto::internal::{self as pb, log_record::Record};
use asofkv_replication::{Error, LogMarks, Result, Wire};

use super::file::LogFile;

/// Where a frame is. A file is kept for as long as any location refers to it.
#[derive(Clone)]
pub struct Location {
    pub file: Arc<LogFile>,
    pub offset: u64,
    pub bytes: usize,
}

#[derive(Default)]
pub struct Contents {
    /// Everything but the entries.
    pub state: pb::LogState,
    /// The entries that have been neither purged nor truncated, by index.
    pub entries: BTreeMap<u64, Location>,
    /// The size of those entries' frames.
    pub entry_bytes: u64,
}

impl Contents {
    /// Applies a record, either after it was written or when the log is opened.
    pub fn apply(&mut self, record: Record, location: Location) {
        let state = &mut self.state;
        match record {
            Record::State(whole) => *state = whole,
            Record::Entry(entry) => {
                let index = entry.id.unwrap_or_default().index;
                state.next_index = state.next_index.max(index.saturating_add(1));
                self.forget(index..=index);
                self.entry_bytes += location.bytes as u64;
                self.entries.insert(index, location);
            }
            Record::TruncateFrom(index) => {
                state.next_index = state.next_index.min(index);
                self.forget(index..=u64::MAX);
            }
            Record::Purged(last) => {
                state.purged = Some(last);
                self.forget(0..=last.index);
            }
            Record::Vote(vote) => state.vote = Some(vote),
            Record::Committed(committed) => state.committed = Some(committed),
            Record::PeerPositions(positions) => state.peer_positions = Some(positions),
        }
    }

    fn forget(&mut self, indexes: RangeInclusive<u64>) {
        let removed = self.entries.extract_if(indexes, |_, _| true);
        self.entry_bytes -= removed.map(|(_, location)| location.bytes as u64).sum::<u64>();
    }

    pub fn marks(&self) -> Result<LogMarks> {
        Ok(LogMarks {
            vote: Wire::from_wire(self.state.vote)?,
            committed: Wire::from_wire(self.state.committed)?,
            purged: Wire::from_wire(self.state.purged)?,
        })
    }

    /// Fails if the newest entry is missing. A gap before it shows when the entries are indexed.
    pub fn check_last_entry(&self) -> Result<()> {
        match self.state.next_index.checked_sub(1) {
            Some(last) if last >= self.end_of_entries() => {
                Err(Error::LostLog(format!("lacks the entry at index {last}")))
            }
            _ => Ok(()),
        }
    }

    /// Makes the state agree with the entries that a salvage has left.
    pub fn forget_lost_entries(&mut self) {
        let end = self.end_of_entries();
        self.state.next_index = end;
        self.state.committed.take_if(|committed| committed.index >= end);
    }

    /// Returns the index after the last entry that is stored or purged.
    fn end_of_entries(&self) -> u64 {
        let stored = self.entries.last_key_value().map(|(&index, _)| index);
        let purged = self.state.purged.map(|purged| purged.index);
        stored.max(purged).map_or(0, |last| last.saturating_add(1))
    }
}
