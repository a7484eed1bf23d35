//! Point-in-time restore: copies a store as it was at a past instant, by applying its history to
//! another store in timestamp order.
//!
//! The timeline cannot supply that order, because a version that is alive at the watermark outlives
//! its index entry. So the versions are gathered key by key, and a scratch RocksDB sorts them by
//! time.

use std::ops::ControlFlow::{Break, Continue};
use std::path::Path;
use std::time::Duration;

use rocksdb::{DB, DBCompressionType, IteratorMode, Options, WriteOptions};

use crate::model::encoding::Decoder;
use crate::model::{CollectionHeader, Db, Effect, Error, Fields, Key, MemberChange, OwnedKey};
use crate::model::{Result, Timestamp, Version};
use crate::read::View;
use crate::store::Store;

impl View<'_> {
    /// Applies every visible version up to `time` to `target`, which must be empty. The target ends
    /// at that log time, and the caller must write its last write-behind batch.
    ///
    /// Keys whose watermark is later than `time` are left out. Returns how many there were.
    pub fn replay(&self, time: Timestamp, target: &Store, scratch: &Path) -> Result<u64> {
        let mut options = Options::default();
        options.create_if_missing(true);
        options.set_compression_type(DBCompressionType::Lz4);
        let sorted = DB::open(&options, scratch)?;
        let left_out = self.gather(time, &sorted)?;

        let mut same_time: Vec<(OwnedKey, Version<'static>)> = Vec::new();
        for record in sorted.iterator(IteratorMode::Start) {
            let (place, record) = record?;
            let mut place = Decoder(&place);
            let timestamp = Timestamp(u64::from_be_bytes(place.array()?));
            if same_time.first().is_some_and(|(_, first)| first.timestamp < timestamp) {
                apply(target, &mut same_time)?;
            }
            let key = Key::new(Db::decode(place.byte()?)?, place.0).into();
            same_time.push((key, Version::decode(timestamp, &record)?.into_owned()));
        }
        apply(target, &mut same_time)?;
        let watermarks =
            self.watermarks().iter().map(|(prefix, at)| (prefix.to_vec(), at.min(time)));
        target.apply(time, [Effect::Watermarks(watermarks.collect())]).map(|()| left_out)
    }

    /// Writes the versions to `sorted`, keyed by timestamp. Returns how many keys were left out.
    fn gather(&self, time: Timestamp, sorted: &DB) -> Result<u64> {
        let past = self.rewind(time);
        let mut left_out = 0;
        let mut options = WriteOptions::default();
        options.disable_wal(true);
        for db in Db::stored() {
            for key in self.names(db, b"", b"")? {
                let key = key?;
                let mut stored = Ok(());
                let mut oldest = None;
                let put = |version: &Version<'_>| {
                    let place =
                        [&version.timestamp.0.to_be_bytes()[..], &[db.number()], key.as_key().name];
                    sorted.put_opt(place.concat(), version.record(), &options)
                };
                let walked = past.history(key.as_key(), |version| {
                    stored = put(version);
                    oldest = Some(version.header());
                    if stored.is_ok() { Continue(()) } else { Break(()) }
                });
                if let Err(Error::Compacted(_)) = walked {
                    left_out += 1;
                    continue;
                }
                walked.and(stored.map_err(Into::into))?;
                if let Some(oldest) = oldest
                    && let Some(whole) = past.with_all_members(key.as_key(), &oldest)?
                {
                    put(&whole)?;
                }
            }
        }
        Ok(left_out)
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
        let Some(header) = version.collection_header().filter(|header| header.generation < time)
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
        Ok(Some(Version::new(time, Fields { value: Some(&value), ..version.fields() })))
    }
}

/// Applies and clears versions that share one timestamp, and writes behind when a batch is due.
fn apply(target: &Store, same_time: &mut Vec<(OwnedKey, Version<'static>)>) -> Result<()> {
    if let Some((_, first)) = same_time.first() {
        let puts =
            same_time.iter().map(|(key, version)| Effect::Put(key.as_key(), version.borrowed()));
        target.apply(first.timestamp, puts)?;
    }
    same_time.clear();
    if target.backlog() > 0 {
        target.begin_write_behind().write(b"")?;
        while target.demote(Duration::ZERO)? {}
    }
    Ok(())
}
