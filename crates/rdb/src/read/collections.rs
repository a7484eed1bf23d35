//! Decodes lists, sets and sorted sets.

use super::Reader;
use crate::Error;
use crate::budget::Budget;
use crate::packed::{Element, Elements, Listpack, Ziplist};

/// A quicklist node that is one large element.
const PLAIN_NODE: u64 = 1;
/// A quicklist node that is a listpack.
const PACKED_NODE: u64 = 2;

/// Reads a list that is a sequence of ziplists.
pub fn quicklist_1(reader: &mut Reader) -> Result<Vec<Vec<u8>>, Error> {
    let mut list = Vec::new();
    for _ in 0..reader.length()? {
        list.extend(members(Ziplist::open(&reader.temporary_string()?)?, &mut reader.budget)?);
    }
    Ok(list)
}

/// Reads a list that is a sequence of listpacks and large elements.
pub fn quicklist_2(reader: &mut Reader) -> Result<Vec<Vec<u8>>, Error> {
    let mut list = Vec::new();
    for _ in 0..reader.length()? {
        match reader.length()? {
            PLAIN_NODE => list.push(reader.string()?),
            PACKED_NODE => {
                let bytes = reader.temporary_string()?;
                list.extend(members(Listpack::open(&bytes)?, &mut reader.budget)?);
            }
            _ => return Err(Error::Malformed("a list's node is of an unknown kind")),
        }
    }
    Ok(list)
}

pub fn members<'a>(
    mut elements: impl Elements<'a>,
    budget: &mut Budget,
) -> Result<Vec<Vec<u8>>, Error> {
    let mut members = Vec::new();
    while let Some(element) = elements.next()? {
        members.push(budget.keep(element.bytes())?);
    }
    Ok(members)
}

/// Reads a member that is followed by a binary score.
pub fn scored_member(reader: &mut Reader) -> Result<(Vec<u8>, f64), Error> {
    Ok((reader.string()?, f64::from_le_bytes(reader.input.array()?)))
}

/// Reads a container in which members alternate with decimal scores.
pub fn scored_members<'a>(
    mut elements: impl Elements<'a>,
    budget: &mut Budget,
) -> Result<Vec<(Vec<u8>, f64)>, Error> {
    let mut members = Vec::new();
    while let Some(member) = elements.next()? {
        let score = match elements.element()? {
            Element::Integer(integer) => Some(integer as f64),
            Element::Bytes(text) => str::from_utf8(text).ok().and_then(|text| text.parse().ok()),
        };
        let score = score.ok_or(Error::Malformed("a score is not a number"))?;
        members.push((budget.keep(member.bytes())?, score));
    }
    Ok(members)
}
