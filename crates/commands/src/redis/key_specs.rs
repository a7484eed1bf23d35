//! Key specifications, with which `COMMAND INFO` says where a command's keys are and what it does to
//! them. Cluster clients and proxies route by them.

use bytes::Bytes;

use crate::{Command, KeyPositions, MovableKeys, Spec};

/// One group of a command's keys.
pub struct KeySpec {
    /// Redis's flags, such as `RW` and `access`, separated by spaces.
    pub flags: &'static str,
    pub search: KeySearch,
}

#[derive(Clone, Copy)]
pub enum KeySearch {
    /// The keys start at the index `first`. `last` counts from there, or from the end if it is
    /// negative.
    Range { first: usize, last: isize, step: usize },
    /// The word at this index is the number of keys that follow it.
    Counted(usize),
    /// The keys follow a keyword, which is at or after the index `from`. They are either one word,
    /// or the first half of the remaining words.
    AfterKeyword { keyword: &'static str, from: usize, is_half: bool },
    /// Only `COMMAND GETKEYS` can find the keys.
    Unknown,
}

const READS: &str = "RO access";
const OVERWRITES: &str = "OW update";

impl Spec {
    /// Returns the flags of the first key, and those of the others if they differ.
    fn key_flags(&self) -> (&'static str, Option<&'static str>) {
        const TAKES: &str = "RW access delete";
        let one = |flags| (flags, None);
        match self.name {
            "exists" | "hexists" | "hlen" | "hstrlen" | "llen" | "scard" | "sismember"
            | "strlen" | "touch" | "type" | "watch" | "xlen" | "zcard" | "memory|usage"
            | "temporal|watermark" | "versions" => one("RO"),
            name if name.starts_with("object|") => one("RO"),
            "spublish" | "ssubscribe" | "sunsubscribe" => one("not_key"),
            "xreadgroup" => one(READS),
            "hgetex" | "pfcount" => one("RW access"),
            _ if !self.writes() => one(READS),

            "copy" | "sort" | "georadius" | "georadiusbymember" => (READS, Some(OVERWRITES)),
            "sinterstore" => ("RW update", Some(READS)),
            _ if self.stores => (OVERWRITES, Some(READS)),
            "pfmerge" => ("RW access insert", Some(READS)),
            "rename" => (TAKES, Some(OVERWRITES)),
            "renamenx" => (TAKES, Some("OW insert")),
            "blmove" | "brpoplpush" | "lmove" | "rpoplpush" | "smove" => (TAKES, Some("RW insert")),

            "del" | "delifeq" | "unlink" => one("RM delete"),
            "mset" | "psetex" | "restore" | "setex" => one(OVERWRITES),
            "msetnx" | "setnx" => one("OW insert"),
            "bitfield" | "set" => one("RW access update variable_flags"),
            "getdel" | "hgetdel" => one(TAKES),
            name if name.contains("pop") => one(TAKES),
            "append"
            | "hsetex"
            | "hsetnx"
            | "linsert"
            | "lpush"
            | "lpushx"
            | "pfadd"
            | "rpush"
            | "rpushx"
            | "sadd"
            | "xgroup|create"
            | "xgroup|createconsumer" => one("RW insert"),
            "hdel" | "ltrim" | "xautoclaim" | "xdel" | "xgroup|delconsumer" | "xgroup|destroy"
            | "xtrim" => one("RW delete"),
            name if name[1..].starts_with("rem") => one("RW delete"),
            "eval" | "evalsha" | "fcall" | "getex" | "getset" | "move" | "revert" | "setbit" => {
                one("RW access update")
            }
            name if name.contains("incr") || name.contains("decr") => one("RW access update"),
            _ => one("RW update"),
        }
    }

    /// The words that a cluster client routes by. They are the keys, or else the shard channels.
    pub fn routing_positions(&self) -> KeyPositions {
        let channels = |last| KeyPositions { first: 1, last, step: 1, movable: None };
        match self.name {
            "spublish" => channels(1),
            "ssubscribe" | "sunsubscribe" => channels(-1),
            _ => self.keys,
        }
    }

    pub fn key_specs(&self) -> Vec<KeySpec> {
        let (KeyPositions { first, last, step, movable }, (flags, others)) =
            (self.routing_positions(), self.key_flags());
        let range = |first: usize, flags| {
            let last = if last < 0 { last } else { last - first as isize };
            KeySpec { flags, search: KeySearch::Range { first, last, step } }
        };
        let mut specs = match others {
            _ if first == 0 => Vec::new(),
            Some(others) if last != first as isize => {
                let search = KeySearch::Range { first, last: 0, step };
                vec![KeySpec { flags, search }, range(first + 1, others)]
            }
            _ => vec![range(first, flags)],
        };
        if self.name.starts_with("sort") {
            // The patterns of `BY` and `GET` lead to further keys.
            specs.push(KeySpec { flags: READS, search: KeySearch::Unknown });
        }
        let after = |keyword, from, is_half| KeySearch::AfterKeyword { keyword, from, is_half };
        let searches = match movable {
            None => Vec::new(),
            Some(MovableKeys::Counted(at)) => vec![KeySearch::Counted(at)],
            Some(MovableKeys::Streams) => {
                vec![after("STREAMS", if self.writes() { 4 } else { 1 }, true)]
            }
            Some(MovableKeys::Stored) => vec![KeySearch::Unknown],
            Some(MovableKeys::GeoStored(at)) => {
                vec![after("STORE", at, false), after("STOREDIST", at, false)]
            }
        };
        specs.extend(
            searches.into_iter().map(|search| KeySpec { flags: others.unwrap_or(flags), search }),
        );
        specs
    }
}

impl Command {
    /// Iterates over the keys, each with the flags of its [`KeySpec`].
    pub fn keys_and_flags(&self) -> impl Iterator<Item = (&Bytes, &'static str)> {
        let (spec, words) = self.innermost();
        let has = |option: &str| {
            words.iter().skip(3).any(|word| word.eq_ignore_ascii_case(option.as_bytes()))
        };
        let (first, others) = match spec.name {
            "set" if has("get") || has("ifeq") => ("RW access update", None),
            "set" => (OVERWRITES, None),
            "bitfield" => ("RW access update", None),
            _ => spec.key_flags(),
        };
        let flags = move |index| others.filter(|_| index > 0).unwrap_or(first);
        self.keys().enumerate().map(move |(index, key)| (key, flags(index)))
    }
}
