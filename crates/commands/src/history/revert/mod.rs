//! Reverts a key: writes a new version with the value and deadline that the key had at a past time.

pub mod prefix;

use asofkv_store::{Collection, CollectionHeader, Key, Kind, Member, Version, View};

use super::members::pairs;
use crate::eval::{Change, Context, Edit, Stop};
use crate::time::TimeArg;
use crate::{Refusal, limits};

/// Gives a key the value and deadline that it had at a time. Returns whether that changed the key.
pub fn revert_key(cx: &mut Context<'_>, name: &[u8], time: &TimeArg) -> Result<bool, Stop> {
    let (key, time) = (cx.key(name), cx.resolve(time)?);
    if time > cx.view()?.time() {
        cx.require_barrier()?;
    }
    let then = cx.view_at(time)?;
    let target = Target::of(cx, &then, key, then.alive(key)?)?;
    if !target.differs(cx)? {
        return Ok(false);
    }
    let (change, true) = target.change(cx, limits::REQUEST_BYTES)? else {
        let message = "ERR that would write more than the limit of 64 MiB; \
                       `asofkv revert` puts a collection back in steps";
        return Err(Refusal::fixed(message).into());
    };
    cx.heal(key, None, change).map(|()| true)
}

/// The past state to which a key is reverted.
struct Target<'a> {
    key: Key<'a>,
    then: &'a View<'a>,
    /// It is `None` if the key was not alive then, or if its deadline has passed since.
    version: Option<Version<'a>>,
}

impl<'a> Target<'a> {
    fn of(
        cx: &Context<'_>,
        then: &'a View<'a>,
        key: Key<'a>,
        past: Option<Version<'a>>,
    ) -> Result<Self, Stop> {
        let now = cx.now()?;
        Ok(Self { key, then, version: past.filter(|past| past.is_alive_at(now)) })
    }

    fn differs(&self, cx: &Context<'_>) -> Result<bool, Stop> {
        let present = cx.get_key(self.key)?.map(|it| cx.with_value(self.key, it)).transpose()?;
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
        // The names of a list's elements only keep them in order, so they are not compared.
        let is_named = past.kind() != Kind::List;
        let differ = |(one, other): (&Member, &Member)| {
            one.value() != other.value() || (is_named && one.name() != other.name())
        };
        Ok(present.iter().zip(past.iter()).any(differ))
    }

    /// The change that reverts the key. It stops growing at about `max_bytes`, so this also returns
    /// whether it is complete.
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

    /// Edits the present collection, unless starting from an empty one takes fewer changes.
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

/// Everything about a version that a revert compares, except a collection's members.
fn outline<'a>(version: &'a Version<'_>) -> impl PartialEq + 'a {
    let last_id =
        |header: &CollectionHeader<'_>| (header.kind == Kind::Stream).then_some(header.counters);
    let shape = version.collection_header().map(|header| (header.size, last_id(&header)));
    (version.kind(), version.deadline, version.value(), shape)
}

/// The members to write, followed by those to remove. For a hash, the order of the fields is
/// restored too.
fn edits<'a>(
    present: &'a Collection,
    wanted: &'a Collection,
) -> impl Iterator<Item = (Option<&'a Member>, Option<&'a Member>)> {
    let has_places = wanted.kind() == Kind::Hash;
    let state = move |member: &'a Member| (member.value(), has_places.then(|| member.place()));
    pairs(present, wanted, 0).filter(move |(old, new)| old.map(state) != new.map(state))
}
