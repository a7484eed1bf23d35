//! Reads and writes a listpack.
//!
//! The header has the total size and a count. Each element ends with its own size, in groups of
//! seven bits, so that Redis can walk backwards.

use super::{END, Element, Elements, UNKNOWN_COUNT, check_end};
use crate::error::{Error, ensure};
use crate::input::Input;

const HEADER_BYTES: usize = 6;

#[derive(Clone)]
pub struct Listpack<'a> {
    input: Input<'a>,
    announced: u64,
    found: u64,
}

impl<'a> Listpack<'a> {
    pub fn open(bytes: &'a [u8]) -> Result<Self, Error> {
        let mut input = Input::new(bytes);
        ensure(input.unsigned::<4>()? == bytes.len() as u64, "a listpack's size is wrong")?;
        let announced = input.unsigned::<2>()?;
        Ok(Self { input, announced, found: 0 })
    }
}

impl<'a> Elements<'a> for Listpack<'a> {
    fn next(&mut self) -> Result<Option<Element<'a>>, Error> {
        let start = self.input.rest();
        if start.first() == Some(&END) {
            return check_end(start, self.announced, self.found).map(|()| None);
        }
        let element = read_element(&mut self.input)?;
        let size = (start.len() - self.input.rest().len()) as u64;
        let padded = self.input.rest().first() == Some(&0);
        for expected in size_bytes(size, padded) {
            ensure(self.input.byte()? == expected, "a listpack element's size is wrong")?;
        }
        self.found += 1;
        Ok(Some(element))
    }
}

fn read_element<'a>(input: &mut Input<'a>) -> Result<Element<'a>, Error> {
    let tag = input.byte()?;
    let length = match tag {
        0x00..=0x7f => return Ok(Element::Integer(tag.into())),
        0x80..=0xbf => (tag & 0x3f).into(),
        0xc0..=0xdf => {
            // The shifts drop the tag, and extend the sign of the other 13 bits.
            let integer = i16::from_be_bytes([tag, input.byte()?]) << 3 >> 3;
            return Ok(Element::Integer(integer.into()));
        }
        0xe0..=0xef => u16::from_be_bytes([tag & 0x0f, input.byte()?]).into(),
        0xf0 => input.unsigned::<4>()?,
        0xf1 => return input.signed::<2>().map(Element::Integer),
        0xf2 => return input.signed::<3>().map(Element::Integer),
        0xf3 => return input.signed::<4>().map(Element::Integer),
        0xf4 => return input.signed::<8>().map(Element::Integer),
        _ => return Err(Error::Malformed("a listpack element has an unknown encoding")),
    };
    input.take(length).map(Element::Bytes)
}

/// Returns the bytes that end an element of `size` bytes.
///
/// Servers disagree on the three sizes that fill two, three or four groups exactly. Redis 7 pads
/// these with a leading zero, Redis 8.8 and Valkey 9.1 do not, and each reads only its own form.
fn size_bytes(size: u64, padded: bool) -> impl Iterator<Item = u8> {
    let padding = padded && matches!(size, 0x3fff | 0x1f_ffff | 0xfff_ffff);
    let highest = size.max(1).ilog2() / 7 + u32::from(padding);
    (0..=highest).rev().map(move |group| {
        let continued = if group == highest { 0 } else { 0x80 };
        (size >> (7 * group)) as u8 & 0x7f | continued
    })
}

/// Builds a listpack as Redis 7.0 does. The result must be smaller than 4 GiB.
pub struct ListpackWriter {
    bytes: Vec<u8>,
    count: u16,
}

impl ListpackWriter {
    pub fn new() -> Self {
        Self { bytes: vec![0; HEADER_BYTES], count: 0 }
    }

    pub fn string(&mut self, string: &[u8]) {
        if let Element::Integer(integer) = Element::of(string) {
            return self.integer(integer);
        }
        match string.len() {
            length @ ..0x40 => self.push(&[0x80 | length as u8], string),
            length @ ..0x1000 => self.push(&(0xe000 | length as u16).to_be_bytes(), string),
            length => {
                let [a, b, c, d] = (length as u32).to_le_bytes();
                self.push(&[0xf0, a, b, c, d], string);
            }
        }
    }

    pub fn integer(&mut self, integer: i64) {
        let bytes = integer.to_le_bytes();
        let (tag, width) = match integer {
            0..0x80 => (bytes[0], 0),
            -0x1000..0x1000 => (0xc0 | bytes[1] & 0x1f, 1),
            -0x8000..0x8000 => (0xf1, 2),
            -0x80_0000..0x80_0000 => (0xf2, 3),
            -0x8000_0000..0x8000_0000 => (0xf3, 4),
            _ => (0xf4, 8),
        };
        self.push(&[tag], &bytes[..width]);
    }

    pub fn count(&mut self, count: usize) {
        self.integer(count as i64);
    }

    fn push(&mut self, header: &[u8], contents: &[u8]) {
        self.bytes.extend_from_slice(header);
        self.bytes.extend_from_slice(contents);
        self.bytes.extend(size_bytes((header.len() + contents.len()) as u64, true));
        self.count += u16::from(self.count < UNKNOWN_COUNT);
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.bytes.push(END);
        let size = self.bytes.len() as u32;
        self.bytes[..4].copy_from_slice(&size.to_le_bytes());
        self.bytes[4..HEADER_BYTES].copy_from_slice(&self.count.to_le_bytes());
        self.bytes
    }
}
