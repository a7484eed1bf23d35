//! `asofkv import`: copies the keys of a running Redis.

mod source;
mod writes;

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use asofkv_client::{Client, Error, Txn};
use asofkv_commands::limits;
use asofkv_store::Db;
use clap::Args;
use futures_util::future::join_all;
use tokio::task::block_in_place;

use self::source::{Found, Kind, Part, Source, Word};
use super::flags::Connection;
use super::keys::raw;
use super::output::{Cell, Output, escape, quoted};
use super::progress::Progress;
use crate::small_file;

/// A collection with more members than this is read in pages, so as not to block the source.
const PAGE_MEMBERS: usize = 10_000;
/// When keys are batched, a string counts as one member for each this many bytes.
const MEMBER_BYTES: usize = 1 << 10;

#[derive(Args)]
pub struct Import {
    /// redis://[user:password@]host[:port][/db], or rediss:// for TLS. Without a db, all of them
    #[arg(value_name = "URL")]
    source: String,
    /// Only the keys that match this glob
    #[arg(long = "match", value_name = "PATTERN", default_value = "*")]
    pattern: OsString,
    /// Holds the source's password, which in the URL would show in the list of processes
    #[arg(long, value_name = "FILE")]
    source_password_file: Option<PathBuf>,
    /// Whom to credit the versions to
    #[arg(long, env = "ASOFKV_WRITER", value_name = "NAME", default_value = "import")]
    writer: String,
}

struct Copier<'a> {
    source: Source,
    client: Client,
    db: u32,
    output: &'a mut Output,
    progress: Progress,
    imported: u64,
    skipped: u64,
}

impl Import {
    pub async fn run(&self, connection: &Connection, output: &mut Output) -> Result<()> {
        ensure!(
            connection.db == 0,
            "keys keep their database's number; to copy only one, end the URL in /N"
        );
        let password = self.source_password_file.as_ref();
        let password = password
            .map(|path| small_file::password("--source-password-file", path))
            .transpose()?;
        let mut source = block_in_place(|| Source::open(&self.source, password))?;
        let (databases, is_cluster) =
            block_in_place(|| anyhow::Ok((source.databases()?, source.is_cluster()?)))?;
        let client = connection.finish(connection.builder()?.writer(&self.writer).feed())?;
        let keys = databases.iter().map(|(_, keys)| keys).sum();
        let progress = Progress::new("Importing", "keys", Some(keys));
        let mut copier =
            Copier { source, client, db: 0, output, progress, imported: 0, skipped: 0 };
        if is_cluster {
            copier.skip(None, "the keys of this Redis Cluster's other nodes; import from each")?;
        }
        for (db, _) in databases {
            (copier.db, copier.client) = (db, copier.client.with_db(db));
            if Db::new(db).is_none() {
                copier.skip(None, "all of it, as there are only 16 databases")?;
            } else {
                copier.copy_db(&raw(self.pattern.clone())).await?;
            }
        }
        let Copier { imported, skipped, progress, .. } = copier;
        drop(progress);
        let row = vec![("imported", Cell::Number(imported)), ("skipped", Cell::Number(skipped))];
        Ok(output.result(row, &format!("Imported {imported} keys, and skipped {skipped}."))?)
    }
}

impl Found {
    fn members(&self) -> usize {
        if self.kind == Kind::String { self.size / MEMBER_BYTES } else { self.size }
    }
}

impl Copier<'_> {
    async fn copy_db(&mut self, pattern: &[u8]) -> Result<()> {
        block_in_place(|| self.source.select(self.db))?;
        let mut cursor = 0;
        loop {
            let (next, keys) = block_in_place(|| self.source.scan(cursor, pattern))?;
            self.copy_keys(keys).await?;
            if next == 0 {
                return Ok(());
            }
            cursor = next;
        }
    }

    async fn copy_keys(&mut self, keys: Vec<Word>) -> Result<()> {
        let (mut group, mut members) = (Vec::new(), 0);
        for found in block_in_place(|| self.source.measure(keys))? {
            match found {
                Err((key, reason)) => self.skip(Some(&key), &reason)?,
                Ok(string) if string.kind == Kind::String && string.size > limits::VALUE_BYTES => {
                    self.skip(Some(&string.key), "a value is limited to 16 MiB")?;
                }
                Ok(large) if large.kind != Kind::String && large.size > PAGE_MEMBERS => {
                    self.copy_in_pages(&large).await?;
                }
                Ok(found) => {
                    members += found.members();
                    group.push(found);
                }
            }
            if members >= PAGE_MEMBERS {
                self.copy_whole(&std::mem::take(&mut group)).await?;
                members = 0;
            }
        }
        self.copy_whole(&group).await
    }

    async fn copy_whole(&mut self, keys: &[Found]) -> Result<()> {
        let mut planned = Vec::new();
        for (found, part) in keys.iter().zip(block_in_place(|| self.source.read(keys))?) {
            match part {
                Ok(Some(part)) => planned.push((found, self.plan(found, part, true, true)?)),
                Ok(None) => {}
                Err(cause) => self.skip(Some(&found.key), &cause.to_string())?,
            }
        }
        let client = &self.client;
        let writes =
            planned.into_iter().map(async |(found, txns)| (found, write(client, txns).await));
        for (found, (begun, result)) in join_all(writes).await {
            self.conclude(found, begun, result).await?;
        }
        Ok(())
    }

    async fn copy_in_pages(&mut self, found: &Found) -> Result<()> {
        let (mut place, mut has_begun) = (Some(String::new()), false);
        while place.is_some() {
            let (begun, result) = match block_in_place(|| {
                self.source.read_page(found, &mut place, PAGE_MEMBERS)
            })? {
                Ok(Some(part)) => {
                    let txns = self.plan(found, part, !has_begun, place.is_none())?;
                    write(&self.client, txns).await
                }
                Ok(None) => (false, Err(Error::Invalid("it was deleted while it was read".into()))),
                Err(cause) => (false, Err(Error::Invalid(cause.to_string()))),
            };
            has_begun |= begun;
            if result.is_err() {
                return self.conclude(found, has_begun, result).await;
            }
            self.progress.add(0);
        }
        self.conclude(found, has_begun, Ok(())).await
    }

    fn plan(
        &mut self,
        found: &Found,
        part: Part,
        is_first: bool,
        is_last: bool,
    ) -> Result<Vec<Txn>> {
        let is_whole_stream = found.kind == Kind::Stream && is_last;
        let info = is_whole_stream.then(|| block_in_place(|| self.source.stream_info(&found.key)));
        let info = info.transpose()?.flatten();
        if info.as_ref().is_some_and(|info| info.groups > 0) {
            self.skip(Some(&found.key), "its consumer groups; its entries are imported")?;
        }
        Ok(writes::plan(found, part, is_first, info.map(|info| info.last_id)))
    }

    /// Records the result of copying one key. If the cluster refused the key, it is skipped, and
    /// any part of it that was already written is deleted.
    async fn conclude(
        &mut self,
        found: &Found,
        has_begun: bool,
        result: Result<(), Error>,
    ) -> Result<()> {
        match result {
            Ok(()) => self.imported += 1,
            Err(Error::Invalid(mut reason)) => {
                if has_begun {
                    self.client.delete(&found.key).await?;
                    reason += "; it had begun to replace any key of that name, and is deleted";
                }
                self.skip(Some(&found.key), reason.trim_start_matches("ERR "))?;
            }
            Err(error) => return Err(error.into()),
        }
        self.progress.add(1);
        Ok(())
    }

    fn skip(&mut self, key: Option<&[u8]>, reason: &str) -> Result<()> {
        self.skipped += 1;
        let quoted = key.map(|key| format!(" {}", quoted(key)));
        let line = format!(
            "Skipped{} in db {}: {}",
            quoted.unwrap_or_default(),
            self.db,
            escape(reason.as_bytes())
        );
        let row = vec![
            ("db", Cell::Number(self.db.into())),
            ("key", key.map_or(Cell::Missing, Cell::bytes)),
            ("reason", Cell::Text(reason.to_owned())),
        ];
        self.progress.suspend(|| self.output.announce(row, &line))
    }
}

/// Runs the transactions in order until one fails. The flag says whether any was applied.
async fn write(client: &Client, txns: Vec<Txn>) -> (bool, Result<(), Error>) {
    for (done, txn) in txns.into_iter().enumerate() {
        if let Err(error) = client.txn(txn).await {
            return (done > 0, Err(error));
        }
    }
    (true, Ok(()))
}
