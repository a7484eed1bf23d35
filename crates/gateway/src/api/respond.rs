//! From the reply to a call's commands to the call's response.

use asofkv_commands::{Refusal, Reply};
use asofkv_store::{Op, Version};
use bytes::Bytes;

use super::pb::operation::Operation;
use super::pb::operation_result::Result as Outcome;
use super::{Call, Response, pb};

pub const NOT_ALIVE: Refusal = Refusal::fixed("NOTFOUND the key is not alive");

type Read<T> = Result<T, Refusal>;

pub fn respond(call: &Call, reply: Reply) -> Read<Response> {
    let reply = reply.into_result()?;
    Ok(match call {
        Call::Operation(operation) => {
            let skip_flag = matches!(reply, Reply::Array(_));
            let replies = if skip_flag { items(reply)? } else { vec![reply] };
            let result = result_of(operation, &mut replies.into_iter().skip(skip_flag.into()))?;
            if let (Some(Operation::CompareAndSwap(_)), Some(Outcome::Write(write))) =
                (&operation.operation, &result.result)
                && !write.applied
            {
                return Err(NOT_ALIVE);
            }
            Response::Operation(result)
        }
        Call::Txn(txn) => {
            let mut replies = items(reply)?.into_iter();
            let succeeded = replies.next() == Some(Reply::flag(true));
            let branch = if succeeded { &txn.then } else { &txn.otherwise };
            let results = branch.iter().map(|operation| result_of(operation, &mut replies));
            Response::Txn(pb::TxnResponse { succeeded, results: results.collect::<Read<_>>()? })
        }
        Call::Scan(scan) => {
            let [instant, next, entries] = parts(reply)?;
            let timestamp = timestamp(&instant)?;
            let cursor = match next {
                Reply::Bulk(name) => name
                    .iter()
                    .map(|byte| format!("{byte:02x}"))
                    // A listing of the present stays one: it needs no history, and no right to it.
                    .chain(scan.at.is_some().then(|| format!("@{timestamp}")))
                    .collect(),
                _ => String::new(),
            };
            Response::Page(pb::Page {
                versions: versions(&Bytes::new(), items(entries)?)?,
                cursor,
                timestamp,
            })
        }
        Call::History(pb::HistoryRequest { key, .. }) | Call::Diff(pb::DiffRequest { key, .. }) => {
            let mut listed = items(reply)?;
            let has_more = listed.pop_if(|last| *last == Reply::Nil).is_some();
            let versions = versions(key, listed)?;
            let cursor =
                versions.last().filter(|_| has_more).map(|last| last.timestamp.to_string());
            Response::Page(pb::Page { cursor: cursor.unwrap_or_default(), versions, timestamp: 0 })
        }
        Call::Changes(_) => {
            let [cursor, listed] = parts(reply)?;
            let cursor = Some(text(&cursor)?).filter(|cursor| cursor != "0").unwrap_or_default();
            Response::Page(pb::Page {
                versions: versions(&Bytes::new(), items(listed)?)?,
                cursor,
                timestamp: 0,
            })
        }
        Call::Versions(_) => {
            Response::Versions(pb::VersionsResponse { count: integer(&reply)? as u64 })
        }
        Call::Now(_) | Call::Watermark(_) => {
            Response::Time(pb::TimeResponse { timestamp: timestamp(&reply)? })
        }
        Call::Resolve(_) => Response::Time(pb::TimeResponse { timestamp: integer(&reply)? as u64 }),
        Call::GetSettings(_) => {
            let Reply::Map(pairs) = reply else { return Err(Refusal::BUG) };
            let setting = |(name, value): &(_, _)| {
                Ok(pb::settings::Setting { name: bulk(name)?, value: text(value)? })
            };
            Response::Settings(pb::Settings {
                settings: pairs.iter().map(setting).collect::<Read<_>>()?,
            })
        }
        Call::SetSettings(_) | Call::PlaceHold(_) => Response::Done(pb::Empty {}),
        Call::ReleaseHold(_) => {
            Response::Released(pb::ReleaseHoldResponse { released: reply == Reply::flag(true) })
        }
        Call::ListHolds(_) => Response::Holds(pb::Holds {
            holds: items(reply)?.iter().map(hold).collect::<Read<_>>()?,
        }),
    })
}

/// Takes the replies to one operation's commands.
fn result_of(
    operation: &pb::Operation,
    replies: &mut impl Iterator<Item = Reply>,
) -> Read<pb::OperationResult> {
    let mut next = || replies.next().ok_or(Refusal::BUG);
    let (reply, operation) = (next()?, operation.operation.as_ref().ok_or(Refusal::BUG)?);
    let result = match operation {
        Operation::Get(get) => Outcome::Get(pb::GetResponse { version: version(&get.key, reply) }),
        Operation::Command(_) => Outcome::Command(value(reply)),
        Operation::Increment(increment) => Outcome::Increment(pb::IncrementResponse {
            value: integer(&reply)?,
            version: version(&increment.key, next()?),
        }),
        Operation::Put(pb::PutRequest { key, .. })
        | Operation::Delete(pb::KeyRequest { key, .. })
        | Operation::Persist(pb::KeyRequest { key, .. })
        | Operation::Expire(pb::ExpireRequest { key, .. })
        | Operation::CompareAndSwap(pb::CompareAndSwapRequest { key, .. }) => {
            let applied = !matches!(reply, Reply::Nil | Reply::Integer(0));
            Outcome::Write(pb::WriteResponse { applied, version: version(key, next()?) })
        }
    };
    Ok(pb::OperationResult { result: Some(result) })
}

/// An item of a watch's page.
pub fn event(item: Reply) -> Read<pb::watch_response::Event> {
    let (expired_at, keyed) = match item {
        Reply::Array(_) => {
            parts(item).and_then(|[time, keyed]| Ok((Some(timestamp(&time)?), keyed)))?
        }
        keyed => (None, keyed),
    };
    let version = version(&Bytes::new(), keyed).ok_or(Refusal::BUG)?;
    let timestamp = expired_at.unwrap_or(version.timestamp);
    Ok(pb::watch_response::Event {
        timestamp,
        version: Some(version),
        expired: expired_at.is_some(),
    })
}

fn versions(key: &Bytes, items: Vec<Reply>) -> Read<Vec<pb::Version>> {
    items.into_iter().map(|item| version(key, item).ok_or(Refusal::BUG)).collect()
}

/// `key` is for a version that comes without its own.
fn version(key: &Bytes, reply: Reply) -> Option<pb::Version> {
    match reply {
        Reply::Version(version) => Some(to_wire(key.clone(), *version)),
        Reply::Keyed(key, version) => Some(to_wire(key, *version)),
        _ => None,
    }
}

fn to_wire(key: Bytes, version: Version<'static>) -> pb::Version {
    use pb::version::Op as Wire;
    let fields = version.fields();
    let op = match fields.op {
        Op::Set => Wire::Set,
        Op::Del => Wire::Del,
        Op::Expire => Wire::Expire,
        Op::Persist => Wire::Persist,
        Op::Cdc => Wire::Cdc,
        Op::Heal => Wire::Heal,
    };
    let user = if fields.user.is_empty() { &b"default"[..] } else { fields.user };
    let value_starts = version.record().len() - version.value().map_or(0, <[u8]>::len);
    pb::Version {
        key,
        collection: collection(&version),
        deleted: version.is_tombstone(),
        version: version.number.0,
        timestamp: version.timestamp.0,
        created_at: version.created_at.0,
        expires_at_unix_ms: version.deadline.map(|deadline| deadline.unix_ms()),
        op: op.into(),
        writer: Bytes::copy_from_slice(fields.writer),
        user: String::from_utf8_lossy(user).into_owned(),
        value: Bytes::from(version.into_record()).slice(value_starts..),
    }
}

fn collection(version: &Version<'_>) -> Option<Box<pb::Collection>> {
    let anchor = version.anchor()?;
    let change = |pair| {
        let [member, new] = parts(pair).ok()?;
        Some(pb::collection::Change { member: bulk(&member).ok()?, value: Some(value(new)) })
    };
    Some(Box::new(pb::Collection {
        r#type: anchor.kind.name().to_owned(),
        size: anchor.size as u64,
        replaced: anchor.generation == version.timestamp,
        changes: Reply::changes(version)?.into_iter().filter_map(change).collect(),
    }))
}

fn value(reply: Reply) -> pb::Value {
    use pb::value::{List, Value};
    let value = match reply.into_plain(false) {
        Reply::Bulk(bytes) => Some(Value::Text(bytes)),
        Reply::Status(text) => Some(Value::Text(text.into_owned().into())),
        Reply::Integer(number) => Some(Value::Integer(number)),
        Reply::Array(items) => {
            Some(Value::List(List { items: items.into_iter().map(value).collect() }))
        }
        Reply::Error(Refusal(text)) => Some(Value::Error(text.into_owned())),
        _ => None,
    };
    pb::Value { value }
}

fn hold(fields: &Reply) -> Read<pb::holds::Hold> {
    let Reply::Map(fields) = fields else { return Err(Refusal::BUG) };
    let [(_, name), (_, prefix), (_, at), _, (_, expires_at)] = &fields[..] else {
        return Err(Refusal::BUG);
    };
    let (name, prefix, timestamp) = (bulk(name)?, bulk(prefix)?, timestamp(at)?);
    Ok(pb::holds::Hold { name, prefix, timestamp, expires_at_unix_ms: integer(expires_at).ok() })
}

fn items(reply: Reply) -> Read<Vec<Reply>> {
    if let Reply::Array(items) = reply { Ok(items) } else { Err(Refusal::BUG) }
}

fn parts<const N: usize>(reply: Reply) -> Read<[Reply; N]> {
    items(reply)?.try_into().map_err(|_| Refusal::BUG)
}

fn integer(reply: &Reply) -> Read<i64> {
    if let Reply::Integer(number) = reply { Ok(*number) } else { Err(Refusal::BUG) }
}

fn bulk(reply: &Reply) -> Read<Bytes> {
    if let Reply::Bulk(bytes) = reply { Ok(bytes.clone()) } else { Err(Refusal::BUG) }
}

fn text(reply: &Reply) -> Read<String> {
    Ok(String::from_utf8_lossy(&bulk(reply)?).into_owned())
}

fn timestamp(reply: &Reply) -> Read<u64> {
    text(reply)?.parse().map_err(|_| Refusal::BUG)
}
