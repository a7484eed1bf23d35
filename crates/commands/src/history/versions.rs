//! Lists the versions of one key, for `HISTORY`, `DIFF` and their typed counterparts.

use std::ops::ControlFlow;

use asofkv_store::{Error, Key, Timestamp, Version, View};

use crate::eval::{Context, Stop};
use crate::limits;
use crate::pages::VersionPage;
use crate::time::TimeArg;

const DIFF_ADVICE: &str = "page with LIMIT, going on from the last timestamp";

/// How many versions a listing may have.
#[derive(Clone, Copy)]
pub enum Limit {
    /// At most this many. The listing fails if they exceed the limit on a reply's size.
    Count(usize),
    /// At most this many. The listing also ends at the size of a page, and says if there are more.
    Page(usize),
}

/// The versions that are older than `before`, newest first.
pub fn newest_first(
    cx: &Context<'_>,
    name: &[u8],
    before: Option<Timestamp>,
    limit: Limit,
) -> Result<VersionPage, Stop> {
    let key = cx.key(name);
    let rewound = before.map(|before| cx.view_at(before.previous())).transpose()?;
    let view = rewound.as_ref().map_or_else(|| cx.view(), Ok)?;
    let mut list = Listing::new(cx, view, limit, "page with LIMIT and BEFORE");
    match (view.history(key, |version| list.add(version)), before) {
        // The oldest retained version may be older than the watermark. A client that pages past it
        // gets an empty page, not an error.
        (Err(Error::Compacted(watermark)), Some(before))
            if is_oldest(cx, key, before, watermark)? => {}
        (walked, _) => walked?,
    }
    list.page
}

/// The versions that are later than `after`, up to and including `through`, oldest first.
pub fn between(
    cx: &Context<'_>,
    name: &[u8],
    (after, through): (Timestamp, Timestamp),
    limit: Limit,
) -> Result<VersionPage, Stop> {
    let view = cx.view_at(through)?;
    let mut list = Listing::new(cx, &view, limit, DIFF_ADVICE);
    view.history_after(cx.key(name), after, |version| list.add(version))?;
    list.page
}

/// Like [`between`], but it can page from the oldest retained version, which may be older than the
/// watermark. Without `after` it starts at that version, and without `through` it ends at the present.
pub fn retained(
    cx: &Context<'_>,
    name: &[u8],
    after: Option<&TimeArg>,
    through: Option<&TimeArg>,
    limit: Limit,
) -> Result<VersionPage, Stop> {
    let key = cx.key(name);
    let rewound = through.map(|through| cx.view_at(cx.resolve(through)?)).transpose()?;
    let view = rewound.as_ref().map_or_else(|| cx.view(), Ok)?;
    let watermark = view.watermarks().of(key.name).min(view.time());
    let mut list = Listing::new(cx, view, limit, DIFF_ADVICE);
    let after = match after.map(|after| cx.resolve(after)).transpose()? {
        None => {
            view.rewind(watermark).alive(key)?.iter().for_each(|oldest| _ = list.add(oldest));
            watermark
        }
        Some(after) if after < watermark && is_oldest(cx, key, after, watermark)? => watermark,
        Some(after) => after,
    };
    view.history_after(key, after, |version| list.add(version))?;
    list.page
}

/// Whether the version that was alive at the key's watermark has the timestamp `time`. That version
/// is the oldest retained one.
pub fn is_oldest(
    cx: &Context<'_>,
    key: Key<'_>,
    time: Timestamp,
    watermark: Timestamp,
) -> Result<bool, Stop> {
    Ok(cx.view_at(watermark)?.alive_as_stored(key)?.is_some_and(|oldest| oldest.timestamp == time))
}

/// Leaves out the changes of a version that has more than any reply can hold. Otherwise no listing
/// and no watch could get past it.
pub fn small_enough(version: Version<'_>) -> Version<'_> {
    let is_too_large = version.record().len() > limits::REPLY_BYTES - 2 * limits::PAGE_BYTES;
    if is_too_large { version.header() } else { version }
}

/// Collects the versions that are not blank, until it reaches its limit or fails.
struct Listing<'a> {
    cx: &'a Context<'a>,
    view: &'a View<'a>,
    limit: Limit,
    advice: &'static str,
    bytes: usize,
    page: Result<VersionPage, Stop>,
}

impl<'a> Listing<'a> {
    /// A longer listing moves off the network thread.
    const QUICK_VERSIONS: usize = 256;

    fn new(cx: &'a Context<'a>, view: &'a View<'a>, limit: Limit, advice: &'static str) -> Self {
        let page = Ok(VersionPage { versions: Vec::new(), has_more: false });
        Self { cx, view, limit, advice, bytes: 0, page }
    }

    fn add(&mut self, version: &Version<'_>) -> ControlFlow<()> {
        let Ok(VersionPage { versions, has_more }) = &mut self.page else {
            return ControlFlow::Break(());
        };
        if version.is_blank() {
            return ControlFlow::Continue(());
        }
        let (Limit::Count(limit) | Limit::Page(limit)) = self.limit;
        let is_paged = matches!(self.limit, Limit::Page(_));
        if is_paged && (versions.len() >= limit || self.bytes >= limits::PAGE_BYTES) {
            *has_more = true;
            return ControlFlow::Break(());
        }
        let version = small_enough(version.borrowed());
        self.bytes += version.record().len();
        if versions.len() < limit {
            let mut allowed = self
                .cx
                .charge_reply(version.record().len() + limits::VERSION_FIELD_BYTES, self.advice);
            if versions.len() == Self::QUICK_VERSIONS || self.bytes > limits::PAGE_BYTES {
                allowed = allowed.and(self.view.allow_slow_work().map_err(Stop::from));
            }
            if let Err(stop) = allowed {
                self.page = Err(stop);
                return ControlFlow::Break(());
            }
            versions.push(version.into_owned());
        }
        // A full page looks at one more version, to learn whether it is the last page.
        let wants_more = versions.len() < limit || is_paged;
        if wants_more { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    }
}
