//! Lists a collection's members at one instant, or those that differ between two instants.

use asofkv_store::{Collection, Key, Kind, Member, MemberChange, Timestamp};
use bytes::Bytes;

use super::versions::is_oldest;
use crate::eval::blanks::check_readable;
use crate::eval::{Context, Stop};
use crate::pages::{MemberPage, MemberState};
use crate::time::TimeArg;
use crate::{Refusal, Reply, limits, member_and_value};

/// A page ends after examining this many members, whether or not they differ.
const PAGE_MEMBERS: usize = 200_000;

/// Pairs the members of two collections by name, starting at position `from`.
///
/// First comes each member of `new`, with its namesake in `old` if there is one. Then comes one
/// pair for each member of `old`. That pair is `(None, None)` if the member was already paired, so
/// that positions stay easy to compute.
pub fn pairs<'a>(
    old: &'a Collection,
    new: &'a Collection,
    from: usize,
) -> impl Iterator<Item = (Option<&'a Member>, Option<&'a Member>)> {
    let rest = |all: &'a Collection, from: usize| all.range(from.min(all.len())..all.len(), false);
    let present = rest(new, from).map(|member| (old.get(member.name()), Some(member)));
    let left = rest(old, from.saturating_sub(new.len()));
    present.chain(left.map(|member| (new.get(member.name()).is_none().then_some(member), None)))
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Members {
    pub key: Bytes,
    pub at: TimeArg,
    /// The instant to compare with. Without it, every member counts as new.
    pub since: Option<TimeArg>,
    /// The position in the sequence of `pairs` at which this page starts.
    pub from: u64,
    pub limit: usize,
}

pub fn list(cx: &Context<'_>, query: &Members) -> Result<MemberPage, Stop> {
    let (key, at, limit) = (cx.key(&query.key), cx.resolve(&query.at)?, query.limit);
    let since = query.since.as_ref().map(|since| cx.resolve(since)).transpose()?;
    let from = i64::try_from(query.from).map_err(|_| Refusal::INVALID_CURSOR)? as usize;
    if since > Some(at) {
        return Err(Refusal::fixed("ERR the time to compare with must be the earlier one").into());
    }
    let new = members(cx, key, at)?;
    let old = since.map(|since| members(cx, key, since)).transpose()?.flatten();
    let kind = new.as_ref().or(old.as_ref()).map_or(Kind::Hash, Collection::kind);
    let [old, new] = [old, new].map(|members| members.unwrap_or(Collection::new(kind)));
    if old.kind() != kind {
        return Err(Refusal::fixed("WRONGTYPE the key had another type then").into());
    }

    let (mut items, mut bytes, mut next) = (Vec::new(), 0, None);
    for (examined, (before, after)) in pairs(&old, &new, from).enumerate() {
        if items.len() >= limit || bytes >= limits::PAGE_BYTES || examined >= PAGE_MEMBERS {
            next = Some((from + examined) as u64);
            break;
        } else if before.map(Member::value) == after.map(Member::value) {
            continue;
        }
        bytes += before.iter().chain(&after).map(|member| member.bytes()).sum::<usize>();
        let item = |member, value, before| MemberState { member, value, before };
        match (before.map(|member| shown(&old, member)), after.map(|member| shown(&new, member))) {
            (Some((_, before)), Some((member, value))) if kind != Kind::List => {
                items.push(item(member, value, before));
            }
            (before, after) => {
                items.extend(before.map(|(member, before)| item(member, Reply::Nil, before)));
                items.extend(after.map(|(member, value)| item(member, value, Reply::Nil)));
            }
        }
    }
    Ok(MemberPage { at, since, members: items, next })
}

/// The members at a time. The oldest retained version can be read at its own timestamp, even if
/// that is below the watermark.
fn members(cx: &Context<'_>, key: Key<'_>, time: Timestamp) -> Result<Option<Collection>, Stop> {
    let mut view = cx.view_at(time)?;
    view.allow_slow_work()?;
    let watermark = view.watermarks().of(key.name);
    if time < watermark && is_oldest(cx, key, time, watermark)? {
        view = cx.view_at(watermark)?;
    }
    let version = view.alive_as_stored(key)?;
    version.iter().try_for_each(|version| check_readable(&view, key, version))?;
    match version {
        Some(string) if string.kind() == Some(Kind::String) => Err(Refusal::WRONG_TYPE.into()),
        version => Ok(version.map(|version| view.members(key, &version)).transpose()?),
    }
}

/// Returns a member's name and value as a client sees them.
pub fn shown(all: &Collection, member: &Member) -> (Bytes, Reply) {
    let place = if all.kind() == Kind::List { all.rank(member) as u64 } else { 0 };
    member_and_value(all.kind(), MemberChange { place, ..member.into() })
}
