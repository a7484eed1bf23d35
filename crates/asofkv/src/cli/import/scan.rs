//! Imports a running server with ordinary reads, which also works where `PSYNC` is forbidden.

use anyhow::Result;
use asofkv_rdb::Record;
use futures_util::future::try_join_all;
use tokio::task::block_in_place;

use super::batches::Batches;
use super::loader::Loader;
use super::source::{Layout, Link, Reader, Shard, field_of};

pub async fn import(layout: &Layout, pattern: Vec<u8>, loader: &Loader<'_, '_>) -> Result<()> {
    let before = try_join_all(layout.shards.iter().map(write_counters)).await?;
    let (keys, batches) = read_all(layout, pattern)?;
    loader.report.show_progress("Importing", Some(keys));
    loader.load(batches).await?;
    let after = try_join_all(layout.shards.iter().map(write_counters)).await?;
    let doubt = match () {
        () if before != after => "the source has changed during the import",
        () if after.contains(&None) => {
            "the source does not tell whether it has changed during the import"
        }
        () => return Ok(()),
    };
    loader.report.note(&format!(
        "Warning: {doubt}, so some keys may differ or be missing. For an exact copy, use --follow, or stop its writes."
    ));
    Ok(())
}

/// Returns figures that change with every write, unless the user may not run `INFO`.
async fn write_counters(shard: &Shard) -> Result<Option<[Option<String>; 2]>> {
    let info = Link::open(&shard.server).await?.call(&["INFO", "persistence"]).await?.ok();
    let fields = ["rdb_changes_since_last_save", "rdb_last_save_time"];
    let counters = info.map(|info| fields.map(|name| field_of(&info, name).map(str::to_owned)));
    Ok(counters.filter(|[changes, _]| changes.is_some()))
}

/// Starts reading the libraries, and the keys that match a glob. Also returns how many keys the source
/// has in all.
pub fn read_all(layout: &Layout, pattern: Vec<u8>) -> Result<(u64, Batches)> {
    let open = |shard| {
        let mut reader = Reader::open(shard)?;
        Ok((reader.databases()?, reader))
    };
    let mut readers =
        block_in_place(|| layout.shards.iter().map(open).collect::<Result<Vec<_>>>())?;
    let keys = readers.iter().flat_map(|(databases, _)| databases).map(|(_, keys)| keys).sum();
    let batches = Batches::from(move |batcher| {
        // Every shard of a cluster has the same libraries.
        for (_, reader) in readers.iter_mut().take(usize::from(pattern == b"*")) {
            reader.libraries()?.into_iter().try_for_each(|record| batcher.push(record))?;
        }
        for (databases, mut reader) in readers {
            for (db, _) in databases {
                reader.select(db)?;
                let mut cursor = Some(0);
                while let Some(from) = cursor {
                    let (next, names) = reader.scan(from, &pattern)?;
                    reader.read(names, &mut |entry| batcher.push(Record::Key(entry)))?;
                    cursor = Some(next).filter(|&next| next != 0);
                }
            }
        }
        Ok(())
    });
    Ok((keys, batches))
}
