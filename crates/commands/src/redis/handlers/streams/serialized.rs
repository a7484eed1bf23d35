//! Converts a stream with its consumer groups to and from the form that `DUMP` serializes.

use asofkv_rdb as rdb;
use asofkv_store::{Collection, Kind, Member};

use crate::Refusal;
use crate::eval::stream_state::{Consumer, Delivery, Group, State, StateEdit, Totals, check_name};
use crate::value::stream_entry::{self, Id};

/// `entries` are some or all of the stream's.
pub fn export<'a>(
    stream: &Collection,
    entries: impl Iterator<Item = &'a Member>,
    state: Option<Collection>,
) -> rdb::Stream {
    let state = State::new(state);
    let Totals { entries_added, max_deleted } = state.totals(stream);
    let entries = entries.map(|entry| {
        (Id::of(entry.name()).0, stream_entry::words(entry.value()).map(Vec::from).collect())
    });
    let groups = state.groups().map(|(group, Group { last_delivered, entries_read })| {
        let consumers = state.consumers(group).map(|(name, Consumer { seen_ms, active_ms })| {
            let pending =
                state.all_pending(group, Some(name)).filter_map(|id| state.delivery(group, id));
            let pending = pending.map(|it| rdb::Pending {
                id: it.id.0,
                delivered_ms: it.at_ms,
                deliveries: it.count,
            });
            rdb::Consumer { name: name.to_vec(), seen_ms, active_ms, pending: pending.collect() }
        });
        let (name, last_id) = (group.to_vec(), last_delivered.0);
        rdb::Group { name, last_id, entries_read, consumers: consumers.collect() }
    });
    rdb::Stream {
        entries: entries.collect(),
        last_id: Id::last_of(stream).0,
        max_deleted_id: max_deleted.0,
        entries_added,
        groups: groups.collect(),
    }
}

/// Returns the entries, and the state if the stream needs one.
pub fn import(serialized: rdb::Stream) -> Result<(Collection, Option<Collection>), Refusal> {
    let (mut stream, mut state) = (Collection::new(Kind::Stream), StateEdit::empty());
    for (id, words) in &serialized.entries {
        stream.insert(Id(*id).entry(0, words));
    }
    stream.counters = Id(serialized.last_id).parts();
    let entries_added = serialized.entries_added.min(i64::MAX as u64);
    state.set_totals(&stream, Totals { entries_added, max_deleted: Id(serialized.max_deleted_id) });

    for rdb::Group { name: group, last_id, entries_read, consumers } in serialized.groups {
        check_name(&group)?;
        state.set_group(&group, Group { last_delivered: Id(last_id), entries_read });
        for rdb::Consumer { name, seen_ms, active_ms, pending } in consumers {
            check_name(&name)?;
            let (seen_ms, active_ms) = (seen_ms.max(0), active_ms.map(|ms| ms.max(0)));
            state.set_consumer(&group, &name, Consumer { seen_ms, active_ms });
            for rdb::Pending { id, delivered_ms, deliveries: count } in pending {
                let (consumer, at_ms) = (name.clone(), delivered_ms.max(0));
                state.set_delivery(&group, &Delivery { id: Id(id), consumer, at_ms, count });
            }
        }
    }
    Ok((stream, state.into_members()))
}
