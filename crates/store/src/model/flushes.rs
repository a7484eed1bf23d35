//! Flushes of a database whose tombstones have not all been written yet.
//!
//! In a store that may evict keys, `FLUSHDB` is applied as one marker. Each key that was alive then
//! has a tombstone from that instant on, which readers derive from the marker and the key's previous
//! version. The tombstone is stored when the key is written again, or else in the background. The
//! marker is dropped once all of them are stored.

use std::sync::Arc;

use super::encoding::{Decoder, put_bytes, put_varints};
use super::error::Result;
use super::fields::Fields;
use super::key::Db;
use super::time::Timestamp;
use super::version::Version;

/// A database, the model for the tombstones of its keys, and [`PendingFlushes::final_tombstones`] as
/// of this flush.
type Marker = (Db, Arc<Version<'static>>, u64);

/// The markers, sorted by database and then by time. Cloning is free if there are none.
#[derive(Clone, Default)]
pub struct PendingFlushes(Option<Arc<[Marker]>>);

impl PendingFlushes {
    #[inline]
    fn markers(&self) -> &[Marker] {
        self.0.as_deref().unwrap_or_default()
    }

    fn of(markers: Vec<Marker>) -> Self {
        Self((!markers.is_empty()).then(|| markers.into()))
    }

    pub fn len(&self) -> usize {
        self.markers().len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Db, Timestamp)> {
        self.markers().iter().map(|(db, model, _)| (*db, model.timestamp))
    }

    /// Returns about how many tombstones the store will have written for all its flushes, once these
    /// are complete. It also counts a key that the flushing request itself has written again.
    pub fn final_tombstones(&self) -> u64 {
        self.markers().iter().map(|marker| marker.2).max().unwrap_or(0)
    }

    /// Returns a copy with a further flush, which must be the database's latest.
    pub fn with(&self, db: Db, tombstone: &Version<'_>, final_tombstones: u64) -> Self {
        let mut markers = self.markers().to_vec();
        let place = markers.partition_point(|(other, ..)| *other <= db);
        markers.insert(place, (db, tombstone.borrowed().into_owned().into(), final_tombstones));
        Self::of(markers)
    }

    /// Returns a copy without the database's flushes up to and including `time`.
    pub fn without(&self, db: Db, time: Timestamp) -> Self {
        let kept = self.markers().iter().filter(|it| it.0 != db || it.1.timestamp > time);
        Self::of(kept.cloned().collect())
    }

    /// Returns the model of the flush that deletes `version` by `time`, if no version comes first.
    #[inline]
    fn ending(&self, db: Db, version: &Version<'_>, time: Timestamp) -> Option<&Version<'static>> {
        let markers = self.0.as_deref()?;
        let next = markers.partition_point(|it| (it.0, it.1.timestamp) <= (db, version.timestamp));
        let (flushed, model, _) = markers.get(next)?;
        let deletes =
            *flushed == db && model.timestamp <= time && version.is_alive_at(model.timestamp);
        deletes.then_some(model)
    }

    /// Returns whether a key is alive at `time`, if `version` is its last one that is not a flush's.
    #[inline]
    pub fn is_alive(&self, db: Db, version: &Version<'_>, time: Timestamp) -> bool {
        version.is_alive_at(time) && self.ending(db, version, time).is_none()
    }

    /// Returns the tombstone that a flush up to `time` puts after `version`.
    pub fn tombstone(
        &self,
        db: Db,
        version: &Version<'_>,
        time: Timestamp,
    ) -> Option<Version<'static>> {
        self.ending(db, version, time).map(|model| flush_tombstone(model, version))
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        for (db, model, final_tombstones) in self.markers() {
            put_varints(&mut out, [db.number().into(), model.timestamp.0, *final_tombstones]);
            put_bytes(&mut out, model.record());
        }
        out
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let (mut fields, mut markers) = (Decoder(bytes), Vec::new());
        while !fields.is_empty() {
            let [db, time, final_tombstones] = fields.varints()?;
            let model = Version::decode(Timestamp(time), fields.bytes()?)?.into_owned();
            markers.push((Db::decode(db)?, Arc::new(model), final_tombstones));
        }
        Ok(Self::of(markers))
    }
}

/// Returns the tombstone with which a flush follows a key's live version.
pub fn flush_tombstone(model: &Version<'_>, previous: &Version<'_>) -> Version<'static> {
    let (number, created_at) = (previous.number.next(), Some(previous.created_at));
    Version::marked(model.timestamp, Fields { number, created_at, ..model.fields() }, model.marks())
}
