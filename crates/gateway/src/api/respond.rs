//! Converts the typed result of a request into the response to its call.

use asofkv_commands::{
    CursorTag, Hold, QueryResult, Refusal, RefusalKind, Reply, StepResult, TxnResult, UpdateResult,
};
use bytes::Bytes;

use super::pb::operation::Operation;
use super::pb::operation_result::Result as OperationResult;
use super::versions::{value, version};
use super::{Call, Response, cursor, pages, pb};

pub const NOT_ALIVE: Refusal =
    Refusal::fixed_with_kind(RefusalKind::NotFound, "NOTFOUND the key is not alive");

pub fn respond(call: &Call, reply: Reply, tag: CursorTag) -> Result<Response, Refusal> {
    let response = match reply.into_result()? {
        Reply::Query(result) => respond_to_query(call, *result)?,
        Reply::Update(result) => respond_to_update(call, *result)?,
        _ => return Err(Refusal::BUG),
    };
    Ok(cursor::tagged(call, response, tag))
}

fn respond_to_query(call: &Call, result: QueryResult) -> Result<Response, Refusal> {
    Ok(match (result, call) {
        (QueryResult::Entry(entry), Call::Operation(get)) => {
            Response::Operation(step(get, StepResult::Read(entry)))
        }
        (QueryResult::Keys(page), Call::Scan(scan)) => {
            Response::Page(pages::scan(page, scan.at.is_some()))
        }
        (
            QueryResult::Versions(page),
            Call::History(pb::HistoryRequest { key, .. }) | Call::Diff(pb::DiffRequest { key, .. }),
        ) => Response::Page(pages::history(page, key)),
        (QueryResult::Count(count), _) => Response::Versions(pb::VersionsResponse { count }),
        (QueryResult::Changes(page), _) => Response::Page(pages::changes(page)),
        (QueryResult::Revert(page), _) => Response::RevertPage(pages::revert(page)),
        (QueryResult::Undo(page), _) => Response::UndoPage(pages::undo(page)),
        (QueryResult::Erase(page), _) => Response::ErasePage(pages::erase(page)),
        (QueryResult::Members(page), _) => Response::Members(pages::members(page)),
        (QueryResult::Activity(page), _) => Response::Activity(pages::activity(page)),
        (QueryResult::Time(time), _) => Response::Time(pb::TimeResponse { timestamp: time.0 }),
        (QueryResult::Settings(pairs), _) => {
            Response::Settings(pb::Settings { settings: pairs.into_iter().map(setting).collect() })
        }
        (QueryResult::Holds(holds), _) => {
            Response::Holds(pb::Holds { holds: holds.into_iter().map(hold).collect() })
        }
        _ => return Err(Refusal::BUG),
    })
}

fn respond_to_update(call: &Call, result: UpdateResult) -> Result<Response, Refusal> {
    Ok(match (result, call) {
        (UpdateResult::Txn(mut txn), Call::Operation(operation)) => {
            let result = txn.results.pop().ok_or(Refusal::BUG)?;
            let is_cas = matches!(operation.operation, Some(Operation::CompareAndSwap(_)));
            if is_cas && matches!(result, StepResult::Written { applied: false, .. }) {
                return Err(NOT_ALIVE);
            }
            Response::Operation(step(operation, result))
        }
        (UpdateResult::Txn(TxnResult { succeeded, results }), Call::Txn(txn)) => {
            let branch = if succeeded { &txn.then } else { &txn.otherwise };
            let results = branch.iter().zip(results).map(|(it, result)| step(it, result)).collect();
            Response::Txn(pb::TxnResponse { succeeded, results })
        }
        (UpdateResult::Revert(page), _) => Response::RevertPage(pages::revert(page)),
        (UpdateResult::Undo(page), _) => Response::UndoPage(pages::undo(page)),
        (UpdateResult::Erase(page), _) => Response::ErasePage(pages::erase(page)),
        (UpdateResult::Done, _) => Response::Done(pb::Empty {}),
        (UpdateResult::Released(released), _) => {
            Response::Released(pb::ReleaseHoldResponse { released })
        }
        _ => return Err(Refusal::BUG),
    })
}

/// A result does not repeat its key, so that comes from the operation.
fn step(operation: &pb::Operation, result: StepResult) -> pb::OperationResult {
    let keyed = |found: Option<_>| found.map(|found| version(key_of(operation), found));
    let result = match result {
        StepResult::Read(found) => OperationResult::Get(pb::GetResponse { version: keyed(found) }),
        StepResult::Written { applied, version } => {
            OperationResult::Write(pb::WriteResponse { applied, version: keyed(version) })
        }
        StepResult::Incremented { value, version } => {
            OperationResult::Increment(pb::IncrementResponse { value, version: keyed(version) })
        }
        StepResult::Command(reply) => OperationResult::Command(value(reply)),
    };
    pb::OperationResult { result: Some(result) }
}

fn key_of(operation: &pb::Operation) -> Bytes {
    match &operation.operation {
        Some(
            Operation::Get(pb::GetRequest { key, .. })
            | Operation::Put(pb::PutRequest { key, .. })
            | Operation::Delete(pb::KeyRequest { key, .. })
            | Operation::Persist(pb::KeyRequest { key, .. })
            | Operation::Revert(pb::RevertRequest { key, .. })
            | Operation::Expire(pb::ExpireRequest { key, .. })
            | Operation::Increment(pb::IncrementRequest { key, .. })
            | Operation::CompareAndSwap(pb::CompareAndSwapRequest { key, .. }),
        ) => key.clone(),
        Some(Operation::Command(_)) | None => Bytes::new(),
    }
}

fn setting((name, value): (Bytes, Bytes)) -> pb::settings::Setting {
    pb::settings::Setting { name, value: String::from_utf8_lossy(&value).into_owned() }
}

fn hold((name, hold): (Bytes, Hold)) -> pb::holds::Hold {
    let expires_at_unix_ms = hold.expires_at_unix_ms();
    pb::holds::Hold { name, prefix: hold.prefix, timestamp: hold.time.0, expires_at_unix_ms }
}
