//! The names of the keys in the system database that belong to a client's key.
//!
//! They are keys like any other, so they are replicated, are in snapshots and backups, and leave RAM
//! when they are cold. But no client can name them, and changing one adds nothing to the history of
//! the key that it belongs to.

use asofkv_store::{Db, Deadline, Key, OwnedKey, Timestamp, Version};

/// Precedes a stream's database and name. The key holds the stream's consumer groups.
pub const STREAM_STATE: &[u8] = b"stream ";
/// Precedes a deadline, and a hash's database and name. The key is a reminder for the leader to
/// remove the fields of that hash that have expired by then.
pub const FIELD_DEADLINE: &[u8] = b"field deadline ";
/// Precedes a feed's database and name. The key expires at once. It is written to wake the feed's
/// blocked readers when the feed or one of its groups changes.
const FEED_NOTICE: &[u8] = b"feed notice ";
/// The key holds the log time up to which `expired` notifications have been sent.
pub const EXPIRIES_ANNOUNCED: &[u8] = b"expiries announced";

/// The key holds the log time up to which every erasure is finished.
pub const ERASURES_FINISHED: &[u8] = b"erasures finished";

/// A hash with the position of each import that follows another server.
pub const IMPORT_POSITIONS: &[u8] = b"import positions";
/// Precedes a key's database and name. The key expires at once. Its timestamp says that an import
/// has dealt with the expiry of that key's versions before then.
const EXPIRY_SETTLED: &[u8] = b"expiry settled ";

pub fn expiry_settled(key: Key<'_>) -> OwnedKey {
    Key::new(Db::SYSTEM, &[EXPIRY_SETTLED, &[key.db.number()], key.name].concat()).into()
}

/// Reads the value of [`EXPIRIES_ANNOUNCED`] or [`ERASURES_FINISHED`].
pub fn time_in(version: Option<&Version<'_>>) -> Timestamp {
    let bytes = version.and_then(|version| version.value()?.first_chunk().copied());
    Timestamp(bytes.map_or(0, u64::from_be_bytes))
}

pub fn state_of_stream(stream: Key<'_>) -> OwnedKey {
    Key::new(Db::SYSTEM, &[STREAM_STATE, &[stream.db.number()], stream.name].concat()).into()
}

pub fn feed_notice(feed: Key<'_>) -> OwnedKey {
    Key::new(Db::SYSTEM, &[FEED_NOTICE, &[feed.db.number()], feed.name].concat()).into()
}

/// Reverses [`state_of_stream`].
pub fn stream_of_state(name: &[u8]) -> Option<Key<'_>> {
    client_key(name.strip_prefix(STREAM_STATE)?)
}

/// These keys sort by their deadlines.
pub fn field_reminder(hash: Key<'_>, deadline: Deadline) -> OwnedKey {
    let deadline = deadline.unix_ms().to_be_bytes();
    let name = [FIELD_DEADLINE, &deadline, &[hash.db.number()], hash.name].concat();
    Key::new(Db::SYSTEM, &name).into()
}

/// Reverses [`field_reminder`].
pub fn parse_field_reminder(name: &[u8]) -> Option<(Key<'_>, Deadline)> {
    let (deadline, rest) = name.strip_prefix(FIELD_DEADLINE)?.split_first_chunk()?;
    Some((client_key(rest)?, Deadline::from_unix_ms(i64::from_be_bytes(*deadline))?))
}

fn client_key(encoded: &[u8]) -> Option<Key<'_>> {
    let (&db, name) = encoded.split_first()?;
    Some(Key::new(Db::new(db)?, name))
}
