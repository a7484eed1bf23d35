//! Finds what a restore from a continuous backup has to read, and reads it.

use std::collections::BTreeMap;
use std::io::Read;

use asofkv_commands::time::format_time;
use asofkv_replication::{AppliedState, Entry, Error, LogReplay, Result, Wire};
use asofkv_store::{Erasure, Store, Timestamp};
use futures_util::{StreamExt, stream};
use tokio::runtime::Handle;

use super::catalog::{Catalog, Span};
use super::change_file::{self, unusable};
use super::erasures;
use super::full_backup::PartReader;
use super::names::{FileId, FullId, Name};
use super::repository::Repository;
use crate::encryption::Keyring;
use crate::object_storage::{ObjectClient, ObjectStorage, StorageUrl};

/// How many change files are fetched at once. Most are small, so the time goes into round trips.
const CONCURRENT_FILES: usize = 16;

/// Lists the spans of time that can be restored from a URL, by cluster and then oldest first.
pub async fn list(url: &StorageUrl) -> Result<Vec<Span>> {
    spans_in(&ObjectStorage::new(ObjectClient::to(url)?)).await
}

async fn spans_in(storage: &ObjectStorage) -> Result<Vec<Span>> {
    let mut spans = Vec::new();
    for (cluster, catalog) in Catalog::list(&Repository::new(storage.clone(), "")).await? {
        spans.extend(catalog.spans(&Repository::new(storage.clone(), &cluster)).await?);
    }
    match spans.is_empty() {
        true => Err(Error::stopped("there is no complete backup at that URL")),
        false => Ok(spans),
    }
}

/// The span that has the wanted time. Its methods block.
pub struct RestorePlan {
    repository: Repository,
    span: Span,
    at: Option<Timestamp>,
}

impl RestorePlan {
    /// Without a time, it plans to restore the latest.
    pub fn find(url: &StorageUrl, at: Option<Timestamp>) -> Result<Self> {
        let storage = ObjectStorage::new(ObjectClient::to(url)?);
        let span = choose(&Handle::current().block_on(spans_in(&storage))?, at)?.clone();
        Ok(Self { repository: Repository::new(storage, &span.cluster), span, at })
    }

    /// Returns the full backups that the restore can start from, best first.
    pub fn full_backups(&self) -> impl Iterator<Item = (FullId, impl Read)> {
        let usable = self.span.full_backups.iter().rev();
        let usable = usable.filter(|(id, _)| self.at.is_none_or(|at| id.time <= at));
        usable.map(|&(id, parts)| (id, PartReader::new(&self.repository, id, parts)))
    }

    /// Applies the changes after a full backup to the store that was loaded from it. `progress` is
    /// told the size of each file.
    pub fn replay(
        &self,
        full_backup: FullId,
        store: &Store,
        keys: &Keyring,
        progress: &dyn Fn(u64),
    ) -> Result<AppliedState> {
        if store.time() != full_backup.time {
            return Err(Error::stopped(format!("{full_backup} holds a backup of another time")));
        }
        let (runtime, series) = (Handle::current(), self.span.series);
        let fetch = |number| {
            let (repository, id) = (self.repository.clone(), FileId { series, number });
            runtime.spawn(async move { (id, repository.get(Name::Changes(id), None).await) })
        };
        let numbers = full_backup.next_file.number..self.span.files.end;
        let mut files = stream::iter(numbers).map(fetch).buffered(CONCURRENT_FILES);
        let mut replay = LogReplay::new(store, self.at.unwrap_or(Timestamp::NEVER))?;
        let advise = |problem: Error| {
            Error::stopped(format!(
                "{problem}; --at can restore up to {}",
                format_time(store.time())
            ))
        };
        'files: while self.at.is_none_or(|at| store.time() < at)
            && let Some(fetched) = runtime.block_on(files.next())
        {
            let (id, file) = fetched?;
            let file = file?.ok_or_else(|| unusable(id, "has been deleted")).map_err(advise)?;
            progress(file.len() as u64);
            for entry in change_file::decode(id, &file, keys).map_err(advise)? {
                if replay.apply(Entry::from_wire(entry)?)?.is_break() {
                    break 'files;
                }
            }
        }
        match self.at {
            Some(at) if store.time() < at => {
                Err(advise(Error::stopped("the backup ends too early")))
            }
            _ => replay.finish(),
        }
    }

    /// Returns the last erasure of each key that was erased after `time`.
    pub fn erasures_after(&self, time: Timestamp, keys: &Keyring) -> Result<Vec<Erasure>> {
        let mut by_key = BTreeMap::new();
        for &(listed_at, part) in self.span.erasures.iter().filter(|(at, _)| *at > time) {
            let name = Name::Erasures(listed_at, part);
            let file = Handle::current().block_on(self.repository.get(name, None))?;
            let erasures = erasures::decode(name, &file.unwrap_or_default(), keys)?.into_iter();
            by_key.extend(erasures.filter(|it| it.timestamp > time).map(|it| (it.key.clone(), it)));
        }
        Ok(by_key.into_values().collect())
    }
}

/// Several clusters may share a URL, and only the operator knows which is meant. The latest may be an
/// empty one that the nodes founded after they had lost their disks.
fn choose(spans: &[Span], at: Option<Timestamp>) -> Result<&Span> {
    let has_time = |span: &&Span| at.is_none_or(|at| (span.from..=span.through).contains(&at));
    let Some(span) = spans.iter().filter(has_time).max_by_key(|span| span.through) else {
        let describe =
            |it: &Span| format!("from {} to {}", format_time(it.from), format_time(it.through));
        let latest: Vec<_> = spans.iter().rev().take(3).rev().map(describe).collect();
        return Err(Error::stopped(format!(
            "the backup cannot restore {}; it reaches {}. See `asofkv backup list`",
            format_time(at.unwrap_or_default()),
            latest.join(", and ")
        )));
    };
    if spans.iter().filter(has_time).any(|other| other.cluster != span.cluster) {
        let ends =
            BTreeMap::from_iter(spans.iter().filter(has_time).map(|it| (&it.cluster, it.through)));
        let describe = |(cluster, end)| format!("{cluster} (until {})", format_time(end));
        return Err(Error::stopped(format!(
            "several clusters were backed up there: {}. Choose one by adding its id to the URL, as in \
             URL/ID. See `asofkv backup list`",
            Vec::from_iter(ends.into_iter().map(describe)).join(", ")
        )));
    }
    if at.is_none() && span.ends_at_a_lost_file {
        let problem = format!("is missing; --at can restore up to {}", format_time(span.through));
        return Err(unusable(FileId { series: span.series, number: span.files.end }, &problem));
    }
    Ok(span)
}
