//! Selects versions by who made them.

use asofkv_store::Version;
use bytes::Bytes;

use crate::reply::user_of;

/// A writer's name is what its client calls itself. A user's name has been authenticated.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum By {
    Writer(Bytes),
    User(Bytes),
}

impl By {
    pub(crate) fn wrote(&self, version: &Version<'_>) -> bool {
        match self {
            Self::Writer(name) => is_from(version, Some(name), None),
            Self::User(name) => is_from(version, None, Some(name)),
        }
    }
}

/// Whether a version is from this writer and this user, as far as they are given.
pub fn is_from(version: &Version<'_>, writer: Option<&[u8]>, user: Option<&[u8]>) -> bool {
    writer.is_none_or(|writer| writer == version.fields().writer)
        && user.is_none_or(|user| user == user_of(version))
}
