//! Takes back the changes of one writer or user, and keeps those of everyone else.
//!
//! For each key, [`selection`] finds the versions to leave out, and [`replay`] computes what the key
//! would hold without them. A preview lists the difference as [`items`], and an undo [`write`]s it.
//!
//! An undo replays up to the moment at which it writes. So a write that came after the preview is
//! kept like any other, even on a counter that never stands still.

mod items;
mod list_names;
mod replay;
mod selection;
mod state;
mod step;
mod sum;
mod write;

use asofkv_store::{Error, Key, Keys, Kind, Timestamp, View};
use bytes::Bytes;

use self::replay::Replay;
use self::selection::Selection;
use super::authors::By;
use crate::acl::{Rights, Scope};
use crate::eval::{Context, Stop, stream_state};
use crate::pages::{UndoItem, UndoPage};
use crate::time::TimeArg;
use crate::{Reply, limits};

/// A page ends after this many keys, versions and members. The limit for applying is lower, because
/// other writes to the page's keys wait meanwhile.
const APPLIED_STEPS: usize = 20_000;
const PREVIEWED_STEPS: usize = 200_000;
const APPLIED_KEYS: usize = 512;
/// Each page of a large key's items needs a replay of that key, so pages are large.
const PREVIEW_BYTES: usize = 2 * limits::PAGE_BYTES;

/// Asks for one page of an undo, or of its preview.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Undo {
    pub by: By,
    /// The versions that are later than this, up to and including `through`, are taken back.
    pub after: TimeArg,
    pub through: TimeArg,
    /// The time of the preview. No version that is later than this is taken back.
    pub as_of: TimeArg,
    pub prefix: Bytes,
    /// The prefix is the whole name of a single key.
    pub is_exact: bool,
    /// The name at which this page starts.
    pub from: Bytes,
    /// How many of that key's items the earlier pages of a preview have listed.
    pub skip: usize,
    pub limit: usize,
}

impl Undo {
    /// Applies the page or, in a request that does not write, reports what that would have done at
    /// `as_of`.
    pub(crate) fn run(&self, cx: &mut Context<'_>) -> Result<UndoPage, Stop> {
        let (keys, scope) = match self.is_exact {
            true => (Keys::Named(&self.prefix), Scope::Key(&self.prefix)),
            false => (Keys::Under(&self.prefix), Scope::Under(&self.prefix)),
        };
        let needed =
            if cx.is_writing() { Rights::HISTORY | Rights::WRITE } else { Rights::HISTORY };
        cx.require(needed, scope)?;
        let (present, as_of) = (cx.view()?, cx.resolve(&self.as_of)?);
        present.allow_slow_work()?;
        // This comes first so that a time in the future is reported as that, not as out of order.
        cx.view_at(cx.resolve(&self.after)?)?;
        let (after, through) = cx.resolve_span(&self.after, &self.through)?;
        let selection = Selection { by: self.by.clone(), after, through: through.min(as_of) };
        let (previewed, watermark) = (cx.view_at(as_of)?, keys.watermark(present.watermarks()));
        if after < watermark {
            return Err(Error::Compacted(watermark).into());
        } else if cx.is_writing() && selection.through > present.time() {
            cx.require_barrier()?;
        }

        let (view, now) = if cx.is_writing() { (present, cx.now()?) } else { (&previewed, as_of) };
        let result = UndoPage { after, through: selection.through, as_of, ..UndoPage::default() };
        let mut page = Page { request: self, selection, view, now, result, steps: 0, bytes: 0 };
        for key in present.names(cx.db, &self.prefix, &self.from)? {
            let key = key?;
            let name = Bytes::copy_from_slice(key.as_key().name);
            if !keys.includes(&name) {
                break;
            } else if page.is_full(cx) {
                page.result.next = Some((name, 0));
            } else {
                page.visit(cx, &name)?;
            }
            if page.result.next.is_some() {
                break;
            }
        }
        Ok(page.result)
    }
}

struct Page<'a> {
    request: &'a Undo,
    selection: Selection,
    /// Keys are replayed up to this view's time.
    view: &'a View<'a>,
    now: Timestamp,
    result: UndoPage,
    steps: usize,
    bytes: usize,
}

impl Page<'_> {
    fn is_full(&self, cx: &Context<'_>) -> bool {
        if !cx.is_writing() {
            return self.steps >= PREVIEWED_STEPS || self.has_enough_items();
        }
        self.steps >= APPLIED_STEPS
            || self.result.keys >= self.request.limit.min(APPLIED_KEYS) as u64
            || self.bytes + cx.write_set.bytes() >= limits::PAGE_BYTES
    }

    fn has_enough_items(&self) -> bool {
        self.result.items.len() >= self.request.limit || self.bytes >= PREVIEW_BYTES
    }

    fn visit(&mut self, cx: &mut Context<'_>, name: &Bytes) -> Result<(), Stop> {
        let Some(replay) = self.replay(cx, cx.key(name))? else { return Ok(()) };
        let skip = if *name == self.request.from { self.request.skip } else { 0 };
        let changes = items::changes(name, &replay).count() as u64;
        let unshown = replay.last_lost_write.as_ref().filter(|it| it.timestamp > self.result.as_of);
        if let Some(write) = unshown.filter(|_| changes > 0) {
            self.result.conflicts += 1;
            self.add(items::left_alone(
                name,
                replay.actual.kind().unwrap_or_default(),
                write.clone(),
            ));
            return Ok(());
        }
        if skip == 0 {
            self.result.keys += u64::from(changes > 0);
            self.result.changes += changes;
            self.result.conflicts += replay.conflicts.len() as u64;
        }
        if cx.is_writing() {
            self.list_new_conflicts(name, &replay);
            cx.write_set.undo_note = self.selection.note();
            return if changes > 0 { write::write(cx, cx.key(name), &replay) } else { Ok(()) };
        }
        let all = items::conflicts(name, &replay).chain(items::changes(name, &replay));
        for (listed, item) in all.enumerate().skip(skip) {
            if self.has_enough_items() {
                self.result.next = Some((name.clone(), listed));
                break;
            }
            self.add(item);
        }
        Ok(())
    }

    /// Returns `None` if the key has nothing to take back.
    fn replay(&mut self, cx: &Context<'_>, key: Key<'_>) -> Result<Option<Replay>, Stop> {
        self.steps += 1;
        if self.view.last_write(key)?.is_none_or(|last| last.timestamp <= self.selection.after) {
            return Ok(None);
        }
        let Some(omissions) = self.selection.omissions(cx, self.view, key, &mut self.steps)? else {
            return Ok(None);
        };
        // The replay must see every write. Asking for the last one also locks the key.
        if cx.is_writing() && cx.last_write(key)?.is_some_and(|it| it.timestamp > self.view.time())
        {
            return Err(Stop::NeedsBarrier);
        }
        let mut replay = Replay::run(cx, (self.view, self.now), key, &omissions, &mut self.steps)?;
        // Consumer groups are not versions of the stream, so the replay does not know of them.
        if let (Some(stream), None) = (replay.actual.of_kind(Kind::Stream), replay.wanted.kind())
            && stream_state::State::of(cx, key.name)?.groups().len() > 0
        {
            replay.wanted.create(Kind::Stream).counters = stream.counters;
        }
        Ok(Some(replay))
    }

    /// The result of a write is stored in the Raft log, so it lists only the conflicts that the
    /// preview could not, and leaves out their values.
    fn list_new_conflicts(&mut self, name: &Bytes, replay: &Replay) {
        let as_of = self.result.as_of;
        let is_new =
            |item: &UndoItem| item.conflict.as_ref().is_some_and(|it| it.timestamp > as_of);
        for item in items::conflicts(name, replay).filter(is_new) {
            if self.bytes < limits::PAGE_BYTES {
                self.add(UndoItem { now: Reply::Nil, ..item });
            }
        }
    }

    fn add(&mut self, item: UndoItem) {
        let names = item.key.len() + item.member.as_ref().map_or(0, Bytes::len);
        let author = item.conflict.as_ref().map_or(0, |it| it.writer.len() + it.user.len());
        self.bytes += size_of::<Reply>() + names + author + item.now.weight() + item.after.weight();
        self.result.items.push(item);
    }
}
