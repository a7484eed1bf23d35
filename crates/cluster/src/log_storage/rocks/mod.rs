//! The log engine of cluster version 1, which is a RocksDB database.
//!
//! One column family holds the entries by index. Another holds the *marks*: the vote, the committed
//! and purged log ids, and the peers' log positions.
//!
//! Apart from the marks, each file of entries covers its own range of keys. RocksDB then never
//! has to rewrite one, and a purge deletes whole files.

mod wal;

use std::fs;
use std::ops::Range;
use std::path::Path;

use asofkv_proto::internal::PeerPositions;
use asofkv_replication::{Entry, Error, LogId, LogMarks, LogWrite, Result, Wire};
use prost::Message;
use rocksdb::properties::{CUR_SIZE_ALL_MEM_TABLES, LIVE_SST_FILES_SIZE};
use rocksdb::{ColumnFamily, DB, DBCompressionType, DBRecoveryMode};
use rocksdb::{Options, ReadOptions, WriteBatch, WriteOptions};

use super::disk::OnDamage;
use super::engine::{Engine, WriteGroup, allowed_bytes};

const MARKS: &str = "marks";
const VOTE: &[u8] = b"vote";
const COMMITTED: &[u8] = b"committed";
const PURGED: &[u8] = b"purged";
const PEER_POSITIONS: &[u8] = b"peers";

pub struct RocksLog {
    db: DB,
}

impl RocksLog {
    /// Opens or creates the log, and recovers it up to its first bad record.
    pub fn open(dir: &Path, memory_bytes: usize, on_damage: OnDamage) -> Result<Self> {
        if on_damage == OnDamage::Refuse {
            wal::check(dir)?;
        }
        // RocksDB's thread pools are shared by the process, and have one thread each by default.
        // The log's flushes must not queue behind those of the store, or of an incoming snapshot.
        let mut pools = rocksdb::Env::new().map_err(failed)?;
        pools.set_high_priority_background_threads(3);
        pools.set_low_priority_background_threads(3);

        let mut options = Options::default();
        options.create_if_missing(true);
        options.create_missing_column_families(true);
        // The marks never fill a buffer, and would otherwise keep every old WAL file alive.
        options.set_max_total_wal_size(2 * memory_bytes as u64);
        options.set_wal_recovery_mode(DBRecoveryMode::PointInTime);
        options.set_write_buffer_size(memory_bytes / 2);
        // Entries are soon purged, so compressing them would be wasted work.
        options.set_compression_type(DBCompressionType::None);
        options.set_bytes_per_sync(1 << 20);
        options.set_max_open_files(256);
        options.set_keep_log_file_num(2);
        options.set_max_log_file_size(1 << 20);
        options.set_max_manifest_file_size(4 << 20);
        let families =
            [(rocksdb::DEFAULT_COLUMN_FAMILY_NAME, options.clone()), (MARKS, options.clone())];
        Ok(Self { db: DB::open_cf_with_opts(&options, dir, families).map_err(failed)? })
    }

    /// Deletes whatever files of a closed database are in the directory.
    pub fn remove_files(dir: &Path) -> Result<()> {
        const PREFIXES: [&str; 6] = ["CURRENT", "IDENTITY", "LOCK", "LOG", "MANIFEST-", "OPTIONS-"];
        const SUFFIXES: [&str; 3] = [".log", ".sst", ".dbtmp"];
        for entry in fs::read_dir(dir).map_err(Error::file(dir))? {
            let entry = entry.map_err(Error::file(dir))?;
            let name = entry.file_name().to_string_lossy().into_owned();
            if PREFIXES.iter().any(|prefix| name.starts_with(prefix))
                || SUFFIXES.iter().any(|suffix| name.ends_with(suffix))
            {
                fs::remove_file(entry.path()).map_err(Error::file(&entry.path()))?;
            }
        }
        Ok(())
    }

    fn marks_family(&self) -> Result<&ColumnFamily> {
        self.db.cf_handle(MARKS).ok_or_else(|| Error::Damaged("the log has no marks".to_owned()))
    }

    fn mark<T: Wire<Message: Message + Default>>(&self, name: &[u8]) -> Result<Option<T>> {
        let bytes = self.db.get_cf(self.marks_family()?, name).map_err(failed)?;
        bytes.map(|bytes| T::from_wire(Message::decode(&*bytes)?)).transpose()
    }

    /// Estimates the log's size on disk, including purged entries.
    fn bytes(&self) -> Result<u64> {
        Ok(self.unflushed_bytes()?
            + self.db.property_int_value(LIVE_SST_FILES_SIZE).map_err(failed)?.unwrap_or(0))
    }

    /// Frees the purged entries that share the WAL or a file with later entries, by rewriting the
    /// later ones.
    fn compact(&self) -> Result<()> {
        let Some(purged) = self.mark::<LogId>(PURGED)? else { return Ok(()) };
        let (start, end, mut batch) =
            (entry_key(0), entry_key(purged.index + 1), WriteBatch::default());
        batch.delete_range(start, end);
        self.db.write(batch).map_err(failed)?;
        self.db.flush_cf(self.marks_family()?).map_err(failed)?;
        self.db.compact_range(Some(start), Some(end));
        Ok(())
    }
}

impl Engine for RocksLog {
    /// This is RocksDB's count of the operations that have ever been written to the database.
    fn sequence(&self) -> u64 {
        self.db.latest_sequence_number()
    }

    fn marks(&self) -> Result<LogMarks> {
        Ok(LogMarks {
            vote: self.mark(VOTE)?,
            committed: self.mark(COMMITTED)?,
            purged: self.mark(PURGED)?,
        })
    }

    fn peer_positions(&self) -> Result<PeerPositions> {
        let saved = self.db.get_cf(self.marks_family()?, PEER_POSITIONS).map_err(failed)?;
        Ok(PeerPositions::decode(&*saved.unwrap_or_default())?)
    }

    fn for_each(
        &self,
        range: Range<u64>,
        visit: &mut dyn FnMut(Entry) -> Result<()>,
    ) -> Result<()> {
        let mut options = ReadOptions::default();
        options.fill_cache(false);
        options.set_iterate_upper_bound(entry_key(range.end));
        let mut entries = self.db.raw_iterator_opt(options);
        entries.seek(entry_key(range.start));
        while let Some(entry) = entries.value() {
            visit(Entry::from_wire(Message::decode(entry)?)?)?;
            entries.next();
        }
        entries.status().map_err(failed)
    }

    fn write(&self, group: WriteGroup<'_>) -> Result<Option<u64>> {
        let WriteGroup { writes, committed, peer_positions } = group;
        let mut batch = WriteBatch::default();
        let (marks, mut buffer, mut purged) = (self.marks_family()?, Vec::new(), None);
        for write in writes {
            match write {
                LogWrite::Append(entries) => {
                    for entry in entries {
                        buffer.clear();
                        entry.to_wire().encode_raw(&mut buffer);
                        batch.put(entry_key(entry.log_id.index), &buffer);
                    }
                }
                LogWrite::Vote(vote) => batch.put_cf(marks, VOTE, vote.to_wire().encode_to_vec()),
                LogWrite::TruncateAfter(last) => {
                    let first = last.map_or(0, |last| last.index + 1);
                    batch.delete_range(entry_key(first), entry_key(u64::MAX));
                }
                LogWrite::Purge(last) => {
                    batch.put_cf(marks, PURGED, last.to_wire().encode_to_vec());
                    purged = Some(last.index);
                }
            }
        }
        if let Some(committed) = committed {
            batch.put_cf(marks, COMMITTED, committed.to_wire().encode_to_vec());
        }
        if let Some(positions) = peer_positions {
            batch.put_cf(marks, PEER_POSITIONS, positions.encode_to_vec());
        }
        let syncs = LogWrite::need_sync(writes);
        let mut options = WriteOptions::default();
        options.set_sync(syncs);
        // This is computed before the write, because afterwards the number could include a later
        // write that is not synced.
        let sequence = self.sequence() + batch.len() as u64;
        self.db.write_opt(batch, &options).map_err(failed)?;

        // The purge mark already hides the entries. Those that share a file with later ones are
        // deleted by a later purge.
        if let Some(purged) = purged {
            self.db.delete_file_in_range(entry_key(0), entry_key(purged)).map_err(failed)?;
        }
        Ok(syncs.then_some(sequence))
    }

    fn unflushed_bytes(&self) -> Result<u64> {
        Ok(self.db.property_int_value(CUR_SIZE_ALL_MEM_TABLES).map_err(failed)?.unwrap_or(0))
    }

    /// A cluster that allows erasure converts its logs to files.
    fn destroy_through(&self, _: u64) -> Result<bool> {
        Ok(false)
    }

    fn reclaim_space(&self, live_bytes: u64) -> Result<()> {
        if self.bytes()? < allowed_bytes(live_bytes) { Ok(()) } else { self.compact() }
    }

    fn close(&self) {
        self.db.cancel_all_background_work(true);
    }
}

fn entry_key(index: u64) -> [u8; 8] {
    index.to_be_bytes()
}

fn failed(cause: rocksdb::Error) -> Error {
    Error::Log {
        is_lack_of_space: asofkv_store::Error::is_lack_of_space(&cause),
        is_damage: asofkv_store::Error::is_corruption(&cause),
        cause: cause.into_string(),
    }
}
