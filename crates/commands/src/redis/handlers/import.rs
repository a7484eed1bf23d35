//! The commands with which `asofkv import --follow` acts as a replica of another server.
//!
//! The importer sends each batch of the source's commands as one transaction, which starts with
//! `IMPORT ADVANCE`. So its position in the source's stream commits together with those writes.
//!
//! A replica applies a command later than its source did. A key may have expired in between, and the
//! command may be the very one that extends its life. A source always sends a deletion when something
//! has expired there. So, as on a Redis replica, `IMPORT APPLY` takes a key or a field to be alive
//! until that deletion arrives, while other clients see it expire on time:
//!
//! - An expired key is first brought back from its history.
//! - An expired field is still stored, because the leader removes none while an import is following.

use asofkv_store::Kind::Hash;
use asofkv_store::{Db, Deadline, Key, Member, Timestamp};

use super::contents::Contents;
use crate::acl::{Rights, Scope};
use crate::eval::{Answer, Change, Context, Stop};
use crate::redis::run::run;
use crate::system_keys::{IMPORT_POSITIONS, expiry_settled};
use crate::{Args, Command, Refusal, RefusalKind, Reply, limits};

/// An import that has not advanced for this long is taken to have stopped.
const LEASE_MS: i64 = 600_000;
const MAX_POSITIONS: usize = 1000;
const POSITION_BYTES: usize = 4 << 10;

fn require_rights(cx: &Context<'_>) -> Result<(), Stop> {
    cx.require(Rights::READ | Rights::WRITE | Rights::HISTORY, Scope::Under(b""))
}

pub fn position(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    require_rights(cx)?;
    let name = args.bytes()?;
    let stored = cx.in_system_db(|cx| cx.member(IMPORT_POSITIONS, Hash, name))?;
    cx.bulk(stored.as_ref().map_or(b"", Member::value))
}

/// The place of a stored position is the end of its lease, in Unix milliseconds.
pub fn advance(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    require_rights(cx)?;
    let (name, old, new) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let lease_end = if args.keyword("stopped") { 0 } else { cx.now()?.unix_ms() + LEASE_MS };
    args.end()?;
    let mut positions = cx.in_system_db(|cx| cx.edit(IMPORT_POSITIONS, Hash))?;
    if positions.get(name).map_or(&b""[..], Member::value) != old {
        let message = "CONFLICT the import is at another position";
        return Err(Refusal::fixed_with_kind(RefusalKind::Conflict, message).into());
    }
    positions.remove(name);
    if positions.len() >= MAX_POSITIONS
        || name.len() > limits::NAME_BYTES
        || new.len() > POSITION_BYTES
    {
        let message = "ERR there may be 1,000 positions of 4 KiB each, with names of 1 KiB";
        return Err(Refusal::fixed(message).into());
    } else if !new.is_empty() {
        positions.put(Member::new(name, lease_end as u64, new));
    }
    cx.in_system_db(|cx| cx.save(IMPORT_POSITIONS, positions)).map(|()| Reply::OK)
}

pub fn is_following(cx: &mut Context<'_>) -> Result<bool, Stop> {
    let now_ms = cx.now()?.unix_ms() as u64;
    let positions = cx.in_system_db(|cx| cx.members(IMPORT_POSITIONS, Hash))?;
    Ok(positions.iter().any(|position| position.place() > now_ms))
}

/// Makes every import start over with a snapshot. Call it after removing something that the rest of
/// their streams may build on.
pub fn forget_positions(cx: &mut Context<'_>) -> Result<(), Stop> {
    let key = Key::new(Db::SYSTEM, IMPORT_POSITIONS);
    if cx.get_key(key)?.is_some() {
        cx.change(key, Change::Delete)?;
    }
    Ok(())
}

/// The time is that of the import's last snapshot or flush. No earlier version is brought back.
pub fn apply(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    require_rights(cx)?;
    let since = cx.resolve_text(args.bytes()?)?;
    let command = Command::new(cx.db, args.0.to_vec())?;
    if cx.is_replaying || !cx.is_writing() {
        return Err(Refusal::fixed("ERR IMPORT APPLY can not be nested").into());
    } else if command.spec.is_barrier {
        cx.require_barrier()?;
    }
    cx.is_replaying = true;
    let applied = replay(cx, &command, since);
    cx.is_replaying = false;
    applied.map(|()| Reply::OK)
}

fn replay(cx: &mut Context<'_>, command: &Command, since: Timestamp) -> Result<(), Stop> {
    let replaces = match (command.spec.name, command.words()) {
        ("set", [_, _, _, option, _]) => option.eq_ignore_ascii_case(b"pxat"),
        ("set", [_, _, _]) | ("mset" | "restore" | "del" | "unlink", _) => true,
        _ => false,
    };
    for name in command.keys() {
        let key = cx.key(name);
        if let Some(end_of_life) = unsettled_expiry(cx, key, since)? {
            // The key may get no new version, if a later command of this request deletes it.
            let soonest = Deadline::from_unix_ms(cx.replayed_deadline(0)?);
            cx.change(expiry_settled(key).as_key(), Change::Value(b"", soonest))?;
            if !replaces {
                revive(cx, key, end_of_life, soonest)?;
            }
        }
    }
    // The reply is dropped, so it does not count against the limit on the request's.
    let charged = cx.usage.reply_bytes.get();
    run(cx, command)?.into_result()?;
    cx.usage.reply_bytes.set(charged);
    Ok(())
}

/// Returns when a key has expired, if the source has not deleted it.
fn unsettled_expiry(
    cx: &Context<'_>,
    key: Key<'_>,
    since: Timestamp,
) -> Result<Option<Timestamp>, Stop> {
    if cx.write_set.get(key).is_some() || cx.get_key(key)?.is_some() {
        return Ok(None);
    }
    // The importer holds the watermarks back far enough, so an earlier expiry is settled.
    let watermark = cx.view()?.watermarks().highest();
    let last = cx.last_write(key)?.filter(|last| last.timestamp >= since);
    let Some(last) = last.filter(|last| last.dies_at > last.timestamp.max(watermark)) else {
        return Ok(None);
    };
    let marker = expiry_settled(key);
    let is_settled = cx.write_set.get(marker.as_key()).is_some()
        || cx.last_write(marker.as_key())?.is_some_and(|it| it.timestamp > last.timestamp);
    Ok((!is_settled).then_some(last.dies_at))
}

fn revive(
    cx: &mut Context<'_>,
    key: Key<'_>,
    end_of_life: Timestamp,
    deadline: Option<Deadline>,
) -> Result<(), Stop> {
    cx.require_barrier()?;
    let contents = cx.in_the_past(end_of_life.previous(), |past| Contents::of(past, key))?;
    Contents::put(cx, key, contents.map(|contents| Contents { deadline, ..contents }))?;
    // The key has not changed as far as the source's clients are concerned.
    cx.take_events();
    Ok(())
}
