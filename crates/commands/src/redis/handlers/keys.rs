//! Commands on keys of any type.

use std::collections::BTreeSet;

use asofkv_store::{Db, Key, Kind, ScanPosition};

use super::contents::Contents;
use crate::acl::{Rights, Scope};
use crate::eval::{Answer, Change, Context, Stop};
use crate::{Args, Refusal, Reply, limits};

const SAME_KEY: Refusal = Refusal::fixed("ERR source and destination objects are the same");

pub fn del(cx: &mut Context<'_>, names: Args<'_>) -> Answer {
    let mut deleted = 0;
    for name in names.0 {
        deleted += usize::from(delete(cx, name)?);
    }
    Ok(Reply::count(deleted))
}

/// Returns whether the key was alive.
pub fn delete(cx: &mut Context<'_>, name: &[u8]) -> Result<bool, Stop> {
    let is_alive = cx.get(name)?.is_some();
    if is_alive {
        cx.change(cx.key(name), Change::Delete)?;
    }
    Ok(is_alive)
}

pub fn exists(cx: &mut Context<'_>, names: Args<'_>) -> Answer {
    let alive = names
        .0
        .iter()
        .map(|name| Ok(usize::from(cx.get(name)?.is_some() || cx.feed(name).is_some())));
    alive.sum::<Result<_, Stop>>().map(Reply::count)
}

pub fn type_of(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let name = args.bytes()?;
    let kind =
        cx.get(name)?.and_then(|version| version.kind()).or(cx.feed(name).map(|_| Kind::Stream));
    Ok(Reply::status(kind.map_or("none", Kind::name)))
}

/// Replies with the log time from which the keys are watched. The gateway keeps that time for
/// `EXEC`.
pub fn watch(cx: &mut Context<'_>, names: Args<'_>) -> Answer {
    // Reading the keys makes log time pass any deadline that has already expired, so that expiry
    // does not count as a change.
    exists(cx, names)?;
    Ok(Reply::Integer(cx.view()?.time().0 as i64))
}

pub fn rename(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    rename_key(cx, args, true).map(|_| Reply::OK)
}

pub fn renamenx(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    rename_key(cx, args, false).map(Reply::flag)
}

fn rename_key(cx: &mut Context<'_>, mut args: Args<'_>, replace: bool) -> Result<bool, Stop> {
    let (from, to) = (cx.key(args.bytes()?), cx.key(args.bytes()?));
    if cx.get_key(from)?.is_none() {
        return Err(Refusal::NO_SUCH_KEY.into());
    }
    Ok(from != to && move_key(cx, from, to, replace)?)
}

pub fn move_to_db(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (from, db) = (cx.key(args.bytes()?), args.db()?);
    if db == from.db {
        return Err(SAME_KEY.into());
    }
    move_key(cx, from, Key { db, ..from }, false).map(Reply::flag)
}

pub fn copy(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (from, mut to, mut replace) = (cx.key(args.bytes()?), cx.key(args.bytes()?), false);
    while !args.is_empty() {
        match () {
            () if args.keyword("replace") => replace = true,
            () if args.keyword("db") => to.db = args.db()?,
            () => return Err(Refusal::SYNTAX.into()),
        }
    }
    if from == to {
        return Err(SAME_KEY.into());
    }
    copy_key(cx, from, to, replace).map(Reply::flag)
}

fn move_key(cx: &mut Context<'_>, from: Key<'_>, to: Key<'_>, replace: bool) -> Result<bool, Stop> {
    let copied = copy_key(cx, from, to, replace)?;
    if copied {
        cx.change(from, Change::Delete)?;
    }
    Ok(copied)
}

fn copy_key(cx: &mut Context<'_>, from: Key<'_>, to: Key<'_>, replace: bool) -> Result<bool, Stop> {
    if cx.get_key(from)?.is_none() || (!replace && cx.get_key(to)?.is_some()) {
        return Ok(false);
    }
    let contents = Contents::of(cx, from)?;
    Contents::put(cx, to, contents).map(|()| true)
}

/// Gives every key of two databases the contents of its namesake in the other. Their histories stay
/// where they are.
pub fn swapdb(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let mut number = |problem| {
        let number = i32::try_from(args.integer_or(problem)?);
        number.map_err(|_| Refusal::fixed(problem))
    };
    let numbers = [number("ERR invalid first DB index")?, number("ERR invalid second DB index")?];
    let [Some(one), Some(other)] = numbers.map(Db::new) else {
        return Err(Refusal::fixed("ERR DB index is out of range").into());
    };
    cx.require(Rights::READ | Rights::WRITE, Scope::Under(b""))?;
    let (selected, mut names, mut count) = (cx.db, BTreeSet::new(), 0);
    for db in [one, other].into_iter().filter(|_| one != other) {
        cx.db = db;
        let listed = list_keys(cx, &mut count, &mut names);
        cx.db = selected;
        listed?;
    }
    for name in &names {
        let keys = [one, other].map(|db| Key::new(db, name));
        let [first, second] = keys.map(|key| Contents::of(cx, key));
        Contents::put(cx, keys[0], second?)?;
        Contents::put(cx, keys[1], first?)?;
    }
    // Redis sends no notifications for a swap.
    cx.take_events();
    Ok(Reply::OK)
}

fn list_keys(
    cx: &Context<'_>,
    count: &mut usize,
    names: &mut BTreeSet<Vec<u8>>,
) -> Result<(), Stop> {
    const PAGE_KEYS: usize = 1024;
    *count += cx.count()?;
    if *count > limits::SWAPPED_KEYS {
        return Err(
            Refusal::fixed("ERR SWAPDB is limited to 100,000 keys in both databases").into()
        );
    }
    let mut next = Some(ScanPosition::default());
    while let Some(from) = next {
        let page = cx.scan(b"", from, PAGE_KEYS)?;
        names.extend(page.keys.iter().map(|live| live.key.as_key().name.to_vec()));
        next = page.next;
    }
    Ok(())
}

pub fn flushdb(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    let db = cx.db;
    flush(cx, args, [db])
}

pub fn flushall(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    flush(cx, args, Db::all())
}

fn flush(cx: &mut Context<'_>, mut args: Args<'_>, dbs: impl IntoIterator<Item = Db>) -> Answer {
    cx.require(Rights::WRITE, Scope::Under(b""))?;
    // Both options are ignored, because the keys are always gone by the time of the reply.
    args.choice(&[("async", ()), ("sync", ())]);
    args.end()?;
    super::import::forget_positions(cx)?;
    dbs.into_iter().for_each(|db| cx.write_set.flush(db));
    Ok(Reply::OK)
}
