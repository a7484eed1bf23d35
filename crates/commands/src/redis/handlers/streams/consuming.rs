//! The commands with which consumers take entries, acknowledge them and claim them from each other.
//!
//! Each is one write, so a delivery and the group's new position commit together. A retry after an
//! election gets the first attempt's reply, as with any write.

use asofkv_store::Member;
use bytes::Bytes;

use super::progress::Progress;
use super::read::XRead;
use super::source::{self, Source};
use super::{entry_reply, id_reply};
use crate::eval::stream_state::{Consumer, Delivery, Group, State, StateEdit, check_name};
use crate::eval::{Answer, Context, Stop};
use crate::value::stream_entry::Id;
use crate::{Args, EventClass, Refusal, Reply, printable};

/// A consumer that gets nothing is recorded as seen only this often, so that polling writes little.
const SEEN_PRECISION_MS: i64 = 1000;
/// `XAUTOCLAIM` examines this many pending entries for each one that it is asked for.
const ATTEMPTS_PER_CLAIM: usize = 10;

fn no_such_key_or_group(stream: &[u8], group: &[u8], suffix: &str) -> Refusal {
    let (stream, group) = (printable(stream), printable(group));
    Refusal::new(format!("NOGROUP No such key '{stream}' or consumer group '{group}'{suffix}"))
}

/// One consumer's command on one stream.
struct Turn<'a> {
    name: &'a [u8],
    stream: Source,
    state: StateEdit,
    group_name: &'a [u8],
    group: Group,
    consumer: &'a [u8],
    now_ms: i64,
    has_got_entries: bool,
}

impl<'a> Turn<'a> {
    /// Returns `None` if there is no such stream or group.
    fn begin(
        cx: &mut Context<'_>,
        name: &'a [u8],
        [group_name, consumer]: [&'a [u8]; 2],
    ) -> Result<Option<Self>, Stop> {
        if !source::exists(cx, name, source::reading())? {
            return Ok(None);
        }
        check_name(consumer)?;
        let (stream, state) = (Source::open(cx, name)?, StateEdit::begin(cx, name)?);
        let (group, now_ms) = (state.group(group_name), cx.now()?.unix_ms());
        let has_got_entries = false;
        Ok(group.map(|group| Self {
            name,
            stream,
            state,
            group_name,
            group,
            consumer,
            now_ms,
            has_got_entries,
        }))
    }

    fn deliver(&mut self, id: Id, at_ms: i64, count: u64) {
        let delivery = Delivery { id, consumer: self.consumer.to_vec(), at_ms, count };
        self.state.set_delivery(self.group_name, &delivery);
    }

    /// Delivers the entries that the group has not been given yet.
    fn read_new(&mut self, cx: &Context<'_>, read: &XRead<'_>) -> Result<Vec<Reply>, Stop> {
        let progress = match &self.stream {
            Source::Stream(stream) => Some(Progress::new(stream, self.state.totals(stream))),
            Source::Feed(_) => None,
        };
        cx.each(&self.stream.after(cx, self.group.last_delivered, read.count)?, |entry| {
            let id = Id::of(entry.name());
            match &progress {
                Some(progress) => progress.advance(&mut self.group, id),
                None => self.group = Group { last_delivered: id, entries_read: None },
            }
            // As in Redis, a consumer counts as active only if it has to acknowledge its entries.
            if read.needs_acknowledgement {
                self.has_got_entries = true;
                self.deliver(id, self.now_ms, 1);
            }
            entry_reply(cx, entry)
        })
    }

    /// Delivers the consumer's pending entries again.
    fn read_pending(
        &mut self,
        cx: &Context<'_>,
        after: Id,
        count: usize,
    ) -> Result<Vec<Reply>, Stop> {
        let Some(first) = after.next() else { return Ok(Vec::new()) };
        let pending =
            self.state.pending(self.group_name, Some(self.consumer), [first, Id::MAX], false);
        cx.each(cx.each(pending.take(count), Ok)?, |id| {
            let Some(entry) = self.stream.get(cx, id)? else {
                return Ok(Reply::Array(vec![id_reply(cx, id)?, Reply::NilArray]));
            };
            let count = self.state.delivery(self.group_name, id).map_or(0, |it| it.count);
            self.deliver(id, self.now_ms, count.saturating_add(1));
            entry_reply(cx, &entry)
        })
    }

    /// Gives the consumer an entry that is in the stream, and returns what the reply says of it.
    fn claim(
        &mut self,
        cx: &Context<'_>,
        entry: &Member,
        (at_ms, count): (i64, u64),
        just_id: bool,
    ) -> Answer {
        let id = Id::of(entry.name());
        self.deliver(id, at_ms, count);
        self.has_got_entries = true;
        if just_id { id_reply(cx, id) } else { entry_reply(cx, entry) }
    }

    fn finish(mut self, cx: &mut Context<'_>) -> Result<(), Stop> {
        let (old, now_ms) = (self.state.consumer(self.group_name, self.consumer), self.now_ms);
        if self.has_got_entries || old.is_none_or(|old| now_ms - old.seen_ms >= SEEN_PRECISION_MS) {
            let active_ms =
                if self.has_got_entries { Some(now_ms) } else { old.and_then(|it| it.active_ms) };
            self.state.set_consumer(
                self.group_name,
                self.consumer,
                Consumer { seen_ms: now_ms, active_ms },
            );
        }
        self.state.set_group(self.group_name, self.group);
        self.state.save(cx, self.name)?;
        if old.is_none() {
            cx.note_event(EventClass::Stream, "xgroup-createconsumer", cx.key(self.name));
        }
        Ok(())
    }
}

pub fn xreadgroup(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    let read = XRead::parse(args, true)?;
    let names = read.group.ok_or(Refusal::fixed("ERR Missing GROUP option for XREADGROUP"))?;
    let (mut turns, mut found) = (Vec::<(Turn<'_>, _)>::new(), Vec::new());
    for (name, id) in read.names.iter().zip(read.ids) {
        let missing = || no_such_key_or_group(name, names[0], " in XREADGROUP with GROUP option");
        turns.push((Turn::begin(cx, name, names)?.ok_or_else(missing)?, parse_start(id)?));
    }
    // Nothing is saved until the whole reply is known to fit. If a stream is named twice, its first
    // turn does the work of both.
    let mut first_turns = ahash::HashMap::default();
    for index in 0..turns.len() {
        let (name, start) = (turns[index].0.name, turns[index].1);
        let (turn, _) = &mut turns[*first_turns.entry(name).or_insert(index)];
        let entries = match start {
            None => turn.read_new(cx, &read)?,
            Some(after) => turn.read_pending(cx, after, read.count)?,
        };
        if start.is_some() || !entries.is_empty() {
            found.push((cx.item(name)?, Reply::Array(entries)));
        }
    }
    for (index, (turn, _)) in turns.into_iter().enumerate() {
        if first_turns.get(turn.name) == Some(&index) {
            turn.finish(cx)?;
        }
    }
    Ok(if found.is_empty() { Reply::NilArray } else { Reply::Table(found) })
}

/// Returns `None` for `>`, which asks for new entries.
fn parse_start(id: &[u8]) -> Result<Option<Id>, Refusal> {
    match id {
        b">" => Ok(None),
        b"$" | b"+" => {
            let id = printable(id);
            Err(Refusal::new(format!(
                "ERR The {id} ID is meaningless in the context of XREADGROUP: you want to read the \
                 history of this consumer by specifying a proper ID, or use the > ID to get new \
                 messages. The {id} ID would just return an empty result set."
            )))
        }
        id => Id::parse(id, 0).map(Some),
    }
}

pub fn xack(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, group) = (args.bytes()?, args.bytes()?);
    if !source::exists(cx, name, source::reading())? {
        return Ok(Reply::count(0));
    }
    let mut state = StateEdit::begin(cx, name)?;
    let ids = if state.group(group).is_some() { args.0 } else { &[] };
    let removed =
        ids.iter().map(|id| Ok(usize::from(state.remove_delivery(group, Id::parse(id, 0)?))));
    let removed = removed.sum::<Result<usize, Refusal>>()?;
    state.save(cx, name).map(|()| Reply::count(removed))
}

#[derive(Default)]
struct ClaimOptions {
    forces: bool,
    just_id: bool,
    at_ms: Option<i64>,
    count: Option<u64>,
    last_delivered: Id,
}

impl ClaimOptions {
    fn parse(mut args: Args<'_>, now_ms: i64) -> Result<Self, Refusal> {
        let mut options = Self::default();
        while let Some(word) = args.0.first() {
            let has_value = args.0.len() > 1;
            if args.keyword("force") {
                options.forces = true;
            } else if args.keyword("justid") {
                options.just_id = true;
            } else if has_value && args.keyword("idle") {
                let idle = args.integer_or("ERR Invalid IDLE option argument for XCLAIM")?;
                options.at_ms = Some(now_ms.saturating_sub(idle));
            } else if has_value && args.keyword("time") {
                options.at_ms =
                    Some(args.integer_or("ERR Invalid TIME option argument for XCLAIM")?);
            } else if has_value && args.keyword("retrycount") {
                let count = args.integer_or("ERR Invalid RETRYCOUNT option argument for XCLAIM")?;
                options.count = count.try_into().ok();
            } else if has_value && args.keyword("lastid") {
                options.last_delivered = Id::parse(args.bytes()?, 0)?;
            } else {
                return Err(Refusal::new(format!(
                    "ERR Unrecognized XCLAIM option '{}'",
                    printable(word)
                )));
            }
        }
        options.at_ms = options.at_ms.filter(|ms| (0..=now_ms).contains(ms));
        Ok(options)
    }
}

fn begin_claiming<'a>(
    cx: &mut Context<'_>,
    [name, group, consumer]: [&'a Bytes; 3],
) -> Result<Turn<'a>, Stop> {
    Ok(Turn::begin(cx, name, [group, consumer])?
        .ok_or_else(|| no_such_key_or_group(name, group, ""))?)
}

pub fn xclaim(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let mut turn = begin_claiming(cx, [args.bytes()?, args.bytes()?, args.bytes()?])?;
    let min_idle_ms = args.integer_or("ERR Invalid min-idle-time argument for XCLAIM")?;
    let ids = Vec::from_iter(args.0.iter().map_while(|id| Id::parse(id, 0).ok()));
    let options = ClaimOptions::parse(Args(&args.0[ids.len()..]), turn.now_ms)?;
    turn.group.last_delivered = turn.group.last_delivered.max(options.last_delivered);

    let mut claimed = Vec::new();
    for id in ids {
        let Some(entry) = turn.stream.get(cx, id)? else {
            turn.state.remove_delivery(turn.group_name, id);
            continue;
        };
        let count = match turn.state.delivery(turn.group_name, id) {
            Some(old) if min_idle_ms <= 0 || turn.now_ms - old.at_ms >= min_idle_ms => old.count,
            None if options.forces => 1,
            _ => continue,
        };
        let count = options.count.unwrap_or(count.saturating_add((!options.just_id).into()));
        let at_ms = options.at_ms.unwrap_or(turn.now_ms);
        claimed.push(turn.claim(cx, &entry, (at_ms, count), options.just_id)?);
    }
    turn.finish(cx).map(|()| Reply::Array(claimed))
}

pub fn xautoclaim(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let names = [args.bytes()?, args.bytes()?, args.bytes()?];
    let min_idle_ms = args.integer_or("ERR Invalid min-idle-time argument for XAUTOCLAIM")?;
    let (first, mut wanted, mut just_id) = (Id::parse_end(args.bytes()?, false)?, 100, false);
    while !args.is_empty() {
        if args.0.len() > 1 && args.keyword("count") {
            const NOT_POSITIVE: &str = "ERR COUNT must be > 0";
            let count =
                Some(args.at_least(1, NOT_POSITIVE)?).filter(|&it| it <= i64::MAX as usize / 16);
            wanted = count.ok_or(Refusal::fixed(NOT_POSITIVE))?;
        } else {
            just_id = args.keyword("justid").then_some(true).ok_or(Refusal::SYNTAX)?;
        }
    }
    let mut turn = begin_claiming(cx, names)?;
    let attempts = wanted * ATTEMPTS_PER_CLAIM;
    let pending = turn.state.pending(turn.group_name, None, [first, Id::MAX], false);
    let mut pending = cx.each(pending.take(attempts + 1), Ok)?.into_iter();

    let (mut claimed, mut deleted) = (Vec::new(), Vec::new());
    for _ in 0..attempts {
        let Some(id) = (claimed.len() + deleted.len() < wanted).then(|| pending.next()).flatten()
        else {
            break;
        };
        let old = turn.state.delivery(turn.group_name, id).ok_or(Refusal::BUG)?;
        let Some(entry) = turn.stream.get(cx, id)? else {
            turn.state.remove_delivery(turn.group_name, id);
            deleted.push(id_reply(cx, id)?);
            continue;
        };
        if min_idle_ms <= 0 || turn.now_ms - old.at_ms >= min_idle_ms {
            let count = old.count.saturating_add((!just_id).into());
            claimed.push(turn.claim(cx, &entry, (turn.now_ms, count), just_id)?);
        }
    }
    let cursor = id_reply(cx, pending.next().unwrap_or_default())?;
    turn.finish(cx)
        .map(|()| Reply::Array(vec![cursor, Reply::Array(claimed), Reply::Array(deleted)]))
}

/// The arguments of the long form of `XPENDING`.
struct PendingRange<'a> {
    min_idle_ms: i64,
    ids: [Id; 2],
    count: usize,
    consumer: Option<&'a [u8]>,
}

impl<'a> PendingRange<'a> {
    fn parse(mut args: Args<'a>) -> Result<Self, Refusal> {
        if !(3..=6).contains(&args.0.len()) {
            return Err(Refusal::SYNTAX);
        }
        let min_idle_ms = if args.keyword("idle") { args.integer()? } else { 0 };
        let (first, last, count) = (args.bytes()?, args.bytes()?, args.integer()?.max(0) as usize);
        let ids = [Id::parse_end(first, false)?, Id::parse_end(last, true)?];
        Ok(Self { min_idle_ms, ids, count, consumer: args.0.first().map(|name| &name[..]) })
    }
}

pub fn xpending(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, group) = (args.bytes()?, args.bytes()?);
    let range = (!args.is_empty()).then(|| PendingRange::parse(args)).transpose()?;
    let state =
        source::exists(cx, name, source::reading())?.then(|| State::of(cx, name)).transpose()?;
    let state = state.filter(|state| state.group(group).is_some());
    let state = state.ok_or_else(|| no_such_key_or_group(name, group, ""))?;
    let Some(range) = range else { return summary_of_pending(cx, &state, group) };

    let (now_ms, mut listed) = (cx.now()?.unix_ms(), Vec::new());
    for (visited, id) in state.pending(group, range.consumer, range.ids, false).enumerate() {
        if listed.len() == range.count {
            break;
        }
        cx.before_visiting(visited)?;
        let delivery = state.delivery(group, id).ok_or(Refusal::BUG)?;
        let idle_ms = (now_ms - delivery.at_ms).max(0);
        if idle_ms >= range.min_idle_ms {
            let numbers = [idle_ms, delivery.count as i64].map(Reply::Integer);
            listed.push(Reply::Array(
                [[id_reply(cx, id)?, cx.item(&delivery.consumer)?], numbers].concat(),
            ));
        }
    }
    Ok(Reply::Array(listed))
}

fn summary_of_pending(cx: &Context<'_>, state: &State, group: &[u8]) -> Answer {
    let end = |is_last| state.pending(group, None, [Id(0), Id::MAX], is_last).next();
    let (Some(first), Some(last)) = (end(false), end(true)) else {
        return Ok(Reply::Array(vec![Reply::count(0), Reply::Nil, Reply::Nil, Reply::NilArray]));
    };
    let consumers = cx.each(state.consumers(group), |(name, _)| {
        match state.all_pending(group, Some(name)).len() {
            0 => Ok(None),
            count => Ok(Some(Reply::Array(vec![cx.item(name)?, Reply::bulk(count.to_string())]))),
        }
    })?;
    let count = Reply::count(state.all_pending(group, None).len());
    let consumers = Reply::Array(consumers.into_iter().flatten().collect());
    Ok(Reply::Array(vec![count, id_reply(cx, first)?, id_reply(cx, last)?, consumers]))
}
