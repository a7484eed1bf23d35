//! `export --format rdb`: writes a dump that Redis or Valkey can load.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use asofkv_client::{Client, Error, Timestamp, Value};
use asofkv_rdb::{Checksum, Target};
use bytes::Bytes;
use tokio::task::spawn_blocking;

use crate::cli::output::{cannot_write, counted, escape, quoted};
use crate::cli::progress_bar;

/// The hold ends after this long, in case the process is killed.
const HOLD_LASTS: Duration = Duration::from_secs(6 * 3600);
/// One page may have to read a large collection.
const PAGE_TIMEOUT: Duration = Duration::from_secs(60);
const LISTED_KEYS: u64 = 100;
const FIRST_AND_LAST_CURSOR: &str = "0";

pub struct Page {
    pub bytes: Bytes,
    /// The database and name of each hash that has lost the deadlines of its fields.
    lossy: Vec<(i64, Bytes)>,
}

/// The parts of a file. The last one ends with the checksum.
pub struct Pages {
    client: Client,
    at: Timestamp,
    prefix: Vec<u8>,
    target: Target,
    cursor: Option<Bytes>,
    checksum: Checksum,
}

impl Pages {
    pub fn new(client: &Client, at: Timestamp, prefix: Vec<u8>, target: Target) -> Self {
        let (client, cursor) =
            (client.with_timeout(PAGE_TIMEOUT), Some(FIRST_AND_LAST_CURSOR.into()));
        Self { client, at, prefix, target, cursor, checksum: Checksum::default() }
    }

    pub async fn next(&mut self) -> Result<Option<Page>> {
        let Some(cursor) = self.cursor.take() else { return Ok(None) };
        let (at, target) = (self.at.0.to_string(), self.target.name().as_bytes());
        let words: [&[u8]; _] = [
            b"TEMPORAL",
            b"EXPORT",
            at.as_bytes(),
            &cursor,
            b"PREFIX",
            &self.prefix,
            b"TARGET",
            target,
        ];
        let reply = self.client.command(words).await?;
        let items = if let Value::List(items) = &reply { &items[..] } else { &[] };
        let [Value::Text(next), Value::Text(bytes), Value::List(lossy)] = items else {
            bail!("the node has answered with something other than a page");
        };
        let key = |pair: &Value| match pair {
            Value::List(pair) if let [Value::Integer(db), Value::Text(name)] = &pair[..] => {
                Some((*db, name.clone()))
            }
            _ => None,
        };
        self.checksum.update(bytes);
        self.cursor = Some(next.clone()).filter(|next| next != FIRST_AND_LAST_CURSOR);
        let bytes = match self.cursor {
            Some(_) => bytes.clone(),
            None => [&bytes[..], &self.checksum.bytes()].concat().into(),
        };
        Ok(Some(Page { bytes, lossy: lossy.iter().filter_map(key).collect() }))
    }
}

pub async fn export(
    client: &Client,
    at: &str,
    prefix: Vec<u8>,
    target: Target,
    is_lossy: bool,
) -> Result<()> {
    ensure!(!io::stdout().is_terminal(), "a dump is binary; send it to a file, as with > dump.rdb");
    let interrupted = crate::stop::requested(false)?;
    let at = client.snapshot_at(at).await?.timestamp();
    let (hold, exactly) =
        (format!("export:{}:{}", at.0, std::process::id()), [&prefix[..], b"*"].concat());
    // Without a hold, the export at worst fails halfway with `COMPACTED`.
    let is_held = match client.hold_what_is_left(&hold, at, exactly, Some(HOLD_LASTS)).await {
        Err(Error::Denied(_) | Error::Invalid(_) | Error::Unavailable(_)) => false,
        placed => placed.map(|()| true)?,
    };
    let written = tokio::select! {
        written = write(Pages::new(client, at, prefix, target), is_lossy) => written,
        () = interrupted => Err(anyhow::anyhow!("the export was interrupted")),
    };
    if is_held && let Err(error) = client.release(&hold).await {
        eprintln!(
            "The hold {hold} stays until it expires: {}",
            escape(error.to_string().as_bytes())
        );
    }
    written
}

/// After a key that the target cannot hold, this writes no more unless `is_lossy` is set, so that the
/// file cannot be loaded by mistake. It goes on in order to name the other such keys.
async fn write(mut pages: Pages, is_lossy: bool) -> Result<()> {
    let (bar, target, mut lossy_keys) = (progress_bar("Exporting", None), pages.target.name(), 0);
    let output = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    while let Some(Page { bytes, lossy }) = pages.next().await? {
        for (db, name) in lossy {
            lossy_keys += 1;
            if lossy_keys <= LISTED_KEYS {
                bar.suspend(|| {
                    eprintln!("{} in db {db} has fields with deadlines.", quoted(&name))
                });
            }
        }
        if is_lossy || lossy_keys == 0 {
            // Another thread writes, so that a signal is noticed even if nobody reads the output.
            let (bytes, mut file) = (bytes.clone(), output.try_clone()?);
            spawn_blocking(move || file.write_all(&bytes)).await?.map_err(cannot_write)?;
        }
        bar.inc(bytes.len() as u64);
    }
    bar.finish_and_clear();
    let keys = counted(lossy_keys, "key");
    ensure!(
        is_lossy || lossy_keys == 0,
        "the dump is incomplete, because {target} cannot hold the deadlines of the fields of {keys}; \
         give --target redis-7.4 or --target valkey-9, or --lossy to make those fields permanent"
    );
    if lossy_keys > 0 {
        eprintln!(
            "Warning: the fields of {keys} have lost their deadlines, which {target} cannot hold."
        );
    }
    Ok(())
}
