//! The subcommands that read, write, list and watch keys and their history.

use std::ffi::OsString;
use std::io::{IsTerminal, Read};

use anyhow::{Result, bail, ensure};
use asofkv_client::{
    Changes, Client, Event, Listing, Operation, Outcome, Put, Txn, Version, Watch,
};
use asofkv_commands::limits;

use super::flags::{Limit, Request, Ttl};
use super::output::{Cell, Output, Row, deadline, escape, time, version_row};

pub fn raw(argument: OsString) -> Vec<u8> {
    argument.into_encoded_bytes()
}

/// Converts a prefix argument. `user:*` means `user:`, as it does in a hold or a retention rule. An
/// absent argument gives the empty prefix, which matches every key.
pub fn prefix_of(argument: Option<OsString>) -> Vec<u8> {
    let mut prefix = argument.map(raw).unwrap_or_default();
    prefix.pop_if(|last| *last == b'*');
    prefix
}

pub async fn run(client: &Client, request: Request, output: &mut Output) -> Result<()> {
    match request {
        Request::Get { key, at } => get(client, raw(key), at, output).await,
        Request::Set { key, value, ttl, keep_ttl, if_absent, .. } => {
            let (key, value) = (raw(key), value.map(raw).map_or_else(standard_input, Ok)?);
            let put = ttl.into_iter().fold(Put::new(&key, &value), Put::ttl);
            let put = if keep_ttl { put.keep_ttl() } else { put };
            let outcome = client.write(if if_absent { put.if_absent() } else { put }).await?;
            ensure!(outcome.applied, "'{}' is alive, so nothing was written", escape(&key));
            written(outcome, &key, output)
        }
        Request::Del { keys, .. } => {
            let txn =
                keys.into_iter().map(|key| Operation::delete(raw(key))).fold(Txn::new(), Txn::then);
            let deleted =
                client.txn(txn).await?.outcomes.iter().filter(|outcome| outcome.applied).count();
            Ok(output.result(
                vec![("deleted", Cell::Number(deleted as u64))],
                &format!("deleted {deleted}"),
            )?)
        }
        Request::Expire { key, ttl: Ttl(ttl), .. } => {
            let key = raw(key);
            let change =
                ttl.map_or_else(|| Operation::persist(&key), |ttl| Operation::expire(&key, ttl));
            written(client.write(change).await?, &key, output)
        }
        Request::History { key, limit } => {
            let key = raw(key);
            let is_empty = list(client.history(&key), &limit, version_row, output).await? == 0;
            ensure!(
                !is_empty || limit.limit == Some(0),
                "'{}' has no retained history; `asofkv keys` lists the live keys",
                escape(&key)
            );
            Ok(())
        }
        Request::Diff { key, after, through, limit } => {
            list(client.diff(raw(key), &*after, &*through), &limit, version_row, output)
                .await
                .map(drop)
        }
        Request::Changes { after, through, prefix, key, writer, by_user, limit } => {
            let changes = Changes::after(&*after).through(&*through).prefix(prefix_of(prefix));
            let changes = writer.map(raw).into_iter().fold(changes, Changes::writer);
            let changes = key.map(raw).into_iter().fold(changes, Changes::key);
            let changes = by_user.map(raw).into_iter().fold(changes, Changes::user);
            list(client.changes(changes), &limit, version_row, output).await.map(drop)
        }
        Request::Watch { key, prefix, from, limit } => {
            let whole = || client.watch_prefix(prefix_of(prefix));
            let watch = key.map_or_else(whole, |key| client.watch(raw(key)));
            follow(from.as_deref().into_iter().fold(watch, Watch::after), &limit, output).await
        }
        Request::Keys { start, prefix, at, limit } => {
            let prefix = prefix_of(start.or(prefix));
            let keys = match at {
                Some(time) => client.snapshot_at(&*time).await?.keys(prefix),
                None => client.keys(prefix),
            };
            list(keys, &limit, key_row, output).await.map(drop)
        }
        _ => unreachable!("the others are not about keys"),
    }
}

async fn get(client: &Client, key: Vec<u8>, at: Option<String>, output: &mut Output) -> Result<()> {
    let found = match &at {
        Some(time) => client.get_at(&key, &**time).await?,
        None => client.get(&key).await?,
    };
    let Some(version) = found else {
        let state = if at.is_some() { "was not alive then" } else { "is not alive" };
        bail!("'{}' {state}; `asofkv history` shows what it has held", escape(&key));
    };
    if output.is_json {
        return Ok(output.row(version_row(&version))?);
    }
    Ok(output.value(&version.value.unwrap_or_default())?)
}

fn standard_input() -> Result<Vec<u8>> {
    ensure!(!std::io::stdin().is_terminal(), "give a value after the key, or pipe one in");
    let mut value = Vec::new();
    std::io::stdin().take(limits::VALUE_BYTES as u64 + 1).read_to_end(&mut value)?;
    Ok(value)
}

fn written(outcome: Outcome, key: &[u8], output: &mut Output) -> Result<()> {
    let Some(version) = outcome.version else {
        bail!("'{}' is not alive; `asofkv keys` lists those that are", escape(key))
    };
    let mut row = version_row(&version);
    row.retain(|(name, _)| *name != "value");
    Ok(output.result(row, &format!("OK, version {}", version.number))?)
}

fn key_row(version: &Version) -> Row {
    let row = [
        ("key", Cell::bytes(&version.key)),
        ("version", Cell::Number(version.number)),
        ("updated", Cell::time(version.timestamp)),
    ];
    row.into_iter().chain(deadline(version.expires_at_unix_ms)).collect()
}

/// Prints a listing, up to the limit. Returns the number of rows printed.
async fn list(
    listing: Listing,
    Limit { limit }: &Limit,
    row: fn(&Version) -> Row,
    output: &mut Output,
) -> Result<u32> {
    let (mut listing, mut printed) = (listing.page_size(limit.unwrap_or(0).min(1000)), 0);
    while Some(printed) != *limit
        && let Some(version) = listing.next().await?
    {
        output.row(row(&version))?;
        printed = printed.saturating_add(1);
    }
    Ok(printed)
}

async fn follow(mut watch: Watch, Limit { limit }: &Limit, output: &mut Output) -> Result<()> {
    let (mut left, start) =
        (limit.map_or(usize::MAX, |limit| limit as usize), watch.next().await?.timestamp);
    eprintln!("watching from {}", time(start));
    while left > 0 {
        let update = watch.next().await?;
        for event in update.events.into_iter().take(left) {
            output.row(match event {
                Event::Written(version) => version_row(&version),
                Event::Expired(mut version) => {
                    (version.timestamp, version.value) = (update.timestamp, None);
                    let rename = |(name, cell)| {
                        (name, if name == "op" { Cell::Text("EXPIRED".into()) } else { cell })
                    };
                    version_row(&version).into_iter().map(rename).collect()
                }
            })?;
            left -= 1;
        }
        output.flush()?;
    }
    Ok(())
}
