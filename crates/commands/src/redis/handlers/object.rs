//! `OBJECT` and `MEMORY USAGE`, which describe how a key is kept.

use asofkv_store::{Collection, Kind, Member};

use crate::eval::{Answer, Context};
use crate::{Args, Refusal, Reply, parse_integer};

/// With its default settings, Redis keeps a collection in one allocation up to these sizes.
const COMPACT_MEMBERS: usize = 128;
const COMPACT_MEMBER_BYTES: usize = 64;
const COMPACT_INTEGERS: usize = 512;
const COMPACT_LIST_BYTES: usize = 8 << 10;
const EMBEDDED_STRING_BYTES: usize = 44;

/// AsofKV has no such encodings. Clients expect one of Redis's names, so this gives the one that
/// Redis would choose if it were given the value afresh.
pub fn encoding(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let name = args.bytes()?;
    let Some(version) = cx.get(name)? else { return Ok(Reply::Nil) };
    Ok(Reply::bulk(match (version.value(), version.collection_header()) {
        (Some(string), _) if parse_integer(string).is_some() => "int",
        (Some(string), _) if string.len() <= EMBEDDED_STRING_BYTES => "embstr",
        (_, None) => "raw",
        (_, Some(header)) if header.size > COMPACT_LIST_BYTES => large_encoding(header.kind),
        (_, Some(_)) => collection_encoding(&cx.members_of(cx.key(name), &version)?),
    }))
}

fn collection_encoding(members: &Collection) -> &'static str {
    let is_short = |it: &Member| it.name().len().max(it.value().len()) <= COMPACT_MEMBER_BYTES;
    let is_compact = |limit| members.len() <= limit && members.iter().all(is_short);
    let is_integer = |member: &Member| parse_integer(member.name()).is_some();
    let list_bytes = || members.iter().map(|element| element.value().len() + 2).sum::<usize>();
    match members.kind() {
        Kind::Set if members.len() <= COMPACT_INTEGERS && members.iter().all(is_integer) => {
            "intset"
        }
        Kind::Hash if is_compact(COMPACT_INTEGERS) && members.by_deadline().len() > 0 => {
            "listpackex"
        }
        Kind::Hash if is_compact(COMPACT_INTEGERS) => "listpack",
        Kind::Set | Kind::SortedSet if is_compact(COMPACT_MEMBERS) => "listpack",
        Kind::List if list_bytes() <= COMPACT_LIST_BYTES => "listpack",
        kind => large_encoding(kind),
    }
}

fn large_encoding(kind: Kind) -> &'static str {
    match kind {
        Kind::String => "raw",
        Kind::Hash | Kind::Set => "hashtable",
        Kind::List => "quicklist",
        Kind::SortedSet => "skiplist",
        Kind::Stream => "stream",
    }
}

pub fn refcount(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    Ok(cx.get(args.bytes()?)?.map_or(Reply::Nil, |_| Reply::Integer(1)))
}

/// Reads are not recorded, so this is the time since the last write.
pub fn idletime(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (version, now) = (cx.get(args.bytes()?)?, cx.now()?);
    Ok(version.map_or(Reply::Nil, |it| Reply::Integer(now.since(it.timestamp).as_secs() as i64)))
}

pub fn freq(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let untracked = Refusal::fixed(
        "ERR An LFU maxmemory policy is not selected, access frequency not tracked. Please note \
         that when switching between policies at runtime LRU and LFU data will take some time to \
         adjust.",
    );
    cx.get(args.bytes()?)?.map_or(Ok(Reply::Nil), |_| Err(untracked.into()))
}

/// Counts the key's name and its present value, as they are in RAM. Every member is counted, so
/// `SAMPLES` has no effect.
pub fn memory_usage(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let key = cx.key(args.bytes()?);
    while !args.is_empty() {
        if !args.keyword("samples") || args.integer()? < 0 {
            return Err(Refusal::SYNTAX.into());
        }
    }
    let Some(version) = cx.get_key(key)? else { return Ok(Reply::Nil) };
    let value_bytes = match version.value() {
        Some(_) => version.record().len(),
        None => version.header().record().len() + cx.members_of(key, &version)?.ram_bytes(),
    };
    let state = if version.kind() == Some(Kind::Stream) { cx.stream_state(key)? } else { None };
    Ok(Reply::count(key.name.len() + value_bytes + state.map_or(0, |state| state.ram_bytes())))
}
