//! `XREAD`, and the options that it shares with `XREADGROUP`.

use std::time::Duration;

use bytes::Bytes;

use super::listing;
use super::source::Source;
use crate::eval::{Answer, Context, Stop};
use crate::value::stream_entry::Id;
use crate::{Args, Refusal, Reply};

pub struct XRead<'a> {
    pub count: usize,
    pub block: Option<Duration>,
    /// The names of the group and the consumer.
    pub group: Option<[&'a [u8]; 2]>,
    pub needs_acknowledgement: bool,
    pub names: &'a [Bytes],
    pub ids: &'a [Bytes],
}

impl<'a> XRead<'a> {
    pub fn parse(mut args: Args<'a>, is_of_group: bool) -> Result<Self, Refusal> {
        let (mut count, mut block, mut group, mut needs_acknowledgement) =
            (usize::MAX, None, None, true);
        let only_for_groups = |option| {
            let message = format!(
                "ERR The {option} option is only supported by XREADGROUP. You called XREAD instead."
            );
            is_of_group.then_some(()).ok_or_else(|| Refusal::new(message))
        };
        loop {
            match () {
                () if args.keyword("noack") => {
                    only_for_groups("NOACK")?;
                    needs_acknowledgement = false;
                }
                () if args.0.len() < 2 => return Err(Refusal::SYNTAX),
                () if args.keyword("streams") => break,
                () if args.keyword("count") => {
                    count = usize::try_from(args.integer()?)
                        .ok()
                        .filter(|&n| n > 0)
                        .unwrap_or(usize::MAX);
                }
                () if args.keyword("block") => block = Some(args.timeout()?),
                () if args.0.len() > 2 && args.keyword("group") => {
                    only_for_groups("GROUP")?;
                    group = Some([&args.bytes()?[..], &args.bytes()?[..]]);
                }
                () => return Err(Refusal::SYNTAX),
            }
        }
        if !args.0.len().is_multiple_of(2) {
            return Err(Refusal::fixed(if is_of_group {
                "ERR Unbalanced 'xreadgroup' list of streams: for each stream key an ID or '>' must be specified."
            } else {
                "ERR Unbalanced XREAD list of streams: for each stream key an ID or '$' must be specified."
            }));
        }
        let (names, ids) = args.0.split_at(args.0.len() / 2);
        Ok(Self { count, block, group, needs_acknowledgement, names, ids })
    }
}

pub fn xread(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    let XRead { count, block, names, ids, .. } = XRead::parse(args, false)?;
    let starts = cx.each(names.iter().zip(ids), |(name, id)| -> Result<_, Stop> {
        let stream = Source::open(cx, name)?;
        let last = if id == "+" { stream.end(cx, true)? } else { None };
        let after = match (&id[..], last) {
            (b"+", Some(last)) => Id(Id::of(last.name()).0.saturating_sub(1)),
            (b"$" | b"+", _) => stream.last_id(cx)?,
            (b">", _) => Err(Refusal::fixed(
                "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> \
                 <consumer> option.",
            ))?,
            (id, _) => stream.start(Id::parse(id, 0)?),
        };
        Ok((name, stream, after))
    })?;
    let mut found = Vec::new();
    for (name, stream, after) in &starts {
        let entries = stream.after(cx, *after, count)?;
        if !entries.is_empty() {
            found.push((cx.item(name)?, listing(cx, entries.iter())?));
        }
    }
    if !found.is_empty() || block.is_none() {
        return Ok(if found.is_empty() { Reply::NilArray } else { Reply::Table(found) });
    }
    // The retry uses explicit ids, because `$` would then mean a later entry.
    let options = args.0[..args.0.len() - ids.len()].iter().cloned();
    let ids = starts.iter().map(|(_, _, after)| after.to_string().into());
    Ok(Reply::NotYet(["xread".into()].into_iter().chain(options).chain(ids).collect()))
}
