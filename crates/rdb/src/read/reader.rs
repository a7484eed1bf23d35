//! Reads the lengths, strings and times of which every value is made.

use std::borrow::Cow;

use crate::budget::Budget;
use crate::format::{join_id, prefix};
use crate::input::Input;
use crate::packed::Element;
use crate::{Error, lzf};

pub struct Reader<'a> {
    pub input: Input<'a>,
    pub budget: Budget,
    /// Something in the value that AsofKV cannot hold, and that has been left out.
    pub omitted: Option<&'static str>,
}

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8], max_bytes: usize) -> Self {
        Self { input: Input::new(bytes), budget: Budget::new(max_bytes), omitted: None }
    }

    /// Reads the variable-length integer that the format uses for lengths, counts and more.
    pub fn length(&mut self) -> Result<u64, Error> {
        let first = self.input.byte()?;
        self.length_from(first)
    }

    fn length_from(&mut self, first: u8) -> Result<u64, Error> {
        Ok(match first {
            0x00..=0x3f => first.into(),
            0x40..=0x7f => u16::from_be_bytes([first & 0x3f, self.input.byte()?]).into(),
            prefix::LENGTH_32 => u32::from_be_bytes(self.input.array()?).into(),
            prefix::LENGTH_64 => u64::from_be_bytes(self.input.array()?),
            _ => return Err(Error::Malformed("a length has an unknown encoding")),
        })
    }

    /// Reads a string that becomes part of the value.
    pub fn string(&mut self) -> Result<Vec<u8>, Error> {
        let string = self.temporary_string()?;
        self.budget.keep(string)
    }

    /// Reads a string that the caller soon drops, such as a container. It is not paid for.
    pub fn temporary_string(&mut self) -> Result<Cow<'a, [u8]>, Error> {
        let element = match self.input.byte()? {
            prefix::INTEGER_8 => Element::Integer(self.input.signed::<1>()?),
            prefix::INTEGER_16 => Element::Integer(self.input.signed::<2>()?),
            prefix::INTEGER_32 => Element::Integer(self.input.signed::<4>()?),
            prefix::LZF => return self.compressed_string().map(Cow::Owned),
            first => {
                let length = self.length_from(first)?;
                Element::Bytes(self.input.take(length)?)
            }
        };
        Ok(element.bytes())
    }

    fn compressed_string(&mut self) -> Result<Vec<u8>, Error> {
        let compressed_length = self.length()?;
        let length = self.length()?.try_into().map_err(|_| Error::TooLarge)?;
        let compressed = self.input.take(compressed_length)?;
        self.budget.check(length)?;
        lzf::decompress(compressed, length)
    }

    /// Reads a time in Unix milliseconds.
    pub fn time(&mut self) -> Result<i64, Error> {
        self.input.signed::<8>()
    }

    /// Reads a stream id that is stored as two lengths.
    pub fn id(&mut self) -> Result<u128, Error> {
        Ok(join_id(self.length()?, self.length()?))
    }

    /// Reads a count, and then that many items. The count never decides an allocation.
    pub fn sequence<T>(
        &mut self,
        mut item: impl FnMut(&mut Self) -> Result<T, Error>,
    ) -> Result<Vec<T>, Error> {
        let mut items = Vec::new();
        for _ in 0..self.length()? {
            items.push(item(self)?);
        }
        Ok(items)
    }
}
