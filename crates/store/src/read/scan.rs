//! Reading many keys at one instant.

use std::collections::BTreeSet;

use super::view::View;
use crate::model::{Db, Error, Key, OwnedKey, Result, ScanPosition, SlowTier, Timestamp};

/// A step of a scan.
pub struct Page {
    /// Includes every key of this step that is alive in the view, and perhaps dead ones.
    pub keys: Vec<OwnedKey>,
    pub next: Option<ScanPosition>,
}

impl View<'_> {
    /// Fails unless every key that starts with `prefix` can be read at the view's time.
    pub fn check_readable(&self, prefix: &[u8]) -> Result<()> {
        self.visibility_floor_under(self.watermarks().highest_under(prefix)).map(drop)
    }

    /// Those of about `limit` keys of `db`, from a position on, that start with `prefix`.
    /// Following `next` to the end meets each that is alive in the view once.
    pub fn scan(&self, db: Db, prefix: &[u8], from: ScanPosition, limit: usize) -> Result<Page> {
        self.check_readable(prefix)?;
        let (mut found, mut next) = take_page(self.sources.ram.scan(db, from).map(Ok), limit)?;
        // RAM first: a key that leaves it meanwhile is on disk by then.
        if self.sources.ram.may_have_retired_since(self.time) {
            let (retired, next_retired) = take_page(self.disk()?.retired(db, from)?, limit)?;
            found.extend(retired);
            next = next.into_iter().chain(next_retired).min();
        }
        let page = found.into_iter().filter(|(at, _)| next.is_none_or(|next| *at < next));
        let keys = page.map(|(_, key)| key).filter(|key| key.as_key().name.starts_with(prefix));
        Ok(Page { keys: keys.collect(), next })
    }

    /// The keys of `db` that start with `prefix`, from a name on, in the order of their bytes. They
    /// include every one that is alive in the view, and perhaps dead ones.
    pub fn names(
        &self,
        db: Db,
        prefix: &[u8],
        from: &[u8],
    ) -> Result<impl Iterator<Item = Result<OwnedKey>> + use<'_>> {
        self.check_readable(prefix)?;
        let [prefix, from] =
            [prefix, from.max(prefix)].map(|name| OwnedKey::from(Key::new(db, name)));
        // RAM first: a name that leaves it meanwhile is on disk by then. A cut bounds how many.
        let unwritten_names = self
            .sources
            .ram
            .unwritten_names
            .range(from.clone()..)
            .map(|entry| entry.value().clone());
        self.allow_slow_work()?;
        let unwritten_names: Vec<_> = unwritten_names
            .take_while(|key| key.as_bytes().starts_with(prefix.as_bytes()))
            .collect();
        let mut unwritten_names = unwritten_names.into_iter().peekable();
        let mut listed = self.disk()?.names(&from, &prefix)?.peekable();
        Ok(std::iter::from_fn(move || match (unwritten_names.peek(), listed.peek()) {
            (Some(new), Some(Ok(old))) if new == old => unwritten_names.next().and(listed.next()),
            (Some(new), Some(Ok(old))) if new < old => unwritten_names.next().map(Ok),
            (_, Some(_)) => listed.next(),
            (_, None) => unwritten_names.next().map(Ok),
        }))
    }

    /// How many of the keys that are alive in the view outlive `time`, its own or a later one.
    pub fn count_alive_at(&self, db: Db, time: Timestamp) -> Result<usize> {
        const PAGE_KEYS: usize = 1024;
        self.visibility_floor_under(self.watermarks().highest())?;
        let mut paused = if self.may_block {
            self.sources.applier.pause()
        } else {
            self.sources.applier.try_pause().ok_or(Error::WouldBlock(SlowTier::Disk))?
        };
        if let Some(count) = paused.expiry_index().count(db, self.time, time) {
            return Ok(count);
        }
        drop(paused);

        self.allow_slow_work()?;
        let mut count = 0;
        let mut next = Some(ScanPosition::default());
        while let Some(from) = next {
            let page = self.scan(db, b"", from, PAGE_KEYS)?;
            for key in &page.keys {
                let version = self.alive(key.as_key())?;
                count += usize::from(version.is_some_and(|version| version.is_alive_at(time)));
            }
            next = page.next;
        }
        Ok(count)
    }
}

type Found = BTreeSet<(ScanPosition, OwnedKey)>;

/// Takes `limit` keys, and any more that share the last one's position, since a cursor could not
/// tell them apart. Also returns the position of the first key left.
fn take_page(
    keys: impl Iterator<Item = Result<(ScanPosition, OwnedKey)>>,
    limit: usize,
) -> Result<(Found, Option<ScanPosition>)> {
    let mut found = Found::new();
    for key in keys {
        let (position, key) = key?;
        if found.len() >= limit && found.last().is_some_and(|(last, _)| *last < position) {
            return Ok((found, Some(position)));
        }
        found.insert((position, key));
    }
    Ok((found, None))
}
