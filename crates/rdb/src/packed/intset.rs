//! Reads an intset: a width, a count, and integers of that width in ascending order.

use super::{Element, Elements};
use crate::error::{Error, ensure};
use crate::input::Input;

pub struct Intset<'a> {
    input: Input<'a>,
    width: u64,
    previous: Option<i64>,
}

impl<'a> Intset<'a> {
    pub fn open(bytes: &'a [u8]) -> Result<Self, Error> {
        let mut input = Input::new(bytes);
        let (width, count) = (input.unsigned::<4>()?, input.unsigned::<4>()?);
        ensure(matches!(width, 2 | 4 | 8), "an intset has an unknown width")?;
        ensure(width * count == input.rest().len() as u64, "an intset's count is wrong")?;
        Ok(Self { input, width, previous: None })
    }
}

impl<'a> Elements<'a> for Intset<'a> {
    fn next(&mut self) -> Result<Option<Element<'a>>, Error> {
        let integer = match self.width {
            _ if self.input.rest().is_empty() => return Ok(None),
            2 => self.input.signed::<2>()?,
            4 => self.input.signed::<4>()?,
            _ => self.input.signed::<8>()?,
        };
        ensure(self.previous.replace(integer) < Some(integer), "an intset is out of order")?;
        Ok(Some(Element::Integer(integer)))
    }
}
