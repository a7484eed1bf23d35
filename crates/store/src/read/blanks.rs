//! Replaces erased and dropped versions with blanks as they are read. So all stores give the same
//! answers, however far each has come with removing them.

use std::ops::ControlFlow::{Break, Continue};
use std::sync::atomic::Ordering::SeqCst;

use super::view::View;
use crate::model::{
    Db, Erasure, Key, MARKER_PREFIX, Method, Result, SampledSpan, Timestamp, Version,
};

/// Which of one key's stored versions count as blank.
pub(crate) struct Blanks<'a> {
    erased_at: Timestamp,
    /// Each sampled span of the key, with the timestamp of the version that was current at its end.
    sampled: Vec<(&'a SampledSpan, Timestamp)>,
}

impl Blanks<'_> {
    pub fn apply<'v>(&self, stored: Version<'v>) -> Version<'v> {
        let drops = |(span, current): &(&SampledSpan, Timestamp)| {
            stored.timestamp < *current && span.drops(&stored)
        };
        match stored.erased_at(self.erased_at) {
            Some(erased) => erased,
            None if self.sampled.iter().any(drops) => stored.dropped_from(stored.timestamp),
            None => stored,
        }
    }
}

impl View<'_> {
    /// The result is right for the versions that were the newest at some time from `since` on.
    pub(crate) fn blanks_of(&self, key: Key<'_>, since: Timestamp) -> Result<Blanks<'_>> {
        let (mut sampled, since) = (Vec::new(), since.max(self.watermarks().of(key.name)));
        for span in self.watermarks().spans_of(key.name).filter(|span| span.through > since) {
            sampled.extend(self.current_at_end_of(span, key)?.map(|current| (span, current)));
        }
        let erased_at = self.unfinished_erasure_of(key)?.unwrap_or_default();
        Ok(Blanks { erased_at, sampled })
    }

    /// Returns the timestamp of the key's newest version at the end of a span.
    pub(crate) fn current_at_end_of(
        &self,
        span: &SampledSpan,
        key: Key<'_>,
    ) -> Result<Option<Timestamp>> {
        if key.db == Db::SYSTEM || span.through < self.watermarks().of(key.name) {
            return Ok(None);
        }
        Ok(self.latest().rewind(span.through).last_write(key)?.map(|last| last.timestamp))
    }

    /// Returns the timestamps of the key's nearest versions before and after the view's time that
    /// sampling has kept.
    pub fn nearest_kept(&self, key: Key<'_>) -> Result<[Option<Timestamp>; 2]> {
        let [mut before, mut after] = [None; 2];
        let note = |found: &mut Option<Timestamp>, version: &Version<'_>| {
            *found = Some(version.timestamp).filter(|_| !version.is_blank());
            found.map_or(Continue(()), |_| Break(()))
        };
        self.history(key, |version| note(&mut before, version))?;
        self.latest().history_after(key, self.time, |version| note(&mut after, version))?;
        Ok([before, after])
    }

    /// Turns a key's newest stored version at the view's time into what a reader gets.
    #[inline]
    pub(super) fn unless_blank<'v>(
        &self,
        key: Key<'_>,
        stored: Version<'v>,
    ) -> Result<Version<'v>> {
        if self.is_present() {
            Ok(stored)
        } else {
            Ok(self.blanks_of(key, self.time)?.apply(stored))
        }
    }

    /// Returns the time of the key's last erasure, if its marker is alive.
    pub(crate) fn unfinished_erasure_of(&self, key: Key<'_>) -> Result<Option<Timestamp>> {
        if self.sources.erasure_markers.load(SeqCst) == 0 || key.db == Db::SYSTEM {
            return Ok(None);
        }
        let (present, marker) = (self.present(), Erasure::marker_of(key));
        Ok(present.find_alive(marker.as_key(), false)?.map(|marker| marker.timestamp))
    }

    /// Iterates over the erasures whose markers are alive, in the order of their keys, starting at
    /// the key `from`.
    pub fn unfinished_erasures(
        &self,
        from: Option<Key<'_>>,
    ) -> Result<impl Iterator<Item = Result<Erasure>> + use<'_>> {
        let first = Key::new(Db::SYSTEM, MARKER_PREFIX);
        let markers =
            self.all_names(first.into(), from.map_or(first.into(), Erasure::marker_of))?;
        let erasure = |marker: Key<'_>| {
            let found = self.find_alive(marker, false)?.zip(Erasure::key_of(marker));
            Ok(found.map(|(version, key)| Erasure::recorded_in(&version, key)))
        };
        Ok(markers.filter_map(move |it| it.and_then(|it| erasure(it.as_key())).transpose()))
    }

    /// Returns the erasures in a key's visible history, oldest first.
    pub(crate) fn erasures_of(&self, key: Key<'_>) -> Result<Vec<Erasure>> {
        let mut erasures = Vec::new();
        self.unassembled_history_after(key, self.visibility_floor(key)?, |version| {
            if version.method() == Method::Erasure {
                erasures.push(Erasure::recorded_in(version, key));
            }
            Continue(())
        })?;
        Ok(erasures)
    }

    /// Returns whether any of the key's visible versions may be blank.
    pub(super) fn may_have_blanks(&self, key: Key<'_>, floor: Timestamp) -> Result<bool> {
        let is_sampled = self.watermarks().sampled_through(key.name) > floor;
        if is_sampled || self.unfinished_erasure_of(key)?.is_some() {
            return Ok(true);
        } else if self.sources.disk.counters().erased_through <= floor {
            return Ok(false);
        }
        // An erasure covers everything before it, so it shows in the oldest version.
        let is_affected = |it: &Version<'_>| it.is_blank() || it.method() == Method::Erasure;
        let mut oldest = self.rewind(floor).find_alive(key, false)?.as_ref().map(is_affected);
        self.unassembled_history_after(key, floor, |version| {
            oldest.get_or_insert(is_affected(version));
            Break(())
        })?;
        Ok(oldest == Some(true))
    }
}
