//! Reads the keys of one server with ordinary commands.

use anyhow::{Context, Result, anyhow};
use asofkv_commands::limits;
use asofkv_rdb::{self as rdb, Entry, Field, Record};
use redis::{Cmd, Connection, FromRedisValue, RedisError, Value, cmd, pipe};

use super::{Shard, streams};
use crate::cli::import::loader::unix_ms;

/// How many databases to probe with `SELECT` if the user may not run `INFO`.
const PROBED_DATABASES: u64 = 1024;
const SCAN_KEYS: usize = 1000;
/// A collection with more members than this is read in pages, so as not to block the source.
const PAGE_MEMBERS: usize = 10_000;
/// When keys are read together, a string counts as one member for each this many bytes.
const MEMBER_BYTES: usize = 1 << 10;

type Word = Vec<u8>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    String,
    Hash,
    List,
    Set,
    SortedSet,
    Stream,
}

impl Kind {
    fn named(name: &str) -> Option<Self> {
        use Kind::*;
        let names = ["string", "hash", "list", "set", "zset", "stream"];
        let mut kinds = names.into_iter().zip([String, Hash, List, Set, SortedSet, Stream]);
        kinds.find(|(known, _)| *known == name).map(|(_, kind)| kind)
    }

    fn size_of(self, key: &[u8]) -> Cmd {
        command(["STRLEN", "HLEN", "LLEN", "SCARD", "ZCARD", "XLEN"][self as usize], key, &[])
    }

    fn all_of(self, key: &[u8]) -> Cmd {
        match self {
            Self::String => command("GET", key, &[]),
            Self::Hash => command("HGETALL", key, &[]),
            Self::List => command("LRANGE", key, &["0", "-1"]),
            Self::Set => command("SMEMBERS", key, &[]),
            Self::SortedSet => command("ZRANGE", key, &["0", "-1", "WITHSCORES"]),
            Self::Stream => command("XRANGE", key, &["-", "+"]),
        }
    }

    /// Converts the reply of [`Kind::all_of`].
    fn value(self, reply: Value) -> Result<rdb::Value> {
        Ok(match self {
            Self::String => rdb::Value::String(parse(reply)?),
            Self::List => rdb::Value::List(parse(reply)?),
            Self::Set => rdb::Value::Set(parse(reply)?),
            Self::SortedSet => rdb::Value::SortedSet(parse(reply)?),
            Self::Hash => {
                let field = |(name, value)| Field { name, value, deadline_ms: None };
                rdb::Value::Hash(
                    parse::<Vec<(Word, Word)>>(reply)?.into_iter().map(field).collect(),
                )
            }
            Self::Stream => rdb::Value::Stream(streams::with_entries(reply)?),
        })
    }
}

fn failed(cause: RedisError) -> anyhow::Error {
    anyhow!("the source failed: {cause}")
}

fn command(name: &str, key: &[u8], words: &[&str]) -> Cmd {
    let mut command = cmd(name);
    command.arg(key).arg(words);
    command
}

pub(super) fn parse<T: FromRedisValue>(value: Value) -> Result<T> {
    Ok(T::from_redis_value(value.extract_error()?)?)
}

struct Found {
    name: Word,
    kind: Kind,
}

pub struct Reader {
    connection: Connection,
    shard: Shard,
    db: u64,
    /// Whether the server has `PEXPIRETIME`, which was added in Redis 7.0.
    pub has_exact_deadlines: bool,
    has_field_deadlines: bool,
}

impl Reader {
    pub fn open(shard: &Shard) -> Result<Self> {
        let connection = shard.server.connect();
        let mut connection =
            connection.with_context(|| format!("cannot use the Redis at {}", shard.server))?;
        let mut has = |probe: Cmd| {
            let refusal = probe.exec(&mut connection).err().map(|it| it.to_string());
            refusal.is_none_or(|it| !it.contains("unknown command") && !it.contains("to run"))
        };
        let has_exact_deadlines = has(command("PEXPIRETIME", b"", &[]));
        let has_field_deadlines = has(command("HPEXPIRETIME", b"", &["FIELDS", "1", ""]));
        let (shard, db) = (shard.clone(), shard.server.only_db.unwrap_or(0));
        Ok(Self { connection, shard, db, has_exact_deadlines, has_field_deadlines })
    }

    /// Returns the databases to copy, each with its number of keys.
    pub fn databases(&mut self) -> Result<Vec<(u64, u64)>> {
        let sized = |line: &str| {
            let (db, rest) = line.strip_prefix("db")?.split_once(":keys=")?;
            Some((db.parse().ok()?, rest.split(',').next()?.parse().ok()?))
        };
        let info = parse::<String>(self.ask_one(command("INFO", b"keyspace", &[]))?);
        let candidates = match (self.shard.server.only_db, info) {
            (None, Ok(text)) => return Ok(text.lines().filter_map(sized).collect()),
            (None, Err(_)) => 0..PROBED_DATABASES,
            (Some(only), _) => only..only + 1,
        };
        let mut all = Vec::new();
        for db in candidates {
            match self.select(db) {
                Err(_) if !all.is_empty() => break,
                selected => selected?,
            }
            all.push((db, cmd("DBSIZE").query(&mut self.connection).map_err(failed)?));
        }
        Ok(all.into_iter().filter(|&(_, keys)| keys > 0).collect())
    }

    pub fn select(&mut self, db: u64) -> Result<()> {
        if db != self.db {
            cmd("SELECT").arg(db).exec(&mut self.connection).map_err(failed)?;
            self.db = db;
        }
        Ok(())
    }

    pub fn libraries(&mut self) -> Result<Vec<Record>> {
        let payload = parse::<Word>(self.ask_one(command("FUNCTION", b"DUMP", &[]))?);
        Ok(match payload.and_then(|it| Ok(rdb::restore_libraries(&it, limits::REQUEST_BYTES)?)) {
            Ok(sources) => sources.into_iter().map(Record::Library).collect(),
            Err(cause) if cause.to_string().contains("unknown command") => Vec::new(),
            Err(cause) => vec![Record::Omitted(format!(
                "any functions, because FUNCTION DUMP has failed: {cause}"
            ))],
        })
    }

    /// Runs one `SCAN`. Returns the next cursor and a batch of keys.
    pub fn scan(&mut self, cursor: u64, pattern: &[u8]) -> Result<(u64, Vec<Word>)> {
        let mut scan = cmd("SCAN");
        scan.arg(cursor).arg("MATCH").arg(pattern).arg("COUNT").arg(SCAN_KEYS);
        scan.query(&mut self.connection).map_err(failed)
    }

    pub fn exist(&mut self, names: &[Word]) -> Result<Vec<bool>> {
        self.ask(names.iter().map(|name| command("EXISTS", name, &[])))?
            .into_iter()
            .map(parse)
            .collect()
    }

    /// An error reply is returned as a value.
    fn ask(&mut self, commands: impl IntoIterator<Item = Cmd>) -> Result<Vec<Value>> {
        let mut pipeline = pipe();
        commands.into_iter().for_each(|command| _ = pipeline.add_command(command));
        if pipeline.is_empty() {
            return Ok(Vec::new());
        }
        pipeline.ignore_errors().query(&mut self.connection).map_err(failed)
    }

    fn ask_one(&mut self, command: Cmd) -> Result<Value> {
        Ok(self.ask([command])?.pop().unwrap_or_default())
    }

    /// Passes on each of these keys that still exists.
    pub fn read(
        &mut self,
        names: Vec<Word>,
        emit: &mut dyn FnMut(Entry) -> Result<()>,
    ) -> Result<()> {
        let (db, mut known) = (self.db, Vec::new());
        let unreadable =
            |name, reason| Entry { db, name, deadline_ms: None, value: Err(reason), omitted: None };
        let types = self.ask(names.iter().map(|name| command("TYPE", name, &[])))?;
        for (name, reply) in names.into_iter().zip(types) {
            match parse::<String>(reply).map(|it| (Kind::named(&it), it)) {
                Ok((Some(kind), _)) => known.push(Found { name, kind }),
                Ok((None, other)) if other == "none" => {}
                Ok((None, other)) => {
                    emit(unreadable(name, format!("its type, {other}, is not supported")))?
                }
                Err(cause) => emit(unreadable(name, cause.to_string()))?,
            }
        }

        let (mut together, mut members) = (Vec::new(), 0);
        for (size, key) in
            self.ask(known.iter().map(|it| it.kind.size_of(&it.name)))?.into_iter().zip(known)
        {
            match (parse::<usize>(size), key.kind) {
                (Err(cause), _) => emit(unreadable(key.name, cause.to_string()))?,
                (Ok(bytes), Kind::String) if bytes > limits::VALUE_BYTES => {
                    emit(unreadable(key.name, "a value is limited to 16 MiB".to_owned()))?;
                }
                (Ok(size), kind) if kind != Kind::String && size > PAGE_MEMBERS => {
                    let contents = self.read_in_pages(&key)?;
                    let deadline = self.ask_one(self.deadline_of(&key))?;
                    self.complete(vec![(key, contents, deadline)], emit)?;
                }
                (Ok(size), kind) => {
                    members += if kind == Kind::String { size / MEMBER_BYTES } else { size };
                    together.push(key);
                }
            }
            if members >= PAGE_MEMBERS {
                self.read_whole(std::mem::take(&mut together), emit)?;
                members = 0;
            }
        }
        self.read_whole(together, emit)
    }

    fn deadline_of(&self, key: &Found) -> Cmd {
        command(if self.has_exact_deadlines { "PEXPIRETIME" } else { "PTTL" }, &key.name, &[])
    }

    /// Reads each key in the same transaction as its deadline. In a cluster, a transaction must keep to
    /// one slot.
    fn read_whole(
        &mut self,
        keys: Vec<Found>,
        emit: &mut dyn FnMut(Entry) -> Result<()>,
    ) -> Result<()> {
        let per_transaction = if self.shard.slots.is_some() { 1 } else { keys.len().max(1) };
        let commands = keys.chunks(per_transaction).flat_map(|keys| {
            let reads = keys.iter().flat_map(|it| [it.kind.all_of(&it.name), self.deadline_of(it)]);
            [cmd("MULTI")].into_iter().chain(reads).chain([cmd("EXEC")])
        });
        let mut results = Vec::new();
        for transaction in self.ask(Vec::from_iter(commands))?.chunks_mut(2 * per_transaction + 2) {
            let began = transaction.first().cloned().unwrap_or_default().extract_error();
            began.context("the source has refused MULTI")?;
            match transaction.last_mut().map(std::mem::take) {
                Some(Value::Array(replies)) => results.extend(replies),
                // Each command that could not be queued has its own error.
                _ => {
                    results.extend(transaction[1..].iter().take(2 * per_transaction).map(|reply| {
                        let first_error =
                            transaction.iter().find(|it| matches!(it, Value::ServerError(_)));
                        first_error.unwrap_or(reply).clone()
                    }))
                }
            }
        }
        let mut results = results.into_iter();
        let mut next = || results.next().unwrap_or_default();
        self.complete(keys.into_iter().map(|key| (key, next(), next())).collect(), emit)
    }

    /// Returns what [`Kind::all_of`] would, perhaps with repeats, or else the first error reply.
    fn read_in_pages(&mut self, Found { name, kind }: &Found) -> Result<Value> {
        let (mut all, mut from, count) = (Vec::new(), "0".to_owned(), PAGE_MEMBERS.to_string());
        loop {
            let (start, end) = (all.len().to_string(), (all.len() + PAGE_MEMBERS - 1).to_string());
            let reply = self.ask_one(match kind {
                Kind::List => command("LRANGE", name, &[&start, &end]),
                Kind::Stream => command("XRANGE", name, &[&from, "+", "COUNT", &count]),
                Kind::Hash => command("HSCAN", name, &[&from, "COUNT", &count]),
                Kind::Set => command("SSCAN", name, &[&from, "COUNT", &count]),
                Kind::SortedSet | Kind::String => command("ZSCAN", name, &[&from, "COUNT", &count]),
            })?;
            let Value::Array(mut page) = reply else { return Ok(reply) };
            let mut has_more = page.len() == PAGE_MEMBERS;
            match kind {
                Kind::List => {}
                // The last entry starts the next page, because older servers have no exclusive ranges.
                Kind::Stream if has_more => {
                    (from, _) = parse::<(_, Value)>(page.pop().unwrap_or_default())?
                }
                Kind::Stream => {}
                _ => {
                    (from, page) = parse(Value::Array(page))?;
                    has_more = from != "0";
                }
            }
            all.extend(page);
            if !has_more {
                return Ok(Value::Array(all));
            }
        }
    }

    /// Takes keys with the replies for their contents and deadlines, and adds what those lack.
    fn complete(
        &mut self,
        keys: Vec<(Found, Value, Value)>,
        emit: &mut dyn FnMut(Entry) -> Result<()>,
    ) -> Result<()> {
        const NO_KEY: i64 = -2;
        let origin_ms = if self.has_exact_deadlines { 0 } else { unix_ms() };
        let mut entries = Vec::new();
        for (Found { name, kind }, contents, deadline) in keys {
            let (value, deadline_ms) = match parse::<i64>(deadline) {
                Ok(NO_KEY) => continue,
                Ok(ms) => (kind.value(contents), (ms >= 0).then(|| origin_ms + ms)),
                Err(cause) => (Err(cause), None),
            };
            let value = value.map_err(|cause| cause.to_string());
            let mut entry = Entry { db: self.db, name, deadline_ms, value, omitted: None };
            if let Ok(rdb::Value::Stream(stream)) = &mut entry.value {
                let mut info = |count: u64| {
                    self.ask_one(
                        cmd("XINFO")
                            .arg("STREAM")
                            .arg(&entry.name)
                            .arg(("FULL", "COUNT", count))
                            .clone(),
                    )
                };
                entry.omitted = streams::add_state(stream, &mut info)?;
            }
            entries.push(entry);
        }
        if self.has_field_deadlines {
            self.add_field_deadlines(&mut entries)?;
        }
        entries.into_iter().try_for_each(emit)
    }

    fn add_field_deadlines(&mut self, entries: &mut [Entry]) -> Result<()> {
        const NO_DEADLINE: i64 = -1;
        let (mut commands, mut chunks) = (Vec::new(), Vec::new());
        for Entry { name, value, .. } in entries {
            let Ok(rdb::Value::Hash(fields)) = value else { continue };
            for chunk in fields.chunks_mut(PAGE_MEMBERS) {
                let mut ask = command("HPEXPIRETIME", name, &["FIELDS", &chunk.len().to_string()]);
                chunk.iter().for_each(|field| _ = ask.arg(&field.name));
                commands.push(ask);
                chunks.push(chunk);
            }
        }
        for (chunk, reply) in chunks.into_iter().zip(self.ask(commands)?) {
            // A field that has gone since it was read gets a deadline in the past.
            let deadlines = parse::<Vec<i64>>(reply)
                .unwrap_or_default()
                .into_iter()
                .chain(std::iter::repeat(0));
            for (field, ms) in chunk.iter_mut().zip(deadlines) {
                field.deadline_ms = (ms != NO_DEADLINE).then_some(ms.max(1));
            }
        }
        Ok(())
    }
}
