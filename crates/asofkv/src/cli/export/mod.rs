//! `asofkv export`: prints keys or versions as JSON lines or CSV. A collection gets one row for
//! each member, so no row is larger than a single value. `rdb` writes a dump for Redis instead.

mod csv;
pub mod rdb;

use std::ffi::OsString;
use std::pin::pin;

use anyhow::{Result, ensure};
use asofkv_client::{Changes, Client, Listing, Snapshot, Value, Version};
use asofkv_rdb::Target;
use bytes::Bytes;
use clap::{Args, ValueEnum};
use futures_util::stream::{self, TryStreamExt};

use self::csv::Csv;
use super::changes::plain;
use super::flags::Connection;
use super::keys::prefix_of;
use super::output::{Cell, Output, Row, deadline};

/// How many collections have their first page prefetched while earlier keys are printed.
const FETCHED_AHEAD: usize = 32;

#[derive(Args)]
pub struct Export {
    /// Only the keys that start with this
    #[arg(long)]
    prefix: Option<OsString>,
    /// The keys that were alive then, in order [default: now]
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    at: Option<String>,
    /// The versions that were written after this time, oldest first
    #[arg(long, value_name = "TIME", allow_hyphen_values = true, conflicts_with = "at")]
    from: Option<String>,
    /// Up to and including this time [default: now]
    #[arg(
        long,
        value_name = "TIME",
        allow_hyphen_values = true,
        conflicts_with = "at",
        requires = "from"
    )]
    to: Option<String>,
    #[arg(long, default_value = "jsonl", ignore_case = true)]
    format: Format,
    /// For rdb: the server that must read it, like redis-7.2, redis-8 or valkey-9 [default: redis-7.0, which all later ones read]
    #[arg(long, value_name = "SERVER")]
    target: Option<Target>,
    /// For rdb: leave out the deadlines of fields if the target cannot hold them, rather than fail
    #[arg(long)]
    lossy: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    /// One JSON object a line
    #[value(alias = "json", alias = "ndjson")]
    Jsonl,
    /// With a ' before any cell that a spreadsheet would run
    Csv,
    /// A dump of all databases, for Redis or Valkey
    Rdb,
}

type Print<'a> = dyn FnMut(Row) -> std::io::Result<()> + 'a;

impl Export {
    pub async fn run(&self, connection: &Connection, output: &mut Output) -> Result<()> {
        let client = connection.client(None)?;
        if let Format::Rdb = self.format {
            ensure!(self.from.is_none(), "a dump holds one instant, so it takes --at, not --from");
            ensure!(connection.db == 0, "a dump holds all databases, so it takes no --db");
            let (at, target) =
                (self.at.as_deref().unwrap_or("now"), self.target.unwrap_or(Target::Redis7_0));
            return rdb::export(&client, at, prefix_of(self.prefix.clone()), target, self.lossy)
                .await;
        }
        ensure!(self.target.is_none() && !self.lossy, "--target and --lossy need --format rdb");
        if let Format::Jsonl = self.format {
            output.is_json = true;
            return self.export(&client, &mut |row| output.row(row)).await;
        }
        let mut csv = Csv::new();
        self.export(&client, &mut |row| csv.row(row)).await?;
        Ok(csv.finish()?)
    }

    async fn export(&self, client: &Client, print: &mut Print<'_>) -> Result<()> {
        let prefix = prefix_of(self.prefix.clone());
        let Some(from) = &self.from else {
            let snapshot = client.snapshot_at(self.at.as_deref().unwrap_or("now")).await?;
            return keys(&snapshot, &prefix, print).await;
        };
        let changes = Changes::after(&**from).through(self.to.as_deref().unwrap_or("now"));
        let mut versions = client.changes(changes.prefix(prefix));
        while let Some(mut version) = versions.next().await? {
            let members = version.collection.as_mut().map(|it| std::mem::take(&mut it.changes));
            let replaced = version.collection.as_ref().is_none_or(|it| it.replaced);
            print_rows(&version, members.unwrap_or_default(), replaced, print)?;
        }
        Ok(())
    }
}

async fn keys(snapshot: &Snapshot, prefix: &[u8], print: &mut Print<'_>) -> Result<()> {
    let next = async |mut all: Listing| all.next().await.map(|next| next.map(|next| (next, all)));
    let with_first_page = async |version: Version| {
        let mut members = snapshot.members(&version.key);
        let page = if version.collection.is_some() { members.next_page().await? } else { None };
        Ok((version, page, members))
    };
    let versions = stream::try_unfold(snapshot.scan(prefix), next).map_ok(with_first_page);
    let mut versions = pin!(versions.try_buffered(FETCHED_AHEAD));
    while let Some((version, first_page, mut members)) = versions.try_next().await? {
        print_rows(&version, first_page.unwrap_or_default(), true, print)?;
        while version.collection.is_some()
            && let Some(page) = members.next_page().await?
        {
            print_rows(&version, page, true, print)?;
        }
    }
    Ok(())
}

/// Prints one row for each member, or a single row if the version has no members.
fn print_rows(
    version: &Version,
    members: Vec<(Bytes, Value)>,
    replaced: bool,
    print: &mut Print<'_>,
) -> std::io::Result<()> {
    let kind = version.collection.as_ref().map(|collection| collection.kind.clone());
    let string = version.value.as_ref().filter(|_| kind.is_none());
    let kind = kind.or(string.map(|_| "string".to_owned()));
    let mut print = |member, value, is_deleted| {
        let mut row = vec![
            ("key", Cell::bytes(&version.key)),
            ("type", kind.clone().map_or(Cell::Missing, Cell::Text)),
            ("member", member),
            ("value", value),
            ("deleted", Cell::Flag(is_deleted)),
            ("replaced", Cell::Flag(replaced)),
            ("version", Cell::Number(version.number)),
            ("time", Cell::time(version.timestamp)),
            ("_timestamp", Cell::timestamp(version.timestamp)),
            ("op", Cell::op(version)),
            ("writer", Cell::Text(version.writer.clone())),
            ("user", Cell::Text(version.user.clone())),
        ];
        row.extend(deadline(version.expires_at_unix_ms));
        print(row)
    };
    if members.is_empty() {
        return print(Cell::Missing, string.map_or(Cell::Missing, Cell::bytes), kind.is_none());
    }
    members.into_iter().try_for_each(|(member, value)| match value {
        Value::Nil => print(Cell::bytes(member), Cell::Missing, true),
        Value::Text(text) => print(Cell::bytes(member), Cell::bytes(text), false),
        other => print(Cell::bytes(member), Cell::Json(plain(other)), false),
    })
}
