//! Applies log entries to a restored store, outside of any Raft group, up to a point in time.

use std::ops::ControlFlow::{self, Break, Continue};
use std::time::Duration;

use asofkv_commands::Settings;
use asofkv_proto::internal as pb;
use asofkv_store::{Db, Erasure, Key, Store, Timestamp, Version};
use openraft::EntryPayload;
use prost::Message;

use super::AppliedState;
use super::effects::mutations_of;
use crate::error::{Error, Result};
use crate::types::{Entry, Proposal};
use crate::wire::Wire;

/// Brings a store forward from the entry that it was saved at. It blocks.
///
/// Only the data and the settings are replayed. The membership, the sessions and later segments of
/// the archive belong to the old cluster.
pub struct LogReplay<'a> {
    store: &'a Store,
    applied_state: AppliedState,
    until: Timestamp,
}

impl<'a> LogReplay<'a> {
    pub fn new(store: &'a Store, until: Timestamp) -> Result<Self> {
        let applied_state =
            AppliedState { sessions: Default::default(), ..AppliedState::saved_in(store)? };
        Ok(Self { store, applied_state, until })
    }

    /// Applies the next entry, or skips one that the store has. Breaks once the store is at `until`.
    pub fn apply(&mut self, entry: Entry) -> Result<ControlFlow<()>> {
        let next = self.applied_state.applied.map_or(0, |id| id.index.saturating_add(1));
        if entry.log_id.index > next {
            return Err(Error::stopped(format!("the backup lacks the log entry {next}")));
        } else if entry.log_id.index == next {
            self.applied_state.applied = Some(entry.log_id);
            if let EntryPayload::Normal(Proposal::Batch(encoded)) = entry.payload {
                self.apply_batch(pb::Batch::decode(encoded)?)?;
            }
        }
        if self.store.backlog() > 0 {
            self.write_behind()?;
            while self.store.demote(Duration::ZERO)? {}
            while self.store.collect_garbage()? {}
        }
        Ok(if self.store.time() < self.until { Continue(()) } else { Break(()) })
    }

    fn apply_batch(&mut self, mut batch: pb::Batch) -> Result<()> {
        if batch.predecessor != self.applied_state.last_batch {
            return Ok(());
        }
        self.applied_state.last_batch = batch.id;
        (batch.added_segment, batch.removed_segments) = (None, Vec::new());
        // The old cluster may have finished an erasure, but this store has yet to carry it out.
        let finishes_erasure = |effect: &pb::Effect| {
            Db::decode(effect.db)
                .is_ok_and(|db| Erasure::key_of(Key::new(db, &effect.key)).is_some())
                && Version::decode(Timestamp::ZERO, &effect.record)
                    .is_ok_and(|it| it.is_tombstone())
        };
        batch.effects.retain(|effect| !finishes_erasure(effect));
        if batch.time > self.until.0 {
            // The effects of one request share a timestamp, so no transaction is split here.
            batch.effects.retain(|effect| effect.timestamp <= self.until.0);
            (batch.time, batch.watermarks, batch.settings) = (self.until.0, Vec::new(), None);
        }
        if let Some(settings) = batch.settings.take() {
            let features = self.applied_state.settings.features;
            self.applied_state.settings = Settings { features, ..Settings::from_wire(settings)? };
        }
        Ok(self.store.apply_mutations(Timestamp(batch.time), mutations_of(&batch)?)?)
    }

    fn write_behind(&self) -> Result<()> {
        Ok(self.store.begin_write_behind().write(&self.applied_state.encode())?)
    }

    /// Writes everything behind, and returns the state that goes with the store.
    pub fn finish(self) -> Result<AppliedState> {
        self.write_behind().map(|()| self.applied_state)
    }
}
