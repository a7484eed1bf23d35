//! The responses that have a cursor. `plan` reads those cursors back.

use asofkv_commands::Reply;
use bytes::Bytes;

use super::replies::{
    Read, bulk, integer, items, parts, text, timestamp, value, version, versions,
};
use super::{cursor, pb};

/// A listing of the present stays one: it needs no history, and no right to it.
pub fn scan(reply: Reply, keeps_instant: bool) -> Read<pb::Page> {
    let [instant, next, entries] = parts(reply)?;
    let timestamp = timestamp(&instant)?;
    let cursor = bulk(&next).map(|name| cursor::encode(&name, keeps_instant.then_some(timestamp)));
    let versions = versions(&Bytes::new(), items(entries)?)?;
    Ok(pb::Page { versions, cursor: cursor.unwrap_or_default(), timestamp })
}

pub fn history(reply: Reply, key: &Bytes) -> Read<pb::Page> {
    let mut listed = items(reply)?;
    let has_more = listed.pop_if(|last| *last == Reply::Nil).is_some();
    let versions = versions(key, listed)?;
    let cursor = versions.last().filter(|_| has_more).map(|last| last.timestamp.to_string());
    Ok(pb::Page { cursor: cursor.unwrap_or_default(), versions, timestamp: 0 })
}

pub fn changes(reply: Reply) -> Read<pb::Page> {
    let [cursor, listed] = parts(reply)?;
    let cursor = Some(text(&cursor)?).filter(|cursor| cursor != "0").unwrap_or_default();
    Ok(pb::Page { versions: versions(&Bytes::new(), items(listed)?)?, cursor, timestamp: 0 })
}

pub fn revert(reply: Reply) -> Read<pb::RevertPage> {
    let [at, as_of, next, ours, compacted, listed] = parts(reply)?;
    let compacted = items(compacted)?.iter().map(bulk).collect::<Read<_>>()?;
    let [at, as_of, ours] = [timestamp(&at)?, timestamp(&as_of)?, timestamp(&ours)?];
    let change = |item| {
        let [action, key, newest, target] = parts(item)?;
        let (action, key) = (integer(&action)? as i32, bulk(&key)?);
        let [newest, target] = [newest, target].map(|reply| version(&key, reply));
        Ok(pb::revert_page::Change { key, action, newest, target })
    };
    let changes = items(listed)?.into_iter().map(change).collect::<Read<_>>()?;
    let cursor = bulk(&next).map(|name| cursor::encode(&name, [at, as_of, ours]));
    Ok(pb::RevertPage { changes, cursor: cursor.unwrap_or_default(), at, as_of, compacted })
}

pub fn members(reply: Reply) -> Read<pb::MembersPage> {
    let [at, since, next, listed] = parts(reply)?;
    let member = |item| {
        let [member, now, before] = parts(item)?;
        let [value, before] = [now, before].map(|reply| Some(value(reply)));
        Ok(pb::members_page::Member { member: bulk(&member)?, value, before })
    };
    let members = items(listed)?.into_iter().map(member).collect::<Read<_>>()?;
    let instants = [timestamp(&at)?].into_iter().chain(timestamp(&since));
    let cursor =
        integer(&next).map(|next| cursor::encode(b"", [next as u64].into_iter().chain(instants)));
    Ok(pb::MembersPage { members, cursor: cursor.unwrap_or_default() })
}

pub fn activity(reply: Reply) -> Read<pb::ActivityPage> {
    let [after, through, watermark, next, listed] = parts(reply)?;
    let [after, through, watermark] =
        [timestamp(&after)?, timestamp(&through)?, timestamp(&watermark)?];
    let series = |item| {
        let [writer, counts] = parts(item)?;
        let count =
            |[step, count]: &[Reply; 2]| Ok((integer(step)? as u32, integer(count)? as u64));
        let counts = items(counts)?.as_chunks().0.iter().map(count).collect::<Read<_>>()?;
        Ok(pb::activity_page::Series { writer: bulk(&writer)?, counts })
    };
    let series = items(listed)?.into_iter().map(series).collect::<Read<_>>()?;
    let next = timestamp(&next).ok();
    let cursor = next.map_or(String::new(), |next| cursor::encode(b"", [next, after, through]));
    let counted_through = next.unwrap_or(through);
    Ok(pb::ActivityPage { series, cursor, after, through, watermark, counted_through })
}
