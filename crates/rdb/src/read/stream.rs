//! Decodes a stream: its nodes of entries, its counters and its consumer groups.

use super::{Reader, groups, stream_node};
use crate::Stream;
use crate::error::{Error, ensure};

/// The layouts of a stream. Each extends the one before it.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Layout {
    Redis5_0,
    /// This adds the counters from which a group's lag is computed.
    Redis7_0,
    /// This adds the time at which each consumer was last active.
    Redis7_2,
    /// This adds the records by which `XADD IDMP` recognizes a repeated entry.
    Redis8_6,
    /// This adds the pending entries that `XNACK` has taken from their consumers.
    Redis8_8,
}

pub fn read(reader: &mut Reader, layout: Layout) -> Result<Stream, Error> {
    let mut stream = Stream::default();
    for _ in 0..reader.length()? {
        stream_node::read(reader, &mut stream.entries)?;
    }
    let length = reader.length()?;
    ensure(length == stream.entries.len() as u64, "a stream's length is wrong")?;
    stream.last_id = reader.id()?;
    stream.entries_added = length;
    if layout >= Layout::Redis7_0 {
        let _first_id = reader.id()?;
        stream.max_deleted_id = reader.id()?;
        stream.entries_added = reader.length()?;
    }
    stream.groups = reader.sequence(|reader| groups::read(reader, layout))?;
    if layout >= Layout::Redis8_6 {
        skip_idempotency_records(reader)?;
    }
    Ok(stream)
}

/// AsofKV has no `XADD IDMP`, so nothing could consult these records.
fn skip_idempotency_records(reader: &mut Reader) -> Result<(), Error> {
    let (_duration, _max_records) = (reader.length()?, reader.length()?);
    for _ in 0..reader.length()? {
        let _producer = reader.temporary_string()?;
        for _ in 0..reader.length()? {
            let (_token, _entry) = (reader.temporary_string()?, reader.id()?);
        }
    }
    let (_added, _duplicates) = (reader.length()?, reader.length()?);
    Ok(())
}
