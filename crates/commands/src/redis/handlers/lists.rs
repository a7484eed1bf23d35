//! The commands on lists. Each element is a member whose name encodes its [position](crate::value::list_position).

use asofkv_store::Kind::List;
use asofkv_store::{Collection, Member, Method};

use super::members::{self, MultiPop, NOT_POSITIVE, ranks};
use crate::eval::{Answer, Context, Edit, Stop};
use crate::redis::blocking::parse_timeout;
use crate::value::list_position::new_element;
use crate::{Args, EventClass, Refusal, Reply};

/// A position gets this long only after thousands of insertions, each into the gap that the
/// previous one left. The whole list is then renumbered.
const MAX_POSITION_BYTES: usize = 1 << 10;

const ENDS: [&str; 2] = ["left", "right"];
const LEFT: bool = false;
const RIGHT: bool = true;

fn push(list: &mut Edit, at_the_right: bool, value: &[u8]) {
    list.put(new_element(list, if at_the_right { list.len() } else { 0 }, value));
    if !at_the_right {
        list.method = Method::Prepend;
    }
}

pub fn list_of<'a>(values: impl IntoIterator<Item = &'a [u8]>) -> Collection {
    let mut list = Collection::new(List);
    values.into_iter().for_each(|value| _ = list.insert(new_element(&list, list.len(), value)));
    list
}

pub fn lpush(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    push_all(cx, args, LEFT, true)
}

pub fn rpush(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    push_all(cx, args, RIGHT, true)
}

pub fn lpushx(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    push_all(cx, args, LEFT, false)
}

pub fn rpushx(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    push_all(cx, args, RIGHT, false)
}

fn push_all(cx: &mut Context<'_>, mut args: Args<'_>, end: bool, may_create: bool) -> Answer {
    let name = args.bytes()?;
    let mut list = cx.edit(name, List)?;
    if may_create || !list.is_empty() {
        args.0.iter().for_each(|value| push(&mut list, end, value));
    }
    let len = Reply::count(list.len());
    cx.save(name, list).map(|()| len)
}

pub fn linsert(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let name = args.bytes()?;
    let offset = args.choice(&[("before", 0), ("after", 1)]).ok_or(Refusal::SYNTAX)?;
    let (pivot, value, mut list) = (args.bytes()?, args.bytes()?, cx.edit(name, List)?);
    let Some(index) = list.iter().position(|element| element.value() == pivot) else {
        return Ok(Reply::Integer(if list.is_empty() { 0 } else { -1 }));
    };
    let element = new_element(&list, index + offset, value);
    list.put(element.clone());
    if offset == 1 {
        list.method = Method::Prepend;
    }
    if element.name().len() > MAX_POSITION_BYTES {
        list = Edit::replacing(list_of(list.iter().map(Member::value))).until(list.deadline);
    }
    let len = Reply::count(list.len());
    cx.save(name, list).map(|()| len)
}

fn element_at(list: &Collection, index: i64) -> Option<&Member> {
    list.at(usize::try_from(if index < 0 { index + list.len() as i64 } else { index }).ok()?)
}

pub fn lset(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let name = args.bytes()?;
    let mut list = cx.edit(name, List)?;
    if list.is_empty() {
        return Err(Refusal::NO_SUCH_KEY.into());
    }
    let old = element_at(&list, args.integer()?).ok_or(Refusal::fixed("ERR index out of range"))?;
    list.put(Member::new(old.name(), 0, args.bytes()?));
    cx.save(name, list).map(|()| Reply::OK)
}

pub fn lrem(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, count, value) = (args.bytes()?, args.integer()?, args.bytes()?);
    let mut list = cx.edit(name, List)?;
    let (before, limit) = (list.clone(), if count == 0 { u64::MAX } else { count.unsigned_abs() });
    let equal = before.range(0..before.len(), count < 0).filter(|element| element.value() == value);
    let found: Vec<_> = equal.take(limit as usize).collect();
    cx.before_visiting(found.len())?;
    let removed = found.into_iter().filter_map(|found| list.remove(found.name())).count();
    cx.save(name, list).map(|()| Reply::count(removed))
}

pub fn ltrim(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, start, stop) = (args.bytes()?, args.integer()?, args.integer()?);
    let mut list = cx.edit(name, List)?;
    let kept = ranks(start, stop, list.len());
    cx.before_visiting(list.len() - kept.len())?;
    list.remove_range(kept.end..list.len(), false);
    list.remove_range(0..kept.start, false);
    cx.save(name, list).map(|()| Reply::OK)
}

pub fn lpop(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    pop(cx, args, LEFT, "lpop")
}

pub fn rpop(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    pop(cx, args, RIGHT, "rpop")
}

fn pop(cx: &mut Context<'_>, mut args: Args<'_>, end: bool, command: &str) -> Answer {
    let name = args.bytes()?;
    let count = match args.0.len() {
        0 => None,
        1 => Some(args.at_least(0, NOT_POSITIVE)?),
        _ => return Err(Refusal::wrong_arity(command).into()),
    };
    let mut list = cx.edit(name, List)?;
    cx.before_visiting(count.unwrap_or(1).min(list.len()))?;
    let mut popped = values(cx, &list.pop(count.unwrap_or(1), end))?;
    let reply = match count {
        None => popped.pop().unwrap_or(Reply::Nil),
        Some(_) if list.is_new() => Reply::NilArray,
        Some(_) => Reply::Array(popped),
    };
    cx.save(name, list).map(|()| reply)
}

fn values(cx: &Context<'_>, elements: &[Member]) -> Result<Vec<Reply>, Stop> {
    cx.each(elements, |element| cx.item(element.value()))
}

fn nested_values(cx: &Context<'_>, elements: &[Member]) -> Result<Vec<Reply>, Stop> {
    Ok(vec![Reply::Array(values(cx, elements)?)])
}

pub fn lmpop(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    MultiPop::parse(args, ENDS)?.run(cx, List, nested_values)
}

pub fn blmpop(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    MultiPop::parse_blocking(args, ENDS)?.run(cx, List, nested_values)
}

pub fn blpop(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    MultiPop::of_one(args, LEFT)?.run(cx, List, values)
}

pub fn brpop(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    MultiPop::of_one(args, RIGHT)?.run(cx, List, values)
}

pub fn lmove(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (from, to) = (args.bytes()?, args.bytes()?);
    let mut end = || args.choice(&[(ENDS[0], LEFT), (ENDS[1], RIGHT)]).ok_or(Refusal::SYNTAX);
    let (from, to) = ((&from[..], end()?), (&to[..], end()?));
    move_element(cx, from, to, args)
}

pub fn rpoplpush(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    move_element(cx, (args.bytes()?, RIGHT), (args.bytes()?, LEFT), args)
}

/// `timeout` is empty unless the command blocks.
fn move_element(
    cx: &mut Context<'_>,
    (from, from_end): (&[u8], bool),
    (to, to_end): (&[u8], bool),
    timeout: Args<'_>,
) -> Answer {
    timeout.0.iter().try_for_each(|timeout| parse_timeout(timeout).map(drop))?;
    let mut list = cx.edit(from, List)?;
    let Some(element) = list.pop(1, from_end).pop() else { return Ok(Reply::Nil) };
    let reply = cx.item(element.value())?;
    let is_emptied = list.is_empty() && from != to;
    if from != to {
        let source = std::mem::replace(&mut list, cx.edit(to, List)?);
        cx.save(from, source)?;
    }
    push(&mut list, to_end, element.value());
    cx.save(to, list)?;
    cx.note_event(EventClass::List, if to_end == LEFT { "lpush" } else { "rpush" }, cx.key(to));
    cx.note_event(EventClass::List, if from_end == LEFT { "lpop" } else { "rpop" }, cx.key(from));
    if is_emptied {
        cx.note_event(EventClass::Generic, "del", cx.key(from));
    }
    Ok(reply)
}

pub fn llen(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    members::size(cx, args, List)
}

pub fn lindex(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let list = cx.members(args.bytes()?, List)?;
    if list.is_empty() {
        return Ok(Reply::Nil);
    }
    element_at(&list, args.integer()?).map_or(Ok(Reply::Nil), |element| cx.item(element.value()))
}

pub fn lrange(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, start, stop) = (args.bytes()?, args.integer()?, args.integer()?);
    let list = cx.members(name, List)?;
    let elements = list.range(ranks(start, stop, list.len()), false);
    cx.each(elements, |element| cx.item(element.value())).map(Reply::Array)
}

pub fn lpos(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    const ZERO_RANK: Refusal = Refusal::fixed(
        "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use \
         negative to start from the end of the list",
    );
    let (name, value) = (args.bytes()?, args.bytes()?);
    let (mut rank, mut count, mut max_len) = (1, None, 0);
    while !args.is_empty() {
        match () {
            () if args.keyword("rank") => {
                rank =
                    Some(args.negatable_integer()?).filter(|&rank| rank != 0).ok_or(ZERO_RANK)?;
            }
            () if args.keyword("count") => {
                count = Some(args.at_least(0, "ERR COUNT can't be negative")?);
            }
            () if args.keyword("maxlen") => {
                max_len = args.at_least(0, "ERR MAXLEN can't be negative")?;
            }
            () => return Err(Refusal::SYNTAX.into()),
        }
    }
    let (list, or_all) =
        (cx.members(name, List)?, |limit| if limit == 0 { usize::MAX } else { limit });
    cx.before_visiting(list.len().min(or_all(max_len)))?;
    let searched = list.range(0..list.len(), rank < 0).take(or_all(max_len)).enumerate();
    let mut found = searched
        .filter(|(_, element)| element.value() == value)
        .map(|(steps, _)| Reply::count(if rank < 0 { list.len() - 1 - steps } else { steps }))
        .skip(rank.unsigned_abs() as usize - 1);
    let Some(count) = count else { return Ok(found.next().unwrap_or(Reply::Nil)) };
    let charged =
        found.take(or_all(count)).map(|at| cx.charge_reply(0, "use a COUNT").map(|()| at));
    charged.collect::<Result<_, _>>().map(Reply::Array)
}
