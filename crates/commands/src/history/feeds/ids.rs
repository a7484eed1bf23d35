//! The ids of a feed's entries, which follow from the history alone and so are the same on every node.
//!
//! The first part of an id is the change's Unix milliseconds. The second is its nanoseconds within that
//! millisecond, followed by nine digits that number the feed's changes of that instant.

use std::ops::ControlFlow;

use asofkv_store::{Event, Key, Result, Timestamp, View};

use crate::value::stream_entry::Id;

const NANOS_PER_MILLI: u64 = 1_000_000;
const CHANGES_PER_INSTANT: u64 = 1_000_000_000;

fn id_of(time: Timestamp, number: u64) -> Id {
    Id::new([time.0 / NANOS_PER_MILLI, time.0 % NANOS_PER_MILLI * CHANGES_PER_INSTANT + number])
}

/// The highest id that a change at this time can have.
pub fn last_at(time: Timestamp) -> Id {
    id_of(time, CHANGES_PER_INSTANT - 1)
}

/// The time and the number of the first change whose id can be this one or higher.
pub fn place_of(id: Id) -> (Timestamp, u64) {
    let [millis, sequence] = id.parts();
    let sequence = sequence.min(NANOS_PER_MILLI * CHANGES_PER_INSTANT);
    let nanos =
        millis.saturating_mul(NANOS_PER_MILLI).saturating_add(sequence / CHANGES_PER_INSTANT);
    (Timestamp(nanos), sequence % CHANGES_PER_INSTANT)
}

/// Visits the changes under a prefix with their ids, from the id `first` on. None may be at or before
/// `floor`, which must not be below the watermark.
pub fn walk(
    view: &View<'_>,
    prefix: Key<'_>,
    (first, floor): (Id, Timestamp),
    mut visit: impl FnMut(Id, Event<'_>) -> ControlFlow<()>,
) -> Result<()> {
    let (mut time, mut number) = place_of(first).max((floor.next(), 0));
    if time > view.time() {
        return Ok(());
    }
    view.events_under(prefix, (time.previous(), number), |event| {
        if event.time > time {
            (time, number) = (event.time, 0);
        }
        number += 1;
        visit(id_of(time, number - 1), event)
    })
}
