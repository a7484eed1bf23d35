//! Point-in-time restore: copies a store as it was at a past instant, by applying its history to
//! another store in timestamp order.
//!
//! The timeline cannot supply that order, because a version that is alive at the watermark outlives
//! its index entry. So the versions are gathered key by key, and a scratch RocksDB sorts them by
//! time.

use std::collections::BTreeSet;
use std::ops::ControlFlow::{Break, Continue};
use std::path::Path;
use std::time::Duration;

use rocksdb::{DB, DBCompressionType, IteratorMode, Options, WriteOptions};

use crate::model::encoding::{Decoder, put_bytes};
use crate::model::{CollectionHeader, Db, Effect, Error, Fields, Key, MemberChange, Mutation};
use crate::model::{Erasure, OwnedKey, Put, Result, Timestamp, Version, chunks};
use crate::model::{SampledSpan, Watermarks};
use crate::read::View;
use crate::store::Store;

const ERASURES_AT_ONCE: usize = 10_000;

/// The changes of one timestamp.
#[derive(Default)]
struct Instant {
    time: Timestamp,
    /// Each version has the new members of a chunked string with it.
    versions: Vec<(OwnedKey, Version<'static>, Vec<u8>)>,
    flushes: Vec<(Db, Version<'static>)>,
}

impl View<'_> {
    /// Applies every visible version up to `time` to `target`, which must be empty. The target ends
    /// at that log time, or just after it if a later erasure has to be recorded. The caller must
    /// write its last write-behind batch.
    ///
    /// Keys whose watermark is later than `time`, or whose version at that time was dropped by
    /// sampling, are left out. Returns how many there were.
    pub fn replay(&self, time: Timestamp, target: &Store, scratch: &Path) -> Result<u64> {
        let mut options = Options::default();
        options.create_if_missing(true);
        options.set_compression_type(DBCompressionType::Lz4);
        let sorted = DB::open(&options, scratch)?;
        let (left_out, later_erasures) = self.gather(time, &sorted)?;

        let flushes = if self.may_evict() {
            target.allow_eviction();
            self.flush_times()?
        } else {
            BTreeSet::new()
        };

        let mut instant = Instant::default();
        for record in sorted.iterator(IteratorMode::Start) {
            let (place, record) = record?;
            let (mut place, mut record) = (Decoder(&place), Decoder(&record));
            let time = Timestamp(u64::from_be_bytes(place.array()?));
            if instant.time < time {
                std::mem::replace(&mut instant, Instant { time, ..Instant::default() })
                    .apply(target)?;
            }
            let db = Db::decode(place.byte()?)?;
            let version = Version::decode(time, record.bytes()?)?.into_owned();
            // A flush is replayed as one, because its tombstones may not fit in memory together.
            if !version.is_tombstone() || !flushes.contains(&(db, time)) {
                instant.versions.push((Key::new(db, place.0).into(), version, record.0.to_vec()));
            } else if instant.flushes.last().is_none_or(|(last, _)| *last != db) {
                instant.flushes.push((db, version));
            }
        }
        instant.apply(target)?;
        let watermarks =
            self.watermarks().iter().map(|(prefix, at)| (prefix.to_vec(), at.min(time)));
        let spans = self.watermarks().sampled_spans().iter();
        let spans = spans.map(|it| SampledSpan { through: it.through.min(time), ..it.clone() });
        let watermarks = Watermarks::from_iter(watermarks).with_sampled_spans(spans.collect());
        target.apply(time, [Effect::Watermarks(watermarks)])?;
        target.count_stored_markers()?;
        later_erasures
            .chunks(ERASURES_AT_ONCE)
            .try_for_each(|it| target.begin_later_erasures(it))?;
        Ok(left_out)
    }

    /// Writes the versions to `sorted`, keyed by timestamp. Returns how many keys were left out, and
    /// the erasures after `time` that cover any of the versions.
    fn gather(&self, time: Timestamp, sorted: &DB) -> Result<(u64, Vec<Erasure>)> {
        let past = self.rewind(time);
        let (mut left_out, mut later_erasures) = (0, Vec::new());
        let mut options = WriteOptions::default();
        options.disable_wal(true);
        for db in Db::stored() {
            for key in self.names(db, b"", b"")? {
                let key = key?;
                if past.is_newest_dropped(key.as_key())? {
                    left_out += 1;
                    continue;
                }
                let mut stored = Ok(());
                let (mut oldest, mut is_newest_erased) = (None, None);
                let put = |version: &Version<'_>| -> Result<()> {
                    let place =
                        [&version.timestamp.0.to_be_bytes()[..], &[db.number()], key.as_key().name];
                    let mut value = Vec::new();
                    put_bytes(&mut value, version.record());
                    if let Some(header) = version.members_header().filter(|_| version.is_chunked())
                    {
                        let member = |name: &[u8]| past.member(key.as_key(), version, name);
                        chunks::encode_new(&header, &mut value, member)?;
                    }
                    Ok(sorted.put_opt(place.concat(), value, &options)?)
                };
                let blanks = past.blanks_of(key.as_key(), Timestamp::ZERO)?;
                let walked = past.unassembled_history(key.as_key(), |version| {
                    let version = blanks.apply(version.borrowed());
                    is_newest_erased.get_or_insert(version.is_erased());
                    stored = put(&version);
                    oldest = Some(version.into_owned());
                    if stored.is_ok() { Continue(()) } else { Break(()) }
                });
                if let Err(Error::Compacted(_)) = walked {
                    left_out += 1;
                    continue;
                }
                walked.and(stored)?;
                if is_newest_erased == Some(true) {
                    let mut erasures = self.erasures_of(key.as_key())?.into_iter();
                    later_erasures.extend(erasures.find(|erasure| erasure.timestamp > time));
                }
                if let Some(oldest) = oldest
                    && let Some(whole) = past.with_all_members(key.as_key(), &oldest)?
                {
                    put(&whole)?;
                }
            }
        }
        Ok((left_out, later_erasures))
    }

    fn is_newest_dropped(&self, key: Key<'_>) -> Result<bool> {
        let (watermarks, mut is_dropped) = (self.watermarks(), false);
        if (watermarks.of(key.name)..watermarks.sampled_through(key.name)).contains(&self.time()) {
            self.history(key, |newest| {
                is_dropped = newest.is_dropped();
                Break(())
            })?;
        }
        Ok(is_dropped)
    }

    /// Rewrites a collection's oldest visible version so that it lists every member. That is needed
    /// only if the earlier versions that it builds on have been garbage collected; otherwise this
    /// returns `None`.
    fn with_all_members(
        &self,
        key: Key<'_>,
        version: &Version<'_>,
    ) -> Result<Option<Version<'static>>> {
        let time = version.timestamp;
        let Some(header) = version.members_header().filter(|header| header.generation < time)
        else {
            return Ok(None);
        };
        let members = self.members(key, version)?;
        let value = CollectionHeader::encode(
            time,
            header.generation,
            &members,
            members.iter().map(MemberChange::from),
        );
        let fields = Fields { value: Some(&value), ..version.fields() };
        Ok(Some(Version::with_members(time, fields, version.marks())))
    }
}

impl Instant {
    /// Applies the changes, and writes behind when a batch is due.
    fn apply(self, target: &Store) -> Result<()> {
        let puts = self.versions.iter().map(|(key, version, chunks)| {
            Mutation::Put(Put { chunks, ..Put::new(key.as_key(), version.borrowed()) })
        });
        let flushes = self.flushes.iter().map(|(db, it)| Effect::Flush(*db, it.borrowed()).into());
        target.apply_mutations(self.time, puts.chain(flushes).collect())?;
        if target.backlog() > 0 {
            target.begin_write_behind().write(b"")?;
            while target.demote(Duration::ZERO)? {}
        }
        Ok(())
    }
}
