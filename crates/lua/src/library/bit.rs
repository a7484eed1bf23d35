//! The `bit` library: bitwise operations on 32-bit signed integers.

use mlua::Result;

use super::Library;
use crate::call::Call;

type Operation = fn(i32, i32) -> i32;

const FOLDS: [(&str, Operation); 3] =
    [("band", |a, b| a & b), ("bor", |a, b| a | b), ("bxor", |a, b| a ^ b)];

const SHIFTS: [(&str, Operation); 5] = [
    ("lshift", |bits, by| bits << by),
    ("rshift", |bits, by| (bits as u32 >> by) as i32),
    ("arshift", |bits, by| bits >> by),
    ("rol", |bits, by| bits.rotate_left(by as u32)),
    ("ror", |bits, by| bits.rotate_right(by as u32)),
];

pub(super) fn install(bit: &Library<'_>) -> Result<()> {
    for (name, combine) in FOLDS {
        bit.add(name, move |call| {
            (2..=call.args.len())
                .try_fold(bits(call, 1)?, |all, n| Ok(combine(all, bits(call, n)?)))
        })?;
    }
    for (name, shift) in SHIFTS {
        bit.add(name, move |call| Ok(shift(bits(call, 1)?, bits(call, 2)? & 31)))?;
    }
    bit.add("tobit", |call| bits(call, 1))?;
    bit.add("bnot", |call| Ok(!bits(call, 1)?))?;
    bit.add("bswap", |call| Ok(bits(call, 1)?.swap_bytes()))?;
    bit.add("tohex", to_hex)
}

fn bits(call: &Call<'_>, n: usize) -> Result<i32> {
    Ok(call.number(n)?.round_ties_even() as i64 as i32)
}

/// Implements `bit.tohex`. A negative width selects uppercase digits.
fn to_hex(call: &Call<'_>) -> Result<String> {
    let all = format!("{:08x}", bits(call, 1)?);
    let width = if call.args.len() < 2 { 8 } else { bits(call, 2)? };
    let digits = &all[8 - width.unsigned_abs().min(8) as usize..];
    Ok(if width < 0 { digits.to_uppercase() } else { digits.into() })
}
