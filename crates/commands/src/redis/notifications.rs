//! Names the events of each command, as Redis does in its keyspace notifications.

use bytes::Bytes;

use crate::EventClass::{self, Generic, Hash, List, Set, SortedSet, Stream};
use crate::eval::{Context, Event, KeyChange, Stop};

const DELETED: (EventClass, &str) = (Generic, "del");

/// Publishes the events that a command has recorded. `args` are those after its name.
pub fn publish(cx: &mut Context<'_>, command: &'static str, args: &[Bytes]) -> Result<(), Stop> {
    let mut events = cx.take_events();
    let is_change = |event: &&Event| matches!(event, Event::Changed(_));
    let changes = events.iter().filter(is_change).count();
    // These commands replace their destination, which Redis announces as a new key.
    if matches!(command, "rename" | "copy" | "restore")
        && let Some(Event::Changed(change)) = events.first()
        && !change.is_deletion
    {
        cx.notify(EventClass::NewKey, "new", change.key.as_key())?;
    }
    // These commands write their destination first, but announce their source first.
    if matches!(command, "rename" | "renamenx" | "move") && changes == 2 {
        let last = events.len() - 1;
        events.swap(last - 1, last);
    }
    let mut index = 0;
    for event in &events {
        match event {
            Event::Named(class, name, key) => cx.notify(*class, name, key.as_key())?,
            Event::Changed(change) => {
                for (class, name) in events_of(command, args, change, index).into_iter().flatten() {
                    cx.notify(class, name, change.key.as_key())?;
                }
                index += 1;
            }
        }
    }
    Ok(())
}

/// Returns the events for the change at `index` among those of a command.
fn events_of(
    command: &'static str,
    args: &[Bytes],
    change: &KeyChange,
    index: usize,
) -> [Option<(EventClass, &'static str)>; 2] {
    let is = |at: usize, word: &str| {
        args.get(at).is_some_and(|it| it.eq_ignore_ascii_case(word.as_bytes()))
    };
    let has_option = |word: &str| (2..args.len()).any(|at| is(at, word));
    let only = |event| [Some(event), None];
    // A command that takes members away also deletes a collection that it has emptied.
    let taking = |class, name| [Some((class, name)), change.is_deletion.then_some(DELETED)];
    let pop = |is_left| taking(List, if is_left { "lpop" } else { "rpop" });
    let pop_score = |is_min| taking(SortedSet, if is_min { "zpopmin" } else { "zpopmax" });
    let end =
        args.len().saturating_sub(if is(args.len().wrapping_sub(2), "count") { 3 } else { 1 });
    match command {
        // These have recorded their own events, or have none.
        "hexpire" | "hpexpire" | "hexpireat" | "hpexpireat" | "hpersist" | "hgetex" | "hsetex"
        | "lmove" | "blmove" | "rpoplpush" | "brpoplpush" | "xgroup|create" => [None, None],
        "rename" | "renamenx" => only((Generic, ["rename_from", "rename_to"][index.min(1)])),
        "move" => only((Generic, ["move_from", "move_to"][index.min(1)])),

        "hdel" | "hgetdel" => taking(Hash, "hdel"),
        "lpop" | "blpop" | "rpop" | "brpop" => pop(command.ends_with("lpop")),
        "lmpop" | "blmpop" => pop(is(end, "left")),
        "lrem" | "ltrim" => taking(List, command),
        "srem" | "spop" => taking(Set, command),
        "smove" => taking(Set, ["srem", "sadd"][index.min(1)]),
        "zpopmin" | "bzpopmin" | "zpopmax" | "bzpopmax" => pop_score(command.ends_with("min")),
        "zmpop" | "bzmpop" => pop_score(is(end, "min")),
        "zrem" | "zremrangebylex" | "zremrangebyrank" | "zremrangebyscore" => {
            taking(SortedSet, command)
        }
        _ if change.is_deletion => only(DELETED),

        "set" | "setex" | "psetex" => {
            let expires = change.has_deadline && !has_option("keepttl");
            [Some((EventClass::String, "set")), expires.then_some((Generic, "expire"))]
        }
        "setnx" | "getset" | "mset" | "msetnx" | "cas" | "bitop" => {
            only((EventClass::String, "set"))
        }
        "incr" | "decr" | "incrby" | "decrby" => only((EventClass::String, "incrby")),
        "setbit" | "bitfield" => only((EventClass::String, "setbit")),
        "pfadd" | "pfmerge" => only((EventClass::String, "pfadd")),
        "append" | "setrange" | "incrbyfloat" => only((EventClass::String, command)),

        "expire" | "pexpire" | "expireat" | "pexpireat" | "persist" | "getex" => {
            only((Generic, if change.has_deadline { "expire" } else { "persist" }))
        }
        "copy" => only((Generic, "copy_to")),

        "hset" | "hmset" | "hsetnx" => only((Hash, "hset")),
        "hincrby" | "hincrbyfloat" => only((Hash, command)),
        "lpush" | "lpushx" | "rpush" | "rpushx" => only((List, command.trim_end_matches('x'))),
        "linsert" | "lset" => only((List, command)),
        "sort" => only((List, "sortstore")),
        "sadd" | "sdiffstore" | "sinterstore" | "sunionstore" => only((Set, command)),
        "zadd" if (1..args.len().saturating_sub(2)).any(|at| is(at, "incr")) && args.len() <= 8 => {
            only((SortedSet, "zincr"))
        }
        "zincrby" => only((SortedSet, "zincr")),
        "zadd" | "geoadd" => only((SortedSet, "zadd")),
        "zdiffstore" | "zinterstore" | "zunionstore" | "zrangestore" | "geosearchstore" => {
            only((SortedSet, command))
        }
        "georadius" | "georadiusbymember" => only((SortedSet, "georadiusstore")),
        "xadd" | "xdel" | "xtrim" | "xsetid" => only((Stream, command)),
        // A revert gives a key a whole value, as `RESTORE` does.
        _ => only((Generic, "restore")),
    }
}
