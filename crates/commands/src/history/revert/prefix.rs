//! Reverts every key under a prefix, or previews that revert, one page at a time.

use std::ops::ControlFlow::{Break, Continue};

use asofkv_store::{HistoryCursor, Key, Timestamp, Version, View};
use bytes::Bytes;

use super::Target;
use crate::acl::{Rights, Scope};
use crate::eval::blanks::unless_erased;
use crate::eval::{Context, Stop};
use crate::history::authors::is_from;
use crate::pages::{RevertAction, RevertChange, RevertPage};
use crate::time::{TimeArg, format_time};
use crate::{Pause, Refusal, RefusalKind, limits, printable};

/// A page ends after examining this many keys, changed or not. The limits for applying are lower,
/// because other writes wait meanwhile.
const APPLIED_NAMES: usize = 4096;
const APPLIED_KEYS: usize = 512;
const PREVIEWED_NAMES: usize = 50_000;
/// Comparing this many members of a collection counts as examining one key.
const MEMBERS_PER_NAME: usize = 16;
const LISTED_PREFIXES: usize = 100;
const LISTED_WRITERS: usize = 10;
/// A larger collection is reverted over several pages, with one version for each page.
const STEP_BYTES: usize = 16 << 20;

/// Asks for one page of a revert, or of its preview.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RevertPrefix {
    /// The time to go back to.
    pub at: TimeArg,
    /// A key that was written after this time is skipped, unless the previous page wrote it.
    pub as_of: TimeArg,
    pub prefix: Bytes,
    /// The name at which this page starts.
    pub from: Bytes,
    /// The previous page's [`RevertPage::unfinished_at`].
    pub unfinished_at: Timestamp,
    pub limit: usize,
    /// If set, a key is reverted only if its newest version is from this writer.
    pub writer: Option<Bytes>,
    /// Likewise for the authenticated user.
    pub user: Option<Bytes>,
    /// The prefix is the whole name of a single key.
    pub is_exact: bool,
    /// Skip the prefixes whose watermark is later than `at`, instead of failing.
    pub skips_compacted: bool,
}

impl RevertPrefix {
    /// Reports what [`RevertPrefix::apply`] would have done at `as_of`.
    pub(crate) fn preview(&self, cx: &Context<'_>) -> Result<RevertPage, Stop> {
        let page = Page::new(cx, self, Rights::HISTORY)?;
        let present = cx.view()?;
        cx.in_the_past(page.as_of, |past| page.run(past, present))
    }

    pub(crate) fn apply(&self, cx: &mut Context<'_>) -> Result<RevertPage, Stop> {
        let page = Page::new(cx, self, Rights::HISTORY | Rights::WRITE)?;
        cx.view_at(page.as_of)?;
        Page { limit: page.limit.min(APPLIED_KEYS), ..page }.run(cx, cx.view()?)
    }
}

/// A request whose times have been resolved and whose rights have been checked.
struct Page<'a> {
    request: &'a RevertPrefix,
    at: Timestamp,
    as_of: Timestamp,
    limit: usize,
}

/// The changes of a page so far, and the work that went into them.
#[derive(Default)]
struct Progress {
    changes: Vec<RevertChange>,
    names: usize,
    bytes: usize,
}

impl<'a> Page<'a> {
    fn new(cx: &Context<'_>, request: &'a RevertPrefix, needed: Rights) -> Result<Self, Stop> {
        // This comes first so that a time in the future is reported as that, not as out of order.
        cx.view_at(cx.resolve(&request.at)?)?;
        let (at, as_of) = cx.resolve_span(&request.at, &request.as_of)?;
        i64::try_from(request.unfinished_at.0).map_err(|_| Refusal::NOT_AN_INTEGER)?;
        let prefix = &request.prefix;
        cx.require(
            needed,
            if request.is_exact { Scope::Key(prefix) } else { Scope::Under(prefix) },
        )?;
        Ok(Self { request, at, as_of, limit: request.limit })
    }

    /// The prefixes whose watermark is later than `at`. Garbage collection may have removed keys
    /// under them entirely, so those keys cannot be listed.
    fn compacted(&self, present: &View<'_>) -> Result<Vec<Bytes>, Refusal> {
        let (watermarks, own) = (present.watermarks(), &self.request.prefix[..]);
        let longer = watermarks
            .iter()
            .filter(|(it, _)| !self.request.is_exact && it.starts_with(own) && *it != own);
        let all = [(own, watermarks.of(own))].into_iter().chain(longer);
        let gone: Vec<_> = all.filter(|(_, watermark)| *watermark > self.at).collect();
        match gone.iter().max_by_key(|(_, watermark)| watermark) {
            Some((prefix, watermark)) if !self.request.skips_compacted => {
                let (time, nanos, under) =
                    (format_time(*watermark), watermark.0, printable(prefix));
                let advice = if watermarks.of(own) > self.at {
                    ""
                } else {
                    "; the other keys can be reverted"
                };
                Err(Refusal::with_kind(
                    RefusalKind::Compacted,
                    format!(
                        "COMPACTED the oldest time that can be read is {time} ({nanos}) under '{under}'{advice}"
                    ),
                ))
            }
            _ => Ok(gone
                .iter()
                .take(LISTED_PREFIXES)
                .map(|(prefix, _)| Bytes::copy_from_slice(prefix))
                .collect()),
        }
    }

    /// Takes the names of the keys from `present`, because a watermark may have passed any earlier
    /// view.
    fn run(&self, cx: &mut Context<'_>, present: &View<'_>) -> Result<RevertPage, Stop> {
        let (now, then, compacted) = (cx.view()?, cx.view_at(self.at)?, self.compacted(present)?);
        // Other writes wait while a page is applied, so only its first key may wait for the
        // archive.
        let cached = [now, &then].map(|view| view.rewind(view.time()).without_archive());
        let max_names = if cx.is_writing() { APPLIED_NAMES } else { PREVIEWED_NAMES };
        let (mut done, mut next, mut unfinished_at) = (Progress::default(), None, Timestamp::ZERO);
        let mut cursor = present.history_cursor()?;
        for key in present.names(cx.db, &self.request.prefix, &self.request.from)? {
            let (key, is_first) = (key?, done.names == 0);
            if self.request.is_exact && key.as_key().name != self.request.prefix {
                break;
            }
            let views = if is_first || !cx.is_writing() { [now, &then] } else { cached.each_ref() };
            let has_capacity = done.changes.len() < self.limit
                && done.names < max_names
                && done.bytes + cx.write_set.bytes() < limits::PAGE_BYTES;
            match (has_capacity || is_first)
                .then(|| self.visit(cx, views, key.as_key(), &mut cursor, &mut done))
            {
                Some(Ok(true)) => continue,
                Some(Ok(false)) => unfinished_at = cx.now()?,
                Some(Err(Stop::Pause(Pause::Slow(_)))) if cx.is_writing() => {}
                Some(Err(stop)) => return Err(stop),
                None => {}
            }
            next = Some(Bytes::copy_from_slice(key.as_key().name));
            break;
        }
        let Self { at, as_of, .. } = *self;
        Ok(RevertPage { at, as_of, next, unfinished_at, compacted, changes: done.changes })
    }

    /// Reverts or previews one key. Returns false if the key needs another page.
    fn visit(
        &self,
        cx: &mut Context<'_>,
        [now, then]: [&View<'_>; 2],
        key: Key<'_>,
        cursor: &mut HistoryCursor<'_>,
        done: &mut Progress,
    ) -> Result<bool, Stop> {
        done.names += 1;
        let is_compacted = then.watermarks().of(key.name) > self.at;
        let last = if is_compacted { None } else { now.last_write_with_cursor(key, cursor)? };
        let Some(last) = last.filter(|last| last.timestamp > self.at) else { return Ok(true) };
        let target = Target::of(cx, then, key, then.version_with_cursor(key, cursor)?);
        let Some(target) = unless_erased(target.map(Some))? else { return Ok(true) };
        let newest =
            now.rewind(last.timestamp).version_with_cursor(key, cursor)?.ok_or(Refusal::BUG)?;
        let past_members =
            target.version.as_ref().and_then(Version::collection_header).map(|past| past.size);
        done.names += past_members.unwrap_or(0) / MEMBERS_PER_NAME;
        if newest.is_erased() || !target.differs(cx)? {
            return Ok(true);
        }

        let is_half_done =
            key.name == self.request.from && self.request.unfinished_at > Timestamp::ZERO;
        let is_continued = is_half_done && newest.timestamp == self.request.unfinished_at;
        let action = match &target.version {
            _ if is_continued => RevertAction::Restore,
            _ if is_half_done => RevertAction::LeftHalfDone,
            _ if newest.timestamp > self.as_of => RevertAction::SkipChanged,
            _ if !self.selects(&newest) => RevertAction::SkipOtherWriter,
            None => RevertAction::Remove,
            Some(_) if newest.is_alive_at(cx.now()?) => RevertAction::Restore,
            Some(_) => RevertAction::Recreate,
        };
        let is_skipped = !matches!(
            action,
            RevertAction::Restore | RevertAction::Recreate | RevertAction::Remove
        );
        let mut is_whole = true;
        let shown = match (cx.is_writing(), is_skipped) {
            (false, _) => {
                [Some(&newest), target.version.as_ref()].map(|it| it.map(without_changes))
            }
            (true, true) => [Some(newest.header()), None],
            (true, false) => {
                let change;
                (change, is_whole) = target.change(cx, STEP_BYTES)?;
                target.heal(cx, Some(last), change).map(|()| [None, None])?
            }
        };
        let other_writers = match cx.is_writing() || is_skipped {
            true => Vec::new(),
            false => self.other_writers(now, key, &newest, done)?,
        };
        if !is_continued {
            done.add(action, key, shown, other_writers);
        }
        Ok(is_whole)
    }

    fn selects(&self, version: &Version<'_>) -> bool {
        is_from(version, self.request.writer.as_deref(), self.request.user.as_deref())
    }

    /// Lists who else has written the key since `at`. A revert takes their changes back too.
    fn other_writers(
        &self,
        now: &View<'_>,
        key: Key<'_>,
        newest: &Version<'_>,
        done: &mut Progress,
    ) -> Result<Vec<Bytes>, Stop> {
        let mut writers = Vec::<Bytes>::new();
        now.history_after(key, self.at, |version| {
            let writer = version.fields().writer;
            let is_own = match self.request.user {
                Some(_) => self.selects(version),
                None => writer == newest.fields().writer,
            };
            if !is_own && !version.is_blank() && writers.iter().all(|listed| listed != writer) {
                writers.push(Bytes::copy_from_slice(writer));
            }
            done.names += 1;
            if writers.len() < LISTED_WRITERS { Continue(()) } else { Break(()) }
        })?;
        Ok(writers)
    }
}

fn without_changes(version: &Version<'_>) -> Version<'static> {
    if version.value().is_some() { version.borrowed().into_owned() } else { version.header() }
}

impl Progress {
    fn add(
        &mut self,
        action: RevertAction,
        key: Key<'_>,
        versions: [Option<Version<'static>>; 2],
        other_writers: Vec<Bytes>,
    ) {
        let records = versions.iter().flatten().map(|version| version.record().len());
        self.bytes +=
            key.name.len() + records.chain(other_writers.iter().map(Bytes::len)).sum::<usize>();
        let ([newest, target], key) = (versions, Bytes::copy_from_slice(key.name));
        self.changes.push(RevertChange { action, key, newest, target, other_writers });
    }
}
