//! Converts a key of the source into the commands that create it.

use std::borrow::Cow;

use asofkv_rdb::{Entry, Field, Stream, Target, Value, dump_for};

use super::batches::WORD_BYTES;

/// A key is split over several transactions, and so several versions, of about this size.
const PART_BYTES: usize = 4 << 20;
/// A command adds this many members, or stops at the first that takes it past `PART_BYTES`.
const COMMAND_MEMBERS: usize = 1000;

pub type Word<'a> = Cow<'a, [u8]>;
pub type Command<'a> = Vec<Word<'a>>;

pub fn word<'a>(text: impl ToString) -> Word<'a> {
    text.to_string().into_bytes().into()
}

/// What the cluster can hold.
#[derive(Clone, Copy, PartialEq)]
pub enum Support {
    Everything,
    /// What release 0.1.0 holds. It has no groups, deadlines of fields or counts of entries.
    Plain,
}

/// Names what [`Support::Plain`] leaves out of a value, if it matters.
pub fn beyond_plain(value: &Value) -> Option<&'static str> {
    match value {
        Value::Stream(stream) if !stream.groups.is_empty() => Some("its consumer groups"),
        Value::Hash(fields) if fields.iter().any(|it| it.deadline_ms.is_some()) => {
            Some("the deadlines of its fields")
        }
        _ => None,
    }
}

/// Returns the commands of each transaction. The first replaces the key's old contents. Each sets the
/// deadline again: if the key expires meanwhile, a later one would otherwise recreate it without one.
pub fn parts<'a>(entry: &'a Entry, value: &'a Value, support: Support) -> Vec<Vec<Command<'a>>> {
    let mut parts = Parts { entry, done: Vec::new(), commands: Vec::new(), bytes: 0 };
    let one = |member: &'a Vec<u8>| [Word::from(member)];
    if !matches!(value, Value::String(_)) {
        parts.add("DEL", []);
    }
    match value {
        Value::String(string) => {
            let deadline =
                entry.deadline_ms.into_iter().flat_map(|ms| [word("PXAT"), word(ms.max(1))]);
            parts.add("SET", [string.into()].into_iter().chain(deadline));
            return vec![parts.commands];
        }
        Value::List(elements) => parts.add_members("RPUSH", elements.iter().map(one)),
        Value::Set(members) => parts.add_members("SADD", members.iter().map(one)),
        Value::SortedSet(members) => {
            let pairs =
                members.iter().map(|(name, score)| [word(format_args!("{score:e}")), name.into()]);
            parts.add_members("ZADD", pairs);
        }
        Value::Hash(fields) => parts.add_hash(fields, support),
        Value::Stream(stream) => parts.add_stream(stream, support),
    }
    parts.end_part();
    parts.done
}

struct Parts<'a> {
    entry: &'a Entry,
    done: Vec<Vec<Command<'a>>>,
    commands: Vec<Command<'a>>,
    bytes: usize,
}

impl<'a> Parts<'a> {
    fn add(&mut self, name: &'static str, args: impl IntoIterator<Item = Word<'a>>) {
        if self.bytes >= PART_BYTES {
            self.end_part();
        }
        let start = [name.as_bytes().into(), (&self.entry.name).into()];
        let command = Vec::from_iter(start.into_iter().chain(args));
        self.bytes += command.iter().map(|word| word.len() + WORD_BYTES).sum::<usize>();
        self.commands.push(command);
    }

    fn end_part(&mut self) {
        self.bytes = 0;
        self.entry.deadline_ms.into_iter().for_each(|ms| self.add("PEXPIREAT", [word(ms)]));
        self.done.push(std::mem::take(&mut self.commands));
    }

    fn add_members<const N: usize>(
        &mut self,
        name: &'static str,
        members: impl Iterator<Item = [Word<'a>; N]>,
    ) {
        let (mut members, mut words, mut bytes) = (members.peekable(), Vec::new(), 0);
        while let Some(member) = members.next() {
            bytes += member.iter().map(|word| word.len()).sum::<usize>();
            words.extend(member);
            if members.peek().is_none() || words.len() == N * COMMAND_MEMBERS || bytes >= PART_BYTES
            {
                self.add(name, std::mem::take(&mut words));
                bytes = 0;
            }
        }
    }

    fn add_hash(&mut self, fields: &'a [Field], support: Support) {
        let deadline = |field: &Field| field.deadline_ms.filter(|_| support == Support::Everything);
        let lasting = fields.iter().filter(|field| deadline(field).is_none());
        self.add_members("HSET", lasting.map(|it| [(&it.name).into(), (&it.value).into()]));
        for (field, ms) in fields.iter().filter_map(|field| Some((field, deadline(field)?))) {
            let options = [word("PXAT"), word(ms), word("FIELDS"), word(1)];
            self.add(
                "HSETEX",
                options.into_iter().chain([(&field.name).into(), (&field.value).into()]),
            );
        }
    }

    fn add_stream(&mut self, stream: &'a Stream, support: Support) {
        let id = |id: u128| word(format_args!("{}-{}", id >> 64, id as u64));
        if support == Support::Everything {
            // Only a payload can have a pending entry that is no longer in its stream.
            let groups =
                Value::Stream(Stream { groups: stream.groups.clone(), ..Stream::default() });
            self.add("RESTORE", [word(0), dump_for(&groups, Target::Redis7_2).into()]);
        } else if stream.entries.is_empty() {
            self.add("XADD", ["MAXLEN", "0", "0-1", "", ""].map(word));
        }
        for (entry, words) in &stream.entries {
            self.add("XADD", [id(*entry)].into_iter().chain(words.iter().map(Word::from)));
        }
        let max_deleted = id(stream.max_deleted_id.min(stream.last_id));
        let counts =
            [word("ENTRIESADDED"), word(stream.entries_added), word("MAXDELETEDID"), max_deleted];
        let counts = counts.into_iter().filter(|_| support == Support::Everything);
        self.add("XSETID", [id(stream.last_id)].into_iter().chain(counts));
    }
}
