//! The containers that pack many elements into one string.

mod intset;
mod listpack;
mod ziplist;

use std::borrow::Cow;

pub use intset::Intset;
pub use listpack::{Listpack, ListpackWriter};
pub use ziplist::Ziplist;

use crate::error::{Error, ensure};

/// The last byte of a listpack or a ziplist.
const END: u8 = 0xff;
/// The count in the header of a listpack or a ziplist that may have too many elements to count.
const UNKNOWN_COUNT: u16 = u16::MAX;

/// A string, which may be stored as the integer that it spells.
#[derive(Clone, Copy)]
pub enum Element<'a> {
    Integer(i64),
    Bytes(&'a [u8]),
}

impl<'a> Element<'a> {
    /// Chooses an integer if printing it gives the same bytes again.
    pub fn of(bytes: &'a [u8]) -> Self {
        let canonical = matches!(bytes, b"0" | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..]);
        let text = (canonical && bytes.len() <= 20).then(|| str::from_utf8(bytes).ok()).flatten();
        text.and_then(|text| text.parse().ok()).map_or(Self::Bytes(bytes), Self::Integer)
    }

    pub fn bytes(self) -> Cow<'a, [u8]> {
        match self {
            Self::Integer(integer) => integer.to_string().into_bytes().into(),
            Self::Bytes(bytes) => bytes.into(),
        }
    }
}

/// A cursor over a container's elements. Only reading to the end checks the whole container.
pub trait Elements<'a> {
    fn next(&mut self) -> Result<Option<Element<'a>>, Error>;

    /// Reads an element that must be there.
    fn element(&mut self) -> Result<Element<'a>, Error> {
        self.next()?.ok_or(Error::Malformed("a container has too few elements"))
    }

    fn integer(&mut self) -> Result<i64, Error> {
        match self.element()? {
            Element::Integer(integer) => Ok(integer),
            Element::Bytes(_) => Err(Error::Malformed("an element is not an integer")),
        }
    }

    fn count(&mut self) -> Result<u64, Error> {
        self.integer()?.try_into().map_err(|_| Error::Malformed("a count is negative"))
    }
}

/// Checks a listpack or a ziplist in which `found` elements were followed by `rest`.
fn check_end(rest: &[u8], announced: u64, found: u64) -> Result<(), Error> {
    ensure(rest == [END], "a container has bytes after its end")?;
    ensure(announced == found || announced == UNKNOWN_COUNT.into(), "a container's count is wrong")
}
