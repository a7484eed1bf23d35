//! Lists the erasures that concern a page of an audit, and checks that one accounts for each blank.

use std::collections::BTreeMap;

use super::{AuditPage, Flaw};
use crate::model::{Erasure, Error, Key, OwnedKey, Result, Timestamp};
use crate::read::View;

/// The keys of a page that have an erasure or an erased version. Each has the timestamp and the end
/// of its latest erased version, if there is one.
#[derive(Default)]
pub(crate) struct ErasedKeys(BTreeMap<OwnedKey, Option<[Timestamp; 2]>>);

impl ErasedKeys {
    pub fn add(&mut self, key: Key<'_>, blank: Option<[Timestamp; 2]>) {
        let latest = self.0.entry(key.into()).or_default();
        *latest = blank.max(*latest);
    }

    /// Returns the erasures of these keys, and of the page's keys that are yet to be overwritten.
    pub fn explain(mut self, page: &mut AuditPage, view: &View<'_>) -> Result<Vec<Erasure>> {
        for same in page.versions.chunk_by(|one, next| one.key == next.key) {
            if view.unfinished_erasure_of(same[0].key.as_key())?.is_some() {
                self.add(same[0].key.as_key(), None);
            }
        }
        let mut all = Vec::new();
        for (key, blank) in self.0 {
            let erasures = match view.erasures_of(key.as_key()) {
                Err(Error::Damaged(_) | Error::Segment(..)) => Vec::new(),
                erasures => erasures?,
            };
            if let Some([timestamp, end]) = blank
                && end > view.watermarks().of(key.as_key().name)
                && erasures.last().is_none_or(|last| last.timestamp <= timestamp)
            {
                let problem = "a version is blank, but no erasure of it is recorded".to_owned();
                page.flaws.push(Flaw { key: Some(key), timestamp: Some(timestamp), problem });
            }
            all.extend(erasures);
        }
        Ok(all)
    }
}
