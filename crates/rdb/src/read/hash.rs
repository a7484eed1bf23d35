//! Decodes hashes. Redis and Valkey store the deadlines of fields in different ways.

use super::Reader;
use crate::budget::Budget;
use crate::packed::{Elements, Listpack, Ziplist};
use crate::{Error, Field};

pub fn field(reader: &mut Reader) -> Result<Field, Error> {
    Ok(Field { name: reader.string()?, value: reader.string()?, deadline_ms: None })
}

pub fn ziplist(reader: &mut Reader) -> Result<Vec<Field>, Error> {
    packed(Ziplist::open(&reader.temporary_string()?)?, &mut reader.budget, |_| Ok(None))
}

pub fn listpack(reader: &mut Reader) -> Result<Vec<Field>, Error> {
    packed(Listpack::open(&reader.temporary_string()?)?, &mut reader.budget, |_| Ok(None))
}

/// Reads a field that is followed by its deadline, or by -1.
pub fn valkey_field(reader: &mut Reader) -> Result<Field, Error> {
    let field = field(reader)?;
    Ok(Field { deadline_ms: Some(reader.time()?).filter(|&time| time != -1), ..field })
}

/// Reads the earliest deadline, and then the fields. Each is preceded by 0 if it has no deadline,
/// and otherwise by one more than its deadline's distance from the earliest.
pub fn redis_table(reader: &mut Reader) -> Result<Vec<Field>, Error> {
    let earliest = reader.time()?;
    let deadline = |distance| {
        earliest.checked_add_unsigned(distance).ok_or(Error::Malformed("a deadline is too late"))
    };
    reader.sequence(|reader| {
        let deadline_ms = reader.length()?.checked_sub(1).map(deadline).transpose()?;
        Ok(Field { deadline_ms, ..field(reader)? })
    })
}

/// Reads the earliest deadline, and then a listpack in which a deadline or 0 follows each value.
pub fn redis_listpack(reader: &mut Reader) -> Result<Vec<Field>, Error> {
    let _earliest = reader.time()?;
    packed(Listpack::open(&reader.temporary_string()?)?, &mut reader.budget, |elements| {
        Ok(Some(elements.integer()?).filter(|&time| time != 0))
    })
}

fn packed<'a, E: Elements<'a>>(
    mut elements: E,
    budget: &mut Budget,
    deadline: impl Fn(&mut E) -> Result<Option<i64>, Error>,
) -> Result<Vec<Field>, Error> {
    let mut fields = Vec::new();
    while let Some(name) = elements.next()? {
        let name = budget.keep(name.bytes())?;
        let value = budget.keep(elements.element()?.bytes())?;
        fields.push(Field { name, value, deadline_ms: deadline(&mut elements)? });
    }
    Ok(fields)
}
