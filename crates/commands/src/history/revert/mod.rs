//! Reverts a key: writes a new version with the value and deadline that the key had at a past time.

pub mod prefix;

use asofkv_store::{
    Collection, CollectionHeader, Error, Key, Kind, LastWrite, Member, Version, View,
};

use super::members::pairs;
use crate::eval::blanks::check_readable;
use crate::eval::stream_state::StateEdit;
use crate::eval::{Change, Context, Edit, Stop};
use crate::system_keys::state_of_stream;
use crate::time::TimeArg;
use crate::value::stream_entry::Id;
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
    target.heal(cx, None, change).map(|()| true)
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
        let mut target = Self { key, then, version: past.filter(|past| past.is_alive_at(now)) };
        target.version.iter().try_for_each(|past| check_readable(then, key, past))?;
        if let Some(past) = &target.version
            && cx.has_expired_fields(past)?
            && target.members(cx, past)?.is_empty()
        {
            target.version = None;
        }
        Ok(target)
    }

    /// The past members, without the fields that have expired since.
    fn members(&self, cx: &Context<'_>, past: &Version<'_>) -> Result<Collection, Stop> {
        cx.without_expired_fields(past, self.then.members(self.key, past)?)
    }

    fn differs(&self, cx: &Context<'_>) -> Result<bool, Stop> {
        let present = cx.get_key(self.key)?.map(|it| cx.with_value(self.key, it)).transpose()?;
        let (Some(present), Some(past)) = (&present, &self.version) else {
            return Ok(present.is_some() != self.version.is_some());
        };
        if present.timestamp == past.timestamp {
            return Ok(false);
        }
        let has_exact_sizes = !cx.has_expired_fields(present)? && !cx.has_expired_fields(past)?;
        if outline(present, has_exact_sizes) != outline(past, has_exact_sizes) {
            return Ok(true);
        } else if past.value().is_some() {
            return Ok(false);
        }
        let (present, past) = (cx.members_of(self.key, present)?, self.members(cx, past)?);
        // The names of a list's elements only keep them in order, so they are not compared.
        let is_named = past.kind() != Kind::List;
        let differ = |(one, other): (&Member, &Member)| {
            (one.value(), one.deadline()) != (other.value(), other.deadline())
                || (is_named && one.name() != other.name())
        };
        Ok(present.len() != past.len() || present.iter().zip(past.iter()).any(differ))
    }

    fn heal(
        &self,
        cx: &mut Context<'_>,
        last: Option<LastWrite>,
        change: Change<'_>,
    ) -> Result<(), Stop> {
        let header = self.version.as_ref().and_then(Version::collection_header);
        if let Some(stream) = header.filter(|header| header.kind == Kind::Stream) {
            restore_groups(cx, self.key, self.then, Id::new(stream.counters))?;
        }
        cx.heal(self.key, last, change)
    }

    /// The change that reverts the key. It stops growing at about `max_bytes`, so this also returns
    /// whether it is complete.
    fn change(&self, cx: &Context<'_>, max_bytes: usize) -> Result<(Change<'_>, bool), Stop> {
        let Some(past) = &self.version else { return Ok((Change::Delete, true)) };
        if let Some(value) = past.value() {
            return Ok((Change::Value(value, past.deadline), true));
        }
        let wanted = self.members(cx, past)?;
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

/// Gives a stream the consumer groups that it had `then`. If those are no longer retained, it keeps
/// its present groups, and any that has read beyond its old last id goes back to that id.
pub fn restore_groups(
    cx: &mut Context<'_>,
    stream: Key<'_>,
    then: &View<'_>,
    last_id: Id,
) -> Result<(), Stop> {
    let key = state_of_stream(stream);
    let is_stream = cx.get_key(stream)?.and_then(|it| it.kind()) == Some(Kind::Stream);
    let state = match then.alive(key.as_key()) {
        Err(Error::Compacted(_)) => match cx.stream_state(stream)?.filter(|_| is_stream) {
            Some(present) => StateEdit::rewound(cx, present, last_id)?.into_members(),
            None => None,
        },
        past => past?.map(|past| then.members(key.as_key(), &past)).transpose()?,
    };
    cx.set_stream_state(stream, state)
}

/// Everything about a version that a revert compares, except a collection's members.
fn outline<'a>(version: &'a Version<'_>, with_size: bool) -> impl PartialEq + 'a {
    let last_id =
        |header: &CollectionHeader<'_>| (header.kind == Kind::Stream).then_some(header.counters);
    let shape = version.collection_header().map(|it| (with_size.then_some(it.size), last_id(&it)));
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
