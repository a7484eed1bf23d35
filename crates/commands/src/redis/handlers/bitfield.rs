//! `BITFIELD`, which reads and writes integers of any width at any bit offset in a string.

use std::ops::Range;

use super::bitmaps::{bit, bytes_with, change_bits, check_offset, set_bit};
use crate::eval::{Answer, Context, StringEdit};
use crate::{Args, Refusal, Reply, parse_integer};

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy)]
enum Write {
    Set(i64),
    Add(i64),
}

struct Field {
    is_signed: bool,
    width: usize,
    offset: usize,
}

/// One subcommand of `BITFIELD`. It is a `GET` if it has no write.
struct Operation(Field, Option<(Write, Overflow)>);

impl Field {
    fn parse(args: &mut Args<'_>) -> Result<Self, Refusal> {
        let typed = args.bytes()?.split_first().map(|(sign, width)| (sign, parse_integer(width)));
        let (is_signed, width) = match typed {
            Some((b'i', Some(width @ 1..=64))) => (true, width),
            Some((b'u', Some(width @ 1..=63))) => (false, width),
            _ => Err(Refusal::fixed(
                "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported \
                 but i64 is.",
            ))?,
        };
        let offset = check_offset(match &args.bytes()?[..] {
            [b'#', index @ ..] => parse_integer(index).and_then(|index| index.checked_mul(width)),
            offset => parse_integer(offset),
        })?;
        Ok(Self { is_signed, width: width as usize, offset })
    }

    fn least(&self) -> i128 {
        if self.is_signed { -(1 << (self.width - 1)) } else { 0 }
    }

    fn wrapped(&self, number: i128) -> i128 {
        (number - self.least()).rem_euclid(1 << self.width) + self.least()
    }

    /// The bytes of the string that the field touches.
    fn bytes(&self) -> Range<usize> {
        bytes_with(&(self.offset..self.offset + self.width))
    }

    /// Reads the field from [those bytes](Self::bytes). Any that are missing count as zero.
    fn get(&self, bytes: &[u8]) -> i128 {
        let places = self.offset % 8..self.offset % 8 + self.width;
        self.wrapped(places.fold(0, |number, at| number << 1 | i128::from(bit(bytes, at))))
    }

    /// Returns the old number for a `SET`, and the new for an `INCRBY`.
    fn write(&self, value: &mut StringEdit, write: Write, overflow: Overflow) -> Option<i128> {
        let mut bytes = value.read(self.bytes()).into_owned();
        let old = self.get(&bytes);
        let wanted = match write {
            Write::Set(number) if self.is_signed => number.into(),
            Write::Set(number) => number.cast_unsigned().into(),
            Write::Add(increment) => old + i128::from(increment),
        };
        let new = match overflow {
            Overflow::Wrap => self.wrapped(wanted),
            Overflow::Saturate => wanted.clamp(self.least(), self.wrapped(self.least() - 1)),
            Overflow::Fail => Some(wanted).filter(|&wanted| self.wrapped(wanted) == wanted)?,
        };
        for place in 0..self.width {
            set_bit(&mut bytes, self.offset % 8 + place, new >> (self.width - 1 - place) & 1 == 1);
        }
        value.write(self.bytes().start, &bytes);
        Some(if let Write::Set(_) = write { old } else { new })
    }
}

fn parse(mut args: Args<'_>) -> Result<Vec<Operation>, Refusal> {
    const OVERFLOWS: [(&str, Overflow); 3] =
        [("wrap", Overflow::Wrap), ("sat", Overflow::Saturate), ("fail", Overflow::Fail)];
    let (mut operations, mut overflow) = (Vec::new(), Overflow::Wrap);
    while let Some(left) = args.0.len().checked_sub(1) {
        if left >= 1 && args.keyword("overflow") {
            let unknown = Refusal::fixed("ERR Invalid OVERFLOW type specified");
            overflow = args.choice(&OVERFLOWS).ok_or(unknown)?;
        } else if left >= 2 && args.keyword("get") {
            operations.push(Operation(Field::parse(&mut args)?, None));
        } else {
            let writes = [("set", Write::Set as fn(_) -> _), ("incrby", Write::Add)];
            let write = args.choice(&writes).filter(|_| left >= 3).ok_or(Refusal::SYNTAX)?;
            let field = Field::parse(&mut args)?;
            operations.push(Operation(field, Some((write(args.integer()?), overflow))));
        }
    }
    Ok(operations)
}

fn replies(numbers: impl Iterator<Item = Option<i128>>) -> Reply {
    Reply::Array(numbers.map(|n| n.map_or(Reply::Nil, |n| Reply::Integer(n as i64))).collect())
}

pub fn bitfield(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, operations) = (args.bytes()?, parse(args)?);
    let written = operations.iter().filter(|Operation(_, write)| write.is_some());
    let end = written.map(|Operation(field, _)| field.offset + field.width).max();
    change_bits(cx, name, end.unwrap_or(0), |value| {
        replies(operations.iter().map(|Operation(field, write)| match *write {
            None => Some(field.get(&value.read(field.bytes()))),
            Some((write, overflow)) => field.write(value, write, overflow),
        }))
    })
}

pub fn bitfield_ro(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, operations) = (args.bytes()?, parse(args)?);
    if operations.iter().any(|Operation(_, write)| write.is_some()) {
        return Err(Refusal::fixed("ERR BITFIELD_RO only supports the GET subcommand").into());
    }
    cx.before_visiting(operations.len())?;
    let value = cx.string_value(name)?;
    let bytes =
        |field: &Field| value.as_ref().map(|value| value.read(field.bytes())).unwrap_or_default();
    Ok(replies(operations.iter().map(|Operation(field, _)| Some(field.get(&bytes(field))))))
}
