//! The `cjson` library, and its functions that change settings.

mod decode;
mod encode;

use std::ops::RangeInclusive;

use mlua::{Result, Value as LuaValue};

use super::Library;
use crate::call::Call;
use crate::run_state::JsonSettings;

const INT_MAX: i64 = i32::MAX as i64;

pub(super) fn install(cjson: &Library<'_>) -> Result<()> {
    cjson.table.set("null", LuaValue::NULL)?;
    cjson.table.set("_NAME", "cjson")?;
    cjson.table.set("_VERSION", "2.1.0")?;
    cjson.add("encode", |call| one_argument(call).and_then(|()| encode::encode(call)))?;
    cjson.add("decode", |call| one_argument(call).and_then(|()| decode::decode(call)))?;
    cjson.add("encode_max_depth", |call| amount(call, 1, 1..=INT_MAX, |s| &mut s.encode_depth))?;
    cjson.add("decode_max_depth", |call| amount(call, 1, 1..=INT_MAX, |s| &mut s.decode_depth))?;
    cjson.add("encode_number_precision", |call| amount(call, 1, 1..=14, |s| &mut s.precision))?;
    cjson.add("encode_invalid_numbers", |call| switch(call, |s| &mut s.encode_invalid))?;
    cjson.add("decode_invalid_numbers", |call| switch(call, |s| &mut s.decode_invalid))?;
    cjson.add("encode_keep_buffer", |call| switch(call, |s| &mut s.keep_buffer))?;
    cjson.add("encode_sparse_array", |call| {
        Ok((
            switch(call, |s| &mut s.sparse_as_object)?,
            amount(call, 2, 0..=INT_MAX, |s| &mut s.sparse_ratio)?,
            amount(call, 3, 0..=INT_MAX, |s| &mut s.sparse_safe)?,
        ))
    })
}

fn one_argument(call: &Call<'_>) -> Result<()> {
    if call.args.len() == 1 { Ok(()) } else { Err(call.bad_argument(1, "expected 1 argument")) }
}

type Field<T> = fn(&mut JsonSettings) -> &mut T;

/// Changes a setting if `new` has a value. Returns the setting's resulting value.
fn set<T: Copy>(call: &Call<'_>, field: Field<T>, new: Option<T>) -> T {
    call.update_options(|options| {
        let setting = field(&mut options.json);
        *setting = new.unwrap_or(*setting);
        *setting
    })
}

fn amount(call: &Call<'_>, n: usize, range: RangeInclusive<i64>, field: Field<i64>) -> Result<i64> {
    let new = call.integer_or(n, set(call, field, None))?;
    if !range.contains(&new) {
        let (low, high) = range.into_inner();
        return Err(call.bad_argument(1, format_args!("expected integer between {low} and {high}")));
    }
    Ok(set(call, field, Some(new)))
}

fn switch(call: &Call<'_>, field: Field<bool>) -> Result<bool> {
    let new = match call.arg(1) {
        LuaValue::Nil => None,
        LuaValue::Boolean(on) => Some(*on),
        LuaValue::String(word) if *word == "on" || *word == "off" => Some(*word == "on"),
        _ => return Err(call.bad_argument(1, "invalid option")),
    };
    Ok(set(call, field, new))
}
