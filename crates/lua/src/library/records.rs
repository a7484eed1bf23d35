//! The `struct` library: packs and unpacks binary records according to a format string.

use mlua::{LuaString, MultiValue, Result, Value as LuaValue};

use super::{Library, push_result};
use crate::call::Call;
use crate::number;

const INTEGER_BYTES: usize = 32;

pub(super) fn install(records: &Library<'_>) -> Result<()> {
    records.add("pack", pack)?;
    records.add("size", size)?;
    records.add("unpack", unpack)
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// A string of the field's width. If the width is 0, the length comes from the data.
    Chars,
    ZeroTerminated,
}

struct Field {
    kind: Kind,
    width: usize,
    /// The number of padding bytes before the field, for alignment.
    gap: usize,
}

struct Format<'a> {
    call: &'a Call<'a>,
    rest: &'a [u8],
    big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn new(call: &'a Call<'a>, rest: &'a [u8]) -> Self {
        Self { call, rest, big_endian: false, alignment: 1 }
    }

    /// Parses the next field of the format. `offset` is the record's length so far.
    fn next(&mut self, offset: usize) -> Result<Option<Field>> {
        while let Some(&letter @ 1..) = self.rest.split_off_first() {
            self.call.check_time()?;
            let integer = if letter.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            let (kind, width) = match letter {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'i' | b'I' => (integer, self.count(4)?),
                b'l' | b'L' | b'T' => (integer, 8),
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Chars, self.count(1)?),
                b's' => (Kind::ZeroTerminated, 0),
                _ => {
                    self.option(letter)?;
                    continue;
                }
            };
            if kind == integer && width > INTEGER_BYTES {
                let text = format!("integral size {width} is larger than limit of {INTEGER_BYTES}");
                return Err(self.call.error(text));
            }
            let alignment = if kind == Kind::Chars { 1 } else { width.clamp(1, self.alignment) };
            let gap = (alignment - (offset & (alignment - 1))) & (alignment - 1);
            return Ok(Some(Field { kind, width, gap }));
        }
        Ok(None)
    }

    fn option(&mut self, letter: u8) -> Result<()> {
        match letter {
            b' ' => {}
            b'<' | b'>' => self.big_endian = letter == b'>',
            b'!' => self.alignment = self.count(8)?,
            _ => {
                let why = format!("invalid format option '{}'", char::from(letter));
                return Err(self.call.bad_argument(1, why));
            }
        }
        if !self.alignment.is_power_of_two() {
            return Err(self
                .call
                .error(format!("alignment {} is not a power of 2", self.alignment)));
        }
        Ok(())
    }

    fn count(&mut self, default: usize) -> Result<usize> {
        let length = self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let Some(digits @ [_, ..]) = self.rest.split_off(..length) else { return Ok(default) };
        let count = str::from_utf8(digits).ok().and_then(|digits| digits.parse::<i32>().ok());
        count.map(|count| count as usize).ok_or_else(|| self.call.error("integral size overflow"))
    }

    /// Turns little-endian bytes into the format's order, or back.
    fn reorder<'b>(&self, bytes: &'b mut [u8]) -> &'b [u8] {
        if self.big_endian {
            bytes.reverse();
        }
        bytes
    }
}

fn pack(call: &Call<'_>) -> Result<LuaString> {
    let letters = call.string(1)?.as_bytes();
    let (mut format, mut record, mut n) = (Format::new(call, &letters), call.buffer(), 1);
    while let Some(Field { kind, width, gap }) = format.next(record.len())? {
        let mut bytes = [0; INTEGER_BYTES];
        record.push(&bytes[..gap])?;
        n += usize::from(kind != Kind::Padding);
        if let Kind::Chars | Kind::ZeroTerminated = kind {
            let text = call.string(n)?.as_bytes();
            let text = text.get(..if width == 0 { text.len() } else { width });
            record.push(text.ok_or_else(|| call.bad_argument(n + 1, "string too short"))?)?;
            record.push(if kind == Kind::Chars { "" } else { "\0" })?;
            continue;
        }
        let bits = match (kind, if kind == Kind::Padding { 0.0 } else { call.number(n)? }) {
            (Kind::Float, number) if width == 4 => (number as f32).to_bits().into(),
            (Kind::Float, number) => number.to_bits(),
            (_, number @ ..0.0) => number::truncate(number) as u64,
            (_, number) => number as u64,
        };
        bytes[..8].copy_from_slice(&bits.to_le_bytes());
        record.push(format.reorder(&mut bytes[..width]))?;
    }
    record.finish()
}

/// Returns the record's fields, followed by the position after the last one.
fn unpack(call: &Call<'_>) -> Result<MultiValue> {
    let (letters, data) = (call.string(1)?.as_bytes(), call.string(2)?.as_bytes());
    let position @ 1.. = call.integer_or(3, 1)? else {
        return Err(call.bad_argument(3, "offset must be 1 or greater"));
    };
    let (mut format, mut at) = (Format::new(call, &letters), position as usize - 1);
    let too_short = || call.bad_argument(2, "data string too short");
    let mut results = MultiValue::new();
    while let Some(Field { kind, width, gap }) = format.next(at)? {
        let rest = data.get(at + gap..).ok_or_else(too_short)?;
        let width = match (kind, width) {
            (Kind::ZeroTerminated, _) => {
                memchr::memchr(0, rest).ok_or_else(|| call.error("unfinished string in data"))?
            }
            (Kind::Chars, 0) => {
                let previous = results.pop_back().as_ref().and_then(number::of);
                previous.ok_or_else(|| call.error("format 'c0' needs a previous size"))? as usize
            }
            _ => width,
        };
        let field = rest.get(..width).ok_or_else(too_short)?;
        at += gap + width + usize::from(kind == Kind::ZeroTerminated);
        let value = match kind {
            Kind::Padding => continue,
            Kind::Chars | Kind::ZeroTerminated => LuaValue::String(call.lua.create_string(field)?),
            _ => LuaValue::Number(read_number(kind, format.reorder(&mut field.to_vec()))),
        };
        push_result(call, &mut results, value)?;
    }
    call.lua.pack_multi(at + 1).map(|next| results.into_iter().chain(next).collect())
}

fn read_number(kind: Kind, little_endian: &[u8]) -> f64 {
    let bits = little_endian.iter().rfold(0, |bits, byte| bits << 8 | u64::from(*byte));
    let unused = 64 - 8 * little_endian.len().clamp(1, 8);
    match kind {
        Kind::Float if little_endian.len() == 4 => f32::from_bits(bits as u32).into(),
        Kind::Float => f64::from_bits(bits),
        Kind::Signed => ((bits << unused) as i64 >> unused) as f64,
        _ => bits as f64,
    }
}

fn size(call: &Call<'_>) -> Result<usize> {
    let letters = call.string(1)?.as_bytes();
    let (mut format, mut size) = (Format::new(call, &letters), 0);
    while let Some(Field { kind, width, gap }) = format.next(size)? {
        size += match (kind, width) {
            (Kind::ZeroTerminated, _) => Err(call.bad_argument(1, "option 's' has no fixed size")),
            (Kind::Chars, 0) => Err(call.bad_argument(1, "option 'c0' has no fixed size")),
            _ => Ok(gap + width),
        }?;
    }
    Ok(size)
}
