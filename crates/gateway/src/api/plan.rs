//! Converts a call of the API into a typed request.

use std::sync::Arc;

use asofkv_cluster::Consistency;
use asofkv_commands::operations::{
    Activity, By, Changes, Erase, Members, PlaceHold, Query, RevertPrefix, Scan, Undo, Update,
};
use asofkv_commands::time::TimeArg;
use asofkv_commands::{Author, Body, CursorTag, Refusal, Request};
use asofkv_store::Timestamp;
use bytes::Bytes;

use super::fields::{bytes, database, kept_or, key, limit, missing, optional_time, text};
use super::pb::operation::Operation;
use super::{Call, cursor, pb, txn};

pub fn plan(
    call: &Call,
    author: &Arc<Author>,
    tag: CursorTag,
) -> Result<(Request, Consistency), Refusal> {
    let mut consistency = Consistency::Linearizable;
    let body = match &*cursor::untagged(call, tag)? {
        Call::Operation(pb::Operation { operation: Some(Operation::Get(get)) }) => {
            consistency = if get.local { Consistency::Local } else { consistency };
            query(get.db, Query::Get(txn::get(get)?))
        }
        Call::Operation(operation) => update(txn::plan(&[], std::slice::from_ref(operation), &[])?),
        Call::Txn(call) => update(txn::plan(&call.comparisons, &call.then, &call.otherwise)?),
        Call::Scan(call) => query(call.db, scan(call)?),
        Call::History(call) => query(call.db, history(call)?),
        Call::Diff(call) => query(call.db, diff(call)?),
        Call::Versions(call) => query(call.db, Query::CountVersions { key: key(&call.key)? }),
        Call::Changes(call) => query(call.db, changes(call)?),
        Call::RevertPrefix(call) if call.apply => {
            let revert = revert_prefix(call)?;
            update(Update::RevertPrefix(database(call.db)?, revert))
        }
        Call::RevertPrefix(call) => query(call.db, Query::PreviewRevert(revert_prefix(call)?)),
        Call::Undo(call) if call.apply => update(Update::Undo(database(call.db)?, undo(call)?)),
        Call::Undo(call) => query(call.db, Query::PreviewUndo(undo(call)?)),
        Call::Erase(call) if call.apply => update(Update::Erase(database(call.db)?, erase(call)?)),
        Call::Erase(call) => query(call.db, Query::PreviewErase(erase(call)?)),
        Call::ErasedThrough(_) => query(0, Query::ErasedThrough),
        Call::Members(call) => query(call.db, members(call)?),
        Call::Activity(call) => query(call.db, activity(call)?),
        Call::Now(_) => query(0, Query::Now),
        Call::Resolve(call) => {
            query(0, Query::Resolve(optional_time(&call.at)?.unwrap_or(TimeArg::NOW)))
        }
        Call::Watermark(call) => {
            query(0, Query::Watermark { key: call.key.as_ref().map(key).transpose()? })
        }
        Call::GetSettings(pb::GetSettingsRequest { pattern }) => {
            let pattern = if pattern.is_empty() { "*".into() } else { bytes(pattern)? };
            query(0, Query::Settings { pattern })
        }
        Call::SetSettings(call) => update(set_settings(call)?),
        Call::PlaceHold(call) => update(place_hold(call)?),
        Call::ReleaseHold(call) => update(Update::ReleaseHold { name: bytes(&call.name)? }),
        Call::ListHolds(_) => query(0, Query::Holds),
    };
    Ok((Request { author: author.clone(), body: body? }, consistency))
}

fn query(db: u32, query: Query) -> Result<Body, Refusal> {
    Ok(Body::Query(database(db)?, Box::new(query)))
}

fn update(update: Update) -> Result<Body, Refusal> {
    update.check_size().map(|()| Body::Update(Box::new(update)))
}

/// The cursor has the next name and, for a scan of the past, the instant.
fn scan(call: &pb::ScanRequest) -> Result<Query, Refusal> {
    let (from, kept) = cursor::decode(&call.cursor)?;
    Ok(Query::Scan(Scan {
        at: kept_or(kept.first(), &call.at)?.unwrap_or(TimeArg::NOW),
        prefix: key(&call.prefix)?,
        from: bytes(&from)?,
        limit: limit(call.limit),
        with_values: !call.keys_only,
    }))
}

fn history(call: &pb::HistoryRequest) -> Result<Query, Refusal> {
    Ok(Query::History {
        before: cursor_or(&call.cursor, &call.before)?,
        key: key(&call.key)?,
        limit: limit(call.limit),
    })
}

fn diff(call: &pb::DiffRequest) -> Result<Query, Refusal> {
    Ok(Query::Diff {
        after: cursor_or(&call.cursor, &call.after)?,
        through: optional_time(&call.through)?,
        key: key(&call.key)?,
        limit: limit(call.limit),
    })
}

/// For the versions of one key, the cursor is the timestamp of the last version that was listed.
fn cursor_or(cursor: &str, time: &Option<pb::Time>) -> Result<Option<TimeArg>, Refusal> {
    if cursor.is_empty() { optional_time(time) } else { Ok(Some(TimeArg::Text(text(cursor)?))) }
}

fn changes(call: &pb::ChangesRequest) -> Result<Query, Refusal> {
    Ok(Query::Changes(Changes {
        after: optional_time(&call.after)?
            .ok_or_else(|| missing("the time to list changes after"))?,
        through: optional_time(&call.through)?.unwrap_or(TimeArg::NOW),
        prefix: bytes(&call.prefix)?,
        writer: call.writer.as_ref().map(bytes).transpose()?,
        user: call.user.as_ref().map(bytes).transpose()?,
        is_exact: call.exact,
        limit: limit(call.limit),
        cursor: Some(text(&call.cursor)?).filter(|cursor| !cursor.is_empty()),
    }))
}

/// The cursor has the next name, both instants, and the previous page's `unfinished_at`.
fn revert_prefix(call: &pb::RevertPrefixRequest) -> Result<RevertPrefix, Refusal> {
    let (from, kept) = cursor::decode(&call.cursor)?;
    Ok(RevertPrefix {
        at: kept_or(kept.first(), &call.at)?.ok_or_else(|| missing("the time to go back to"))?,
        as_of: kept_or(kept.get(1), &call.as_of)?.unwrap_or(TimeArg::NOW),
        prefix: bytes(&call.prefix)?,
        from: bytes(&from)?,
        unfinished_at: Timestamp(kept.get(2).copied().unwrap_or(0)),
        limit: limit(call.limit),
        writer: call.writer.as_ref().map(bytes).transpose()?,
        user: call.user.as_ref().map(bytes).transpose()?,
        is_exact: call.exact,
        skips_compacted: call.skip_compacted,
    })
}

/// The cursor has the next name, the three instants, and how many of that key's items to skip.
fn undo(call: &pb::UndoRequest) -> Result<Undo, Refusal> {
    let (from, kept) = cursor::decode(&call.cursor)?;
    let by = match (&call.writer, &call.user) {
        (Some(writer), None) => By::Writer(key(writer)?),
        (None, Some(user)) => By::User(key(user)?),
        _ => {
            return Err(Refusal::fixed("ERR give either a writer or a user whose changes to undo"));
        }
    };
    let as_of = kept_or(kept.get(2), &call.as_of)?.unwrap_or(TimeArg::NOW);
    Ok(Undo {
        by,
        after: kept_or(kept.first(), &call.after)?
            .ok_or_else(|| missing("the time to undo from"))?,
        through: kept_or(kept.get(1), &call.through)?.unwrap_or_else(|| as_of.clone()),
        as_of,
        prefix: key(&call.prefix)?,
        is_exact: call.exact,
        from: key(&from)?,
        skip: kept.get(3).map_or(0, |&skip| skip as usize),
        limit: limit(call.limit),
    })
}

/// The cursor has the next name.
fn erase(call: &pb::EraseRequest) -> Result<Erase, Refusal> {
    let under = |prefix| Ok(Erase::Under { prefix, from: cursor::decode(&call.cursor)?.0 });
    match (&call.keys[..], &call.prefix, call.all) {
        ([], None, true) => under(Bytes::new()),
        // An unset variable must not erase the whole database.
        ([], Some(prefix), false) if prefix.is_empty() => {
            Err(Refusal::fixed("ERR the prefix is empty; to erase every key, ask for all"))
        }
        ([], Some(prefix), false) => under(key(prefix)?),
        (keys @ [_, ..], None, false) => {
            keys.iter().map(key).collect::<Result<_, _>>().map(Erase::Keys)
        }
        _ => Err(Refusal::fixed("ERR give one of these: the keys to erase, a prefix, or all")),
    }
}

/// The cursor has a position among the members, and the two instants.
fn members(call: &pb::MembersRequest) -> Result<Query, Refusal> {
    let (_, kept) = cursor::decode(&call.cursor)?;
    Ok(Query::Members(Members {
        at: kept_or(kept.get(1), &call.at)?.unwrap_or(TimeArg::NOW),
        since: kept_or(kept.get(2), &call.since)?,
        key: key(&call.key)?,
        from: kept.first().copied().unwrap_or(0),
        limit: limit(call.limit),
    }))
}

/// The cursor has the time up to which versions have been counted, and the two ends of the span.
fn activity(call: &pb::ActivityRequest) -> Result<Query, Refusal> {
    let (_, kept) = cursor::decode(&call.cursor)?;
    let after = kept_or(kept.get(1), &call.after)?;
    Ok(Query::Activity(Activity {
        through: kept_or(kept.get(2), &call.through)?.unwrap_or(TimeArg::NOW),
        after: after.ok_or_else(|| missing("the time to count after"))?,
        prefix: bytes(&call.prefix)?,
        step_nanos: call.step_nanos,
        from: Timestamp(kept.first().copied().unwrap_or(0)),
    }))
}

fn set_settings(call: &pb::Settings) -> Result<Update, Refusal> {
    if call.settings.is_empty() {
        return Err(Refusal::wrong_arity("config|set"));
    }
    let pair = |setting: &pb::settings::Setting| -> Result<(Bytes, Bytes), Refusal> {
        Ok((bytes(&setting.name)?, text(&setting.value)?))
    };
    call.settings.iter().map(pair).collect::<Result<_, _>>().map(Update::SetSettings)
}

fn place_hold(call: &pb::PlaceHoldRequest) -> Result<Update, Refusal> {
    Ok(Update::PlaceHold(PlaceHold {
        at: optional_time(&call.at)?.ok_or_else(|| missing("the time to keep history from"))?,
        name: bytes(&call.name)?,
        prefix: bytes(&call.prefix)?,
        for_millis: call.for_ms,
        skips_compacted: call.skip_compacted,
    }))
}
