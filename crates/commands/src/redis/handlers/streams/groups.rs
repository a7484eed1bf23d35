//! `XGROUP`, which creates and removes consumer groups and their consumers.

use asofkv_store::Kind::Stream;

use super::source::{self, Source};
use crate::acl::Rights;
use crate::eval::stream_state::{Consumer, Group, StateEdit, check_name};
use crate::eval::{Answer, Context, Stop};
use crate::history::feeds::wake_readers;
use crate::value::stream_entry::Id;
use crate::{Args, EventClass, Refusal, Reply, printable};

const NO_STREAM: Refusal = Refusal::fixed(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use \
     the MKSTREAM option to create an empty stream automatically.",
);

pub fn no_such_group(stream: &[u8], group: &[u8]) -> Refusal {
    let (stream, group) = (printable(stream), printable(group));
    Refusal::new(format!("NOGROUP No such consumer group '{group}' for key name '{stream}'"))
}

/// The options of `CREATE` and `SETID`.
#[derive(Default)]
struct Options {
    makes_stream: bool,
    entries_read: Option<u64>,
}

impl Options {
    fn parse(mut args: Args<'_>, subcommand: &str) -> Result<Self, Refusal> {
        let mut options = Self::default();
        while !args.is_empty() {
            if subcommand == "CREATE" && args.keyword("mkstream") {
                options.makes_stream = true;
            } else if args.0.len() > 1 && args.keyword("entriesread") {
                options.entries_read = match args.integer()? {
                    ..-1 => {
                        Err(Refusal::fixed("ERR value for ENTRIESREAD must be positive or -1"))?
                    }
                    read => read.try_into().ok(),
                };
            } else {
                return Err(Refusal::subcommand_syntax("xgroup", subcommand.as_bytes()));
            }
        }
        Ok(options)
    }
}

fn check_exists(cx: &Context<'_>, name: &[u8], needed_on_feed: Rights) -> Result<(), Stop> {
    Ok(source::exists(cx, name, needed_on_feed)?.then_some(()).ok_or(NO_STREAM)?)
}

/// Resolves the id after which a group goes on. A group of a feed holds history, so choosing that id
/// takes the right that a hold takes.
fn position(cx: &Context<'_>, name: &[u8], id: Option<Id>) -> Result<Id, Stop> {
    let source = Source::open_with(cx, name, Rights::ADMIN)?;
    let after = id.map_or_else(|| source.last_id(cx), |id| Ok(source.start(id)))?;
    source.check_retained_after(after).map(|()| after)
}

fn edit_group(
    cx: &mut Context<'_>,
    name: &[u8],
    group: &[u8],
    needed_on_feed: Rights,
) -> Result<StateEdit, Stop> {
    check_exists(cx, name, needed_on_feed)?;
    let state = StateEdit::begin(cx, name)?;
    state.group(group).ok_or_else(|| no_such_group(name, group))?;
    Ok(state)
}

fn save(
    cx: &mut Context<'_>,
    name: &[u8],
    state: StateEdit,
    event: &'static str,
) -> Result<(), Stop> {
    state.save(cx, name)?;
    if cx.feed(name).is_some() && matches!(event, "xgroup-setid" | "xgroup-destroy") {
        wake_readers(cx, name)?;
    }
    cx.note_event(EventClass::Stream, event, cx.key(name));
    Ok(())
}

pub fn create(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, group, id) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let Options { makes_stream, entries_read } = Options::parse(args, "CREATE")?;
    check_name(group)?;
    let exists = source::exists(cx, name, Rights::ADMIN)?;
    if !exists && !makes_stream {
        return Err(NO_STREAM.into());
    }
    let last_delivered = position(cx, name, (id != "$").then(|| Id::parse(id, 0)).transpose()?)?;
    if !exists {
        cx.save(name, cx.edit(name, Stream)?)?;
    }
    let mut state = StateEdit::begin(cx, name)?;
    if state.group(group).is_some() {
        return Err(Refusal::fixed("BUSYGROUP Consumer Group name already exists").into());
    }
    state.set_group(group, Group { last_delivered, entries_read });
    save(cx, name, state, "xgroup-create").map(|()| Reply::OK)
}

pub fn setid(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, group, id) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let Options { entries_read, .. } = Options::parse(args, "SETID")?;
    let mut state = edit_group(cx, name, group, Rights::ADMIN)?;
    let id = match &id[..] {
        b"$" => None,
        b"-" => Some(Id(0)),
        b"+" => Some(Id::MAX),
        id => Some(Id::parse(id, 0)?),
    };
    let last_delivered = position(cx, name, id)?;
    state.set_group(group, Group { last_delivered, entries_read });
    save(cx, name, state, "xgroup-setid").map(|()| Reply::OK)
}

pub fn destroy(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, group) = (args.bytes()?, args.bytes()?);
    check_exists(cx, name, Rights::ADMIN)?;
    let mut state = StateEdit::begin(cx, name)?;
    let existed = state.remove_group(cx, group)?;
    if existed {
        save(cx, name, state, "xgroup-destroy")?;
    }
    Ok(Reply::flag(existed))
}

pub fn createconsumer(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, group, consumer) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let mut state = edit_group(cx, name, group, source::reading())?;
    check_name(consumer)?;
    let is_new = state.consumer(group, consumer).is_none();
    if is_new {
        state.set_consumer(
            group,
            consumer,
            Consumer { seen_ms: cx.now()?.unix_ms(), active_ms: None },
        );
        save(cx, name, state, "xgroup-createconsumer")?;
    }
    Ok(Reply::flag(is_new))
}

pub fn delconsumer(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, group, consumer) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let mut state = edit_group(cx, name, group, source::reading())?;
    if state.consumer(group, consumer).is_none() {
        return Ok(Reply::count(0));
    }
    let pending = state.remove_consumer(cx, group, consumer)?;
    save(cx, name, state, "xgroup-delconsumer").map(|()| Reply::count(pending))
}
