//! The shipper, which stores the applied entries of the Raft log as change files.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use asofkv_proto::internal::backup_position::{File, Mark};
use asofkv_proto::internal::{self as pb, BackupPosition};
use asofkv_replication::{Error, LeaderChange, Result, Wire};
use prost::Message;
use tokio::time::{Instant, sleep, timeout};

use super::change_file::{self, LABEL_BYTES, Label};
use super::names::{FileId, Name};
use super::{Leader, POLL_INTERVAL, note_round};
use crate::data_dir::random_id;
use crate::transport::TrafficClass;

/// A change file ends with the entry that takes it past this size.
pub const FILE_BYTES: usize = 4 << 20;
const RETRY_PAUSE: Duration = Duration::from_secs(1);
const PEER_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Shipper<'a> {
    leader: &'a Leader<'a>,
    /// When the last file was cut from the log.
    last_cut: Option<Instant>,
}

impl<'a> Shipper<'a> {
    pub fn new(leader: &'a Leader<'a>) -> Self {
        Self { leader, last_cut: None }
    }

    pub async fn run(mut self) -> Result<()> {
        loop {
            let has_shipped = note_round(&self.leader.job.shipping, self.ship_a_file().await)?;
            self.leader.is_shipping.send_replace(has_shipped);
            if has_shipped { self.wait_until_due().await } else { sleep(RETRY_PAUSE).await }
        }
    }

    /// A file is cut twice within `backup.max_lag`, which leaves half of that time to store it.
    /// One is cut sooner if it is full, or if an erasure waits for it.
    async fn wait_until_due(&self) {
        let group = &self.leader.job.group;
        loop {
            let state = group.replica().state();
            let shipped = state.backup_position.and_then(|it| it.shipped).unwrap_or_default();
            let has_aged = |cut: Instant| cut.elapsed() >= state.settings.backup.max_lag / 2;
            let is_urgent = group.replica().progress().index > Some(shipped.index)
                && (state.backup_delays_erasure()
                    || group.log().has_grown_by(shipped.index, FILE_BYTES));
            if is_urgent || self.last_cut.is_none_or(has_aged) {
                return;
            }
            drop(state);
            sleep(POLL_INTERVAL).await;
        }
    }

    async fn ship_a_file(&mut self) -> Result<()> {
        if !*self.leader.is_shipping.borrow() {
            self.check_ownership().await?;
        }
        let is_encrypted = !self.leader.job.keys.is_empty();
        let mut position = match self.position() {
            // A restore that is given a key accepts no file without encryption.
            Some(position) if position.is_encrypted == is_encrypted => position,
            Some(_) if !is_encrypted && self.leader.repository.has_file_after(None).await? => {
                return Err(Error::stopped(
                    "the backup is encrypted, but this node has no --encryption-key-file; to stop \
                     encrypting, give the nodes another --backup-url",
                ));
            }
            _ => self.begin_series().await?,
        };
        let entries = match self.next_entries(&position).await? {
            Some(entries) => entries,
            None => {
                tracing::error!(
                    "the Raft log no longer has the changes that the backup lacks, so the backup has \
                     a gap; starting a new full backup"
                );
                position = self.begin_series().await?;
                self.next_entries(&position).await?.unwrap_or_default()
            }
        };
        let pending = match position.pending {
            Some(pending) => pending,
            None => {
                self.last_cut = Some(Instant::now());
                let Some(end) = self.end_of(&entries, &position) else { return Ok(()) };
                let pending = File { token: random_id(), end: Some(end) };
                self.commit(BackupPosition { pending: Some(pending), ..position }).await?;
                pending
            }
        };
        let id = FileId { series: position.series, number: position.files };
        self.store(
            Label { id, token: pending.token, end: pending.end.unwrap_or_default() },
            entries,
        )
        .await?;
        self.look_for_the_file_before(id).await?;
        self.commit(BackupPosition {
            files: id.number + 1,
            shipped: pending.end,
            pending: None,
            ..position
        })
        .await
    }

    /// Storage that was emptied, or replaced for a while, still accepts new files. The scheduler must
    /// then take a full backup at once. Its listing also shows if the file was merely pruned.
    async fn look_for_the_file_before(&self, id: FileId) -> Result<()> {
        if let Some(number) = id.number.checked_sub(1)
            && !self.leader.repository.exists(Name::Changes(FileId { number, ..id })).await?
        {
            self.leader.needs_listing.store(true, Relaxed);
        }
        Ok(())
    }

    fn position(&self) -> Option<BackupPosition> {
        self.leader.job.group.replica().state().backup_position
    }

    /// Fails if the folder has a change file that this cluster has not planned.
    async fn check_ownership(&self) -> Result<()> {
        // This decides any earlier proposal, so that the applied position is the latest.
        self.leader.commit(LeaderChange::Nothing).await?;
        let last_planned =
            self.position().map(|BackupPosition { series, files, pending, .. }| {
                match (files + u64::from(pending.is_some())).checked_sub(1) {
                    Some(number) => FileId { series, number },
                    None => FileId { series: series.saturating_sub(1), number: u64::MAX },
                }
            });
        match self.leader.repository.has_file_after(last_planned).await? {
            true => Err(self.taken_by_a_copy().await),
            false => Ok(()),
        }
    }

    async fn taken_by_a_copy(&self) -> Error {
        // A deposed leader would find its successor's files.
        self.leader.commit(LeaderChange::Nothing).await.err().unwrap_or(Error::stopped(
            "--backup-url has later changes from another copy of this cluster's data directories, \
             so this copy leaves it alone; give it another --backup-url",
        ))
    }

    /// Begins a series at the present, which the scheduler then gives a full backup.
    async fn begin_series(&self) -> Result<BackupPosition> {
        self.check_ownership().await?;
        let progress = self.leader.job.group.replica().progress();
        let position = BackupPosition {
            series: progress.time.0,
            is_encrypted: !self.leader.job.keys.is_empty(),
            shipped: Some(Mark { index: progress.index.unwrap_or(0), time: progress.time.0 }),
            restorable_through: self.position().unwrap_or_default().restorable_through,
            ..Default::default()
        };
        self.commit(position).await.map(|()| position)
    }

    async fn commit(&self, mut position: BackupPosition) -> Result<()> {
        if let Some((series, has_full_backup)) = *self.leader.listed_series.borrow()
            && series == position.series
        {
            position.has_full_backup = has_full_backup;
        }
        if position.has_full_backup {
            position.restorable_through = position.shipped.unwrap_or_default().time;
        }
        self.leader.commit(LeaderChange::BackupPosition(position)).await
    }

    /// Returns the entries of the pending file, or else of a new one. Returns `None` if no node has
    /// them any more.
    async fn next_entries(&self, position: &BackupPosition) -> Result<Option<Vec<pb::Entry>>> {
        let after = position.shipped.unwrap_or_default().index;
        let Some(end) = position.pending.and_then(|file| file.end) else {
            return self.read_log(pb::LogRange { after, through: u64::MAX }).await;
        };
        let mut entries = Vec::new();
        while let after = after + entries.len() as u64
            && after < end.index
        {
            match self.read_log(pb::LogRange { after, through: end.index }).await? {
                Some(more) if !more.is_empty() => entries.extend(more),
                _ => return Ok(None),
            }
        }
        Ok(Some(entries))
    }

    /// A node that has just installed a snapshot lacks the entries before it, so it asks its peers.
    async fn read_log(&self, range: pb::LogRange) -> Result<Option<Vec<pb::Entry>>> {
        let job = self.leader.job;
        if let Some(own) = job.group.applied_entries(range.after, range.through, FILE_BYTES).await?
        {
            return Ok(Some(own.iter().map(Wire::to_wire).collect()));
        }
        let membership = job.group.membership();
        for (&id, member) in membership.nodes().filter(|(id, _)| **id != job.group.node_id()) {
            let ask = async {
                job.peers.client(id, member, TrafficClass::Snapshot)?.read_log(range).await
            };
            if let Ok(Ok(answer)) = timeout(job.group.timing().scale(PEER_TIMEOUT), ask).await
                && !answer.get_ref().entries.is_empty()
            {
                return Ok(Some(answer.into_inner().entries));
            }
        }
        Ok(None)
    }

    /// Returns where a file of these entries ends, unless there are none.
    fn end_of(&self, entries: &[pb::Entry], position: &BackupPosition) -> Option<Mark> {
        let last_time = entries.iter().rev().find_map(|entry| match &entry.payload {
            Some(pb::entry::Payload::Batch(batch)) => {
                Some(pb::BatchTime::decode(&**batch).ok()?.time)
            }
            _ => None,
        });
        // A batch that was skipped may be ahead of log time.
        let log_time = self.leader.job.group.replica().progress().time.0;
        let time = last_time.unwrap_or(0).min(log_time).max(position.shipped?.time);
        Some(Mark { index: entries.last()?.id?.index, time })
    }

    async fn store(&self, label: Label, entries: Vec<pb::Entry>) -> Result<()> {
        let (Leader { job, repository, .. }, name) = (self.leader, Name::Changes(label.id));
        let keys = job.keys.clone();
        let encode = move || change_file::encode(&label, entries, &keys).map_err(Error::stopped);
        let file = job.group.replica().env().run_blocking(encode).await?;
        if repository.create(name, file.into()).await? {
            return Ok(());
        }
        // An earlier leader, or an attempt that seemed to fail, may have stored it.
        let start = repository.get(name, Some(LABEL_BYTES as u64)).await?;
        match Label::decode(label.id, &start.unwrap_or_default())? == label {
            true => Ok(()),
            false => Err(self.taken_by_a_copy().await),
        }
    }
}
