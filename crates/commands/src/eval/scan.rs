//! Scans and counts the keys of a whole database, including the request's own writes.

use asofkv_store::{LiveKey, LivePage, ScanPosition};

use super::{Context, Stop};
use crate::acl::Scope;

impl Context<'_> {
    /// One step of a scan of the selected database. It returns only live keys that start with
    /// `prefix`.
    pub fn scan(&self, prefix: &[u8], from: ScanPosition, limit: usize) -> Result<LivePage, Stop> {
        self.require(self.reading, Scope::Under(prefix))?;
        let LivePage { keys: stored, next } =
            self.view()?.scan_alive(self.db, prefix, from, limit)?;
        let is_unwritten = |it: &LiveKey| {
            !self.write_set.is_flushed(self.db) && self.write_set.get(it.key.as_key()).is_none()
        };
        let written = self.write_set.in_db(self.db).filter_map(|(key, write)| {
            let position = ScanPosition::of(key.as_key().name);
            let is_in_page = from <= position && next.is_none_or(|next| position < next);
            let kind = write
                .version
                .kind()
                .filter(|_| is_in_page && key.as_key().name.starts_with(prefix))?;
            Some(LiveKey { key: key.clone(), kind, end_of_life: write.version.end_of_life() })
        });
        let (now, mut keys) = (self.now()?, Vec::new());
        for key in stored.into_iter().filter(is_unwritten).chain(written) {
            if key.end_of_life > now {
                keys.push(key);
            } else {
                self.require_log_time(key.end_of_life)?;
            }
        }
        Ok(LivePage { keys, next })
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
