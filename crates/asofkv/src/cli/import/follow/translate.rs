//! Decides what a command of the replication stream means for the cluster.

use asofkv_commands::{Command, parse_integer, printable, table};
use asofkv_rdb::ReplicatedCommand;
use asofkv_store::Db;
use bytes::Bytes;

pub enum Action {
    Apply(Command),
    Ignore,
    Select(u64),
    /// Removes the imported keys of these databases. Other keys in the cluster stay.
    Flush(Vec<u64>),
    /// Only a new snapshot can show what the command has done.
    Resynchronize(&'static str),
    /// The source is moving a key between its shards.
    Resharded,
    Skip(Skipped),
}

/// A command that cannot be applied.
pub struct Skipped {
    pub name: String,
    /// Its first key, if that is known.
    pub key: Option<Bytes>,
    pub reason: String,
}

impl Skipped {
    pub fn of(command: &Command, reason: String) -> Self {
        let name = command.spec.name.to_uppercase().replace('|', " ");
        Self { name, key: command.keys().next().cloned(), reason }
    }
}

/// Iterates over the databases that are copied. `only` is the one that the URL names.
pub fn copied_dbs(only: Option<u64>) -> impl Iterator<Item = u64> {
    (0..Db::COUNT as u64).filter(move |&db| only.is_none_or(|only| only == db))
}

/// `db` is the database that the stream has selected.
pub fn translate(command: ReplicatedCommand, db: u64, only_db: Option<u64>) -> Action {
    let mut words = Vec::from_iter(command.words.into_iter().map(Bytes::from));
    let is_copied = |db| copied_dbs(only_db).any(|copied| copied == db);
    let is = |word: &Bytes, keyword: &str| word.eq_ignore_ascii_case(keyword.as_bytes());
    let number = |word: &Bytes| parse_integer(word).map_or(u64::MAX, i64::cast_unsigned);
    let name = words.first().map(|name| name.to_ascii_lowercase()).unwrap_or_default();
    let destination = match (&name[..], &words[..]) {
        (b"move", [_, _, to]) => number(to),
        (b"copy", [_, _, _, options @ ..]) => {
            options.windows(2).find(|it| is(&it[0], "db")).map_or(db, |it| number(&it[1]))
        }
        _ => db,
    };
    match (&name[..], &words[..]) {
        (b"select", [_, db]) => return Action::Select(number(db)),
        (b"ping" | b"replconf" | b"multi" | b"exec" | b"pfcount", _) => return Action::Ignore,
        (b"publish", [_, channel, _]) if channel == "__sentinel__:hello" => return Action::Ignore,
        (b"flushall", _) => return Action::Flush(copied_dbs(only_db).collect()),
        (b"flushdb", _) => {
            return Action::Flush(copied_dbs(only_db).filter(|&it| it == db).collect());
        }
        (b"swapdb", [_, one, other]) if is_copied(number(one)) || is_copied(number(other)) => {
            return Action::Resynchronize("the source has swapped two databases");
        }
        (b"swapdb", _) => return Action::Ignore,
        (b"restore-asking", _) => return Action::Resharded,
        // Each shard of a cluster sends the same library.
        (b"function", [function, load, .., source]) if is(load, "load") => {
            words = vec![function.clone(), load.clone(), "REPLACE".into(), source.clone()];
        }
        (b"function", [_, restore, _, policy @ ..])
            if is(restore, "restore") && !policy.iter().any(|it| is(it, "flush")) =>
        {
            words.splice(3.., ["REPLACE".into()]);
        }
        (b"function" | b"script" | b"publish" | b"spublish", _) => {}
        _ if !is_copied(db) && is_copied(destination) => {
            return Action::Resynchronize(
                "the source has brought in a key from a database that is not copied",
            );
        }
        _ if !is_copied(db) && only_db.is_none() => {
            return skip(&words, "there are only 16 databases");
        }
        (b"move", [_, key, _]) if is_copied(db) && !is_copied(destination) => {
            words = vec!["DEL".into(), key.clone()]
        }
        _ if !is_copied(destination) => return Action::Ignore,
        _ => {}
    }
    if command.is_too_large {
        return skip(&words, "a command is limited to 64 MiB");
    }
    remove_settled_options(&name, &mut words);
    let start = words[..words.len().min(3)].to_vec();
    match Command::new(Db::new(db).unwrap_or_default(), words) {
        Ok(command) => Action::Apply(command),
        Err(refusal) if refusal.text.starts_with("ERR unknown command") => {
            skip(&start, "AsofKV lacks it")
        }
        Err(refusal) => skip(&start, &refusal.text),
    }
}

fn skip(words: &[Bytes], reason: &str) -> Action {
    let name = words.first().cloned().unwrap_or_default();
    let key = table::find(&name, None).and_then(|spec| spec.keys.of(words).next().cloned());
    Action::Skip(Skipped { name: printable(&name).to_uppercase(), key, reason: reason.to_owned() })
}

/// Removes the options of Redis 8 that make no difference once the source has run the command: the
/// conditions that it has found to hold, and `KEEPREF`, which is the default.
fn remove_settled_options(name: &[u8], words: &mut Vec<Bytes>) {
    let mut index = match name {
        b"set" => 3,
        b"xadd" | b"xtrim" => 2,
        _ => return,
    };
    while let Some(word) = words.get(index) {
        let (removed, kept) = match &word.to_ascii_lowercase()[..] {
            b"keepref" => (1, 0),
            b"ifeq" | b"ifne" | b"ifdeq" | b"ifdne" | b"idmpauto" => (2, 0),
            b"idmp" => (3, 0),
            b"maxlen" | b"minid" | b"limit" => {
                (0, 2 + usize::from(words.get(index + 1).is_some_and(|it| it == "=" || it == "~")))
            }
            // This is the entry's id. Its fields follow.
            other if name == b"xadd" && other != b"nomkstream" => return,
            _ => (0, 1),
        };
        words.drain(index..words.len().min(index + removed));
        index += kept;
    }
}
