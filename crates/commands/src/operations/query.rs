//! The typed operations that only read.

use bytes::Bytes;

use super::rights::permit_like;
use super::{Activity, Changes, Erase, Events, Get, Members, Permission, RevertPrefix, Scan, Undo};
use crate::eval::{Context, Stop};
use crate::history::versions::{self, Limit};
use crate::history::{activity, erase, holds, members};
use crate::redis::handlers::config;
use crate::time::TimeArg;
use crate::{QueryResult, limits};

/// A typed read. Its method `run` shows which variant of [`QueryResult`] each one gives.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Query {
    Get(Get),
    Scan(Scan),
    /// A key's versions, newest first.
    History {
        key: Bytes,
        before: Option<TimeArg>,
        limit: usize,
    },
    /// A key's versions, oldest first. By default these are all that are retained.
    Diff {
        key: Bytes,
        after: Option<TimeArg>,
        through: Option<TimeArg>,
        limit: usize,
    },
    CountVersions {
        key: Bytes,
    },
    Changes(Changes),
    Events(Events),
    PreviewRevert(RevertPrefix),
    PreviewUndo(Undo),
    PreviewErase(Erase),
    /// The time up to which every erasure is finished.
    ErasedThrough,
    Members(Members),
    Activity(Activity),
    /// A log time at or after every acknowledged write.
    Now,
    /// The instant that a time stands for.
    Resolve(TimeArg),
    /// The watermark of a key, or the highest of all.
    Watermark {
        key: Option<Bytes>,
    },
    /// The settings whose names match a glob.
    Settings {
        pattern: Bytes,
    },
    Holds,
    /// Fails unless the user has the permission.
    Check(Permission),
}

impl Query {
    /// The key whose present value the query reads, if it is such a read.
    pub fn present_key(&self) -> Option<&Bytes> {
        if let Self::Get(Get { key, at: None }) = self { Some(key) } else { None }
    }

    pub(crate) fn uses_unversioned_state(&self) -> bool {
        matches!(self, Self::Watermark { .. } | Self::Settings { .. } | Self::Holds)
    }

    fn permit(&self, cx: &mut Context<'_>) -> Result<(), Stop> {
        let (command, key) = match self {
            Self::Get(get) => return get.permit(cx),
            Self::Scan(scan) => return permit_like(cx, "scan", None, !scan.at.is_now()),
            Self::Check(permission) => return permission.check(cx),
            // The result is only a time, which every user may know.
            Self::Resolve(_) => return Ok(()),
            Self::History { key, .. } | Self::Members(Members { key, .. }) => {
                ("history", Some(key))
            }
            Self::Diff { key, .. } => ("diff", Some(key)),
            Self::CountVersions { key } => ("versions", Some(key)),
            // These check the right to their range of keys when they run.
            Self::Changes(_)
            | Self::Events(_)
            | Self::PreviewRevert(_)
            | Self::PreviewUndo(_)
            | Self::Activity(_) => ("changes", None),
            Self::PreviewErase(_) | Self::ErasedThrough => ("erase", None),
            Self::Now => ("temporal|now", None),
            Self::Watermark { .. } => ("temporal|watermark", None),
            Self::Settings { .. } => ("config|get", None),
            Self::Holds => ("temporal|holds", None),
        };
        permit_like(cx, command, key.map(|key| &key[..]), false)
    }

    pub(crate) fn run(&self, cx: &mut Context<'_>) -> Result<QueryResult, Stop> {
        self.permit(cx)?;
        Ok(match self {
            Self::Get(get) => QueryResult::Entry(get.run(cx)?),
            Self::Scan(scan) => QueryResult::Keys(scan.run(cx)?),
            Self::History { key, before, limit } => {
                let before = before.as_ref().map(|time| cx.resolve(time)).transpose()?;
                QueryResult::Versions(versions::newest_first(cx, key, before, Limit::Page(*limit))?)
            }
            Self::Diff { key, after, through, limit } => {
                let (after, through, limit) =
                    (after.as_ref(), through.as_ref(), Limit::Page(*limit));
                QueryResult::Versions(versions::retained(cx, key, after, through, limit)?)
            }
            Self::CountVersions { key } => {
                QueryResult::Count(cx.view()?.count_versions(cx.key(key))?)
            }
            Self::Changes(changes) => QueryResult::Changes(changes.run(cx, limits::PAGE_BYTES)?),
            Self::Events(events) => QueryResult::Events(events.run(cx)?),
            Self::PreviewRevert(revert) => QueryResult::Revert(revert.preview(cx)?),
            Self::PreviewUndo(undo) => QueryResult::Undo(undo.run(cx)?),
            Self::PreviewErase(erase) => QueryResult::Erase(erase.run(cx)?),
            Self::ErasedThrough => QueryResult::Time(erase::erased_through(cx)?),
            Self::Members(query) => QueryResult::Members(members::list(cx, query)?),
            Self::Activity(query) => QueryResult::Activity(activity::count(cx, query)?),
            Self::Now => QueryResult::Time(cx.committed_now()?),
            Self::Resolve(time) => {
                QueryResult::Time(cx.in_the_past(cx.resolve(time)?, |past| past.now())?)
            }
            Self::Watermark { key } => {
                let watermarks = cx.view()?.watermarks();
                QueryResult::Time(
                    key.as_ref().map_or(watermarks.highest(), |key| watermarks.of(key)),
                )
            }
            Self::Settings { pattern } => {
                QueryResult::Settings(config::matching(cx, std::slice::from_ref(pattern))?)
            }
            Self::Holds => QueryResult::Holds(holds::list(cx)?),
            Self::Check(_) => QueryResult::Permitted,
        })
    }
}
