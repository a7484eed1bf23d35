//! `import --verify`: compares every key and library of the source with the cluster's.
//!
//! The two sides cannot be read at the same instant. So a key that differs is compared again a few
//! times, which lets a following import catch up and an expiry pass.

mod compare;
mod own;

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, ensure};
use asofkv_client::Client;
use asofkv_commands::glob_matches;
use asofkv_rdb::{Entry, Record};
use asofkv_store::Db;
use tokio::task::block_in_place;
use tokio::time::sleep;

use self::compare::difference;
use super::report::Report;
use super::scan;
use super::source::{Layout, Reader};
use crate::cli::output::{Cell, counted};

const PAGE_KEYS: usize = 1000;
/// Beyond this many, keys that differ are counted without a second look.
const MAX_SUSPECTS: usize = 100_000;
const LISTED_KEYS: usize = 100;
/// How long to wait after reading the source in each further comparison.
const PAUSES_MS: [u64; 5] = [0, 50, 200, 500, 1500];

/// A database, and a name in it.
type Key = (u64, Vec<u8>);

struct Comparison<'a> {
    layout: &'a Layout,
    readers: Vec<Reader>,
    client: &'a Client,
    has_exact_deadlines: bool,
    /// The keys that have differed so far, each with the reason.
    suspects: BTreeMap<Key, String>,
    /// The differences that are not among the suspects.
    others: u64,
}

pub async fn run(
    layout: &Layout,
    pattern: Vec<u8>,
    client: &Client,
    report: &Report<'_>,
) -> Result<()> {
    let readers =
        block_in_place(|| layout.shards.iter().map(Reader::open).collect::<Result<Vec<_>>>())?;
    let has_exact_deadlines = readers.iter().all(|reader| reader.has_exact_deadlines);
    let mut comparison = Comparison {
        layout,
        readers,
        client,
        has_exact_deadlines,
        suspects: BTreeMap::new(),
        others: 0,
    };
    let compared = comparison.compare_all(pattern.clone(), report).await?;
    report.show_progress("Looking for keys that the source lacks", None);
    comparison.find_extra_keys(&pattern, report).await?;
    for pause in PAUSES_MS.map(Duration::from_millis) {
        comparison.compare_suspects(pause).await?;
    }
    report.hide_progress();

    for ((db, name), reason) in comparison.suspects.iter().take(LISTED_KEYS) {
        report.list("Difference for", Some(*db), Some(name), reason)?;
    }
    let differences = comparison.suspects.len() as u64 + comparison.others;
    let row =
        vec![("compared", Cell::Number(compared)), ("differences", Cell::Number(differences))];
    let [keys, found] = [counted(compared, "key"), counted(differences, "difference")];
    report.announce(row, &format!("Compared {keys}, and found {found}."))?;
    ensure!(differences == 0, "the two sides differ");
    Ok(())
}

impl Comparison<'_> {
    fn suspect(&mut self, db: u64, name: Vec<u8>, reason: String) {
        if self.suspects.len() < MAX_SUSPECTS {
            self.suspects.insert((db, name), reason);
        } else {
            self.others += 1;
        }
    }

    /// Compares the libraries and the source's keys. Returns how many keys that were.
    async fn compare_all(&mut self, pattern: Vec<u8>, report: &Report<'_>) -> Result<u64> {
        let mut libraries =
            if pattern == b"*" { own::libraries(self.client).await? } else { Vec::new() };
        let ((total, mut batches), mut compared) = (scan::read_all(self.layout, pattern)?, 0);
        report.show_progress("Comparing", Some(total));
        let mut unmatched = Vec::new();
        while let Some(batch) = batches.next().await? {
            let mut keys = Vec::new();
            for record in batch.records {
                match record {
                    Record::Key(entry) => keys.push(((entry.db, entry.name.clone()), Some(entry))),
                    Record::Library(source) => {
                        let is_here = libraries.extract_if(.., |it| *it == source).count() > 0;
                        unmatched.extend(
                            (!is_here).then_some(("is missing here, or has other code", source)),
                        );
                    }
                    Record::Omitted(what) => {
                        libraries.clear();
                        report.note(&format!("Warning: not comparing {what}"));
                    }
                }
            }
            compared += keys.len() as u64;
            report.advance(keys.len() as u64);
            self.compare(keys).await?;
        }
        unmatched.extend(libraries.into_iter().map(|source| ("is not on the source", source)));
        for (problem, source) in unmatched {
            let text = String::from_utf8_lossy(&source[..source.len().min(100)]);
            let reason =
                format!("the library `{}` {problem}", text.lines().next().unwrap_or_default());
            report.list("Difference", None, None, &reason)?;
            self.others += 1;
        }
        Ok(compared)
    }

    /// Takes each key with what the source has for it.
    async fn compare(&mut self, keys: Vec<(Key, Option<Entry>)>) -> Result<()> {
        let names = Vec::from_iter(keys.iter().map(|((db, name), _)| (*db, &name[..])));
        let own = own::read(self.client, &names).await?;
        for (((db, name), theirs), own) in keys.into_iter().zip(own) {
            if let Some(reason) = difference(theirs, own, self.has_exact_deadlines) {
                self.suspect(db, name, reason);
            }
        }
        Ok(())
    }

    async fn find_extra_keys(&mut self, pattern: &[u8], report: &Report<'_>) -> Result<()> {
        let only_db = self.layout.shards[0].server.only_db;
        for db in (0..Db::COUNT as u64).filter(|&db| only_db.is_none_or(|only| only == db)) {
            let (mut listing, mut is_last) = (self.client.with_db(db as u32).keys(""), false);
            while !is_last {
                let mut names = Vec::new();
                while !is_last && names.len() < PAGE_KEYS {
                    let name = listing.next().await?.map(|version| version.key.to_vec());
                    is_last = name.is_none();
                    names.extend(name.filter(|name| glob_matches(pattern, name)));
                }
                report.advance(names.len() as u64);
                let mut found = Vec::new();
                self.ask_each_shard(db, &names, |reader, names| {
                    found.extend(
                        reader
                            .exist(&names)?
                            .into_iter()
                            .zip(names)
                            .filter(|it| it.0)
                            .map(|it| it.1),
                    );
                    Ok(())
                })?;
                found.sort_unstable();
                for name in names.into_iter().filter(|name| found.binary_search(name).is_err()) {
                    self.suspect(db, name, compare::EXTRA.to_owned());
                }
            }
        }
        Ok(())
    }

    /// A shard that does not have the database is left out.
    fn ask_each_shard(
        &mut self,
        db: u64,
        names: &[Vec<u8>],
        mut ask: impl FnMut(&mut Reader, Vec<Vec<u8>>) -> Result<()>,
    ) -> Result<()> {
        block_in_place(|| {
            self.layout.shards.iter().zip(&mut self.readers).try_for_each(|(shard, reader)| {
                let own = Vec::from_iter(names.iter().filter(|name| shard.has(db, name)).cloned());
                if own.is_empty() || reader.select(db).is_err() { Ok(()) } else { ask(reader, own) }
            })
        })
    }

    async fn compare_suspects(&mut self, pause: Duration) -> Result<()> {
        let suspects = Vec::from_iter(std::mem::take(&mut self.suspects).into_keys());
        let pages = Vec::from_iter(
            suspects.chunk_by(|a, b| a.0 == b.0).flat_map(|db| db.chunks(PAGE_KEYS)),
        );
        for page in &pages {
            let mut theirs = BTreeMap::from_iter(page.iter().map(|key| (key.clone(), None)));
            let names = Vec::from_iter(page.iter().map(|(_, name)| name.clone()));
            self.ask_each_shard(page[0].0, &names, |reader, names| {
                reader.read(names, &mut |entry| {
                    Ok(_ = theirs.insert((entry.db, entry.name.clone()), Some(entry)))
                })
            })?;
            sleep(pause / pages.len() as u32).await;
            self.compare(theirs.into_iter().collect()).await?;
        }
        Ok(())
    }
}
