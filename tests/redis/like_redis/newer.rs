//! Differential tests against Valkey, for consumer groups and for the commands that Redis 7.0 lacks.

use rand::prelude::*;

use super::{Pair, fill_from};
use crate::harness::*;

#[rustfmt::skip]
pub const GROUPS: &[&str] = &[
    "XADD %x %j-* a %j", "XADD %x %j-* a %j", "XADD %x 8-* a b c d", "XADD %x MAXLEN %n 8-* a b", "XDEL %x %d %d", "XTRIM %x MINID %d",
    "XSETID %x %d", "XSETID %x 8-%j ENTRIESADDED %n%j", "XSETID %x 8-9%j MAXDELETEDID %d",
    "XGROUP CREATE %x %g %s", "XGROUP CREATE %x %g %s MKSTREAM", "XGROUP CREATE %x %g 0 MKSTREAM", "XGROUP CREATE %x %g %s ENTRIESREAD %n", "XGROUP CREATE %x %g 0 x",
    "XGROUP SETID %x %g %s", "XGROUP SETID %x %g %s ENTRIESREAD %n", "XGROUP CREATECONSUMER %x %g %c", "XGROUP DELCONSUMER %x %g %c", "XGROUP DESTROY %x %g",
    "XREADGROUP GROUP %g %c STREAMS %x >", "XREADGROUP GROUP %g %c COUNT %n STREAMS %x >", "XREADGROUP GROUP %g %c COUNT 2 STREAMS %x %x > >",
    "XREADGROUP GROUP %g %c COUNT 1 NOACK STREAMS %x >", "XREADGROUP GROUP %g %c STREAMS %x %s", "XREADGROUP COUNT %n GROUP %g %c STREAMS %x 0",
    "XREADGROUP GROUP %g %c STREAMS %x > >", "XREADGROUP COUNT 1 NOACK STREAMS %x > ", "XREAD GROUP %g %c STREAMS %x 0",
    "XACK %x %g %d %d", "XPENDING %x %g", "XPENDING %x %g - + %n", "XPENDING %x %g %r %r 9 %c", "XPENDING %x %g IDLE %w - + 9", "XPENDING %x %g - +",
    "XCLAIM %x %g %c %w %d %d", "XCLAIM %x %g %c 0 %d %d %d %l", "XCLAIM %x %g %c 0 %d %l %l",
    "XAUTOCLAIM %x %g %c %w %r", "XAUTOCLAIM %x %g %c 0 %r COUNT %n", "XAUTOCLAIM %x %g %c 0 0 JUSTID",
    "XINFO GROUPS %x", "XINFO GROUPS %x", "XINFO CONSUMERS %x %g", "XINFO STREAM %x", "XINFO STREAM %x FULL", "XINFO STREAM %x FULL COUNT %n",
    "RENAME %x %x", "COPY %x %x REPLACE", "DEL %x", "SET string 1",
];

#[rustfmt::skip]
pub const FIELDS: &[&str] = &[
    "HSET %h %f 1 %f 2 %f 3", "HDEL %h %f", "HINCRBY %h %f 1", "HMGET %h a b c d", "HLEN %h", "EXISTS %h", "HSETNX %h %f 5",
    "HPEXPIREAT %h %t000 %F", "HEXPIREAT %h %t %C %F", "HEXPIREAT %h %t %C %C %F", "HEXPIRE %h %z %F", "HPEXPIRE %h %z %C %F", "HPERSIST %h %F",
    "HEXPIRETIME %h %F", "HPEXPIRETIME %h FIELDS 4 a b c d", "HTTL %h %F", "HPTTL %h %F", "HGETDEL %h %F", "HGETEX %h %F", "HGETEX %h %e %F", "HGETEX %h %e %e %F",
    "HSETEX %h %P", "HSETEX %h %e %P", "HSETEX %h %o %e %P", "HSETEX %h %o %o %P", "RENAME %h %h", "COPY %h %h REPLACE",
    "SET %k %j", "SET %k %j IFEQ %j", "SET %k %j IFEQ %j GET", "SET %k %j IFEQ %j %o", "SET %k %j %o IFEQ %j", "DELIFEQ %k %j", "GET %k",
    "ZADD z %j %f", "ZRANK z %f WITHSCORE", "ZREVRANK z %f withscore", "ZRANK z a x", "HSET plain %f 1", "HSCAN plain 0 NOVALUES",
];

#[rustfmt::skip]
pub fn choices(placeholder: char) -> &'static [&'static str] {
    match placeholder {
        'j' => &["0", "1", "2", "3"],
        'n' => &["1", "1", "2", "3", "9", "0", "-1", "x"],
        'x' => &["x", "x", "x", "x", "x", "x", "x", "x", "x2", "x2", "string"],
        'g' => &["g", "g", "g", "g2", "streams"],
        'c' => &["ann", "ann", "bob", ""],
        'd' => &["%j-%j", "%j", "%j", "8-%j", "8-%j", "8-%j", "8-%j", "x"],
        's' => &["0", "0", "$", "%d", "%d"],
        'r' => &["-", "-", "+", "%d", "(%j-0"],
        'w' => &["0", "0", "-1", "1000000", "x"],
        'l' => &["FORCE", "JUSTID", "RETRYCOUNT %n", "LASTID %d", "IDLE 5", "TIME -1", "x"],

        'h' => &["h", "h", "h", "h", "h2", "h2", "k"],
        'k' => &["k", "k", "k", "k2", "h"],
        'f' => &["a", "b", "c", "d"],
        'F' => &["FIELDS 1 %f", "FIELDS 2 %f %f", "fields 3 %f %f %f", "FIELDS 2 %f %f", "FIELDS %n %f"],
        'P' => &["FIELDS 1 %f 7", "FIELDS 2 %f 8 %f 9", "FIELDS %n %f 7"],
        't' => &["4000000000", "4000000001", "5000000000", "5000000000", "1"],
        'z' => &["0", "-1", "x", "9223372036854775807"],
        'C' => &["NX", "XX", "gt", "LT", "never"],
        'e' => &["EXAT %t", "PXAT %t000", "PERSIST", "KEEPTTL", "EX %z"],
        'o' => &["NX", "XX", "FNX", "fxx"],
        other => panic!("no choices for %{other}"),
    }
}

/// Blanks out the numbers that depend on the time, and the sizes of a radix tree.
pub fn without_times(command: &str, reply: &Value) -> Value {
    const FIELDS: [&str; 4] = ["idle", "inactive", "radix-tree-keys", "radix-tree-nodes"];
    let Value::List(marker, items) = reply else { return reply.clone() };
    let blanked = items.iter().enumerate().map(|(index, item)| {
        let is_field = index > 0 && FIELDS.iter().any(|name| items[index - 1] == *name);
        match item {
            Value::Line(':', _) if item.number() < 0 => item.clone(),
            Value::Line(':', _)
                if is_field || item.number() > 1_000_000 || (command, index) == ("XPENDING", 2) =>
            {
                Value::Line(':', String::new())
            }
            _ => without_times(command, item),
        }
    });
    Value::List(*marker, blanked.collect())
}

fn compare(rounds: usize, templates: &[&str]) {
    let Some(valkey) = Redis::valkey() else { return };
    let command =
        |random: &mut StdRng| fill_from(choices, templates.choose(random).unwrap(), random);
    Pair::against(valkey, &[]).compare_random(rounds, command);
}

#[test]
fn consumer_groups_get_the_replies_of_valkey() {
    compare(2000, GROUPS);
}

#[test]
fn reading_the_last_entry_gets_the_reply_of_valkey() {
    let Some(valkey) = Redis::valkey() else { return };
    let lines = "xread streams x +; xadd x 1 a b; xadd x 2 c d; xread count 5 streams x y + +";
    Pair::against(valkey, &[]).converse(&[lines]);
}

#[test]
fn field_deadlines_and_conditional_writes_get_the_replies_of_valkey() {
    compare(1000, FIELDS);
}
