//! Gives a key the state that a replay has arrived at, in one new version.

use asofkv_store::{Collection, Key, Kind, Member};

use super::replay::Replay;
use super::state::Difference;
use crate::eval::{Change, Context, Edit, Stop, stream_state};
use crate::history::revert::restore_groups;
use crate::value::list_position::new_element;
use crate::value::stream_entry::Id;

pub fn write(cx: &mut Context<'_>, key: Key<'_>, replay: &Replay) -> Result<(), Stop> {
    let Replay { actual, wanted, .. } = replay;
    let Some(members) = &wanted.members else { return cx.heal(key, None, Change::Delete) };
    let kind = members.kind();
    if kind == Kind::String {
        let value = members.get(b"").map(Member::value).unwrap_or_default();
        return cx.heal(key, None, Change::Value(value, wanted.deadline));
    }

    let present = actual.of_kind(kind);
    let mut edit = match present {
        Some(_) => cx.edit(key.name, kind)?,
        None => Edit::replacing(Collection::new(kind)),
    };
    let mut differences = Vec::from_iter(actual.differences(wanted).filter(|it| it.kind == kind));
    if kind == Kind::List {
        edit_list(&mut edit, present.cloned().unwrap_or(Collection::new(kind)), &differences);
    } else {
        // Fields come back in the order in which they were first added.
        differences.sort_by_key(|it| it.new.map(Member::place));
        differences.iter().for_each(|difference| edit_member(&mut edit, difference));
    }
    if kind == Kind::Stream && members.counters > edit.counters {
        edit.set_counters(members.counters);
    }
    // A producer may have created the stream again, but without its groups.
    if let Some(time) = replay.stream_lost_after.filter(|_| kind == Kind::Stream)
        && (present.is_none() || stream_state::State::of(cx, key.name)?.groups().len() == 0)
    {
        let then = cx.view_at(time)?;
        restore_groups(cx, key, &then, Id::new(members.counters))?;
    }
    cx.heal(key, None, Change::Members(edit.until(wanted.deadline)))
}

fn edit_member(edit: &mut Edit, &Difference { kind, old, new }: &Difference<'_>) {
    match new {
        Some(new) if kind == Kind::Hash => {
            _ = edit.put_field(new.name(), new.value(), new.deadline())
        }
        Some(new) => _ = edit.put(Member::new(new.name(), new.place(), new.value())),
        None => _ = old.map(|old| edit.remove(old.name())),
    }
}

/// `renamed` has the elements of `edit` under the names of the replay, and so at the same ranks.
fn edit_list(edit: &mut Edit, mut renamed: Collection, differences: &[Difference<'_>]) {
    for &Difference { old, new, .. } in differences {
        let Some(element) = new.or(old) else { continue };
        let rank = renamed.partition_point(|other| other.name() < element.name());
        match (edit.at(rank).filter(|_| old.is_some()).cloned(), new) {
            (Some(stored), Some(new)) => _ = edit.put(Member::new(stored.name(), 0, new.value())),
            (Some(stored), None) => {
                edit.remove(stored.name());
                renamed.remove(element.name());
            }
            (None, _) => {
                edit.put(new_element(edit, rank, element.value()));
                renamed.insert(element.clone());
            }
        }
    }
}
