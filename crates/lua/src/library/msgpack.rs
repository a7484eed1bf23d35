//! The `cmsgpack` library: MessagePack without the binary and extension types, as in Redis.

use mlua::{LuaString, MultiValue, Result, Table, Value as LuaValue};

use super::base::check_key;
use super::{Library, push_result};
use crate::budget::Buffer;
use crate::call::Call;

/// Like Redis, `pack` encodes a table that is nested deeper than this as nil. That also ends
/// cycles.
const PACKED_DEPTH: usize = 16;
const UNPACKED_DEPTH: usize = 1000;

pub(super) fn install(cmsgpack: &Library<'_>) -> Result<()> {
    cmsgpack.add("pack", pack)?;
    cmsgpack.add("unpack", |call| unpack(call, 0, 0))?;
    cmsgpack.add("unpack_one", |call| unpack(call, 1, call.integer_or(2, 0)?))?;
    cmsgpack.add("unpack_limit", |call| unpack(call, call.integer(2)?, call.integer_or(3, 0)?))
}

fn pack(call: &Call<'_>) -> Result<LuaString> {
    if call.args.is_empty() {
        return Err(call.bad_argument(0, "MessagePack pack needs input."));
    }
    let mut packer = Packer { call, packed: call.buffer() };
    call.args.iter().try_for_each(|value| packer.value(value, 0))?;
    packer.packed.finish()
}

struct Packer<'a> {
    call: &'a Call<'a>,
    packed: Buffer<'a>,
}

impl Packer<'_> {
    fn value(&mut self, value: &LuaValue, depth: usize) -> Result<()> {
        match *value {
            LuaValue::Boolean(boolean) => self.packed.push([0xc2 + u8::from(boolean)]),
            LuaValue::Integer(integer) => self.integer(integer),
            LuaValue::Number(0.0) => self.integer(0),
            LuaValue::Number(number) if f64::from(number as f32) == number => {
                self.tagged(0xca, (number as f32).to_bits().into(), 4)
            }
            LuaValue::Number(number) => self.tagged(0xcb, number.to_bits(), 8),
            LuaValue::String(ref text) => {
                match text.as_bytes().len() {
                    length @ 32..256 => self.tagged(0xd9, length as u64, 1),
                    length => self.header(length, (0xa0, 32), 0xda),
                }?;
                self.packed.push(text.as_bytes())
            }
            LuaValue::Table(ref table) if depth < PACKED_DEPTH => self.table(table, depth + 1),
            _ => self.packed.push([0xc0]),
        }
    }

    fn integer(&mut self, integer: i64) -> Result<()> {
        let (first_tag, bits) = match integer {
            -32..128 => return self.packed.push([integer as u8]),
            128.. => (0xcc, 64 - integer.leading_zeros()),
            _ => (0xd0, 65 - integer.leading_ones()),
        };
        let width = bits.div_ceil(8).next_power_of_two();
        self.tagged(first_tag + width.ilog2() as u8, integer as u64, width as usize)
    }

    /// Packs a table as an array if its keys are exactly 1 to n, and as a map otherwise.
    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        let (mut count, mut highest) = (0, 0);
        for pair in table.pairs::<LuaValue, LuaValue>() {
            self.call.check_time()?;
            let index = pair?.0.as_usize().filter(|index| *index > 0);
            (count, highest) = (count + 1, highest.max(index.unwrap_or(usize::MAX)));
        }
        if highest == count {
            self.header(count, (0x90, 16), 0xdc)?;
            return table.sequence_values().try_for_each(|item| self.value(&item?, depth));
        }
        self.header(count, (0x80, 16), 0xde)?;
        table.pairs().try_for_each(|pair| {
            let (key, value) = pair?;
            self.value(&key, depth).and_then(|()| self.value(&value, depth))
        })
    }

    /// Writes a tag and a length. A length below `short_limit` is part of the tag, and any other
    /// takes two or four more bytes.
    fn header(&mut self, length: usize, (short, short_limit): (u8, usize), long: u8) -> Result<()> {
        match length {
            _ if length < short_limit => self.packed.push([short + length as u8]),
            ..=0xffff => self.tagged(long, length as u64, 2),
            _ => self.tagged(long + 1, length as u64, 4),
        }
    }

    fn tagged(&mut self, tag: u8, bits: u64, width: usize) -> Result<()> {
        self.packed.push([tag])?;
        self.packed.push(&bits.to_be_bytes()[8 - width..])
    }
}

/// Unpacks values. With a limit or an offset, the first result is the offset to continue from, or
/// -1 at the end.
fn unpack(call: &Call<'_>, limit: i64, offset: i64) -> Result<MultiValue> {
    let packed = call.string(1)?.as_bytes();
    let length = packed.len();
    if limit < 0 || offset < 0 {
        let text =
            format!("Invalid request to unpack with offset of {offset} and limit of {length}.");
        return Err(call.error(text));
    }
    let rest = packed.get(offset as usize..).ok_or_else(|| {
        call.error(format_args!("Start offset {offset} greater than input length {length}."))
    })?;
    let everything = (limit, offset) == (0, 0);
    let (mut unpacker, mut results) = (Unpacker { call, rest }, MultiValue::new());
    while !unpacker.rest.is_empty() && (everything || results.len() < limit as usize) {
        push_result(call, &mut results, unpacker.value(0)?)?;
    }
    if !everything {
        let next =
            if unpacker.rest.is_empty() { -1 } else { (length - unpacker.rest.len()) as i64 };
        results.push_front(LuaValue::Integer(next));
    }
    Ok(results)
}

struct Unpacker<'a> {
    call: &'a Call<'a>,
    rest: &'a [u8],
}

impl<'a> Unpacker<'a> {
    fn value(&mut self, depth: usize) -> Result<LuaValue> {
        self.call.check_time()?;
        if depth > UNPACKED_DEPTH {
            return Err(self.call.error("Too many nested data structures in input."));
        }
        let tag = self.take(1)?[0];
        let length = match tag {
            0x80..=0x9f => u64::from(tag & 15),
            0xa0..=0xbf => u64::from(tag & 31),
            0xd9..=0xdb => self.unsigned(1 << (tag - 0xd9))?,
            0xdc..=0xdf => self.unsigned(2 << (tag & 1))?,
            _ => return self.scalar(tag),
        };
        match tag {
            0x80..=0x8f | 0xde | 0xdf => self.table(length, true, depth + 1),
            0x90..=0x9f | 0xdc | 0xdd => self.table(length, false, depth + 1),
            _ => self.call.lua.create_string(self.take(length as usize)?).map(LuaValue::String),
        }
    }

    fn scalar(&mut self, tag: u8) -> Result<LuaValue> {
        Ok(LuaValue::Number(match tag {
            0xc0 => return Ok(LuaValue::Nil),
            0xc2 | 0xc3 => return Ok(LuaValue::Boolean(tag == 0xc3)),
            ..=0x7f | 0xe0.. => (tag as i8).into(),
            0xca => f32::from_bits(self.unsigned(4)? as u32).into(),
            0xcb => f64::from_bits(self.unsigned(8)?),
            0xcc..=0xcf => self.unsigned(1 << (tag - 0xcc))? as i64 as f64,
            0xd0..=0xd3 => {
                let width = 1 << (tag - 0xd0);
                let unused = 64 - 8 * width;
                ((self.unsigned(width)? << unused) as i64 >> unused) as f64
            }
            _ => return Err(self.call.error("Bad data format in input.")),
        }))
    }

    fn table(&mut self, length: u64, has_keys: bool, depth: usize) -> Result<LuaValue> {
        let table = self.call.lua.create_table()?;
        for index in 1..=length as i64 {
            let key = if has_keys { self.value(depth)? } else { LuaValue::Integer(index) };
            check_key(&key)?;
            table.raw_set(key, self.value(depth)?)?;
        }
        Ok(LuaValue::Table(table))
    }

    fn unsigned(&mut self, width: usize) -> Result<u64> {
        Ok(self.take(width)?.iter().fold(0, |bits, byte| bits << 8 | u64::from(*byte)))
    }

    fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..length).ok_or_else(|| self.call.error("Missing bytes in input."))
    }
}
