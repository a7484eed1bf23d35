//! The scheduler, which takes the full backups, and prunes what no restore within the retention needs.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use asofkv_commands::time::format_time;
use asofkv_replication::{Error, LeaderChange, Result};
use asofkv_store::Timestamp;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep};

use super::catalog::{Catalog, Span};
use super::full_backup::{self, PartReader};
use super::names::{CHANGES, ERASURES, FULL, FullId, Name};
use super::{Leader, POLL_INTERVAL, note_round};
use crate::backup::{ENCRYPTION_CONTEXT, verify};
use crate::encryption::{DecryptionError, FileCipher, HEADER_BYTES, Keyring, is_encrypted};

/// The folder is listed at least this often, to notice files that someone has deleted.
const LISTING_INTERVAL: Duration = Duration::from_secs(3600);
/// The pause after a failure doubles within this range, because a full backup is expensive.
const RETRY_PAUSES: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(600)];
const CONCURRENT_DELETES: usize = 8;

pub(super) struct Scheduler<'a> {
    leader: &'a Leader<'a>,
    /// The full backup that last failed its check, and why.
    unusable: Option<(FullId, String)>,
}

/// What the last listing found, from which the time of the next round follows.
struct Listed {
    at: Instant,
    series: u64,
    /// The time of the newest full backup that the latest changes apply to.
    newest: Option<Timestamp>,
    /// Something can be pruned once the retention has passed this time.
    next_prunable: Option<Timestamp>,
    /// The ids of the encryption keys that the node had.
    key_ids: Vec<String>,
}

impl<'a> Scheduler<'a> {
    pub fn new(leader: &'a Leader<'a>) -> Self {
        Self { leader, unusable: None }
    }

    pub async fn run(mut self) -> Result<()> {
        let ([shortest, longest], failures) = (RETRY_PAUSES, &self.leader.job.scheduling);
        let mut pause = shortest;
        loop {
            let _ = self.leader.is_shipping.subscribe().wait_for(|is_shipping| *is_shipping).await;
            match self.round().await {
                Ok(listed) => {
                    let problem = self.unusable.as_ref().map(|(_, cause)| Error::stopped(cause));
                    note_round(failures, problem.map_or(Ok(()), Err))?;
                    pause = shortest;
                    while !self.is_round_due(&listed) {
                        sleep(4 * POLL_INTERVAL).await;
                    }
                }
                Err(cause) => {
                    note_round(failures, Err(cause))?;
                    sleep(pause).await;
                    pause = longest.min(2 * pause);
                }
            }
        }
    }

    fn is_round_due(&self, listed: &Listed) -> bool {
        let position = self.leader.job.group.replica().state().backup_position;
        self.is_full_backup_due(listed)
            || self.leader.needs_listing.load(Relaxed)
            || self.leader.job.keys.ids() != listed.key_ids
            || listed.at.elapsed() > LISTING_INTERVAL
            || position.is_some_and(|position| position.series != listed.series)
            || listed.next_prunable.is_some_and(|time| time <= self.cutoff())
    }

    fn is_full_backup_due(&self, listed: &Listed) -> bool {
        let replica = self.leader.job.group.replica();
        let interval = replica.state().settings.backup.interval;
        listed.newest.is_none_or(|time| replica.progress().time.since(time) >= interval)
    }

    /// Returns the oldest time that must stay restorable.
    fn cutoff(&self) -> Timestamp {
        let replica = self.leader.job.group.replica();
        replica.progress().time.minus(replica.state().settings.backup.retention)
    }

    /// Pruning comes first, because a full backup may not fit otherwise. But its failure, for example
    /// for lack of permission, must not stop the full backup.
    async fn round(&mut self) -> Result<Listed> {
        let (catalog, spans, mut listed) = self.list().await?;
        let pruned = self.prune(&catalog, &spans).await;
        if listed.newest == self.unusable.as_ref().map(|(id, _)| id.time) {
            listed.newest = None;
        }
        if self.is_full_backup_due(&listed) {
            let id = self.take_full_backup().await?;
            self.leader.listed_series.send_replace(Some((id.next_file.series, true)));
            listed.newest = Some(id.time);
            return pruned.map(|next| Listed { next_prunable: next.or(Some(id.time)), ..listed });
        }
        pruned.map(|next_prunable| Listed { next_prunable, ..listed })
    }

    async fn list(&self) -> Result<(Catalog, Vec<Span>, Listed)> {
        let Leader { job, repository, listed_series, needs_listing, .. } = self.leader;
        needs_listing.store(false, Relaxed);
        let key_ids = job.keys.ids();
        let position = job.group.replica().state().backup_position.unwrap_or_default();
        let catalog =
            Catalog::list(repository).await?.remove(&repository.cluster).unwrap_or_default();
        let spans = catalog.spans(repository).await?;
        let current =
            spans.iter().rfind(|it| it.series == position.series && it.files.end >= position.files);
        let newest = match current.and_then(|span| span.full_backups.last()) {
            Some(&(id, _)) if self.has_the_key_of(id).await? => Some(id.time),
            _ => None,
        };
        listed_series.send_replace(Some((position.series, newest.is_some())));
        let (at, series) = (Instant::now(), position.series);
        Ok((catalog, spans, Listed { at, series, newest, next_prunable: None, key_ids }))
    }

    /// An operator who has dropped a key from the nodes' file may not have kept it anywhere else.
    async fn has_the_key_of(&self, id: FullId) -> Result<bool> {
        let header = self.header_of(id).await?;
        match FileCipher::open(&self.leader.job.keys, &header, ENCRYPTION_CONTEXT) {
            Err(problem @ DecryptionError::UnknownKey(_)) => {
                tracing::warn!("{id} {problem}; taking a new full backup");
                Ok(false)
            }
            _ => Ok(true),
        }
    }

    async fn header_of(&self, id: FullId) -> Result<Bytes> {
        let header = self.leader.repository.get(Name::Part(id, 0), Some(HEADER_BYTES as u64));
        Ok(header.await?.unwrap_or_default())
    }

    async fn take_full_backup(&self) -> Result<FullId> {
        let (job, repository) = (self.leader.job, self.leader.repository.clone());
        let (backups, keys, wanted) = (job.backups.clone(), job.keys.clone(), Arc::new(()));
        let still_wanted = Arc::downgrade(&wanted);
        let take = move || full_backup::take(&backups, &repository, &keys, still_wanted);
        let id = job.group.replica().env().run_blocking(take).await?;
        tracing::info!("stored a full backup of {}", format_time(id.time));
        Ok(id)
    }

    /// Deletes incomplete full backups, and all that is older than the oldest full backup that is still
    /// needed. Returns the cutoff at which there will be more to delete.
    async fn prune(&mut self, catalog: &Catalog, spans: &[Span]) -> Result<Option<Timestamp>> {
        // Everything that was listed before this commit is from this leader or an earlier one.
        self.leader.commit(LeaderChange::Nothing).await?;
        for (&id, backup) in
            catalog.full_backups.iter().filter(|(_, it)| it.complete_parts().is_none())
        {
            self.delete(backup.objects(id).collect()).await?;
        }
        let (Some((oldest, parts)), next_prunable) = oldest_needed(spans, self.cutoff()) else {
            return Ok(None);
        };
        self.unusable.take_if(|(id, _)| *id != oldest);
        let has_older = spans[0].full_backups[0].0 < oldest;
        if has_older && !self.is_usable(oldest, parts).await? {
            return Ok(next_prunable);
        }
        for (&id, backup) in catalog.full_backups.range(..oldest) {
            self.delete(backup.objects(id).collect()).await?;
        }
        self.delete(
            catalog.files.range(..oldest.next_file).map(|(id, _)| Name::Changes(*id)).collect(),
        )
        .await?;
        // A full backup has the erasures from before its own time.
        let erasures = catalog.erasures.iter().filter(|(time, _)| *time < oldest.time);
        self.delete(erasures.map(|&(time, part)| Name::Erasures(time, part)).collect()).await?;
        for folder in [CHANGES, FULL, ERASURES] {
            let is_older = move |name| match name {
                Name::Changes(id) => id < oldest.next_file,
                Name::Part(id, _) | Name::Done(id, _) => id < oldest,
                Name::Erasures(time, _) => time < oldest.time,
            };
            self.leader.repository.delete_partial_uploads(folder, is_older).await?;
        }
        Ok(next_prunable)
    }

    /// Reads a full backup back, so that an older one is never deleted in favour of a damaged one.
    async fn is_usable(&mut self, id: FullId, parts: u64) -> Result<bool> {
        if self.unusable.is_none() {
            let (repository, keys) = (self.leader.repository.clone(), self.leader.job.keys.clone());
            let keys =
                if is_encrypted(&self.header_of(id).await?) { keys } else { Keyring::default() };
            let check = move || {
                let mut reader = PartReader::new(&repository, id, parts);
                match verify(&mut reader, &keys) {
                    Err(cause) if reader.met_an_outage => Err(cause),
                    outcome => Ok(outcome.err()),
                }
            };
            let problem = self.leader.job.group.replica().env().run_blocking(check).await?;
            self.unusable = problem.map(|it| (id, format!("{id}: {it}; older backups are kept")));
        }
        Ok(self.unusable.is_none())
    }

    async fn delete(&self, names: Vec<Name>) -> Result<()> {
        let delete = |name| self.leader.repository.delete(name);
        stream::iter(names).map(Ok).try_for_each_concurrent(CONCURRENT_DELETES, delete).await
    }
}

/// Returns the oldest full backup that a restore at or after `cutoff` could need, or else the newest.
/// Also returns the cutoff at which that will be another.
fn oldest_needed(spans: &[Span], cutoff: Timestamp) -> (Option<(FullId, u64)>, Option<Timestamp>) {
    // Each backup serves the times up to the next one, or to the end of its span.
    let mut backups = spans
        .iter()
        .flat_map(|span| {
            let ends = span
                .full_backups
                .iter()
                .skip(1)
                .map(|(next, _)| next.time)
                .chain([span.through.next()]);
            span.full_backups.iter().copied().zip(ends)
        })
        .peekable();
    while let Some((backup, end)) = backups.next() {
        if backups.peek().is_none() {
            return (Some(backup), None);
        } else if end > cutoff {
            return (Some(backup), Some(end));
        }
    }
    (None, None)
}
