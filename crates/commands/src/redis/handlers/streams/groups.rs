//! `XGROUP`, which creates and removes consumer groups and their consumers.

use asofkv_store::Collection;
use asofkv_store::Kind::Stream;

use crate::eval::stream_state::{Consumer, Group, StateEdit, check_name};
use crate::eval::{Answer, Context, Stop};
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

fn existing_stream(cx: &Context<'_>, name: &[u8]) -> Result<Collection, Stop> {
    cx.get_of_kind(name, Stream)?.ok_or(NO_STREAM)?;
    cx.members(name, Stream)
}

fn edit_group(cx: &mut Context<'_>, name: &[u8], group: &[u8]) -> Result<StateEdit, Stop> {
    cx.get_of_kind(name, Stream)?.ok_or(NO_STREAM)?;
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
    cx.note_event(EventClass::Stream, event, cx.key(name));
    Ok(())
}

pub fn create(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, group, id) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let Options { makes_stream, entries_read } = Options::parse(args, "CREATE")?;
    check_name(group)?;
    let stream = cx.edit(name, Stream)?;
    if stream.is_new() && !makes_stream {
        return Err(NO_STREAM.into());
    }
    let last_delivered = if id == "$" { Id::last_of(&stream) } else { Id::parse(id, 0)? };
    cx.save(name, stream)?;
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
    let mut state = edit_group(cx, name, group)?;
    let last_delivered = match &id[..] {
        b"$" => Id::last_of(&existing_stream(cx, name)?),
        b"-" => Id(0),
        b"+" => Id::MAX,
        id => Id::parse(id, 0)?,
    };
    state.set_group(group, Group { last_delivered, entries_read });
    save(cx, name, state, "xgroup-setid").map(|()| Reply::OK)
}

pub fn destroy(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, group) = (args.bytes()?, args.bytes()?);
    cx.get_of_kind(name, Stream)?.ok_or(NO_STREAM)?;
    let mut state = StateEdit::begin(cx, name)?;
    let existed = state.remove_group(cx, group)?;
    if existed {
        save(cx, name, state, "xgroup-destroy")?;
    }
    Ok(Reply::flag(existed))
}

pub fn createconsumer(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, group, consumer) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let mut state = edit_group(cx, name, group)?;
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
    let mut state = edit_group(cx, name, group)?;
    if state.consumer(group, consumer).is_none() {
        return Ok(Reply::count(0));
    }
    let pending = state.remove_consumer(cx, group, consumer)?;
    save(cx, name, state, "xgroup-delconsumer").map(|()| Reply::count(pending))
}
