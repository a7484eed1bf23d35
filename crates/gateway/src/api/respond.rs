//! From the reply to a call's commands to the call's response.

use asofkv_commands::{CursorTag, Refusal, RefusalKind, Reply};
use bytes::Bytes;

use super::pb::operation::Operation;
use super::pb::operation_result::Result as Outcome;
use super::replies::{Read, bulk, integer, items, parts, text, timestamp, value, version};
use super::{Call, Response, cursor, pages, pb};

pub const NOT_ALIVE: Refusal = Refusal::of(RefusalKind::NotFound, "NOTFOUND the key is not alive");

pub fn respond(call: &Call, reply: Reply, tag: CursorTag) -> Read<Response> {
    let reply = reply.into_result()?;
    let response = match call {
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
        Call::Scan(scan) => Response::Page(pages::scan(reply, scan.at.is_some())?),
        Call::History(pb::HistoryRequest { key, .. }) | Call::Diff(pb::DiffRequest { key, .. }) => {
            Response::Page(pages::history(reply, key)?)
        }
        Call::Changes(_) => Response::Page(pages::changes(reply)?),
        Call::RevertPrefix(_) => Response::RevertPage(pages::revert(reply)?),
        Call::Members(_) => Response::Members(pages::members(reply)?),
        Call::Activity(_) => Response::Activity(pages::activity(reply)?),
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
    };
    Ok(cursor::tagged(call, response, tag))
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
        | Operation::Revert(pb::RevertRequest { key, .. })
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

fn hold(fields: &Reply) -> Read<pb::holds::Hold> {
    let Reply::Map(fields) = fields else { return Err(Refusal::BUG) };
    let [(_, name), (_, prefix), (_, at), _, (_, expires_at)] = &fields[..] else {
        return Err(Refusal::BUG);
    };
    let (name, prefix, timestamp) = (bulk(name)?, bulk(prefix)?, timestamp(at)?);
    Ok(pb::holds::Hold { name, prefix, timestamp, expires_at_unix_ms: integer(expires_at).ok() })
}
