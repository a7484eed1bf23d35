//! From a call to the commands that it stands for.

use std::sync::Arc;

use asofkv_cluster::Consistency;
use asofkv_commands::time::format_time;
use asofkv_commands::{Author, Body, Command, Refusal, Request, limits};
use asofkv_store::{Db, Timestamp};
use bytes::Bytes;

use super::pb::operation::Operation;
use super::{Call, pb};

const DEFAULT_LIMIT: u32 = 1000;

type Planned<T> = Result<T, Refusal>;

pub fn plan(call: &Call, author: &Arc<Author>) -> Planned<(Request, Consistency)> {
    let mut consistency = Consistency::Linearizable;
    let body = match call {
        Call::Operation(pb::Operation { operation: Some(Operation::Get(get)) }) => {
            consistency = if get.local { Consistency::Local } else { consistency };
            Body::Single(read_entry(get)?)
        }
        Call::Operation(operation) => conditional(&[], std::slice::from_ref(operation), &[])?,
        Call::Txn(txn) => conditional(&txn.comparisons, &txn.then, &txn.otherwise)?,
        Call::Scan(scan) => Body::Single(list(scan)?),
        Call::History(history) => {
            let before = cursor_or(&history.cursor, &history.before)?;
            let words = Words::of("paged")
                .and("history")
                .and(&history.key)
                .option("limit", Some(limit(history.limit)));
            Body::Single(words.option("before", before).command_on(history.db, &history.key)?)
        }
        Call::Diff(diff) => {
            let (after, through) =
                (cursor_or(&diff.cursor, &diff.after)?, time_word(&diff.through)?);
            let words = Words::of("paged").and("retained").and(&diff.key);
            let words = words.and(&after.unwrap_or_default()).and(&through.unwrap_or_default());
            Body::Single(words.and(&limit(diff.limit)).command_on(diff.db, &diff.key)?)
        }
        Call::Versions(key) => Words::of("versions").and(&key.key).single(key.db)?,
        Call::Changes(changes) => {
            let after = time_word(&changes.after)?
                .ok_or_else(|| missing("the time to list changes after"))?;
            let through = time_word(&changes.through)?.unwrap_or("now".into());
            let words = Words::of("paged").and("changes").and(&after).and(&through);
            let words = words
                .option("prefix", Some(changes.prefix.clone()))
                .option("writer", changes.writer.clone());
            let words = words.option("limit", Some(limit(changes.limit)));
            words.option("cursor", cursor_or(&changes.cursor, &None)?).single(changes.db)?
        }
        Call::Now(_) => Words::of("temporal").and("now").single(0)?,
        Call::Resolve(pb::ResolveRequest { at }) => Words::of("asof")
            .and(&time_word(at)?.unwrap_or("now".into()))
            .and("instant")
            .single(0)?,
        Call::Watermark(pb::WatermarkRequest { key }) => {
            key.iter().fold(Words::of("temporal").and("watermark"), Words::and).single(0)?
        }
        Call::GetSettings(pb::GetSettingsRequest { pattern }) => {
            let all = Bytes::from_static(b"*");
            Words::of("config")
                .and("get")
                .and(if pattern.is_empty() { &all } else { pattern })
                .single(0)?
        }
        Call::SetSettings(pb::Settings { settings }) => {
            let add = |words: Words, setting: &pb::settings::Setting| {
                words.and(&setting.name).show(&setting.value)
            };
            settings.iter().fold(Words::of("config").and("set"), add).single(0)?
        }
        Call::PlaceHold(hold) => {
            let at =
                time_word(&hold.at)?.ok_or_else(|| missing("the time to keep history from"))?;
            let words = Words::of("temporal").and("hold").and(&hold.name).option("at", Some(at));
            let words = words.option("prefix", Some(hold.prefix.clone()));
            words.option("for", hold.for_ms.map(|ms| format!("{ms}ms").into())).single(0)?
        }
        Call::ReleaseHold(hold) => {
            Words::of("temporal").and("release").and(&hold.name).single(0)?
        }
        Call::ListHolds(_) => Words::of("temporal").and("holds").single(0)?,
    };

    let request = Request { author: author.clone(), body };
    let words = request.commands().iter().map(|command| command.words().len());
    if request.commands().iter().map(Command::bytes).sum::<usize>() > limits::REQUEST_BYTES
        || words.sum::<usize>() > limits::REQUEST_ARGUMENTS
    {
        return Err(Refusal::fixed("ERR a request is limited to 64 MiB and a million arguments"));
    }
    Ok((request, consistency))
}

fn conditional(
    comparisons: &[pb::Comparison],
    then: &[pb::Operation],
    otherwise: &[pb::Operation],
) -> Planned<Body> {
    let mut commands = comparisons.iter().map(compare).collect::<Planned<Vec<_>>>()?;
    then.iter().try_for_each(|operation| add_operation(operation, &mut commands))?;
    let (tests, then) = (comparisons.len(), commands.len() - comparisons.len());
    otherwise.iter().try_for_each(|operation| add_operation(operation, &mut commands))?;
    Ok(Body::Conditional { commands, tests, then })
}

fn compare(comparison: &pb::Comparison) -> Planned<Command> {
    use pb::comparison::Operand;
    let relation =
        usize::try_from(comparison.relation).ok().and_then(|n| ["=", "!=", "<", ">"].get(n));
    let relation = *relation.ok_or(Refusal::fixed("ERR a comparison has an unknown relation"))?;
    let words = |field| Words::of("compare").and(&comparison.key).and(field).and(relation);
    let words =
        match comparison.operand.as_ref().ok_or_else(|| missing("a comparison's operand"))? {
            Operand::Version(number) => words("version").show(number),
            Operand::Timestamp(time) => words("timestamp").show(time),
            Operand::CreatedAt(time) => words("created").show(time),
            Operand::Value(value) => words("value").and(value),
        };
    words.command(comparison.db)
}

/// A read or a plain command is one. A write is two: itself, and a look at the version that it left.
fn add_operation(operation: &pb::Operation, commands: &mut Vec<Command>) -> Planned<()> {
    use pb::compare_and_swap_request::Expected;
    let (db, key, words) =
        match operation.operation.as_ref().ok_or_else(|| missing("an operation"))? {
            Operation::Get(get) => return read_entry(get).map(|read| commands.push(read)),
            Operation::Command(pb::CommandRequest { db, words }) => {
                return Command::new(database(*db)?, Words(words.clone()).checked()?)
                    .map(|any| commands.push(any));
            }
            Operation::Put(put) => (put.db, &put.key, set(put)?),
            Operation::Delete(pb::KeyRequest { db, key }) => (*db, key, Words::of("del").and(key)),
            Operation::Persist(pb::KeyRequest { db, key }) => {
                (*db, key, Words::of("persist").and(key))
            }
            Operation::Expire(pb::ExpireRequest { db, key, ttl }) => {
                let words = match ttl.as_ref().ok_or_else(|| missing("the TTL or deadline"))? {
                    pb::expire_request::Ttl::TtlMs(ms) => Words::of("pexpire").and(key).show(ms),
                    pb::expire_request::Ttl::ExpiresAt(time) => {
                        Words::of("expireby").and(key).and(&spell(time)?)
                    }
                };
                (*db, key, words)
            }
            Operation::Increment(pb::IncrementRequest { db, key, by }) => {
                (*db, key, Words::of("incrby").and(key).show(by))
            }
            Operation::CompareAndSwap(pb::CompareAndSwapRequest { db, key, value, expected }) => {
                let words =
                    match expected.ok_or_else(|| missing("the expected version or timestamp"))? {
                        Expected::Version(number) => Words::of("cas").and(key).show(number),
                        Expected::Timestamp(time) => Words::of("casat").and(key).show(time),
                    };
                (*db, key, words.and(value))
            }
        };
    commands.extend([words.command(db)?, Words::of("header").and(key).command(db)?]);
    Ok(())
}

fn read_entry(get: &pb::GetRequest) -> Planned<Command> {
    Words(Vec::new()).option("asof", time_word(&get.at)?).and("entry").and(&get.key).command(get.db)
}

fn set(put: &pb::PutRequest) -> Planned<Words> {
    use pb::put_request::{Condition, Ttl};
    let start = |name| Words::of(name).and(&put.key).and(&put.value);
    let words = match &put.ttl {
        None | Some(Ttl::KeepTtl(false)) => start("set"),
        Some(Ttl::KeepTtl(true)) => start("set").and("keepttl"),
        Some(Ttl::TtlMs(ms)) => start("set").and("px").show(ms),
        Some(Ttl::ExpiresAt(time)) => start("setuntil").and(&spell(time)?),
    };
    Ok(match Condition::try_from(put.condition) {
        Ok(Condition::None) => words,
        Ok(Condition::IfAbsent) => words.and("nx"),
        Ok(Condition::IfPresent) => words.and("xx"),
        Err(_) => return Err(Refusal::fixed("ERR a put has an unknown condition")),
    })
}

/// The cursor is the next name in hexadecimal, then `@` and the instant, if it keeps one.
fn list(scan: &pb::ScanRequest) -> Planned<Command> {
    let (from, instant) =
        scan.cursor.split_once('@').map_or((&*scan.cursor, None), |(from, at)| (from, Some(at)));
    let byte = |pair: &[u8]| {
        u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok().filter(|_| pair.len() == 2)
    };
    let from: Option<Vec<_>> = from.as_bytes().chunks(2).map(byte).collect();
    let from = Bytes::from(from.ok_or(Refusal::fixed("ERR invalid cursor"))?);
    let at =
        instant.map(|at| at.to_owned().into()).or(time_word(&scan.at)?).unwrap_or("now".into());
    let words = Words::of("asof").and(&at).and("list").and(&scan.prefix).and(&from);
    words.and(&limit(scan.limit)).show(u8::from(!scan.keys_only)).command(scan.db)
}

fn limit(asked: u32) -> Bytes {
    if asked == 0 { DEFAULT_LIMIT } else { asked }.to_string().into()
}

fn cursor_or(cursor: &str, time: &Option<pb::Time>) -> Planned<Option<Bytes>> {
    if cursor.is_empty() { time_word(time) } else { Ok(Some(cursor.to_owned().into())) }
}

pub fn time_word(time: &Option<pb::Time>) -> Planned<Option<Bytes>> {
    time.as_ref().map(spell).transpose()
}

fn spell(time: &pb::Time) -> Planned<Bytes> {
    Ok(match time.time.as_ref().ok_or_else(|| missing("the value of a time"))? {
        pb::time::Time::UnixNanos(nanos) => format_time(Timestamp(*nanos)).into(),
        // An empty word would pass for no time at all.
        pb::time::Time::Text(text) if text.is_empty() => {
            return Err(missing("the value of a time"));
        }
        pb::time::Time::Text(text) => text.clone().into(),
    })
}

pub fn database(number: u32) -> Planned<Db> {
    Db::new(number).ok_or(Refusal::fixed("ERR DB index is out of range; there are 16, from 0"))
}

fn missing(what: &str) -> Refusal {
    Refusal::new(format!("ERR the request lacks {what}"))
}

/// A command in the making.
struct Words(Vec<Bytes>);

trait Word {
    fn word(self) -> Bytes;
}

impl Word for &'static str {
    fn word(self) -> Bytes {
        self.into()
    }
}

impl Word for &Bytes {
    fn word(self) -> Bytes {
        self.clone()
    }
}

impl Words {
    fn of(name: &'static str) -> Self {
        Self(Vec::with_capacity(6)).and(name)
    }

    fn and(mut self, word: impl Word) -> Self {
        self.0.push(word.word());
        self
    }

    fn show(self, word: impl ToString) -> Self {
        self.and(&Bytes::from(word.to_string()))
    }

    fn option(self, name: &'static str, value: Option<Bytes>) -> Self {
        value.iter().fold(self, |words, value| words.and(name).and(value))
    }

    /// The checks of RESP's parser come first, so that no oversized word reaches the log.
    fn checked(self) -> Planned<Vec<Bytes>> {
        if self.0.iter().any(|word| word.len() > limits::VALUE_BYTES) {
            return Err(Refusal::fixed("ERR a value is limited to 16 MiB"));
        }
        Ok(self.0)
    }

    fn command(self, db: u32) -> Planned<Command> {
        Command::internal(database(db)?, self.checked()?)
    }

    /// For a command whose key the table cannot see.
    fn command_on(self, db: u32, key: &Bytes) -> Planned<Command> {
        Words::of("entry").and(key).command(db).and_then(|_| self.command(db))
    }

    fn single(self, db: u32) -> Planned<Body> {
        self.command(db).map(Body::Single)
    }
}
