//! Converts typed pages into the API's messages. This is where cursors are written, and `plan` reads
//! them back.

use std::collections::BTreeMap;

use asofkv_commands::pages::{
    ActivityPage, ChangePage, Conflict, ErasePage, KeyPage, MemberPage, MemberState, RevertChange,
    RevertPage, UndoItem, UndoPage, VersionPage,
};
use bytes::Bytes;

use super::versions::{value, version};
use super::{cursor, pb};

/// The cursor of a scan of the present has no instant. Each page then reads its own present, which
/// needs neither retained history nor the right to read it.
pub fn scan(page: KeyPage, keeps_instant: bool) -> pb::Page {
    let timestamp = page.at.0;
    let cursor = page.next.map(|name| cursor::encode(&name, keeps_instant.then_some(timestamp)));
    let versions = page.entries.into_iter().map(|(key, entry)| version(key, entry)).collect();
    pb::Page { versions, cursor: cursor.unwrap_or_default(), timestamp }
}

pub fn history(page: VersionPage, key: &Bytes) -> pb::Page {
    let last = page.versions.last().filter(|_| page.has_more);
    let cursor = last.map(|last| last.timestamp.0.to_string()).unwrap_or_default();
    let versions = page.versions.into_iter().map(|it| version(key.clone(), it)).collect();
    pb::Page { versions, cursor, timestamp: 0 }
}

pub fn changes(page: ChangePage) -> pb::Page {
    let versions = page.events.into_iter().map(|event| version(event.key, event.version)).collect();
    pb::Page { versions, cursor: page.next.unwrap_or_default(), timestamp: 0 }
}

pub fn revert(page: RevertPage) -> pb::RevertPage {
    let change = |RevertChange { action, key, newest, target, other_writers }| {
        let [newest, target] = [newest, target].map(|it| it.map(|it| version(key.clone(), it)));
        pb::revert_page::Change { key, action: action as i32, newest, target, other_writers }
    };
    let (at, as_of) = (page.at.0, page.as_of.0);
    let cursor = page.next.map(|name| cursor::encode(&name, [at, as_of, page.unfinished_at.0]));
    pb::RevertPage {
        changes: page.changes.into_iter().map(change).collect(),
        cursor: cursor.unwrap_or_default(),
        at,
        as_of,
        compacted: page.compacted,
    }
}

pub fn undo(page: UndoPage) -> pb::UndoPage {
    let conflict = |Conflict { reason, writer, user, timestamp }| pb::undo_page::Conflict {
        reason: reason as i32,
        writer,
        user,
        timestamp: timestamp.0,
    };
    let item = |item: UndoItem| pb::undo_page::Item {
        key: item.key,
        r#type: item.kind.name().to_owned(),
        member: item.member,
        is_deadline: item.is_deadline,
        now: Some(value(item.now)),
        after: Some(value(item.after)),
        conflict: item.conflict.map(conflict),
    };
    let (after, through, as_of) = (page.after.0, page.through.0, page.as_of.0);
    let cursor =
        page.next.map(|(name, skip)| cursor::encode(&name, [after, through, as_of, skip as u64]));
    pb::UndoPage {
        items: page.items.into_iter().map(item).collect(),
        cursor: cursor.unwrap_or_default(),
        after,
        through,
        as_of,
        keys: page.keys,
        changes: page.changes,
        conflicts: page.conflicts,
    }
}

pub fn erase(ErasePage { keys, timestamp, next }: ErasePage) -> pb::ErasePage {
    let cursor = next.map(|name| cursor::encode(&name, [])).unwrap_or_default();
    pb::ErasePage { keys, timestamp: timestamp.0, cursor }
}

pub fn members(page: MemberPage) -> pb::MembersPage {
    let member = |state: MemberState| pb::members_page::Member {
        member: state.member,
        value: Some(value(state.value)),
        before: Some(value(state.before)),
    };
    let since = page.since.map(|since| since.0);
    let cursor =
        page.next.map(|next| cursor::encode(b"", [next, page.at.0].into_iter().chain(since)));
    pb::MembersPage {
        members: page.members.into_iter().map(member).collect(),
        cursor: cursor.unwrap_or_default(),
    }
}

pub fn activity(page: ActivityPage) -> pb::ActivityPage {
    let series = |(writer, counts): (Vec<u8>, BTreeMap<u64, u64>)| pb::activity_page::Series {
        writer: writer.into(),
        counts: counts.into_iter().map(|(step, count)| (step as u32, count)).collect(),
    };
    let (after, through) = (page.after.0, page.through.0);
    let cursor = page.next.map(|next| cursor::encode(b"", [next.0, after, through]));
    pb::ActivityPage {
        series: page.counts.into_iter().map(series).collect(),
        cursor: cursor.unwrap_or_default(),
        after,
        through,
        watermark: page.watermark.0,
        counted_through: page.next.unwrap_or(page.through).0,
    }
}
