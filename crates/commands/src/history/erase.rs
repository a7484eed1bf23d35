//! Begins and finishes [erasures](Erasure). The nodes carry them out in between.

use std::ops::ControlFlow::Break;

use asofkv_store::{Db, Erasure, Key, Method, Timestamp};
use bytes::Bytes;

use crate::acl::{Rights, Scope};
use crate::eval::{Change, Context, Manner, Stop};
use crate::pages::ErasePage;
use crate::system_keys::{ERASURES_FINISHED, time_in};
use crate::{Refusal, printable};

/// A page ends after examining this many keys. Other writes wait meanwhile.
const PAGE_NAMES: usize = 512;

/// Asks to erase keys.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Erase {
    Keys(Vec<Bytes>),
    /// One page of the keys under a prefix that have any history, starting at the name `from`.
    Under {
        prefix: Bytes,
        from: Bytes,
    },
}

impl Erase {
    /// Erases the keys or, in a request that does not write, only counts them.
    pub(crate) fn run(&self, cx: &mut Context<'_>) -> Result<ErasePage, Stop> {
        let (names, next) = match self {
            Self::Keys(names) => (names.clone(), None),
            Self::Under { prefix, from } => page_under(cx, prefix, from)?,
        };
        Ok(ErasePage { keys: erase_keys(cx, &names)?, timestamp: cx.now()?, next })
    }
}

fn page_under(
    cx: &Context<'_>,
    prefix: &[u8],
    from: &[u8],
) -> Result<(Vec<Bytes>, Option<Bytes>), Stop> {
    cx.require(Rights::ADMIN, Scope::Under(prefix))?;
    check_holds(cx, |held| prefix.starts_with(held) || held.starts_with(prefix))?;
    let mut names = Vec::new();
    for (examined, key) in cx.view()?.names(cx.db, prefix, from)?.enumerate() {
        let name = Bytes::copy_from_slice(key?.as_key().name);
        if examined == PAGE_NAMES {
            return Ok((names, Some(name)));
        } else if has_history(cx, cx.key(&name))? {
            names.push(name);
        }
    }
    Ok((names, None))
}

/// Returns how many of the keys had a value or any history. The others are erased too, because files
/// may still have versions that are past their retention.
pub fn erase_keys(cx: &mut Context<'_>, names: &[Bytes]) -> Result<u64, Stop> {
    cx.require_barrier()?;
    let mut names = Vec::from_iter(names);
    names.sort_unstable();
    names.dedup();
    let mut count = 0;
    for name in &names {
        cx.require(Rights::ADMIN, Scope::Key(name))?;
        check_holds(cx, |held| name.starts_with(held))?;
        count += u64::from(cx.get(name)?.is_some() || has_history(cx, cx.key(name))?);
    }
    for name in names.into_iter().take(if cx.is_writing() { usize::MAX } else { 0 }) {
        let key = cx.key(name);
        cx.change_as(key, Change::Delete, Manner::ERASE)?;
        cx.change(Erasure::marker_of(key).as_key(), Change::Value(b"", None))?;
    }
    Ok(count)
}

fn check_holds(cx: &Context<'_>, covers: impl Fn(&[u8]) -> bool) -> Result<(), Stop> {
    let (now, mut holds) = (cx.now()?, cx.settings.retention.holds.iter());
    let Some((name, _)) = holds.find(|(_, it)| now < it.expires_at && covers(&it.prefix)) else {
        return Ok(());
    };
    let name = printable(name);
    Err(Refusal::new(format!("ERR the hold '{name}' keeps this history; release it first")).into())
}

/// Whether the key has a retained version that is later than its last erasure.
fn has_history(cx: &Context<'_>, key: Key<'_>) -> Result<bool, Stop> {
    let (view, mut found) = (cx.view()?, false);
    let walked = view.rewind(view.time()).without_archive().history(key, |newest| {
        found = newest.method() != Method::Erasure;
        Break(())
    });
    match walked {
        // An erasure must not depend on the archive, which has one of the key's versions.
        Err(asofkv_store::Error::WouldBlock(asofkv_store::SlowTier::Archive)) => Ok(true),
        walked => Ok(walked.map(|()| found)?),
    }
}

/// Returns the time up to which every erasure is finished.
pub fn erased_through(cx: &Context<'_>) -> Result<Timestamp, Stop> {
    let view = cx.view()?;
    match view.unfinished_erasures(None)?.next().transpose()? {
        Some(_) => last_finished(cx),
        None => Ok(view.time()),
    }
}

fn last_finished(cx: &Context<'_>) -> Result<Timestamp, Stop> {
    Ok(time_in(cx.get_key(Key::new(Db::SYSTEM, ERASURES_FINISHED))?.as_ref()))
}

/// Records that all erasures up to `through` are finished, and deletes the markers of these keys
/// unless they have been erased again since.
pub fn finish(cx: &mut Context<'_>, keys: &[(Db, Bytes)], through: Timestamp) -> Result<(), Stop> {
    for (db, name) in keys {
        let marker = Erasure::marker_of(Key::new(*db, name));
        if cx.get_key(marker.as_key())?.is_some_and(|it| it.timestamp <= through) {
            cx.change(marker.as_key(), Change::Delete)?;
        }
    }
    let through = through.max(last_finished(cx)?).0.to_be_bytes();
    cx.change(Key::new(Db::SYSTEM, ERASURES_FINISHED), Change::Value(&through, None)).map(drop)
}
