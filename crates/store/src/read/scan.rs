//! Lists the keys of a database at one instant.

use std::collections::BTreeSet;

use super::view::View;
use crate::model::{Db, Key, OwnedKey, Result, ScanPosition};

/// One page of a scan.
pub struct Page {
    /// Every key in the page's range that is alive in the view, and perhaps some dead ones.
    pub keys: Vec<OwnedKey>,
    /// Where the next page starts, or `None` after the last page.
    pub next: Option<ScanPosition>,
}

impl View<'_> {
    /// Fails unless every key that starts with `prefix` can be read at the view's time.
    pub fn check_readable(&self, prefix: &[u8]) -> Result<()> {
        self.visibility_floor_under(self.watermarks().highest_under(prefix)).map(drop)
    }

    /// Examines about `limit` keys of `db`, starting at `from`, and returns those that start with
    /// `prefix`. Following [`Page::next`] to the end returns each key that is alive in the view
    /// exactly once.
    pub fn scan(&self, db: Db, prefix: &[u8], from: ScanPosition, limit: usize) -> Result<Page> {
        self.check_readable(prefix)?;
        let (mut found, mut next) = take_page(self.sources.ram.scan(db, from).map(Ok), limit)?;
        // RAM was read first, so a key that has been retired meanwhile is on disk by now.
        if self.sources.ram.may_have_retired_since(self.time) {
            let (retired, next_retired) = take_page(self.disk()?.retired(db, from)?, limit)?;
            found.extend(retired);
            next = next.into_iter().chain(next_retired).min();
        }
        let page = found.into_iter().filter(|(at, _)| next.is_none_or(|next| *at < next));
        let keys = page.map(|(_, key)| key).filter(|key| key.as_key().name.starts_with(prefix));
        Ok(Page { keys: keys.collect(), next })
    }

    /// Iterates in byte order over the keys of `db` that start with `prefix`, starting at the name
    /// `from`. It yields every key that is alive in the view, and perhaps some dead ones.
    pub fn names(
        &self,
        db: Db,
        prefix: &[u8],
        from: &[u8],
    ) -> Result<impl Iterator<Item = Result<OwnedKey>> + use<'_>> {
        self.check_readable(prefix)?;
        let [prefix, from] =
            [prefix, from.max(prefix)].map(|name| OwnedKey::from(Key::new(db, name)));
        self.allow_slow_work()?;
        // RAM is read first, so a name that leaves this list meanwhile is on disk by then. The size
        // of a write-behind batch bounds how many names there are.
        let is_wanted = |key: Key<'_>| {
            key.db == db && key.name.starts_with(prefix.as_key().name) && key >= from.as_key()
        };
        let mut unwritten_names =
            self.sources.ram.unwritten_names(is_wanted).into_iter().peekable();
        let mut listed = self.disk()?.names(&from, &prefix)?.peekable();
        Ok(std::iter::from_fn(move || match (unwritten_names.peek(), listed.peek()) {
            (Some(new), Some(Ok(old))) if new == old => unwritten_names.next().and(listed.next()),
            (Some(new), Some(Ok(old))) if new < old => unwritten_names.next().map(Ok),
            (_, Some(_)) => listed.next(),
            (_, None) => unwritten_names.next().map(Ok),
        }))
    }
}

type Found = BTreeSet<(ScanPosition, OwnedKey)>;

/// Takes `limit` keys, plus any more that share the last one's position, because a cursor could not
/// tell them apart. Also returns the position of the first key that is left.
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
