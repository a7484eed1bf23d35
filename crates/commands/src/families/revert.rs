//! Putting keys back as they were: one with `REVERT`, and all under a prefix a page at a time.

use asofkv_store::{Anchor, Collection, Key, Kind, Member, Timestamp, Version, View};
use bytes::Bytes;

use super::contents::pairs;
use super::history::{parse_limit, parse_span};
use crate::acl::{Rights, Scope};
use crate::context::{Answer, Context, Stop};
use crate::drafts::Change;
use crate::edit::Edit;
use crate::{Args, Pause, Refusal, Reply, limits};

/// A page ends after so many names, changed or not. Other writes wait for one that is applied.
const APPLIED_NAMES: usize = 4096;
const APPLIED_KEYS: usize = 512;
const PREVIEWED_NAMES: usize = 50_000;
/// Comparing so many members counts as one name.
const MEMBERS_PER_NAME: usize = 16;
/// A larger collection is put back over several pages, in as many versions.
const STEP_BYTES: usize = 16 << 20;

/// What a revert does about a key that differs. The numbers are those of the gRPC API.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Restore = 1,
    Recreate = 2,
    Remove = 3,
    SkipChanged = 4,
    SkipOtherWriter = 5,
}

pub fn revert(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let key = cx.key(args.bytes()?);
    if !args.keyword("at") {
        return Err(Refusal::SYNTAX.into());
    }
    let time = cx.resolve(args.bytes()?)?;
    if time > cx.view()?.time() {
        cx.rely_on_nothing_pending()?;
    }
    let then = cx.view_at(time)?;
    let target = Target::of(cx, &then, key)?;
    if !target.differs(cx)? {
        return Ok(Reply::flag(false));
    }
    let (change, true) = target.change(cx, limits::REQUEST_BYTES)? else {
        let message = "ERR that would write more than the limit of 64 MiB; \
                       `asofkv revert` puts a collection back in steps";
        return Err(Refusal::fixed(message).into());
    };
    cx.heal(key, change).map(|()| Reply::flag(true))
}

/// What a key is to be again.
struct Target<'a> {
    key: Key<'a>,
    then: &'a View<'a>,
    /// `None` if it was not alive then, or its deadline has passed since.
    version: Option<Version<'a>>,
}

impl<'a> Target<'a> {
    fn of(cx: &Context<'_>, then: &'a View<'a>, key: Key<'a>) -> Result<Self, Stop> {
        let now = cx.now()?;
        Ok(Self { key, then, version: then.alive(key)?.filter(|past| past.is_alive_at(now)) })
    }

    fn differs(&self, cx: &Context<'_>) -> Result<bool, Stop> {
        let present = cx.get_key(self.key)?;
        let (Some(present), Some(past)) = (&present, &self.version) else {
            return Ok(present.is_some() != self.version.is_some());
        };
        if present.timestamp == past.timestamp {
            return Ok(false);
        } else if outline(present) != outline(past) {
            return Ok(true);
        } else if past.value().is_some() {
            return Ok(false);
        }
        let (present, past) =
            (cx.members_of(self.key, present)?, self.then.members(self.key, past)?);
        // A list's names only keep its order.
        let is_named = past.kind() != Kind::List;
        let differ = |(one, other): (&Member, &Member)| {
            one.value() != other.value() || (is_named && one.name() != other.name())
        };
        Ok(present.iter().zip(past.iter()).any(differ))
    }

    /// Also returns whether that is all, as it stops at about `max_bytes`.
    fn change(&self, cx: &Context<'_>, max_bytes: usize) -> Result<(Change<'_>, bool), Stop> {
        let Some(past) = &self.version else { return Ok((Change::Delete, true)) };
        if let Some(value) = past.value() {
            return Ok((Change::Value(value, past.deadline), true));
        }
        let wanted = self.then.members(self.key, past)?;
        let mut edit = self.start_of_edit(cx, &wanted)?.until(past.deadline);
        if edit.counters != wanted.counters {
            edit.set_counters(wanted.counters);
        }
        let start = Collection::clone(&edit);
        for (old, new) in edits(&start, &wanted) {
            if edit.bytes(self.key.name.len()) >= max_bytes {
                return Ok((Change::Members(edit), false));
            }
            match (old, new) {
                (_, Some(new)) => _ = edit.put(new.clone()),
                (old, None) => _ = old.map(|old| edit.remove(old.name())),
            }
        }
        Ok((Change::Members(edit), true))
    }

    /// The present collection, unless it takes fewer changes to start from nothing.
    fn start_of_edit(&self, cx: &Context<'_>, wanted: &Collection) -> Result<Edit, Stop> {
        let (kind, len) = (wanted.kind(), wanted.len());
        if cx.get_key(self.key)?.and_then(|present| present.kind()) == Some(kind) {
            let present = cx.edit(self.key.name, kind)?;
            if edits(&present, wanted).take(len).count() < len {
                return Ok(present);
            }
        }
        Ok(Edit::replacing(Collection::new(kind)))
    }
}

/// All but the members.
fn outline<'a>(version: &'a Version<'_>) -> impl PartialEq + 'a {
    let last_id = |anchor: &Anchor<'_>| (anchor.kind == Kind::Stream).then_some(anchor.counters);
    let shape = version.anchor().map(|anchor| (anchor.size, last_id(&anchor)));
    (version.kind(), version.deadline, version.value(), shape)
}

/// The members to put, and then those to remove. A hash's fields get their order back too.
fn edits<'a>(
    present: &'a Collection,
    wanted: &'a Collection,
) -> impl Iterator<Item = (Option<&'a Member>, Option<&'a Member>)> {
    let has_places = wanted.kind() == Kind::Hash;
    let state = move |member: &'a Member| (member.value(), has_places.then(|| member.place()));
    pairs(present, wanted, 0).filter(move |(old, new)| old.map(state) != new.map(state))
}

/// `at as_of prefix from ours limit [writer]`. A key that was written after `as_of` is left alone,
/// unless it is `from` and that was at the timestamp `ours`, by the page before.
struct Page<'a> {
    at: Timestamp,
    as_of: Timestamp,
    prefix: &'a [u8],
    from: &'a [u8],
    ours: Timestamp,
    limit: usize,
    writer: Option<&'a [u8]>,
}

/// What a page has come to.
#[derive(Default)]
struct Progress {
    items: Vec<Reply>,
    names: usize,
    bytes: usize,
}

/// `revertpreview`: what [`apply`] would have done at `as_of`.
pub fn preview(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    let page = Page::parse(cx, args, Rights::HISTORY)?;
    cx.in_the_past(page.as_of, |past| page.run(past))
}

/// `revertprefix`: the two instants, the name to go on from or nil, the next page's `ours`, and for each
/// key that differs its action, name, newest version and target. As this reply goes through the log, it
/// has only the header of a newest version that was skipped.
pub fn apply(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    let page = Page::parse(cx, args, Rights::HISTORY | Rights::WRITE)?;
    cx.view_at(page.as_of)?;
    Page { limit: page.limit.min(APPLIED_KEYS), ..page }.run(cx)
}

impl<'a> Page<'a> {
    fn parse(cx: &Context<'_>, mut args: Args<'a>, needed: Rights) -> Result<Self, Stop> {
        cx.require(needed, Scope::Under(&args.0[2]))?;
        // A time in the future should be named as that, not as out of order.
        cx.view_at(cx.resolve(&args.0[0])?)?;
        let (at, as_of) = parse_span(cx, &mut args)?;
        let (prefix, from, ours) =
            (args.bytes()?, args.bytes()?, Timestamp(args.integer()? as u64));
        let (limit, writer) = (parse_limit(&mut args)?, args.0.first().map(|writer| &writer[..]));
        Ok(Self { at, as_of, prefix, from, ours, limit, writer })
    }

    fn run(&self, cx: &mut Context<'_>) -> Answer {
        let (now, then) = (cx.view()?, cx.view_at(self.at)?);
        // It is an error even if no key has changed.
        then.check_readable(self.prefix)?;
        // While other writes wait, only the first key may wait for the archive.
        let cached = [now, &then].map(|view| view.rewind(view.time()).without_archive());
        let max_names = if cx.is_writing() { APPLIED_NAMES } else { PREVIEWED_NAMES };
        let (mut done, mut next, mut ours) = (Progress::default(), Reply::Nil, Timestamp::ZERO);
        for key in now.names(cx.db, self.prefix, self.from)? {
            let (key, is_first) = (key?, done.names == 0);
            let views = if is_first || !cx.is_writing() { [now, &then] } else { cached.each_ref() };
            let has_room = done.items.len() < self.limit
                && done.names < max_names
                && done.bytes + cx.drafts.bytes() < limits::PAGE_BYTES;
            match (has_room || is_first).then(|| self.visit(cx, views, key.as_key(), &mut done)) {
                Some(Ok(true)) => continue,
                Some(Ok(false)) => ours = cx.now()?,
                Some(Err(Stop::Pause(Pause::Slow(_)))) if cx.is_writing() => {}
                Some(Err(stop)) => return Err(stop),
                None => {}
            }
            next = Reply::Bulk(Bytes::copy_from_slice(key.as_key().name));
            break;
        }
        let [at, as_of, ours] = [self.at, self.as_of, ours].map(Reply::timestamp);
        Ok(Reply::Array(vec![at, as_of, next, ours, Reply::Array(done.items)]))
    }

    /// Returns false if the key needs another page.
    fn visit(
        &self,
        cx: &mut Context<'_>,
        [now, then]: [&View<'_>; 2],
        key: Key<'_>,
        done: &mut Progress,
    ) -> Result<bool, Stop> {
        done.names += 1;
        if now.last_write(key)?.is_none_or(|last| last.timestamp <= self.at) {
            return Ok(true);
        }
        let (Some(newest), target) = (now.newest(key)?, Target::of(cx, then, key)?) else {
            return Ok(true);
        };
        let past_members = target.version.as_ref().and_then(Version::anchor).map(|past| past.size);
        done.names += past_members.unwrap_or(0) / MEMBERS_PER_NAME;
        if !target.differs(cx)? {
            return Ok(true);
        }

        let is_half_done = key.name == self.from && newest.timestamp == self.ours;
        let action = match &target.version {
            _ if is_half_done => Action::Restore,
            _ if newest.timestamp > self.as_of => Action::SkipChanged,
            _ if self.writer.is_some_and(|only| only != newest.fields().writer) => {
                Action::SkipOtherWriter
            }
            None => Action::Remove,
            Some(_) if newest.is_alive_at(cx.now()?) => Action::Restore,
            Some(_) => Action::Recreate,
        };
        let is_skipped = matches!(action, Action::SkipChanged | Action::SkipOtherWriter);
        let mut is_whole = true;
        let shown = match (cx.is_writing(), is_skipped) {
            (false, _) => {
                [Some(&newest), target.version.as_ref()].map(|it| it.map(without_changes))
            }
            (true, true) => [Some(newest.header()), None],
            (true, false) => {
                let change;
                (change, is_whole) = target.change(cx, STEP_BYTES)?;
                cx.heal(key, change).map(|()| [None, None])?
            }
        };
        if !is_half_done {
            done.add(action, key, shown);
        }
        Ok(is_whole)
    }
}

fn without_changes(version: &Version<'_>) -> Version<'static> {
    if version.value().is_some() { version.borrowed().into_owned() } else { version.header() }
}

impl Progress {
    fn add(&mut self, action: Action, key: Key<'_>, versions: [Option<Version<'static>>; 2]) {
        let records = versions.iter().flatten().map(|version| version.record().len());
        self.bytes += key.name.len() + records.sum::<usize>();
        let [newest, target] =
            versions.map(|version| version.map(Box::new).map_or(Reply::Nil, Reply::Version));
        let name = Reply::Bulk(Bytes::copy_from_slice(key.name));
        self.items.push(Reply::Array(vec![Reply::Integer(action as i64), name, newest, target]));
    }
}
