//! Reads the entries of one feed.

use std::collections::VecDeque;
use std::ops::ControlFlow::{self, Break, Continue};
use std::time::Duration;

use asofkv_store::{Event, Key, Keys, Member, OwnedKey, Timestamp, View};

use super::entry::entry;
use super::ids;
use crate::acl::{Rights, Scope};
use crate::eval::stream_state::State;
use crate::eval::{Context, Stop};
use crate::system_keys::state_of_stream;
use crate::time::format_time;
use crate::value::stream_entry::Id;
use crate::{Feed, Refusal, RefusalKind, limits};

/// Counting entries reads them, so it stops at this many.
pub const MAX_COUNTED: usize = 1_000_000;
/// A read of more entries than this moves to a thread that may block.
const QUICK_ENTRIES: usize = 128;

pub struct FeedReader {
    prefix: OwnedKey,
    /// Every entry is later than this.
    floor: Timestamp,
    /// The last entry that is no longer retained, or `0-0`.
    pub last_compacted: Id,
}

impl FeedReader {
    /// Fails unless the user has the `needed` rights on the feed's prefix.
    pub fn open(cx: &Context<'_>, name: &[u8], feed: &Feed, needed: Rights) -> Result<Self, Stop> {
        cx.require(needed, Scope::Under(&feed.prefix))?;
        let watermark = Keys::Under(&feed.prefix).watermark(cx.view()?.watermarks());
        // The state must be at least as new as that watermark.
        let state = match cx.is_writing() {
            true => State::of(cx, name)?,
            false => stored_state(cx.latest_view(), cx.key(name))?,
        };
        Ok(Self {
            prefix: cx.key(&feed.prefix).into(),
            floor: feed.after.max(watermark),
            last_compacted: state.stored_totals().max_deleted,
        })
    }

    /// No entry that exists so far has a higher id, and every later one does.
    pub fn last_id(&self, cx: &Context<'_>) -> Result<Id, Stop> {
        Ok(ids::last_at(if cx.is_writing() { cx.now()?.previous() } else { cx.view()?.time() }))
    }

    /// Fails if an entry with this id or a higher one is no longer retained.
    pub fn check_retained(&self, first: Id) -> Result<(), Refusal> {
        if first > self.last_compacted || self.last_compacted == Id(0) {
            return Ok(());
        }
        let (id, time) = (self.last_compacted, format_time(ids::place_of(self.last_compacted).0));
        let message =
            format!("COMPACTED the feed's entries up to {id} ({time}) are no longer retained");
        Err(Refusal::with_kind(RefusalKind::Compacted, message))
    }

    fn walk(
        &self,
        cx: &Context<'_>,
        [first, last]: [Id; 2],
        mut visit: impl FnMut(Id, Event<'_>) -> ControlFlow<()>,
    ) -> Result<(), Stop> {
        let view = cx.view()?.rewind(ids::place_of(last).0);
        let first = first.max(self.last_compacted.next().unwrap_or(Id::MAX));
        let within = |id, event: Event<'_>| if id > last { Break(()) } else { visit(id, event) };
        Ok(ids::walk(&view, self.prefix.as_key(), (first, self.floor), within)?)
    }

    /// Returns up to `count` of the retained entries between two ids. It stops once they have
    /// `max_bytes`.
    pub fn entries(
        &self,
        cx: &Context<'_>,
        ids: [Id; 2],
        count: usize,
        max_bytes: usize,
    ) -> Result<Vec<Member>, Stop> {
        let (view, mut entries, mut bytes, mut failure) = (cx.view()?, Vec::new(), 0, None);
        self.walk(cx, ids, |id, event| {
            let is_slow = entries.len() >= QUICK_ENTRIES || bytes > limits::PAGE_BYTES;
            let allowed = if is_slow { view.allow_slow_work() } else { Ok(()) };
            match allowed.and_then(|()| entry(view, id, &event)) {
                Ok(entry) => entries.extend(entry.inspect(|entry| bytes += entry.bytes())),
                Err(error) => failure = Some(error),
            }
            let is_done = failure.is_some() || entries.len() >= count || bytes >= max_bytes;
            if is_done { Break(()) } else { Continue(()) }
        })?;
        failure.map_or(Ok(entries), |error| Err(error.into()))
    }

    /// Like [`FeedReader::entries`], newest first. The index can only be read forwards, so this reads
    /// longer and longer spans until it has enough.
    pub fn newest(
        &self,
        cx: &Context<'_>,
        [first, last]: [Id; 2],
        count: usize,
    ) -> Result<Vec<Member>, Stop> {
        let (mut end, mut length) =
            (ids::place_of(last).0.min(cx.view()?.time()), Duration::from_millis(10));
        let (mut entries, mut bytes) = (Vec::new(), 0);
        while end > self.floor
            && ids::last_at(end) >= first
            && entries.len() < count
            && bytes <= limits::REPLY_BYTES
        {
            let (start, mut newest) = (end.minus(length), VecDeque::new());
            let span = [
                first.max(ids::last_at(start).next().unwrap_or(Id::MAX)),
                last.min(ids::last_at(end)),
            ];
            let wanted = (count - entries.len()).min(MAX_COUNTED);
            self.walk(cx, span, |id, _| {
                newest.push_back(id);
                _ = (newest.len() > wanted).then(|| newest.pop_front());
                Continue(())
            })?;
            if let Some(&oldest) = newest.front() {
                let found =
                    self.entries(cx, [oldest, span[1]], usize::MAX, limits::REPLY_BYTES + 1)?;
                bytes += found.iter().map(Member::bytes).sum::<usize>();
                entries.extend(found.into_iter().rev());
            }
            (end, length) = (start, length * 4);
        }
        Ok(entries)
    }

    /// Counts the retained entries from an id on, up to [`MAX_COUNTED`].
    pub fn count(&self, cx: &Context<'_>, first: Id) -> Result<usize, Stop> {
        let mut count = 0;
        self.walk(cx, [first, Id::MAX], |_, _| {
            count += 1;
            if count < MAX_COUNTED { Continue(()) } else { Break(()) }
        })?;
        Ok(count)
    }

    /// How many entries come after this one. It is `None` if they are too many, or not all retained.
    pub fn lag(&self, cx: &Context<'_>, last_delivered: Id) -> Result<Option<usize>, Stop> {
        let first = last_delivered.next().unwrap_or(Id::MAX);
        if self.check_retained(first).is_err() {
            return Ok(None);
        }
        Ok(Some(self.count(cx, first)?).filter(|&count| count < MAX_COUNTED))
    }
}

pub(super) fn stored_state(view: &View<'_>, feed: Key<'_>) -> asofkv_store::Result<State> {
    let key = state_of_stream(feed);
    let version = view.alive_as_stored(key.as_key())?;
    version.map(|it| view.members(key.as_key(), &it)).transpose().map(State::new)
}
