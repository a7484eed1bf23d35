//! Reads a ziplist, which Redis 7.0 replaced with the listpack.
//!
//! The header has the total size, the offset of the last element and a count. Each element starts
//! with the size of the one before it.

use super::{END, Element, Elements, check_end};
use crate::error::{Error, ensure};
use crate::input::Input;

/// This says that the previous element's size is in the next four bytes.
const LONG_SIZE: u8 = 0xfe;

pub struct Ziplist<'a> {
    input: Input<'a>,
    announced: u64,
    found: u64,
    previous_size: u64,
    /// The size that the header implies for the last element and the end marker together.
    tail_size: u64,
}

impl<'a> Ziplist<'a> {
    pub fn open(bytes: &'a [u8]) -> Result<Self, Error> {
        let mut input = Input::new(bytes);
        let size = input.unsigned::<4>()?;
        ensure(size == bytes.len() as u64, "a ziplist's size is wrong")?;
        let tail_size = size.saturating_sub(input.unsigned::<4>()?);
        let announced = input.unsigned::<2>()?;
        Ok(Self { input, announced, found: 0, previous_size: 0, tail_size })
    }
}

impl<'a> Elements<'a> for Ziplist<'a> {
    fn next(&mut self) -> Result<Option<Element<'a>>, Error> {
        let start = self.input.rest();
        if start.first() == Some(&END) {
            ensure(self.tail_size == self.previous_size + 1, "a ziplist's tail offset is wrong")?;
            return check_end(start, self.announced, self.found).map(|()| None);
        }
        let previous_size = match self.input.byte()? {
            LONG_SIZE => self.input.unsigned::<4>()?,
            size => size.into(),
        };
        ensure(previous_size == self.previous_size, "a ziplist element's size is wrong")?;
        let element = read_element(&mut self.input)?;
        self.previous_size = (start.len() - self.input.rest().len()) as u64;
        self.found += 1;
        Ok(Some(element))
    }
}

fn read_element<'a>(input: &mut Input<'a>) -> Result<Element<'a>, Error> {
    let tag = input.byte()?;
    let length = match tag {
        0x00..=0x3f => tag.into(),
        0x40..=0x7f => u16::from_be_bytes([tag & 0x3f, input.byte()?]).into(),
        0x80 => u32::from_be_bytes(input.array()?).into(),
        0xc0 => return input.signed::<2>().map(Element::Integer),
        0xd0 => return input.signed::<4>().map(Element::Integer),
        0xe0 => return input.signed::<8>().map(Element::Integer),
        0xf0 => return input.signed::<3>().map(Element::Integer),
        0xf1..=0xfd => return Ok(Element::Integer((tag - 0xf1).into())),
        0xfe => return input.signed::<1>().map(Element::Integer),
        _ => return Err(Error::Malformed("a ziplist element has an unknown encoding")),
    };
    input.take(length).map(Element::Bytes)
}
