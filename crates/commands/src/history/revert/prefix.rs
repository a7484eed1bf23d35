//! Putting back every key under a prefix, or a preview of that, a page at a time.

use asofkv_store::{Key, Sweep, Timestamp, Version, View};
use bytes::Bytes;

use super::Target;
use crate::acl::{Rights, Scope};
use crate::eval::{Answer, Context, Stop};
use crate::history::versions::{parse_limit, parse_span};
use crate::time::format_time;
use crate::{Args, Pause, Refusal, RefusalKind, Reply, limits, printable};

/// A page ends after so many names, changed or not. Other writes wait for one that is applied.
const APPLIED_NAMES: usize = 4096;
const APPLIED_KEYS: usize = 512;
const PREVIEWED_NAMES: usize = 50_000;
/// Comparing so many members counts as one name.
const MEMBERS_PER_NAME: usize = 16;
const LISTED_PREFIXES: usize = 100;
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
    LeftHalfDone = 6,
}

/// `at as_of prefix from ours limit [WRITER writer] [EXACT] [SKIPCOMPACTED]`. A key that was written
/// after `as_of` is left alone, unless it is `from` and the page before did that, at `ours`.
struct Page<'a> {
    at: Timestamp,
    as_of: Timestamp,
    prefix: &'a [u8],
    from: &'a [u8],
    ours: Timestamp,
    limit: usize,
    writer: Option<&'a [u8]>,
    /// The prefix is the whole name of the only key.
    is_exact: bool,
    skips_compacted: bool,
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
    let present = cx.view()?;
    cx.in_the_past(page.as_of, |past| page.run(past, present))
}

/// `revertprefix`: the two instants, the name to go on from or nil, the next page's `ours`, the compacted
/// prefixes, and for each key that differs its action, name, newest version and target. As this reply
/// goes through the log, it has only the header of a newest version that was left alone.
pub fn apply(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    let page = Page::parse(cx, args, Rights::HISTORY | Rights::WRITE)?;
    cx.view_at(page.as_of)?;
    Page { limit: page.limit.min(APPLIED_KEYS), ..page }.run(cx, cx.view()?)
}

impl<'a> Page<'a> {
    fn parse(cx: &Context<'_>, mut args: Args<'a>, needed: Rights) -> Result<Self, Stop> {
        // A time in the future should be named as that, not as out of order.
        cx.view_at(cx.resolve(&args.0[0])?)?;
        let (at, as_of) = parse_span(cx, &mut args)?;
        let (prefix, from, ours) =
            (args.bytes()?, args.bytes()?, Timestamp(args.integer()? as u64));
        let (limit, writer) =
            (parse_limit(&mut args)?, args.keyword("writer").then(|| args.bytes()));
        let writer = writer.transpose()?.map(|writer| &writer[..]);
        let (is_exact, skips_compacted) = (args.keyword("exact"), args.keyword("skipcompacted"));
        cx.require(needed, if is_exact { Scope::Key(prefix) } else { Scope::Under(prefix) })?;
        Ok(Self { at, as_of, prefix, from, ours, limit, writer, is_exact, skips_compacted })
    }

    /// The prefixes whose past is gone. Their keys may be too, so none of them can be listed.
    fn compacted(&self, present: &View<'_>) -> Result<Vec<Reply>, Refusal> {
        let (watermarks, own) = (present.watermarks(), self.prefix);
        let longer =
            watermarks.iter().filter(|(it, _)| !self.is_exact && it.starts_with(own) && *it != own);
        let all = [(own, watermarks.of(own))].into_iter().chain(longer);
        let gone: Vec<_> = all.filter(|(_, watermark)| *watermark > self.at).collect();
        match gone.iter().max_by_key(|(_, watermark)| watermark) {
            Some((prefix, watermark)) if !self.skips_compacted => {
                let (time, nanos, under) =
                    (format_time(*watermark), watermark.0, printable(prefix));
                let advice = if watermarks.of(own) > self.at {
                    ""
                } else {
                    "; the other keys can be reverted"
                };
                Err(Refusal::formatted(
                    RefusalKind::Compacted,
                    format!(
                        "COMPACTED the oldest time that can be read is {time} ({nanos}) under '{under}'{advice}"
                    ),
                ))
            }
            _ => Ok(gone
                .iter()
                .take(LISTED_PREFIXES)
                .map(|(prefix, _)| Reply::bulk(prefix.to_vec()))
                .collect()),
        }
    }

    /// The names are those of the `present`, which no watermark can have passed.
    fn run(&self, cx: &mut Context<'_>, present: &View<'_>) -> Answer {
        let (now, then, compacted) = (cx.view()?, cx.view_at(self.at)?, self.compacted(present)?);
        // While other writes wait, only the first key may wait for the archive.
        let cached = [now, &then].map(|view| view.rewind(view.time()).without_archive());
        let max_names = if cx.is_writing() { APPLIED_NAMES } else { PREVIEWED_NAMES };
        let (mut done, mut next, mut ours) = (Progress::default(), Reply::Nil, Timestamp::ZERO);
        let mut sweep = present.sweep()?;
        for key in present.names(cx.db, self.prefix, self.from)? {
            let (key, is_first) = (key?, done.names == 0);
            if self.is_exact && key.as_key().name != self.prefix {
                break;
            }
            let views = if is_first || !cx.is_writing() { [now, &then] } else { cached.each_ref() };
            let has_room = done.items.len() < self.limit
                && done.names < max_names
                && done.bytes + cx.write_set.bytes() < limits::PAGE_BYTES;
            match (has_room || is_first)
                .then(|| self.visit(cx, views, key.as_key(), &mut sweep, &mut done))
            {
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
        Ok(Reply::Array(vec![
            at,
            as_of,
            next,
            ours,
            Reply::Array(compacted),
            Reply::Array(done.items),
        ]))
    }

    /// Returns false if the key needs another page.
    fn visit(
        &self,
        cx: &mut Context<'_>,
        [now, then]: [&View<'_>; 2],
        key: Key<'_>,
        sweep: &mut Sweep<'_>,
        done: &mut Progress,
    ) -> Result<bool, Stop> {
        done.names += 1;
        let is_compacted = then.watermarks().of(key.name) > self.at;
        let last = if is_compacted { None } else { now.last_write(key)? };
        let Some(last) = last.filter(|last| last.timestamp > self.at) else { return Ok(true) };
        let target = Target::of(cx, then, key, then.standing(key, sweep)?)?;
        let newest = now.rewind(last.timestamp).standing(key, sweep)?.ok_or(Refusal::BUG)?;
        let past_members = target.version.as_ref().and_then(Version::anchor).map(|past| past.size);
        done.names += past_members.unwrap_or(0) / MEMBERS_PER_NAME;
        if !target.differs(cx)? {
            return Ok(true);
        }

        let is_half_done = key.name == self.from && self.ours > Timestamp::ZERO;
        let goes_on = is_half_done && newest.timestamp == self.ours;
        let action = match &target.version {
            _ if goes_on => Action::Restore,
            _ if is_half_done => Action::LeftHalfDone,
            _ if newest.timestamp > self.as_of => Action::SkipChanged,
            _ if self.writer.is_some_and(|only| only != newest.fields().writer) => {
                Action::SkipOtherWriter
            }
            None => Action::Remove,
            Some(_) if newest.is_alive_at(cx.now()?) => Action::Restore,
            Some(_) => Action::Recreate,
        };
        let is_skipped = !matches!(action, Action::Restore | Action::Recreate | Action::Remove);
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
        if !goes_on {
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
