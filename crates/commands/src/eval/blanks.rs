//! The errors for past versions whose values are gone, though their time is within the retention.

use asofkv_store::{Key, Version, View};

use super::Stop;
use crate::{Refusal, RefusalKind};

const ERASED: Refusal = Refusal::fixed_with_kind(
    RefusalKind::Erased,
    "ERASED the key's value at that time has been erased",
);

/// Fails if a key's version at the view's time is [blank](Version::is_blank).
#[inline]
pub fn check_readable(_: &View<'_>, _: Key<'_>, version: &Version<'_>) -> Result<(), Stop> {
    if version.is_blank() { Err(ERASED.into()) } else { Ok(()) }
}

/// Lets a listing of many keys go on without those that have been erased.
pub fn unless_erased<T>(read: Result<Option<T>, Stop>) -> Result<Option<T>, Stop> {
    match read {
        Err(Stop::Refuse(Refusal { kind: RefusalKind::Erased, .. })) => Ok(None),
        read => read,
    }
}
