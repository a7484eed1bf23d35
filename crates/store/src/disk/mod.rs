//! The disk tier, which is one RocksDB instance with a column family for each [`Table`].
//!
//! RocksDB's write-ahead log is off, and the tables are flushed atomically. So a crash leaves the
//! state after some complete [`Batch`].

mod batch;
mod blobs;
mod deadlines;
mod export;
mod extent;
mod heads;
mod layout;
mod members;
mod purge;
mod read;
mod snapshot;
mod staged;
mod staged_changes;
mod timeline;

use std::path::Path;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;
use rocksdb::properties::{
    BACKGROUND_ERRORS, CUR_SIZE_ALL_MEM_TABLES, LIVE_SST_FILES_SIZE, PropName,
};
use rocksdb::{BlockBasedOptions, BottommostLevelCompaction, Cache, ColumnFamily, CompactOptions};
use rocksdb::{DB, DBCompressionType, Options, Snapshot, WriteBatch, WriteOptions};

pub use self::batch::{Batch, VERSION_BLOCK_BYTES, extent_bytes};
pub use self::blobs::BlobPolicy;
pub use self::deadlines::{DeadlineRow, DeadlineSpan};
pub use self::export::{Export, Import};
pub use self::extent::{ArchivePointer, BlockLocation, Extent, VersionBlock};
pub use self::heads::{StoredHead, Wait};
use self::layout::DiskCounters;
pub use self::layout::{
    COLLECTED_KEY, DeadKeyRecord, EvictionState, ManifestEntry, SAMPLED_KEY, StoreState, Table,
};
pub use self::layout::{decode_scan_key, scan_key_of};
pub use self::members::{Generation, MemberIds, MemberKeys, member_at, member_version};
pub use self::purge::Purge;
pub use self::read::advance;
pub use self::snapshot::DiskSnapshot;
pub use self::staged::StagedBatch;
pub use self::timeline::{IndexKind, IndexPosition};
use crate::model::{Error, Result};
use crate::options::StoreOptions;

/// How many level-0 files the history collects before they are compacted.
const UNMERGED_FLUSHES: i32 = 16;
/// The size of the base level. Level 0 is compacted too when it is this large, which is about
/// [`UNMERGED_FLUSHES`] files with the default memory budget.
const BASE_LEVEL_BYTES: u64 = 768 << 20;

pub struct Disk {
    pub db: DB,
    /// The counters as of the last batch.
    counters: Mutex<DiskCounters>,
    /// This lock is held while a [`StagedBatch`] may be partly applied, so that no snapshot sees
    /// that.
    staging: Mutex<()>,
    has_background_work: bool,
    allows_blob_files: AtomicBool,
    blob_policy: Mutex<Option<BlobPolicy>>,
}

impl Disk {
    pub fn open(dir: &Path, store_options: StoreOptions) -> Result<Self> {
        let mut options = Options::default();
        check_format(dir, &options)?;
        options.create_if_missing(true);
        options.create_missing_column_families(true);
        options.set_atomic_flush(true);
        options.set_db_write_buffer_size(store_options.write_buffer_bytes());
        options.set_max_open_files(512);
        // This much is read ahead for each input of a compaction, and there can be dozens.
        options.set_compaction_readahead_size(64 << 10);
        options.set_keep_log_file_num(2);
        options.set_max_log_file_size(1 << 20);
        options.set_max_manifest_file_size(4 << 20);
        // Syncing large files gradually keeps the Raft log's fsyncs from queueing behind them.
        options.set_bytes_per_sync(1 << 20);

        let cache = Cache::new_lru_cache(store_options.budget.disk_cache());
        let tables = Table::ALL.map(|t| (t.name(), table_options(t, &cache, store_options)));
        let db = DB::open_cf_with_opts(&options, dir, tables)?;
        let (counters, staging, allows_blob_files, blob_policy) = Default::default();
        let has_background_work = store_options.has_background_work;
        let disk =
            Self { db, counters, staging, has_background_work, allows_blob_files, blob_policy };
        // Reading the state refuses an unknown format before anything is written.
        disk.state()?;
        disk.apply_or_drop_staged()?;
        Ok(disk)
    }

    fn write(&self, writes: WriteBatch) -> Result<()> {
        let mut options = WriteOptions::default();
        options.disable_wal(true);
        options.set_memtable_insert_hint_per_batch(true);
        Ok(self.db.write_opt(writes, &options)?)
    }

    pub fn snapshot(&self) -> Snapshot<'_> {
        let _staging = self.staging.lock();
        self.db.snapshot()
    }

    pub fn table(&self, table: Table) -> Result<&ColumnFamily> {
        self.db.cf_handle(table.name()).ok_or(Error::Damaged("a table is missing"))
    }

    pub fn counters(&self) -> DiskCounters {
        *self.counters.lock()
    }

    /// Flushes all memtables. Without a write-ahead log, that is what makes writes durable.
    pub fn sync(&self) -> Result<()> {
        // After a full disk, RocksDB resumes only once no flush is queued, and it discards one
        // queued flush each second. A caller that retried more often would keep it stopped for ever.
        // An empty write returns the same error without queueing anything.
        self.write(WriteBatch::default())?;
        let tables = Table::ALL.iter().map(|&t| self.table(t)).collect::<Result<Vec<_>>>()?;
        Ok(self.db.flush_cfs_opt(&tables, &rocksdb::FlushOptions::default())?)
    }

    /// Rewrites a table without its deleted data. Returns whether that succeeded.
    pub fn compact(&self, table: Table) -> Result<bool> {
        let errors = self.db.property_int_value(BACKGROUND_ERRORS)?;
        let mut options = CompactOptions::default();
        options.set_exclusive_manual_compaction(false);
        options.set_bottommost_level_compaction(BottommostLevelCompaction::ForceOptimized);
        self.db.compact_range_cf_opt(self.table(table)?, None::<&[u8]>, None::<&[u8]>, &options);
        Ok(self.db.property_int_value(BACKGROUND_ERRORS)? == errors)
    }

    pub fn bytes(&self) -> Result<u64> {
        Ok(self.sum(&Table::ALL, LIVE_SST_FILES_SIZE)? + self.blob_bytes()?.0)
    }

    /// Returns the size of the files that hold the heads and their members.
    pub fn head_bytes(&self) -> Result<u64> {
        self.sum(&[Table::Heads, Table::Members], LIVE_SST_FILES_SIZE)
    }

    pub fn unflushed_bytes(&self) -> Result<u64> {
        self.sum(&Table::ALL, CUR_SIZE_ALL_MEM_TABLES)
    }

    fn sum(&self, tables: &[Table], property: &PropName) -> Result<u64> {
        tables.iter().try_fold(0, |sum, &table| {
            Ok(sum + self.db.property_int_value_cf(self.table(table)?, property)?.unwrap_or(0))
        })
    }
}

/// Checks the format before the tables are opened or created, because another format may have other
/// tables.
fn check_format(dir: &Path, options: &Options) -> Result<()> {
    let Ok(tables) = DB::list_cf(options, dir) else { return Ok(()) };
    if tables.iter().all(|name| Table::ALL.iter().any(|table| table.name() == name)) {
        return Ok(());
    }
    let state = DB::open_for_read_only(options, dir, false)?.get(StoreState::KEY)?;
    state.map_or(Ok(()), |state| StoreState::check_format(&state))
}

fn table_options(table: Table, cache: &Cache, store_options: StoreOptions) -> Options {
    let mut blocks = BlockBasedOptions::default();
    blocks.set_block_cache(cache);
    // These tables are read a key at a time, each with the rest of its block.
    blocks.set_block_size(if matches!(table, Table::Heads | Table::Retired) {
        4 << 10
    } else {
        16 << 10
    });
    // RocksDB's indexes and filters grow with the history, so they are paged through the cache like
    // data. Only the filters of the heads stay in memory, since every cold key's lookup asks them.
    blocks.set_cache_index_and_filter_blocks(table != Table::Heads);
    blocks.set_index_type(rocksdb::BlockBasedIndexType::TwoLevelIndexSearch);
    if matches!(table, Table::Heads | Table::Retired) {
        // A lookup scans from the nearest restart point. These keys begin with a hash, so longer
        // runs would save little space.
        blocks.set_block_restart_interval(4);
        blocks.set_index_block_restart_interval(4);
        blocks.set_bloom_filter(10.0, false);
        blocks.set_partition_filters(table != Table::Heads);
        // Every lookup visits each file in level 0, whose size the budget bounds.
        blocks.set_pin_l0_filter_and_index_blocks_in_cache(true);
    }

    let mut options = Options::default();
    options.set_block_based_table_factory(&blocks);
    options.set_compression_type(DBCompressionType::Lz4);
    options.set_blob_compression_type(DBCompressionType::Lz4);
    options.set_write_buffer_size(store_options.write_buffer_bytes() * 2 / 3);
    options.set_disable_auto_compactions(!store_options.has_background_work);
    if matches!(table, Table::Heads | Table::Versions) {
        // Each memtable flush spans all keys, so compacting it rewrites the whole level below.
        // Compacting many at once costs a historical read a few more seeks, and a read of a
        // cold key a few more filters. The heads have no blob files, so they gain the most.
        let files = if table == Table::Heads { 3 * UNMERGED_FLUSHES } else { UNMERGED_FLUSHES };
        options.set_level_zero_file_num_compaction_trigger(files);
        options.set_level_zero_slowdown_writes_trigger(files + 2 * UNMERGED_FLUSHES);
        options.set_level_zero_stop_writes_trigger(files + 3 * UNMERGED_FLUSHES);
        options.set_max_bytes_for_level_base(BASE_LEVEL_BYTES);
    }
    options
}
