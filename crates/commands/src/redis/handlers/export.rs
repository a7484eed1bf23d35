//! `TEMPORAL EXPORT`, which returns an RDB file of one instant, a page at a time.
//!
//! A page is a few megabytes, and a larger collection spans several. The caller joins the pages and
//! appends their checksum. The node keeps nothing between pages, so any node can give the next one.

use asofkv_rdb::{self as rdb, FileWriter, Part, Target};
use asofkv_store::{Collection, Db, Deadline, Key, Kind, Version};
use bytes::Bytes;

use super::dump::serialized;
use super::members::listed;
use super::scripts::functions;
use crate::acl::Scope;
use crate::eval::blanks::unless_erased;
use crate::eval::{Answer, Context, Stop};
use crate::system_keys::FIELD_DEADLINE;
use crate::value::stream_entry::Id;
use crate::{Args, Refusal, Reply};

const PAGE_BYTES: usize = 2 << 20;
/// A page also ends after this many names, because dead keys take time too.
const PAGE_NAMES: usize = 100_000;

/// Where a page starts.
struct Cursor {
    target: Target,
    db: Db,
    name: Vec<u8>,
    /// How many of that key's members are in earlier pages.
    rank: usize,
}

impl Cursor {
    fn encode(&self) -> Vec<u8> {
        let rank = (self.rank as u64).to_be_bytes();
        [&[self.target as u8, self.db.number()], &rank[..], &self.name].concat()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (&[target, db], rest) = bytes.split_first_chunk()?;
        let (rank, name) = rest.split_first_chunk()?;
        Some(Self {
            target: *Target::ALL.get(usize::from(target))?,
            db: Db::new(db)?,
            name: name.to_vec(),
            rank: u64::from_be_bytes(*rank).try_into().ok()?,
        })
    }
}

struct Page {
    file: FileWriter,
    cursor: Cursor,
    /// The database and name of each hash that has lost the deadlines of its fields.
    lossy: Vec<Reply>,
}

/// Replies with the next cursor, the bytes, and the keys that the target cannot hold in full.
pub fn export(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (time, cursor) = (cx.resolve_text(args.bytes()?)?, args.bytes()?);
    let (mut prefix, mut target) = (&Bytes::new(), None);
    while !args.is_empty() {
        match () {
            () if args.keyword("prefix") => prefix = args.bytes()?,
            () if args.keyword("target") => {
                let named = String::from_utf8_lossy(args.bytes()?).parse();
                target = Some(named.map_err(|problem| Refusal::new(format!("ERR {problem}")))?);
            }
            () => return Err(Refusal::SYNTAX.into()),
        }
    }
    cx.require(cx.reading, Scope::Under(prefix))?;
    cx.in_the_past(time, |past| {
        past.view()?.allow_slow_work()?;
        let mut page = match &cursor[..] {
            b"0" => Page::first(past, target, prefix)?,
            cursor => Page::at(Cursor::decode(cursor).ok_or(Refusal::INVALID_CURSOR)?),
        };
        let next = if page.fill(past, prefix)? { page.cursor.encode() } else { b"0".into() };
        let bytes = past.bulk(&page.file.finish())?;
        Ok(Reply::Array(vec![Reply::bulk(next), bytes, Reply::Array(page.lossy)]))
    })
}

/// Returns the format that the most servers read, among those that hold everything.
fn default_target(cx: &Context<'_>) -> Result<Target, Stop> {
    for reminder in cx.view()?.names(Db::SYSTEM, FIELD_DEADLINE, b"")? {
        if cx.get_key(reminder?.as_key())?.is_some() {
            return Ok(Target::Redis7_4);
        }
    }
    Ok(Target::Redis7_0)
}

impl Page {
    fn at(cursor: Cursor) -> Self {
        Self { file: FileWriter::new(cursor.target), cursor, lossy: Vec::new() }
    }

    fn first(cx: &mut Context<'_>, target: Option<Target>, prefix: &[u8]) -> Result<Self, Stop> {
        let target = target.map_or_else(|| default_target(cx), Ok)?;
        let mut page = Self::at(Cursor { target, db: Db::default(), name: Vec::new(), rank: 0 });
        page.file.header(cx.now()?.unix_ms() / 1000);
        if prefix.is_empty() {
            functions::sources(cx)?.iter().for_each(|library| page.file.library(library.value()));
        }
        Ok(page)
    }

    /// Returns whether another page follows.
    fn fill(&mut self, cx: &Context<'_>, prefix: &[u8]) -> Result<bool, Stop> {
        let mut examined = 0;
        for db in Db::all().skip(self.cursor.db.index()) {
            let (from, mut is_selected) =
                (std::mem::take(&mut self.cursor.name), self.cursor.rank > 0);
            for key in cx.view()?.names(db, prefix, &from)? {
                let key = key?;
                let (key, is_full) = (key.as_key(), self.file.written_bytes() >= PAGE_BYTES);
                examined += 1;
                let ends_here = is_full || examined > PAGE_NAMES;
                if !ends_here && let Some(version) = unless_erased(cx.get_key(key))? {
                    if !std::mem::replace(&mut is_selected, true) {
                        self.file.select_database(db.number());
                    }
                    self.write_key(cx, key, version)?;
                }
                if ends_here || self.cursor.rank > 0 {
                    (self.cursor.db, self.cursor.name) = (db, key.name.to_vec());
                    return Ok(true);
                }
            }
        }
        self.file.end();
        Ok(false)
    }

    /// Writes a key, or its next part. The cursor's rank is 0 afterwards if the key is complete.
    fn write_key(
        &mut self,
        cx: &Context<'_>,
        key: Key<'_>,
        version: Version<'_>,
    ) -> Result<(), Stop> {
        let version = cx.with_value(key, version)?;
        let deadline_ms = version.deadline.map(Deadline::unix_ms);
        if let Some(string) = version.value() {
            let value = rdb::Value::String(string.to_vec());
            self.file.key(key.name, deadline_ms, &value, &Part::default());
            return Ok(());
        }
        let members = cx.members_of(key, &version)?;
        let (part, end) = next_part(&members, self.cursor.rank.min(members.len()));
        let is_last = end == members.len();
        let has_state = is_last && members.kind() == Kind::Stream;
        let state = if has_state { cx.stream_state(key)? } else { None };
        let value = match part.start {
            0 if is_last => serialized(&members, listed(&members), state),
            start => serialized(&members, members.range(start..end, false), state),
        };
        let has_deadlines = part.start == 0 && part.earliest_deadline_ms.is_some();
        if has_deadlines && !self.cursor.target.holds_field_deadlines() {
            self.lossy.push(Reply::Array(vec![Reply::count(key.db.index()), cx.bulk(key.name)?]));
        }
        self.file.key(key.name, deadline_ms, &value, &part);
        self.cursor.rank = if is_last { 0 } else { end };
        Ok(())
    }
}

/// Describes the part of a collection that begins at a rank, and returns the rank after it.
fn next_part(members: &Collection, start: usize) -> (Part, usize) {
    let (total, is_stream) = (members.len(), members.kind() == Kind::Stream);
    let node_entries = (is_stream && members.member_bytes() > PAGE_BYTES)
        .then(|| Part::node_entries_for(members.member_bytes() / total));
    let mut bytes = 0;
    let fitting = members.range(start..total, false).take_while(|member| {
        bytes += member.bytes();
        bytes <= PAGE_BYTES
    });
    let count = fitting.count().max(1).next_multiple_of(node_entries.unwrap_or(1));
    let earliest = members.by_deadline().next().and_then(|field| field.deadline());
    let first = members.iter().next().filter(|_| is_stream);
    let part = Part {
        start,
        total,
        earliest_deadline_ms: earliest.map(Deadline::unix_ms),
        first_id: first.map_or(0, |entry| Id::of(entry.name()).0),
        node_entries,
    };
    (part, total.min(start + count))
}
