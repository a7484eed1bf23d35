//! The writes that nodes send for themselves, for work that no client's command does.

use asofkv_store::{Db, Key, Kind, Timestamp};
use bytes::Bytes;

use crate::eval::{Change, Context, Event, Stop};
use crate::history::erase;
use crate::history::feeds::compaction::Compaction;
use crate::redis::handlers::import;
use crate::system_keys::{parse_field_reminder, stream_of_state};
use crate::{EventClass, MessageKind, Refusal};

/// The sender has found the work on its own copy of the data, which may be out of date. So each item
/// is checked again, and skipped if it no longer applies.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Upkeep {
    /// Acts on these [reminders](crate::system_keys::FIELD_DEADLINE), which are due.
    RemoveExpiredFields(Vec<Bytes>),
    /// Deletes these [states](crate::system_keys::STREAM_STATE), whose streams have gone.
    RemoveStreamStates(Vec<Bytes>),
    /// Sends the `expired` notifications of keys, each with its end of life. With these, all
    /// expiries up to `through` have been announced.
    AnnounceExpiries { keys: Vec<(Db, Bytes, Timestamp)>, through: Timestamp },
    /// Passes a [`MessageKind::BlockedClients`] on to every node.
    AnnounceBlockedClients(Bytes),
    /// Records that all erasures up to `through` are finished, and deletes these keys' markers.
    FinishErasures { keys: Vec<(Db, Bytes)>, through: Timestamp },
    /// Records which entries of some feeds are no longer retained.
    CompactFeeds(Vec<Compaction>),
}

impl Upkeep {
    /// Like [`Update::size`](super::Update::size).
    pub(super) fn size(&self) -> (usize, usize) {
        match self {
            Self::RemoveExpiredFields(names) | Self::RemoveStreamStates(names) => {
                (names.iter().map(Bytes::len).sum(), names.len())
            }
            Self::AnnounceExpiries { keys, .. } => {
                (keys.iter().map(|(_, name, _)| name.len()).sum(), 3 * keys.len())
            }
            Self::AnnounceBlockedClients(payload) => (payload.len(), 1),
            Self::CompactFeeds(all) => (all.iter().map(|it| it.name.len()).sum(), 4 * all.len()),
            Self::FinishErasures { keys, .. } => {
                (keys.iter().map(|(_, name)| name.len()).sum(), 2 * keys.len())
            }
        }
    }

    /// The keys that are worth loading before the evaluation.
    pub(super) fn keys(&self) -> Vec<Key<'_>> {
        let with_owners = |names, owner: for<'k> fn(&'k [u8]) -> Option<Key<'k>>| {
            let both = |name| [Some(Key::new(Db::SYSTEM, name)), owner(name)];
            <[Bytes]>::iter(names).flat_map(|name| both(&name[..])).flatten().collect()
        };
        match self {
            Self::RemoveExpiredFields(names) => {
                with_owners(names, |name| Some(parse_field_reminder(name)?.0))
            }
            Self::RemoveStreamStates(names) => with_owners(names, stream_of_state),
            Self::AnnounceExpiries { keys, .. } => {
                keys.iter().map(|(db, name, _)| Key::new(*db, name)).collect()
            }
            Self::AnnounceBlockedClients(_)
            | Self::FinishErasures { .. }
            | Self::CompactFeeds(_) => Vec::new(),
        }
    }

    pub(super) fn run(&self, cx: &mut Context<'_>) -> Result<(), Stop> {
        match self {
            // The reminders stay, and the leader finds them again later.
            Self::RemoveExpiredFields(_) if import::is_following(cx)? => Ok(()),
            Self::RemoveExpiredFields(names) => {
                names.iter().try_for_each(|it| remove_fields(cx, it))
            }
            Self::RemoveStreamStates(names) => names.iter().try_for_each(|it| remove_state(cx, it)),
            Self::AnnounceExpiries { keys, through } => announce_expiries(cx, keys, *through),
            Self::CompactFeeds(all) => all.iter().try_for_each(|it| it.apply(cx)),
            Self::FinishErasures { keys, through } => erase::finish(cx, keys, *through),
            Self::AnnounceBlockedClients(payload) => {
                cx.publish(MessageKind::BlockedClients, Bytes::new(), payload.clone())
            }
        }
    }
}

fn remove_fields(cx: &mut Context<'_>, reminder: &[u8]) -> Result<(), Stop> {
    let (hash, deadline) = parse_field_reminder(reminder).ok_or(Refusal::BUG)?;
    if deadline.timestamp() > cx.now()? {
        return Ok(());
    }
    cx.change(Key::new(Db::SYSTEM, reminder), Change::Delete)?;
    cx.db = hash.db;
    let is_deleted = cx.remove_expired_fields(hash.name)?;
    if cx.write_set.get(hash).is_some() {
        import::forget_positions(cx)?;
    }
    if is_deleted || cx.take_events().iter().any(|event| matches!(event, Event::Changed(_))) {
        cx.notify(EventClass::Hash, "hexpired", hash)?;
    }
    if is_deleted {
        cx.notify(EventClass::Generic, "del", hash)?;
    }
    Ok(())
}

fn remove_state(cx: &mut Context<'_>, state: &[u8]) -> Result<(), Stop> {
    let stream = stream_of_state(state).ok_or(Refusal::BUG)?;
    let is_stream = cx.get_key(stream)?.and_then(|version| version.kind()) == Some(Kind::Stream);
    if !is_stream && cx.settings.feeds.get(stream).is_none() {
        cx.set_stream_state(stream, None)?;
    }
    Ok(())
}

fn announce_expiries(
    cx: &mut Context<'_>,
    keys: &[(Db, Bytes, Timestamp)],
    through: Timestamp,
) -> Result<(), Stop> {
    let announced = cx.expiries_announced_through()?;
    for (db, name, time) in keys.iter().filter(|(.., time)| *time > announced) {
        // A write since then has announced the expiry itself.
        let key = Key::new(*db, name);
        if cx.last_write(key)?.is_none_or(|last| last.dies_at == *time) {
            cx.notify(EventClass::Expired, "expired", key)?;
        }
    }
    cx.set_expiries_announced_through(through.max(announced))
}
