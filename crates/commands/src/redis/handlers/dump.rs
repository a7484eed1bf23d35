//! `DUMP` and `RESTORE`, which convert a key's value to and from Redis's serialized form.

use asofkv_rdb as rdb;
use asofkv_store::{Collection, Deadline, Kind, Member};

use super::contents::{Contents, Value};
use super::members::listed;
use super::{keys, lists, streams};
use crate::eval::{Answer, Context, Edit, Stop};
use crate::{Args, Refusal, Reply, Score, limits};

/// Serializing this many bytes is about as much work as visiting one member.
const BYTES_PER_STEP: usize = 64;

pub fn dump(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let Some(Contents { value, .. }) = Contents::of(cx, cx.key(args.bytes()?))? else {
        return Ok(Reply::Nil);
    };
    let value = match value {
        Value::String(string) => rdb::Value::String(string),
        Value::Collection(members, state) => {
            let bytes = members.member_bytes() + state.as_ref().map_or(0, Collection::member_bytes);
            cx.before_visiting(members.len().max(bytes / BYTES_PER_STEP))?;
            if bytes > limits::STAGED_BYTES {
                return Err(Refusal::fixed("ERR the value is too large for DUMP").into());
            }
            serialized(&members, listed(&members), state)
        }
    };
    cx.bulk(&rdb::dump(&value))
}

/// Converts `all`, which are some or all of a collection's members.
pub(super) fn serialized<'a>(
    members: &Collection,
    all: impl Iterator<Item = &'a Member>,
    state: Option<Collection>,
) -> rdb::Value {
    match members.kind() {
        Kind::String | Kind::List => rdb::Value::List(all.map(|it| it.value().to_vec()).collect()),
        Kind::Set => rdb::Value::Set(all.map(|it| it.name().to_vec()).collect()),
        Kind::SortedSet => rdb::Value::SortedSet(
            all.map(|it| (it.name().to_vec(), Score::of(it).number())).collect(),
        ),
        Kind::Hash => {
            let field = |it: &Member| rdb::Field {
                name: it.name().to_vec(),
                value: it.value().to_vec(),
                deadline_ms: it.deadline().map(Deadline::unix_ms),
            };
            rdb::Value::Hash(all.map(field).collect())
        }
        Kind::Stream => rdb::Value::Stream(streams::serialized::export(members, all, state)),
    }
}

pub fn restore(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, mut ttl, payload) = (args.bytes()?, args, &args.0[1]);
    let RestoreOptions { replaces, is_absolute } = RestoreOptions::parse(Args(&args.0[2..]))?;
    if !replaces && cx.get(name)?.is_some() {
        return Err(Refusal::fixed("BUSYKEY Target key name already exists.").into());
    }
    let now_ms = cx.now()?.unix_ms();
    let unix_ms = match ttl.integer()? {
        ..0 => return Err(Refusal::fixed("ERR Invalid TTL value, must be >= 0").into()),
        0 => None,
        unix_ms if is_absolute => Some(cx.replayed_deadline(unix_ms)?),
        millis => {
            cx.note_relative_deadline(now_ms.saturating_add(millis));
            Some(now_ms.saturating_add(millis))
        }
    };
    // A payload may be compressed, so it is charged as if it were several times as large.
    cx.before_visiting(payload.len() / 4)?;
    let value = rdb::restore(payload, limits::REQUEST_BYTES).map_err(refusal_for)?;
    match parsed(cx, value, now_ms)?.filter(|_| unix_ms.is_none_or(|unix_ms| unix_ms > now_ms)) {
        None => _ = keys::delete(cx, name)?,
        Some(value) => {
            let deadline = unix_ms.and_then(Deadline::from_unix_ms);
            Contents::put(cx, cx.key(name), Some(Contents { value, deadline }))?;
        }
    }
    Ok(Reply::OK)
}

pub fn refusal_for(error: rdb::Error) -> Refusal {
    match error {
        rdb::Error::Footer => Refusal::fixed("ERR DUMP payload version or checksum are wrong"),
        rdb::Error::Malformed(_) => Refusal::fixed("ERR Bad data format"),
        rdb::Error::TooLarge => {
            Refusal::fixed("ERR the payload holds more than the limit of 64 MiB")
        }
        error => Refusal::new(format!("ERR Bad data format: {error}")),
    }
}

/// Returns `None` for a hash whose fields have all expired.
fn parsed(cx: &Context<'_>, value: rdb::Value, now_ms: i64) -> Result<Option<Value>, Stop> {
    let collect = |kind, members: &mut dyn Iterator<Item = Member>| {
        let mut collection = Collection::new(kind);
        members.for_each(|member| _ = collection.insert(member));
        collection
    };
    let members = match value {
        rdb::Value::String(string) => return Ok(Some(Value::String(string))),
        rdb::Value::Stream(stream) => {
            let (entries, state) = streams::serialized::import(stream)?;
            return Ok(Some(Value::Collection(entries, state)));
        }
        rdb::Value::List(elements) => lists::list_of(elements.iter().map(Vec::as_slice)),
        rdb::Value::Set(names) => {
            collect(Kind::Set, &mut names.iter().map(|it| Member::new(it, 0, b"")))
        }
        rdb::Value::SortedSet(pairs) => {
            let mut members = pairs.iter().map(|(name, score)| Score::new(*score).member(name));
            collect(Kind::SortedSet, &mut members)
        }
        rdb::Value::Hash(fields) => {
            let mut hash = Edit::replacing(Collection::new(Kind::Hash));
            for rdb::Field { name, value, deadline_ms } in &fields {
                limits::check_value(value.len())?;
                let deadline_ms = deadline_ms.map(|ms| cx.replayed_deadline(ms)).transpose()?;
                if deadline_ms.is_none_or(|ms| ms > now_ms) {
                    hash.put_field(name, value, deadline_ms.and_then(Deadline::from_unix_ms));
                }
            }
            Collection::clone(&hash)
        }
    };
    Ok((!members.is_empty()).then_some(Value::Collection(members, None)))
}

#[derive(Default)]
struct RestoreOptions {
    replaces: bool,
    is_absolute: bool,
}

impl RestoreOptions {
    /// `IDLETIME` and `FREQ` are checked and then ignored, because they only guide eviction.
    fn parse(mut args: Args<'_>) -> Result<Self, Refusal> {
        let (mut options, mut has_idle_time, mut has_frequency) = (Self::default(), false, false);
        while !args.is_empty() {
            let has_value = args.0.len() > 1;
            if args.keyword("replace") {
                options.replaces = true;
            } else if args.keyword("absttl") {
                options.is_absolute = true;
            } else if has_value && !has_frequency && args.keyword("idletime") {
                has_idle_time = true;
                if args.integer()? < 0 {
                    return Err(Refusal::fixed("ERR Invalid IDLETIME value, must be >= 0"));
                }
            } else if has_value && !has_idle_time && args.keyword("freq") {
                has_frequency = true;
                if !(0..=255).contains(&args.integer()?) {
                    return Err(Refusal::fixed("ERR Invalid FREQ value, must be >= 0 and <= 255"));
                }
            } else {
                return Err(Refusal::SYNTAX);
            }
        }
        Ok(options)
    }
}
