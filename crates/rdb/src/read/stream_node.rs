//! Decodes one node of a stream, which is a base id and a listpack.
//!
//! The listpack's header counts the live and the deleted entries, names some fields, and ends with
//! 0. An entry has flags, the two halves of its id less those of the base id, its contents, and the
//! number of elements that all this took.

use super::Reader;
use crate::budget::Budget;
use crate::error::{Error, ensure};
use crate::format::{entry_flag, join_id, split_id};
use crate::packed::{Elements, Listpack};

type Entry = (u128, Vec<Vec<u8>>);

struct Header<'a> {
    base_id: u128,
    field_count: u64,
    /// A cursor at the first of the header's fields.
    fields: Listpack<'a>,
}

/// Appends the node's live entries to `entries`.
pub fn read(reader: &mut Reader, entries: &mut Vec<Entry>) -> Result<(), Error> {
    let base_id = reader.temporary_string()?.as_ref().try_into().map(u128::from_be_bytes);
    let base_id = base_id.map_err(|_| Error::Malformed("a stream node's key is not an id"))?;
    let bytes = reader.temporary_string()?;
    let mut node = Listpack::open(&bytes)?;

    let (live, deleted) = (node.count()?, node.count()?);
    let header = Header { base_id, field_count: node.count()?, fields: node.clone() };
    for _ in 0..header.field_count {
        node.element()?;
    }
    ensure(node.integer()? == 0, "a stream node's header does not end with 0")?;

    let before = entries.len();
    for _ in 0..live + deleted {
        entries.extend(read_entry(&mut node, &header, &mut reader.budget)?);
    }
    let counted = (entries.len() - before) as u64 == live && node.next()?.is_none();
    ensure(counted, "a stream node's counts are wrong")
}

/// Returns `None` for a deleted entry.
fn read_entry<'a>(
    node: &mut Listpack<'a>,
    header: &Header<'a>,
    budget: &mut Budget,
) -> Result<Option<Entry>, Error> {
    let flags = node.integer()?;
    let live = flags & entry_flag::DELETED == 0;
    let same_fields = flags & entry_flag::SAME_FIELDS != 0;
    let [milliseconds, sequence] = split_id(header.base_id);
    let id = join_id(
        milliseconds.wrapping_add_signed(node.integer()?),
        sequence.wrapping_add_signed(node.integer()?),
    );

    let count = if same_fields { header.field_count } else { node.count()? };
    let mut header_fields = header.fields.clone();
    let mut contents = Vec::new();
    for _ in 0..count {
        let field = if same_fields { header_fields.element()? } else { node.element()? };
        let value = node.element()?;
        if live {
            contents.extend([budget.keep(field.bytes())?, budget.keep(value.bytes())?]);
        }
    }
    let elements = if same_fields { 3 + count } else { 4 + 2 * count };
    ensure(node.count()? == elements, "a stream entry's count of elements is wrong")?;
    live.then(|| budget.charge_record().map(|()| (id, contents))).transpose()
}
