//! Scans and counts the keys of a whole database, including the request's own writes.

use asofkv_store::{OwnedKey, Page, ScanPosition};

use super::{Context, Stop};
use crate::acl::Scope;

impl Context<'_> {
    /// One step of a scan of the selected database. It returns only live keys that start with
    /// `prefix`.
    pub fn scan(&self, prefix: &[u8], from: ScanPosition, limit: usize) -> Result<Page, Stop> {
        self.require(self.reading, Scope::Under(prefix))?;
        let Page { keys: stored, next } = self.view()?.scan(self.db, prefix, from, limit)?;
        let stored = stored.iter().filter(|key| self.write_set.get(key.as_key()).is_none());
        let written = self.write_set.in_db(self.db).map(|(key, _)| key).filter(|key| {
            let position = ScanPosition::of(key.as_key().name);
            key.as_key().name.starts_with(prefix)
                && from <= position
                && next.is_none_or(|next| position < next)
        });
        let mut keys: Vec<OwnedKey> = Vec::new();
        for key in stored.chain(written) {
            if self.get_key(key.as_key())?.is_some() {
                keys.push(key.clone());
            }
        }
        Ok(Page { keys, next })
    }

    /// How many keys of the selected database are alive now.
    pub fn count(&self) -> Result<usize, Stop> {
        self.require(self.reading, Scope::Under(b""))?;
        let (view, now, flushed) = (self.view()?, self.now()?, self.write_set.is_flushed(self.db));
        let mut count = if flushed { 0 } else { view.count_alive_at(self.db, now)? };
        if let Err(unsettled) = self.require_log_time(now)
            && count != view.count_alive_at(self.db, view.time())?
        {
            return Err(unsettled);
        }
        for (_, write) in self.write_set.in_db(self.db) {
            count += usize::from(write.version.is_alive_at(now));
            count -= usize::from(write.before.created_at.is_some() && !flushed);
        }
        Ok(count)
    }
}
