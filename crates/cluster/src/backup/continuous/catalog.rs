//! Works out from a listing which spans of time can be restored.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use asofkv_replication::Result;
use asofkv_store::Timestamp;

use super::change_file::{LABEL_BYTES, Label};
use super::names::{FileId, FullId, Name};
use super::repository::Repository;

/// How many change files with a damaged label are stepped over to find the end of a span.
const DAMAGED_LABELS: usize = 10;

/// The objects in one cluster's folder.
#[derive(Default)]
pub struct Catalog {
    /// The change files, with their sizes.
    pub files: BTreeMap<FileId, u64>,
    pub full_backups: BTreeMap<FullId, FullBackup>,
    /// The time and the part of each list of erasures.
    pub erasures: BTreeSet<(Timestamp, u64)>,
}

/// The objects of a full backup, which may be incomplete.
#[derive(Default)]
pub struct FullBackup {
    parts: BTreeSet<u64>,
    /// The number of parts that it should have, once it is done.
    done: Option<u64>,
    bytes: u64,
}

/// A stretch of time in which every instant can be restored: full backups, and an unbroken run of
/// change files from the first of them on.
#[derive(Clone, Debug)]
pub struct Span {
    /// The id of the cluster. It is empty if the URL names the cluster's own folder.
    pub cluster: String,
    pub from: Timestamp,
    pub through: Timestamp,
    pub bytes: u64,
    pub(super) series: u64,
    pub(super) files: Range<u64>,
    /// Each with its number of parts, oldest first.
    pub(super) full_backups: Vec<(FullId, u64)>,
    /// Whether the series has later files, so that the one at the end of `files` has been lost.
    pub(super) ends_at_a_lost_file: bool,
    /// The cluster's lists of erasures from the start of the span on.
    pub(super) erasures: Vec<(Timestamp, u64)>,
}

impl Span {
    pub fn full_backup_count(&self) -> usize {
        self.full_backups.len()
    }
}

impl FullBackup {
    /// Returns the number of parts, if all are there.
    pub fn complete_parts(&self) -> Option<u64> {
        self.done.filter(|&parts| self.parts.iter().copied().eq(0..parts))
    }

    /// Lists the objects, starting with the one that marks the backup as done.
    pub fn objects(&self, id: FullId) -> impl Iterator<Item = Name> {
        let parts = self.parts.iter().map(move |&part| Name::Part(id, part));
        self.done.map(|parts| Name::Done(id, parts)).into_iter().chain(parts)
    }
}

impl Catalog {
    /// Lists every cluster's folder under the repository's, or that folder itself.
    pub async fn list(repository: &Repository) -> Result<BTreeMap<String, Self>> {
        let mut catalogs = BTreeMap::<String, Self>::new();
        let add = |cluster: &str, name, bytes| {
            catalogs.entry(cluster.to_owned()).or_default().add(name, bytes);
        };
        repository.list(add).await.map(|()| catalogs)
    }

    fn add(&mut self, name: Name, bytes: u64) {
        match name {
            Name::Changes(id) => _ = self.files.insert(id, bytes),
            Name::Erasures(time, part) => _ = self.erasures.insert((time, part)),
            Name::Done(id, parts) => self.full_backups.entry(id).or_default().done = Some(parts),
            Name::Part(id, part) => {
                let backup = self.full_backups.entry(id).or_default();
                backup.parts.insert(part);
                backup.bytes += bytes;
            }
        }
    }

    /// Returns the spans, oldest first. It reads the label of each one's last change file.
    pub async fn spans(&self, repository: &Repository) -> Result<Vec<Span>> {
        let mut spans = self.runs(&repository.cluster);
        for span in &mut spans {
            for number in span.files.clone().rev().take(DAMAGED_LABELS) {
                let id = FileId { series: span.series, number };
                let start = repository.get(Name::Changes(id), Some(LABEL_BYTES as u64)).await?;
                if let Ok(label) = Label::decode(id, &start.unwrap_or_default()) {
                    span.through = span.through.max(Timestamp(label.end.time));
                    break;
                }
            }
        }
        Ok(spans)
    }

    /// Returns spans that end at their last full backup, because names do not say how far the change
    /// files reach.
    fn runs(&self, cluster: &str) -> Vec<Span> {
        let mut spans = Vec::<Span>::new();
        for (&id, backup) in &self.full_backups {
            let Some(parts) = backup.complete_parts() else { continue };
            let FileId { series, number } = id.next_file;
            let continues = |last: &&mut Span| last.series == series && number <= last.files.end;
            let span = match spans.last_mut().filter(continues) {
                Some(last) => last,
                None => spans.push_mut(self.run_from(cluster, id)),
            };
            span.full_backups.push((id, parts));
            span.through = id.time;
            span.bytes += backup.bytes;
        }
        spans
    }

    fn run_from(&self, cluster: &str, FullId { next_file, time }: FullId) -> Span {
        let FileId { series, number } = next_file;
        let in_series = || self.files.range(next_file..).take_while(|(id, _)| id.series == series);
        let unbroken =
            in_series().zip(number..=u64::MAX).take_while(|((id, _), next)| id.number == *next);
        let (count, bytes) =
            unbroken.fold((0, 0), |(count, sum), ((_, bytes), _)| (count + 1, sum + bytes));
        Span {
            cluster: cluster.to_owned(),
            from: time,
            through: time,
            bytes,
            series,
            files: number..number.saturating_add(count),
            full_backups: Vec::new(),
            erasures: self.erasures.range((time, 0)..).copied().collect(),
            ends_at_a_lost_file: in_series().nth(count as usize).is_some(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_span_needs_a_complete_full_backup_and_ends_at_a_missing_file() {
        let mut catalog = Catalog::default();
        let mut add = |name: Name| {
            let text = name.to_string();
            let (folder, file) = text.split_once('/').unwrap();
            catalog.add(Name::parse(folder, file).unwrap(), 1);
        };
        for (series, number) in [(1, 0), (1, 1), (1, 2), (1, 4), (1, 5), (2, 0)] {
            add(Name::Changes(FileId { series, number }));
        }
        for (series, number, parts) in [(1, 1, 1), (1, 3, 1), (1, 5, 1), (2, 0, 2)] {
            let id = FullId { next_file: FileId { series, number }, time: Timestamp(number) };
            add(Name::Part(id, 0));
            add(Name::Done(id, parts));
        }
        let describe = |it: Span| (it.files, it.full_backups.len(), it.ends_at_a_lost_file);
        let spans = Vec::from_iter(catalog.runs("").into_iter().map(describe));
        assert_eq!(spans, [(1..3, 2, true), (5..6, 1, false)]);
    }
}
