//! Lists the keys of a database at one instant.

use std::collections::BTreeMap;
use std::ops::ControlFlow::{Break, Continue};

use super::view::View;
use crate::disk::VersionBlock;
use crate::model::{Db, Key, Kind, OwnedKey, Result, ScanPosition, Timestamp, Version};

/// Skipping more dead keys than this is slow work.
const QUICK_DEAD_KEYS: usize = 512;
/// A page of live keys ends once it has skipped this many dead ones.
const MAX_DEAD_KEYS: usize = 1 << 20;

/// The keys in a range of scan positions.
type Found = BTreeMap<(ScanPosition, OwnedKey), State>;

/// What is known about a key at the view's time.
#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Unread,
    Dead,
    /// The key has this type and end of life.
    Alive(Kind, Timestamp),
}

impl State {
    fn of(alive: Option<&Version<'_>>) -> Self {
        alive.map_or(Self::Dead, |it| Self::Alive(it.kind().unwrap_or_default(), it.end_of_life()))
    }
}

/// One page of [`View::scan_alive`].
pub struct LivePage {
    pub keys: Vec<LiveKey>,
    /// Where the next page starts, or `None` after the last page.
    pub next: Option<ScanPosition>,
}

/// A key that is alive in a view.
pub struct LiveKey {
    pub key: OwnedKey,
    pub kind: Kind,
    pub end_of_life: Timestamp,
}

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
        let (found, next) = self.examine(db, from, limit)?;
        let keys = found.into_keys().map(|(_, key)| key);
        Ok(Page { keys: keys.filter(|key| key.as_key().name.starts_with(prefix)).collect(), next })
    }

    /// Like [`View::scan`], but returns only live keys, and dead ones do not count towards `limit`.
    /// It has no effect on which keys stay in RAM.
    pub fn scan_alive(
        &self,
        db: Db,
        prefix: &[u8],
        from: ScanPosition,
        limit: usize,
    ) -> Result<LivePage> {
        self.check_readable(prefix)?;
        let (mut keys, mut next, mut last) = (Vec::new(), Some(from), from);
        let (mut counted, mut dead) = (0, 0);
        while let Some(from) = next.filter(|_| counted < limit && dead < MAX_DEAD_KEYS) {
            if dead > QUICK_DEAD_KEYS {
                self.allow_slow_work()?;
            }
            let found;
            (found, next) = self.examine(db, from, (limit - counted).max(dead.min(4096)))?;
            for ((position, key), state) in found {
                if counted >= limit && position > last {
                    return Ok(LivePage { keys, next: Some(position) });
                }
                last = position;
                // A key under another prefix may be beyond its watermark, so it is not read.
                let is_wanted = key.as_key().name.starts_with(prefix);
                let state = match state {
                    State::Unread if is_wanted => {
                        State::of(self.find_alive(key.as_key(), false)?.as_ref())
                    }
                    known => known,
                };
                *if let State::Dead = state { &mut dead } else { &mut counted } += 1;
                if is_wanted && let State::Alive(kind, end_of_life) = state {
                    keys.push(LiveKey { key, kind, end_of_life });
                }
            }
        }
        Ok(LivePage { keys, next })
    }

    /// Finds about `limit` keys that may be alive, and the position of the next.
    fn examine(
        &self,
        db: Db,
        from: ScanPosition,
        limit: usize,
    ) -> Result<(Found, Option<ScanPosition>)> {
        // The tiers are read in the order in which keys move through them, so none is missed.
        let (mut found, mut next) = take_page(self.sources.ram.scan(db, from).map(Ok), limit)?;
        if self.may_have_cold_keys() {
            let (mut heads, mut last, end) = (0, from, next.unwrap_or(ScanPosition::END));
            self.disk()?.for_each_head(db, from..end, |position, key, block| {
                if heads >= limit.max(1) && position > last {
                    next = Some(position);
                    return Ok(Break(()));
                }
                (heads, last) = (heads + 1, position);
                let block = VersionBlock::decode(block)?;
                let state = match block.first() {
                    later if later.timestamp > self.time => State::Unread,
                    head => State::of(Some(head).filter(|head| self.is_alive(key, head))),
                };
                found.entry((position, key.into())).or_insert(state);
                Ok(Continue(()))
            })?;
        }
        if self.sources.ram.may_have_retired_since(self.time) {
            let (retired, next_retired) = take_page(self.disk()?.retired(db, from)?, limit)?;
            retired.into_keys().for_each(|key| _ = found.entry(key).or_default());
            next = next.into_iter().chain(next_retired).min();
        }
        found.retain(|(position, _), _| next.is_none_or(|next| *position < next));
        Ok((found, next))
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
        self.all_names(prefix, from)
    }

    /// Like [`View::names`], whatever the watermarks are.
    pub(super) fn all_names(
        &self,
        prefix: OwnedKey,
        from: OwnedKey,
    ) -> Result<impl Iterator<Item = Result<OwnedKey>> + use<'_>> {
        self.allow_slow_work()?;
        // RAM is read first, so a name that leaves this list meanwhile is on disk by then. The size
        // of a write-behind batch bounds how many names there are.
        let is_wanted = |key: Key<'_>| {
            key.db == prefix.as_key().db
                && key.name.starts_with(prefix.as_key().name)
                && key >= from.as_key()
        };
        let mut unwritten_names =
            self.sources.ram.unwritten_names(from.as_key(), is_wanted).into_iter().peekable();
        let mut listed = self.disk()?.names(&from, &prefix)?.peekable();
        Ok(std::iter::from_fn(move || match (unwritten_names.peek(), listed.peek()) {
            (Some(new), Some(Ok(old))) if new == old => unwritten_names.next().and(listed.next()),
            (Some(new), Some(Ok(old))) if new < old => unwritten_names.next().map(Ok),
            (_, Some(_)) => listed.next(),
            (_, None) => unwritten_names.next().map(Ok),
        }))
    }
}

/// Takes `limit` keys, plus any more that share the last one's position, because a cursor could not
/// tell them apart. Also returns the position of the first key that is left.
fn take_page(
    keys: impl Iterator<Item = Result<(ScanPosition, OwnedKey)>>,
    limit: usize,
) -> Result<(Found, Option<ScanPosition>)> {
    let mut found = Found::new();
    for key in keys {
        let (position, key) = key?;
        if found.len() >= limit
            && found.last_key_value().is_some_and(|((last, _), _)| *last < position)
        {
            return Ok((found, Some(position)));
        }
        found.insert((position, key), State::Unread);
    }
    Ok((found, None))
}
