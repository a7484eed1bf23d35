//! Reads the cluster's side of a comparison.

use std::io::{Seek, Write};

use anyhow::Result;
use asofkv_client::{Client, Error, Operation, Txn, Value};
use asofkv_rdb::{self as rdb, Entry, FileReader, Record, Target};
use asofkv_store::Db;

use crate::cli::export::rdb::Pages;
use crate::cli::import::file::{RECORD_BYTES, temporary_file};

pub async fn libraries(client: &Client) -> Result<Vec<Vec<u8>>> {
    match client.command(["FUNCTION", "DUMP"]).await? {
        Value::Text(payload) => Ok(rdb::restore_libraries(&payload, usize::MAX)?),
        _ => Ok(Vec::new()),
    }
}

/// Reads keys, each of which is given with its database.
pub async fn read(client: &Client, keys: &[(u64, &[u8])]) -> Result<Vec<Option<Entry>>> {
    if let Some(entries) = dump(client, keys).await? {
        return Ok(entries);
    }
    let mut entries = Vec::new();
    for &(db, name) in keys {
        let can_exist = db < Db::COUNT as u64 && asofkv_commands::limits::check_key(name).is_ok();
        entries.push(match can_exist {
            false => None,
            true if let Some(mut one) = dump(client, &[(db, name)]).await? => one.pop().flatten(),
            true => export(client, db, name).await?,
        });
    }
    Ok(entries)
}

/// Returns `None` if the cluster refuses, as it does if the values are too large for one reply.
async fn dump(client: &Client, keys: &[(u64, &[u8])]) -> Result<Option<Vec<Option<Entry>>>> {
    let steps = keys.iter().flat_map(|&(db, name)| {
        ["DUMP", "PEXPIRETIME"]
            .map(|read| Operation::command([read.as_bytes(), name]).with_db(db as u32))
    });
    let outcomes = match client.txn(steps.fold(Txn::new(), Txn::then)).await {
        Err(Error::Invalid(_)) => return Ok(None),
        outcome => outcome?.outcomes,
    };
    let entry = |(&(db, name), replies): (&(u64, &[u8]), &[asofkv_client::Outcome])| {
        let (Some(Value::Text(payload)), Some(Value::Integer(ms))) =
            (&replies[0].reply, &replies[1].reply)
        else {
            return None;
        };
        let value = rdb::restore(payload, usize::MAX).map_err(|error| error.to_string());
        Some(Entry {
            db,
            name: name.to_vec(),
            deadline_ms: Some(*ms).filter(|&ms| ms >= 0),
            value,
            omitted: None,
        })
    };
    Ok(Some(keys.iter().zip(outcomes.chunks_exact(2)).map(entry).collect()))
}

/// Reads a key of any size, from a file of the keys that start with its name.
async fn export(client: &Client, db: u64, name: &[u8]) -> Result<Option<Entry>> {
    let now = client.snapshot().await?.timestamp();
    let (mut pages, mut file) =
        (Pages::new(client, now, name.to_vec(), Target::Redis7_4), temporary_file()?);
    while let Some(page) = pages.next().await? {
        file.write_all(&page.bytes)?;
    }
    file.rewind()?;
    let mut reader = FileReader::open(file, RECORD_BYTES)?;
    while let Some(record) = reader.next_record()? {
        match record {
            Record::Key(entry) if entry.db == db && entry.name == name => return Ok(Some(entry)),
            _ => {}
        }
    }
    Ok(None)
}
