//! From a call to the commands that it stands for.

use std::sync::Arc;

use asofkv_cluster::Consistency;
use asofkv_commands::{Author, Body, Command, CursorTag, Refusal, Request, limits};
use bytes::Bytes;

use super::pb::operation::Operation;
use super::words::{Planned, Words, database, kept_or, missing, spell, time_word};
use super::{Call, cursor, pb};

const DEFAULT_LIMIT: u32 = 1000;

pub fn plan(call: &Call, author: &Arc<Author>, tag: CursorTag) -> Planned<(Request, Consistency)> {
    let mut consistency = Consistency::Linearizable;
    let body = match &*cursor::untagged(call, tag)? {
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
        Call::RevertPrefix(revert) => revert_prefix(revert)?,
        Call::Members(request) => members(request)?,
        Call::Activity(request) => activity(request)?,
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
            let words = words.switch("skipcompacted", hold.skip_compacted);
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
            Operation::Revert(pb::RevertRequest { db, key, at }) => {
                let at = time_word(at)?.ok_or_else(|| missing("the time to go back to"))?;
                (*db, key, Words::of("revert").and(key).and("at").and(&at))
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

/// The cursor has the next name, and the instant if it keeps one.
fn list(scan: &pb::ScanRequest) -> Planned<Command> {
    let (from, kept) = cursor::decode(&scan.cursor)?;
    let at = kept_or(kept.first(), &scan.at)?.unwrap_or("now".into());
    let words = Words::of("asof").and(&at).and("list").and(&scan.prefix).and(&from);
    words.and(&limit(scan.limit)).show(u8::from(!scan.keys_only)).command(scan.db)
}

/// The cursor has the next name, both instants, and the timestamp at which that key was left half done.
fn revert_prefix(revert: &pb::RevertPrefixRequest) -> Planned<Body> {
    let (from, kept) = cursor::decode(&revert.cursor)?;
    let at = kept_or(kept.first(), &revert.at)?.ok_or_else(|| missing("the time to go back to"))?;
    let as_of = kept_or(kept.get(1), &revert.as_of)?.unwrap_or("now".into());
    let words = Words::of(if revert.apply { "revertprefix" } else { "revertpreview" });
    let words = words.and(&at).and(&as_of).and(&revert.prefix).and(&from);
    let words = words.show(kept.get(2).unwrap_or(&0)).and(&limit(revert.limit));
    let words = words.option("writer", revert.writer.clone()).switch("exact", revert.exact);
    words.switch("skipcompacted", revert.skip_compacted).single(revert.db)
}

/// The cursor has a position, and the instants.
fn members(members: &pb::MembersRequest) -> Planned<Body> {
    let (_, kept) = cursor::decode(&members.cursor)?;
    let at = kept_or(kept.get(1), &members.at)?.unwrap_or("now".into());
    let since = kept_or(kept.get(2), &members.since)?.unwrap_or_default();
    let words = Words::of("contents").and(&members.key).and(&at).and(&since);
    words.show(kept.first().unwrap_or(&0)).and(&limit(members.limit)).single(members.db)
}

/// The cursor has the time to go on after, and the span.
fn activity(activity: &pb::ActivityRequest) -> Planned<Body> {
    let (_, kept) = cursor::decode(&activity.cursor)?;
    let after = kept_or(kept.get(1), &activity.after)?;
    let through = kept_or(kept.get(2), &activity.through)?.unwrap_or("now".into());
    let words =
        Words::of("activity").and(&after.ok_or_else(|| missing("the time to count after"))?);
    let words = words.and(&through).and(&activity.prefix).show(activity.step_nanos);
    words.show(kept.first().unwrap_or(&0)).single(activity.db)
}

fn limit(asked: u32) -> Bytes {
    if asked == 0 { DEFAULT_LIMIT } else { asked }.to_string().into()
}

fn cursor_or(cursor: &str, time: &Option<pb::Time>) -> Planned<Option<Bytes>> {
    if cursor.is_empty() { time_word(time) } else { Ok(Some(cursor.to_owned().into())) }
}
