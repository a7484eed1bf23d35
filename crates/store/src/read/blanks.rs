//! Replaces erased versions with blanks as they are read. So all stores give the same answers,
//! however far each has come with overwriting them.

use std::ops::ControlFlow::{Break, Continue};
use std::sync::atomic::Ordering::SeqCst;

use super::view::View;
use crate::model::{Db, Erasure, Key, MARKER_PREFIX, Method, Result, Timestamp, Version};

/// Which of one key's stored versions count as blank.
#[derive(Default)]
pub(crate) struct Blanks {
    erased_at: Timestamp,
}

impl Blanks {
    pub fn apply<'v>(&self, stored: Version<'v>) -> Version<'v> {
        stored.erased_at(self.erased_at).unwrap_or(stored)
    }
}

impl View<'_> {
    pub(crate) fn blanks_of(&self, key: Key<'_>) -> Result<Blanks> {
        Ok(Blanks { erased_at: self.unfinished_erasure_of(key)?.unwrap_or_default() })
    }

    /// Turns a key's newest stored version at the view's time into what a reader gets.
    #[inline]
    pub(super) fn unless_blank<'v>(
        &self,
        key: Key<'_>,
        stored: Version<'v>,
    ) -> Result<Version<'v>> {
        if self.is_present() { Ok(stored) } else { Ok(self.blanks_of(key)?.apply(stored)) }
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
        if self.unfinished_erasure_of(key)?.is_some() {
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
