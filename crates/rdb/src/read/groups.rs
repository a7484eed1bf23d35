//! Decodes a stream's consumer group.
//!
//! A group lists all its pending entries with their details. Each consumer then lists the ids of
//! its own, so every entry must appear exactly twice.

use std::collections::BTreeMap;

use super::Reader;
use super::stream::Layout;
use crate::error::{Error, ensure};
use crate::format::UNKNOWN_ENTRIES_READ;
use crate::{Consumer, Group, Pending};

/// The pending entries that no consumer has listed yet.
type Unowned = BTreeMap<u128, Pending>;

pub fn read(reader: &mut Reader, layout: Layout) -> Result<Group, Error> {
    reader.budget.charge_record()?;
    let (name, last_id) = (reader.string()?, reader.id()?);
    let entries_read = (layout >= Layout::Redis7_0).then(|| reader.length()).transpose()?;
    let entries_read = entries_read.filter(|&count| count != UNKNOWN_ENTRIES_READ);

    let mut unowned = Unowned::new();
    for _ in 0..reader.length()? {
        reader.budget.charge_record()?;
        let id = u128::from_be_bytes(reader.input.array()?);
        let pending = Pending { id, delivered_ms: reader.time()?, deliveries: reader.length()? };
        ensure(unowned.insert(id, pending).is_none(), "a group lists a pending entry twice")?;
    }
    let consumers = reader.sequence(|reader| read_consumer(reader, layout, &mut unowned))?;
    for _ in 0..if layout >= Layout::Redis8_8 { reader.length()? } else { 0 } {
        reader.omitted = Some("a pending entry that XNACK has released");
        unowned.remove(&u128::from_be_bytes(reader.input.array()?));
    }
    ensure(unowned.is_empty(), "a pending entry has no consumer")?;
    Ok(Group { name, last_id, entries_read, consumers })
}

fn read_consumer(
    reader: &mut Reader,
    layout: Layout,
    unowned: &mut Unowned,
) -> Result<Consumer, Error> {
    reader.budget.charge_record()?;
    let (name, seen_ms) = (reader.string()?, reader.time()?);
    // The older layouts have only one time, which Redis too uses for both.
    let active_ms = if layout >= Layout::Redis7_2 { reader.time()? } else { seen_ms };
    let mut pending = reader.sequence(|reader| {
        reader.budget.charge_record()?;
        let entry = unowned.remove(&u128::from_be_bytes(reader.input.array()?));
        entry.ok_or(Error::Malformed("a consumer's pending entry is unknown or has another owner"))
    })?;
    pending.sort_unstable_by_key(|entry| entry.id);
    Ok(Consumer { name, seen_ms, active_ms: Some(active_ms).filter(|&time| time != -1), pending })
}
