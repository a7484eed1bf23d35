//! Writes a string only if the key is still at the version that the client has seen.

use asofkv_store::{Kind, Timestamp, Version, VersionNumber};

use crate::eval::{Change, Context, Manner, Stop};
use crate::{Refusal, RefusalKind};

/// The version that a key must have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expected {
    Number(u64),
    Timestamp(Timestamp),
}

/// Returns the number of the new version, or `None` if the key is not alive. It keeps the deadline.
pub fn compare_and_swap(
    cx: &mut Context<'_>,
    name: &[u8],
    expected: Expected,
    value: &[u8],
) -> Result<Option<VersionNumber>, Stop> {
    let Some(Version { number, timestamp, deadline, .. }) = cx.get_of_kind(name, Kind::String)?
    else {
        return Ok(None);
    };
    let (field, found, wanted) = match expected {
        Expected::Number(wanted) => ("version", number.0, wanted),
        Expected::Timestamp(wanted) => ("timestamp", timestamp.0, wanted.0),
    };
    if found != wanted {
        let message = format!("CONFLICT the current {field} is {found}");
        return Err(Refusal::with_kind(RefusalKind::Conflict, message).into());
    }
    cx.change_as(cx.key(name), Change::Value(value, deadline), Manner::REPLACE_VALUE).map(Some)
}
