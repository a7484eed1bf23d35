//! The disk tier, on RocksDB.
//!
//! RocksDB's own log is off, and its tables are flushed together, so a crash leaves the state
//! after some whole batch.

mod batch;
mod layout;
mod read;

use std::path::Path;

use rocksdb::{BlockBasedOptions, Cache, ColumnFamily, DB, DBCompressionType, Options};

pub use batch::Batch;
pub use layout::{ChangeBlocks, State, Table};

use crate::{Error, Result};

pub struct Disk {
    pub db: DB,
}

impl Disk {
    pub fn open(dir: &Path, memory_bytes: usize) -> Result<Self> {
        let mut options = Options::default();
        options.create_if_missing(true);
        options.create_missing_column_families(true);
        options.set_atomic_flush(true);
        options.set_db_write_buffer_size(memory_bytes / 8);
        options.set_max_open_files(512);
        options.set_keep_log_file_num(2);
        options.set_max_log_file_size(4 << 20);
        // Trickles big files out, so that the Raft log's fsyncs do not queue behind them.
        options.set_bytes_per_sync(1 << 20);

        let cache = Cache::new_lru_cache(memory_bytes / 12);
        let tables = Table::ALL.map(|t| (t.name(), table_options(t, &cache, memory_bytes)));
        Ok(Self { db: DB::open_cf_with_opts(&options, dir, tables)? })
    }

    pub fn table(&self, table: Table) -> Result<&ColumnFamily> {
        self.db.cf_handle(table.name()).ok_or(Error::Damaged("a table is missing"))
    }

    pub fn sync(&self) -> Result<()> {
        let tables = Table::ALL.iter().map(|&t| self.table(t)).collect::<Result<Vec<_>>>()?;
        Ok(self.db.flush_cfs_opt(&tables, &rocksdb::FlushOptions::default())?)
    }

    pub fn bytes(&self) -> Result<u64> {
        let property = rocksdb::properties::LIVE_SST_FILES_SIZE;
        Table::ALL.iter().try_fold(0, |sum, &table| {
            Ok(sum + self.db.property_int_value_cf(self.table(table)?, property)?.unwrap_or(0))
        })
    }
}

fn table_options(table: Table, cache: &Cache, memory_bytes: usize) -> Options {
    let mut blocks = BlockBasedOptions::default();
    blocks.set_block_cache(cache);
    blocks.set_block_size(16 << 10);
    // Indexes grow with history, so they are paged through the cache like data.
    blocks.set_cache_index_and_filter_blocks(true);
    blocks.set_index_type(rocksdb::BlockBasedIndexType::TwoLevelIndexSearch);
    if table == Table::Retired {
        blocks.set_bloom_filter(10.0, false);
        blocks.set_partition_filters(true);
    }

    let mut options = Options::default();
    options.set_block_based_table_factory(&blocks);
    options.set_compression_type(DBCompressionType::Lz4);
    options.set_write_buffer_size(memory_bytes / 12);
    options
}
