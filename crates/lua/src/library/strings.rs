//! Replacements for the `string` functions that a script could use to do unbounded work.

use std::ops::Range;

use mlua::Either::{self, Left, Right};
use mlua::{Function, LuaString, MultiValue, Result, Value as LuaValue};

use super::Library;
use super::pattern::{Capture, Matcher};
use crate::budget::Buffer;
use crate::call::{Call, type_name};

pub(super) fn install(string: &Library<'_>, private: &Library<'_>) -> Result<()> {
    // This function indexes a table in Lua, so that a table of replacements may have a metatable.
    let index = string.lua.load("local table, key = ... return table[key]").into_function()?;
    string.add("find", find)?;
    string.add("gsub", move |call| substitute(call, &index))?;
    string.add("match", first_match)?;
    string.add("rep", repeat)?;
    private.add("next_match", next_match)
}

fn repeat(call: &Call<'_>) -> Result<LuaString> {
    let (text, times) = (call.string(1)?.as_bytes(), call.integer(2)?.max(0) as usize);
    // The string exists twice for a moment: once in Rust and once in Lua.
    call.run.budget.check_memory(call.lua, text.len().saturating_mul(times).saturating_mul(2))?;
    call.lua.create_string(text.repeat(times))
}

/// Returns the start offset given by the third argument. A negative one counts from the end.
fn start(call: &Call<'_>, text: &[u8]) -> Result<usize> {
    let (position, length) = (call.integer_or(3, 1)?, text.len() as i64);
    Ok(if position < 0 { length + position } else { position - 1 }.clamp(0, length) as usize)
}

fn find(call: &Call<'_>) -> Result<MultiValue> {
    let (text, pattern) = (call.string(1)?.as_bytes(), call.string(2)?.as_bytes());
    let from = start(call, &text)?;
    let mut matcher = Matcher::new(call, &text, &pattern, true);
    let is_plain = !matches!(call.arg(4), LuaValue::Nil | LuaValue::Boolean(false))
        || !pattern.iter().take_while(|byte| **byte != 0).any(|byte| b"^$*+?.([%-".contains(byte));
    let found = if is_plain {
        memchr::memmem::find(&text[from..], &pattern).map(|at| from + at..from + at + pattern.len())
    } else {
        matcher.search(from)?
    };
    let Some(found) = found else { return call.lua.pack_multi(LuaValue::Nil) };
    let captures = captures(call, &matcher, &found, matcher.captures.len())?;
    call.lua.pack_multi((found.start + 1, found.end, captures))
}

fn first_match(call: &Call<'_>) -> Result<MultiValue> {
    let (text, pattern) = (call.string(1)?.as_bytes(), call.string(2)?.as_bytes());
    let mut matcher = Matcher::new(call, &text, &pattern, true);
    match matcher.search(start(call, &text)?)? {
        Some(found) => captures_or_whole(call, &matcher, &found),
        None => call.lua.pack_multi(LuaValue::Nil),
    }
}

/// Runs one step of `gmatch`. Returns the offset to continue from, followed by the captures.
fn next_match(call: &Call<'_>) -> Result<MultiValue> {
    let (text, pattern) = (call.string(1)?.as_bytes(), call.string(2)?.as_bytes());
    let mut matcher = Matcher::new(call, &text, &pattern, false);
    let Some(found) = matcher.search(call.integer(3)? as usize)? else {
        return Ok(MultiValue::new());
    };
    call.lua.pack_multi((after(&found), captures_or_whole(call, &matcher, &found)?))
}

/// Returns where the next search starts. It skips a byte after an empty match, which would
/// otherwise be found again.
fn after(found: &Range<usize>) -> usize {
    found.end + usize::from(found.is_empty())
}

fn substitute(call: &Call<'_>, index: &Function) -> Result<(LuaString, i64)> {
    let (text, pattern) = (call.string(1)?.as_bytes(), call.string(2)?.as_bytes());
    let template = match call.arg(3) {
        LuaValue::Function(_) | LuaValue::Table(_) => None,
        _ => match call.string(3) {
            Ok(template) => Some(template.as_bytes()),
            Err(_) => return Err(call.bad_argument(3, "string/function/table expected")),
        },
    };
    let mut matcher = Matcher::new(call, &text, &pattern, true);
    let limit = call.integer_or(4, i64::MAX)?.min(if matcher.anchored { 1 } else { i64::MAX });
    let (mut result, mut copied, mut from, mut count) = (call.buffer(), 0, 0, 0);
    while count < limit
        && let Some(found) = matcher.search(from)?
    {
        result.push(&text[copied..found.start])?;
        match &template {
            Some(template) => expand(call, template, &mut matcher, &found, &mut result)?,
            None => match look_up(call, index, &matcher, &found)? {
                Some(replacement) => result.push(replacement.as_bytes())?,
                None => result.push(&text[found.clone()])?,
            },
        }
        (copied, from, count) = (found.end, after(&found), count + 1);
    }
    result.push(&text[copied..])?;
    Ok((result.finish()?, count))
}

/// Writes `template` with captures in place of `%0` to `%9`.
fn expand(
    call: &Call<'_>,
    mut template: &[u8],
    matcher: &mut Matcher<'_>,
    found: &Range<usize>,
    result: &mut Buffer<'_>,
) -> Result<()> {
    while let Some(percent) = memchr::memchr(b'%', template) {
        matcher.spend(1)?;
        result.push(&template[..percent])?;
        match template.get(percent + 1).copied().unwrap_or(0) {
            b'0' => result.push(&matcher.text[found.clone()])?,
            digit @ b'1'..=b'9' => match capture(call, matcher, found, (digit - b'1').into())? {
                Left(text) => result.push(text)?,
                Right(position) => result.push(position.to_string())?,
            },
            other => result.push([other])?,
        }
        template = template.get(percent + 2..).unwrap_or_default();
    }
    result.push(template)
}

/// Gets the replacement for a match from the function or table in the third argument. `None` means
/// that the matched text is kept.
fn look_up(
    call: &Call<'_>,
    index: &Function,
    matcher: &Matcher<'_>,
    found: &Range<usize>,
) -> Result<Option<LuaString>> {
    let replacement = match call.arg(3) {
        LuaValue::Function(function) => {
            call.invoke(function, captures_or_whole(call, matcher, found)?)?
        }
        table => call.invoke(index, (table, captures(call, matcher, found, 1)?))?,
    };
    if matches!(replacement, LuaValue::Nil | LuaValue::Boolean(false)) {
        return Ok(None);
    }
    let kind = type_name(&replacement);
    let text = call.lua.coerce_string(replacement)?;
    text.map(Some).ok_or_else(|| call.error(format_args!("invalid replacement value (a {kind})")))
}

/// Returns a capture's text, or the position for a position capture. If the pattern has no
/// captures, index 0 is the whole match.
fn capture<'a>(
    call: &Call<'_>,
    matcher: &Matcher<'a>,
    found: &Range<usize>,
    index: usize,
) -> Result<Either<&'a [u8], usize>> {
    match matcher.captures.get(index) {
        Some(Capture::Text(range)) => Ok(Left(&matcher.text[range.clone()])),
        Some(Capture::Position(offset)) => Ok(Right(offset + 1)),
        Some(Capture::Open(_)) => Err(call.error("unfinished capture")),
        None if index == 0 => Ok(Left(&matcher.text[found.clone()])),
        None => Err(call.error("invalid capture index")),
    }
}

fn captures(
    call: &Call<'_>,
    matcher: &Matcher<'_>,
    found: &Range<usize>,
    count: usize,
) -> Result<MultiValue> {
    let value = |index| match capture(call, matcher, found, index)? {
        Left(text) => call.lua.create_string(text).map(LuaValue::String),
        Right(position) => call.lua.pack(position),
    };
    (0..count).map(value).collect()
}

fn captures_or_whole(
    call: &Call<'_>,
    matcher: &Matcher<'_>,
    found: &Range<usize>,
) -> Result<MultiValue> {
    captures(call, matcher, found, matcher.captures.len().max(1))
}
