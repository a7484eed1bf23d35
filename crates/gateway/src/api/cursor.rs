//! The format of the API's page cursors: a key name in hexadecimal, then numbers that each follow
//! an `@`, and then the cluster's tag.

use std::borrow::Cow;

use asofkv_commands::{CursorTag, Refusal};
use bytes::Bytes;

use super::{Call, Response};

/// Returns the call with its cursor's tag checked and removed. `Changes` is left alone, because it
/// shares its cursor with the Redis command, which does that itself.
pub fn untagged(call: &Call, tag: CursorTag) -> Result<Cow<'_, Call>, Refusal> {
    macro_rules! strip {
        ($($kind:ident)*) => {
            match call {
                $(Call::$kind(request) => {
                    let mut untagged = request.clone();
                    tag.strip(&request.cursor)?.clone_into(&mut untagged.cursor);
                    Cow::Owned(Call::$kind(untagged))
                })*
                _ => Cow::Borrowed(call),
            }
        };
    }
    Ok(strip!(Scan History Diff RevertPrefix Undo Erase Members Activity))
}

pub fn tagged(call: &Call, mut response: Response, tag: CursorTag) -> Response {
    match &mut response {
        Response::Page(page) if !matches!(call, Call::Changes(_)) => tag.attach(&mut page.cursor),
        Response::RevertPage(page) => tag.attach(&mut page.cursor),
        Response::UndoPage(page) => tag.attach(&mut page.cursor),
        Response::ErasePage(page) => tag.attach(&mut page.cursor),
        Response::Members(page) => tag.attach(&mut page.cursor),
        Response::Activity(page) => tag.attach(&mut page.cursor),
        _ => {}
    }
    response
}

pub fn encode(name: &[u8], numbers: impl IntoIterator<Item = u64>) -> String {
    let name = name.iter().map(|byte| format!("{byte:02x}"));
    name.chain(numbers.into_iter().map(|number| format!("@{number}"))).collect()
}

/// Returns the name and the numbers. Both are empty for an empty cursor.
pub fn decode(cursor: &str) -> Result<(Bytes, Vec<u64>), Refusal> {
    const MAX_NUMBERS: usize = 4;
    let mut parts = cursor.splitn(1 + MAX_NUMBERS, '@');
    let byte = |pair: &[u8]| {
        u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok().filter(|_| pair.len() == 2)
    };
    let name: Option<Bytes> =
        parts.next().unwrap_or_default().as_bytes().chunks(2).map(byte).collect();
    let numbers: Option<Vec<_>> = parts.map(|number| number.parse().ok()).collect();
    name.zip(numbers).ok_or(Refusal::fixed("ERR invalid cursor"))
}
