//! Lists the result of a replay: each part of the key that changes, and each conflict.

use asofkv_store::{Kind, Member};
use bytes::Bytes;

use super::replay::{Part, Replay};
use super::state::{Difference, State};
use crate::history::members::shown;
use crate::pages::{Conflict, UndoItem};
use crate::{Reply, member_and_value};

/// Describes the changes that turn the key's actual state into the wanted one.
pub fn changes<'a>(key: &'a Bytes, replay: &'a Replay) -> impl Iterator<Item = UndoItem> + 'a {
    let Replay { actual, wanted, .. } = replay;
    let members = actual.differences(wanted).flat_map(move |it| of_member(key, replay, &it));
    // An empty stream has no member whose item would show that the key comes or goes.
    let existence = |state: &State| state.of_kind(Kind::Stream).map(|it| it.is_empty());
    let stream = match (existence(actual), existence(wanted)) {
        (Some(true), None) => Some((Reply::Array(Vec::new()), Reply::Nil)),
        (None, Some(true)) => Some((Reply::Nil, Reply::Array(Vec::new()))),
        _ => None,
    };
    let stream = stream.map(|(now, after)| UndoItem { now, after, ..item(key, Kind::Stream) });
    let deadline = wanted.kind().filter(|_| actual.deadline != wanted.deadline).map(|kind| {
        let [now, after] = [actual, wanted].map(|state| unix_ms(state.deadline));
        UndoItem { is_deadline: true, now, after, ..item(key, kind) }
    });
    members.chain(stream).chain(deadline)
}

fn of_member(key: &Bytes, replay: &Replay, difference: &Difference<'_>) -> Vec<UndoItem> {
    let &Difference { kind, old, new } = difference;
    let [(old_name, now), (new_name, after)] = [(&replay.actual, old), (&replay.wanted, new)]
        .map(|(state, it)| described(state, kind, it));
    let about = |member| UndoItem { member, ..item(key, kind) };
    // An element is known by its value, so one that is replaced makes two items.
    if kind == Kind::List && old.is_some() && new.is_some() {
        return vec![UndoItem { now, ..about(old_name) }, UndoItem { after, ..about(new_name) }];
    }
    let about = about(new_name.or(old_name));
    let deadlines = [old, new].map(|member| member.and_then(Member::deadline));
    let deadline = (new.is_some() && deadlines[0] != deadlines[1]).then(|| {
        let [now, after] = deadlines.map(unix_ms);
        UndoItem { is_deadline: true, now, after, ..about.clone() }
    });
    let value = (old.map(Member::value) != new.map(Member::value)).then_some(UndoItem {
        now,
        after,
        ..about
    });
    value.into_iter().chain(deadline).collect()
}

/// Describes the writes of others that keep the undo from taking something back.
pub fn conflicts<'a>(key: &'a Bytes, replay: &'a Replay) -> impl Iterator<Item = UndoItem> + 'a {
    let actual = &replay.actual;
    replay.conflicts.iter().map(move |(part, (conflict, kind, member))| {
        let value_of = |name| described(actual, *kind, actual.get(*kind, name)).1;
        let now = match part {
            Part::Value if *kind == Kind::String => value_of(b""),
            Part::Deadline => unix_ms(actual.deadline),
            Part::Member(name) => value_of(name),
            Part::Value | Part::Removed(_) => Reply::Nil,
        };
        UndoItem {
            member: member.as_ref().map(|member| member_and_value(*kind, member.into()).0),
            is_deadline: *part == Part::Deadline,
            now,
            ..left_alone(key, *kind, conflict.clone())
        }
    })
}

pub fn left_alone(key: &Bytes, kind: Kind, conflict: Conflict) -> UndoItem {
    UndoItem { conflict: Some(conflict), ..item(key, kind) }
}

fn item(key: &Bytes, kind: Kind) -> UndoItem {
    let (key, now, after) = (key.clone(), Reply::Nil, Reply::Nil);
    UndoItem { key, kind, member: None, is_deadline: false, now, after, conflict: None }
}

/// Returns a member's name and value as a client sees them. A string has no such name.
fn described(state: &State, kind: Kind, member: Option<&Member>) -> (Option<Bytes>, Reply) {
    match state.of_kind(kind).zip(member).map(|(all, member)| shown(all, member)) {
        Some((name, value)) => ((kind != Kind::String).then_some(name), value),
        None => (None, Reply::Nil),
    }
}

fn unix_ms(deadline: Option<asofkv_store::Deadline>) -> Reply {
    deadline.map_or(Reply::Nil, |deadline| Reply::Integer(deadline.unix_ms()))
}
