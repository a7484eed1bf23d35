//! The commands on streams. This file has those that add, remove and list entries.

pub mod consuming;
pub mod groups;
pub mod info;
mod progress;
pub mod read;
pub mod serialized;
mod source;
mod trim;

use asofkv_store::Kind::Stream;
use asofkv_store::{Member, Timestamp};

use self::source::Source;
use self::trim::Trim;
use super::members;
use crate::eval::stream_state::{State, StateEdit, Totals, entries_added_by_place};
use crate::eval::{Answer, Context, Edit, Stop};
use crate::value::stream_entry::{self, Id};
use crate::{Args, EventClass, Feature, Refusal, Reply};

/// The id that `XADD` is asked to use.
#[derive(Clone, Copy, PartialEq)]
enum Wanted {
    Any,
    /// The first free id in this id's millisecond.
    Within(Id),
    Exactly(Id),
}

impl Wanted {
    fn parse(text: &[u8]) -> Result<Self, Refusal> {
        match text.strip_suffix(b"-*") {
            _ if text == b"*" => Ok(Self::Any),
            Some(millis) if !millis.contains(&b'-') => Id::parse(millis, 0).map(Self::Within),
            _ => Id::parse(text, 0).map(Self::Exactly),
        }
    }

    fn after(self, last: Id, now: Timestamp) -> Result<Id, Refusal> {
        let next = last.next().ok_or(Refusal::fixed(
            "ERR The stream has exhausted the last possible ID, unable to add more items",
        ))?;
        match self {
            Self::Any => Ok(next.max(Id::new([now.unix_ms() as u64, 0]))),
            Self::Within(first) if first.parts()[0] == next.parts()[0] => Ok(next),
            Self::Within(id) | Self::Exactly(id) if id >= next => Ok(id),
            _ => Err(Refusal::fixed(
                "ERR The ID specified in XADD is equal or smaller than the target stream top item",
            )),
        }
    }
}

pub fn xadd(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, mut trim, mut may_create) = (args.bytes()?, Trim::default(), true);
    loop {
        if args.keyword("nomkstream") {
            may_create = false;
        } else if !trim.parse_one(&mut args)? {
            break;
        }
    }
    let wanted = args.bytes().ok().map(|id| Wanted::parse(id)).transpose()?;
    trim.check(false)?;
    let Some(wanted) = wanted.filter(|_| !args.is_empty() && args.0.len().is_multiple_of(2)) else {
        return Err(Refusal::wrong_arity("xadd").into());
    };
    if wanted == Wanted::Exactly(Id(0)) {
        return Err(Refusal::fixed("ERR The ID specified in XADD must be greater than 0-0").into());
    }
    let mut stream = cx.edit(name, Stream)?;
    if stream.is_new() && !may_create {
        return Ok(Reply::Nil);
    }
    let id = wanted.after(Id::last_of(&stream), cx.now()?)?;
    let added = entries_added(cx, name, &stream)?.saturating_add(1);
    let place = if cx.settings.features.has(Feature::Redis74) { added } else { 0 };
    stream.put(id.entry(place, args.0));
    stream.set_counters(id.parts());
    let trimmed = trim.apply(cx, &mut stream)?;
    save(cx, name, stream, added, None)?;
    if trimmed > 0 {
        cx.note_event(EventClass::Stream, "xtrim", cx.key(name));
    }
    Ok(Reply::bulk(id.to_string()))
}

fn entries_added(cx: &Context<'_>, name: &[u8], stream: &Edit) -> Result<u64, Stop> {
    match entries_added_by_place(stream) {
        Some(added) => Ok(added),
        None if stream.is_new() => Ok(0),
        None => Ok(State::of(cx, name)?.totals(stream).entries_added),
    }
}

/// Saves a stream, and its totals if they do not follow from its entries. `max_deleted` is `None`
/// if it stays as it is.
fn save(
    cx: &mut Context<'_>,
    name: &[u8],
    stream: Edit,
    entries_added: u64,
    max_deleted: Option<Id>,
) -> Result<(), Stop> {
    let is_implied =
        max_deleted.is_none() && entries_added_by_place(&stream) == Some(entries_added);
    let entries = (!is_implied).then(|| stream.clone());
    cx.save(name, stream)?;
    let Some(entries) = entries else { return Ok(()) };
    let mut state = StateEdit::begin(cx, name)?;
    let max_deleted = max_deleted.unwrap_or(state.totals(&entries).max_deleted);
    state.set_totals(&entries, Totals { entries_added, max_deleted });
    state.save(cx, name)
}

pub fn xtrim(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, mut trim) = (args.bytes()?, Trim::default());
    while trim.parse_one(&mut args)? {}
    args.end().and(trim.check(true))?;
    let mut stream = cx.edit(name, Stream)?;
    let (added, removed) = (entries_added(cx, name, &stream)?, trim.apply(cx, &mut stream)?);
    if removed > 0 {
        save(cx, name, stream, added, None)?;
    }
    Ok(Reply::count(removed))
}

pub fn xdel(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let name = args.bytes()?;
    let mut stream = cx.edit(name, Stream)?;
    if stream.is_new() {
        return Ok(Reply::count(0));
    }
    let totals = State::of(cx, name)?.totals(&stream);
    let mut removed = args.0.iter().map(|id| Id::parse(id, 0)).collect::<Result<Vec<_>, _>>()?;
    removed.retain(|id| stream.remove(&id.name()).is_some());
    if let Some(&highest) = removed.iter().max() {
        save(cx, name, stream, totals.entries_added, Some(highest.max(totals.max_deleted)))?;
    }
    Ok(Reply::count(removed.len()))
}

pub fn xsetid(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let refuse = |message| Err(Refusal::fixed(message).into());
    let (name, id) = (args.bytes()?, Id::parse(args.bytes()?, 0)?);
    let (mut added, mut max_deleted) = (None, None);
    while args.0.len() > 1 {
        if args.keyword("entriesadded") {
            let count = u64::try_from(args.integer()?);
            added = Some(count.map_err(|_| Refusal::fixed("ERR entries_added must be positive"))?);
        } else if !args.keyword("maxdeletedid") {
            break;
        } else if id < *max_deleted.insert(Id::parse(args.bytes()?, 0)?) {
            return refuse(
                "ERR The ID specified in XSETID is smaller than the provided max_deleted_entry_id",
            );
        }
    }
    args.end()?;
    let mut stream = cx.edit(name, Stream)?;
    if stream.is_new() {
        return Err(Refusal::NO_SUCH_KEY.into());
    }
    let totals = State::of(cx, name)?.totals(&stream);
    let added = added.unwrap_or(totals.entries_added);
    if id < totals.max_deleted {
        return refuse(
            "ERR The ID specified in XSETID is smaller than current max_deleted_entry_id",
        );
    } else if id.rank_after(&stream) < stream.len() {
        return refuse("ERR The ID specified in XSETID is smaller than the target stream top item");
    } else if added < stream.len() as u64 {
        return refuse(
            "ERR The entries_added specified in XSETID is smaller than the target stream length",
        );
    }
    stream.set_counters(id.parts());
    if let Some(last) = stream.get(&id.name()).filter(|last| ![0, added].contains(&last.place())) {
        stream.put(Member::new(last.name(), added, last.value()));
    }
    save(cx, name, stream, added, max_deleted.filter(|&id| id != Id(0))).map(|()| Reply::OK)
}

pub fn xlen(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    let name = args.0.first().ok_or(Refusal::SYNTAX)?;
    cx.refuse_past_feed(name)?;
    match cx.feed(name) {
        Some(_) => Source::open(cx, name)?.len(cx).map(Reply::count),
        None => members::size(cx, args, Stream),
    }
}

fn id_reply(cx: &Context<'_>, id: Id) -> Answer {
    const ID_BYTES: usize = 48;
    cx.charge_reply(ID_BYTES, "use a COUNT").map(|()| Reply::bulk(id.to_string()))
}

fn entry_reply(cx: &Context<'_>, entry: &Member) -> Answer {
    let id = id_reply(cx, Id::of(entry.name()))?;
    let fields = stream_entry::words(entry.value()).map(|word| cx.item(word));
    Ok(Reply::Array(vec![id, Reply::Array(fields.collect::<Result<_, _>>()?)]))
}

fn listing<'a>(cx: &Context<'_>, entries: impl Iterator<Item = &'a Member>) -> Answer {
    cx.each(entries, |entry| entry_reply(cx, entry)).map(Reply::Array)
}

pub fn xrange(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    range(cx, args, false)
}

pub fn xrevrange(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    range(cx, args, true)
}

fn range(cx: &Context<'_>, mut args: Args<'_>, is_reversed: bool) -> Answer {
    let (name, one, other) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let (first, last) = if is_reversed { (other, one) } else { (one, other) };
    let (first, last, mut count) =
        (Id::parse_end(first, false)?, Id::parse_end(last, true)?, usize::MAX);
    while args.0.len() > 1 && args.keyword("count") {
        count = args.integer()?.max(0) as usize;
    }
    args.end()?;
    if count == 0 && source::exists(cx, name, source::reading())? {
        return Ok(Reply::NilArray);
    }
    listing(cx, Source::open(cx, name)?.range(cx, [first, last], count, is_reversed)?.iter())
}
