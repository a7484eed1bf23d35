//! The commands that treat a string as an array of bits. The highest bit of each byte comes first.

use std::ops::Range;

use super::strings::bytes_of;
use crate::eval::{Answer, Change, Context, Stop, StringEdit};
use crate::{Args, Refusal, Reply, parse_integer};

/// Scanning this many bytes takes about as long as visiting one member of a collection.
const BYTES_PER_VISIT: usize = 128;

pub const BAD_OFFSET: Refusal = Refusal::fixed("ERR bit offset is not an integer or out of range");

/// Accepts any offset below 2^32, as Redis does. AsofKV's lower limit on a value's size applies
/// only to writes.
pub fn check_offset(offset: Option<i64>) -> Result<usize, Refusal> {
    offset.and_then(|offset| u32::try_from(offset).ok()).map(|at| at as usize).ok_or(BAD_OFFSET)
}

pub fn bit(bits: &[u8], at: usize) -> bool {
    bits.get(at / 8).is_some_and(|byte| byte & (0x80 >> (at % 8)) != 0)
}

pub fn set_bit(bits: &mut [u8], at: usize, is_set: bool) {
    let mask = 0x80 >> (at % 8);
    bits[at / 8] = if is_set { bits[at / 8] | mask } else { bits[at / 8] & !mask };
}

/// Pads the value to `bits` bits, lets `change` modify it, and saves it if it differs.
pub fn change_bits<T>(
    cx: &mut Context<'_>,
    name: &[u8],
    bits: usize,
    change: impl FnOnce(&mut StringEdit) -> T,
) -> Result<T, Stop> {
    let mut value = cx.edit_string(name, bits.div_ceil(8))?;
    let result = change(&mut value);
    if value.is_changed {
        cx.save_string(name, value)?;
    }
    Ok(result)
}

/// The bytes that a range of bits touches.
pub fn bytes_with(bits: &Range<usize>) -> Range<usize> {
    bits.start / 8..bits.end.div_ceil(8)
}

pub fn setbit(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, at) = (args.bytes()?, check_offset(parse_integer(args.bytes()?))?);
    let is_set = args.choice(&[("0", false), ("1", true)]);
    let is_set = is_set.ok_or(Refusal::fixed("ERR bit is not an integer or out of range"))?;
    change_bits(cx, name, at + 1, |value| {
        let mut byte = [value.read(at / 8..at / 8 + 1)[0]];
        let old = Reply::flag(bit(&byte, at % 8));
        set_bit(&mut byte, at % 8, is_set);
        value.write(at / 8, &byte);
        old
    })
}

pub fn getbit(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, at) = (args.bytes()?, check_offset(parse_integer(args.bytes()?))?);
    let value = cx.string_value(name)?;
    Ok(Reply::flag(value.is_some_and(|value| bit(&value.read(at / 8..at / 8 + 1), at % 8))))
}

fn bits_per_index(args: &mut Args<'_>) -> Result<i64, Refusal> {
    if args.is_empty() { Some(8) } else { args.choice(&[("byte", 8), ("bit", 1)]) }
        .ok_or(Refusal::SYNTAX)
}

/// Converts inclusive indexes to a range of bits. Unlike for a list, an end that is before the
/// start of the value counts as index 0.
fn bit_range(start: i64, end: i64, bits_per_index: i64, bytes: usize) -> Range<usize> {
    let len = bytes as i64 * 8 / bits_per_index;
    let [start, end] = [start, end].map(|at| if at < 0 { (at + len).max(0) } else { at });
    let end = end.saturating_add(1).min(len);
    (start.min(end) * bits_per_index) as usize..(end * bits_per_index) as usize
}

/// Each of the bytes that a range of bits touches, with its index and a mask of the bits within.
fn masked(bytes: &[u8], range: Range<usize>) -> impl Iterator<Item = (usize, u8, u8)> {
    bytes_with(&range).zip(bytes).map(move |(index, &byte)| {
        let from = |at: usize| (0xff_u16 >> at.saturating_sub(index * 8).min(8)) as u8;
        (index, byte, from(range.start) & !from(range.end))
    })
}

pub fn bitcount(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let Some(bits) = cx.string_value(args.bytes()?)? else { return Ok(Reply::count(0)) };
    let range = match args.0.len() {
        0 => 0..bits.len() * 8,
        2 | 3 => match (args.integer()?, args.integer()?) {
            (start, end) if start < 0 && end < start => 0..0,
            (start, end) => bit_range(start, end, bits_per_index(&mut args)?, bits.len()),
        },
        _ => return Err(Refusal::SYNTAX.into()),
    };
    cx.before_visiting(range.len() / 8 / BYTES_PER_VISIT)?;
    let bytes = bits.read(bytes_with(&range));
    let ones = masked(&bytes, range).map(|(_, byte, mask)| (byte & mask).count_ones() as usize);
    Ok(Reply::count(ones.sum()))
}

pub fn bitpos(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, wanted @ (0 | 1)) = (args.bytes()?, args.integer()?) else {
        return Err(Refusal::fixed("ERR The bit argument must be 1 or 0.").into());
    };
    let Some(bits) = cx.string_value(name)? else { return Ok(Reply::Integer(-wanted)) };
    let has_end = args.0.len() > 1;
    let range = match args.0.len() {
        0 => 0..bits.len() * 8,
        1 => bit_range(args.integer()?, -1, 8, bits.len()),
        2 | 3 => {
            let (start, unit) = (args.integer()?, bits_per_index(&mut Args(&args.0[1..]))?);
            bit_range(start, args.integer()?, unit, bits.len())
        }
        _ => return Err(Refusal::SYNTAX.into()),
    };
    cx.before_visiting(range.len() / 8 / BYTES_PER_VISIT)?;
    let bytes = bits.read(bytes_with(&range));
    let found = masked(&bytes, range.clone()).find_map(|(index, byte, mask)| {
        let matching = mask & if wanted == 1 { byte } else { !byte };
        (matching != 0).then(|| index * 8 + matching.leading_zeros() as usize)
    });
    // If no end was given, Redis treats the value as followed by zeroes.
    let beyond = (wanted == 0 && !has_end && !range.is_empty()).then_some(range.end);
    Ok(found.or(beyond).map_or(Reply::Integer(-1), Reply::count))
}

pub fn bitop(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    type Operation = fn(u8, u8) -> u8;
    const OPERATIONS: [(&str, Operation); 3] =
        [("and", |a, b| a & b), ("or", |a, b| a | b), ("xor", |a, b| a ^ b)];
    let operation = match args.keyword("not") {
        true if args.0.len() > 2 => {
            Err(Refusal::fixed("ERR BITOP NOT must be called with a single source key."))?
        }
        true => None,
        false => Some(args.choice(&OPERATIONS).ok_or(Refusal::SYNTAX)?),
    };
    let (name, mut result) = (args.bytes()?, bytes_of(&cx.string(args.bytes()?)?).to_vec());
    match operation {
        None => result.iter_mut().for_each(|byte| *byte = !*byte),
        Some(operation) => {
            for source in args.0 {
                let source = cx.string(source)?;
                result.resize(result.len().max(bytes_of(&source).len()), 0);
                cx.check_work(args.0.len() * result.len() / BYTES_PER_VISIT)?;
                let padded = bytes_of(&source).iter().copied().chain(std::iter::repeat(0));
                result.iter_mut().zip(padded).for_each(|(a, b)| *a = operation(*a, b));
            }
        }
    }
    let change = if result.is_empty() { Change::Delete } else { Change::Value(&result, None) };
    cx.change(cx.key(name), change).map(|_| Reply::count(result.len()))
}
