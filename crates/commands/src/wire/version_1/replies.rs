//! Converts the results of typed updates to and from the Redis replies of cluster version 1.

use asofkv_store::{Timestamp, Version};
use bytes::Bytes;

use crate::operations::{Step, Txn, Update, Write};
use crate::pages::{RevertAction, RevertChange, RevertPage};
use crate::{Body, Refusal, Reply, Request, StepResult, TxnResult, UpdateResult};

pub fn result_to_reply(result: &UpdateResult) -> Reply {
    match result {
        UpdateResult::Txn(txn) => txn_to_reply(txn),
        UpdateResult::Revert(page) => revert_to_reply(page),
        // The cluster has the typed encoding before it allows an erasure.
        UpdateResult::Done | UpdateResult::Erase(_) | UpdateResult::Undo(_) => Reply::OK,
        UpdateResult::Released(was_held) => Reply::flag(*was_held),
        UpdateResult::Subscriptions(count) => Reply::count(*count),
    }
}

fn txn_to_reply(txn: &TxnResult) -> Reply {
    let mut replies = vec![Reply::flag(txn.succeeded)];
    for result in &txn.results {
        match result {
            StepResult::Read(version) => replies.push(version_to_reply(version)),
            // Release 0.1.0 takes any reply but nil and 0 to mean that the write was applied.
            StepResult::Written { applied, version } => {
                replies.extend([Reply::flag(*applied), version_to_reply(version)])
            }
            StepResult::Incremented { value, version } => {
                replies.extend([Reply::Integer(*value), version_to_reply(version)])
            }
            StepResult::Command(reply) => replies.push(reply.clone()),
        }
    }
    Reply::Array(replies)
}

fn revert_to_reply(page: &RevertPage) -> Reply {
    let changes =
        page.changes.iter().map(|RevertChange { action, key, newest, target, .. }| {
            let (action, key) = (Reply::Integer(*action as i64), Reply::Bulk(key.clone()));
            Reply::Array(vec![action, key, version_to_reply(newest), version_to_reply(target)])
        });
    Reply::Array(vec![
        Reply::timestamp(page.at),
        Reply::timestamp(page.as_of),
        page.next.clone().map_or(Reply::Nil, Reply::Bulk),
        Reply::timestamp(page.unfinished_at),
        Reply::Array(page.compacted.iter().cloned().map(Reply::Bulk).collect()),
        Reply::Array(changes.collect()),
    ])
}

fn version_to_reply(version: &Option<Version<'static>>) -> Reply {
    version.clone().map(Box::new).map_or(Reply::Nil, Reply::Version)
}

/// If the request is a typed update and the leader replied in the form of version 1, returns the
/// typed result. Any other reply is returned as it is.
pub fn typed_reply(request: &Request, reply: Reply) -> Reply {
    let Body::Update(update) = &request.body else { return reply };
    let result = match (&**update, reply) {
        (_, typed @ (Reply::Update(_) | Reply::Error(_))) => return typed,
        (Update::Txn(txn), reply) => parse_txn(txn, reply).map(UpdateResult::Txn),
        (Update::RevertPrefix(..), reply) => parse_revert(reply).map(UpdateResult::Revert),
        (Update::SetSettings(_) | Update::PlaceHold(_), _) => Some(UpdateResult::Done),
        (Update::ReleaseHold { .. }, reply) => {
            Some(UpdateResult::Released(reply == Reply::flag(true)))
        }
        (Update::Upkeep(_) | Update::Erase(..) | Update::Undo(..), _) => None,
        (Update::CountSubscribers(_), reply) => {
            integer(reply).map(|count| UpdateResult::Subscriptions(count as usize))
        }
    };
    result.map_or(Refusal::BUG.into(), Reply::from)
}

fn parse_txn(txn: &Txn, reply: Reply) -> Option<TxnResult> {
    let mut replies = items(reply)?.into_iter();
    let succeeded = replies.next()? == Reply::flag(true);
    let result = |step: &Step| {
        let reply = replies.next()?;
        Some(match step {
            Step::Get(..) => StepResult::Read(version(reply)),
            Step::Write(_, _, Write::Increment(_)) => StepResult::Incremented {
                value: integer(reply)?,
                version: version(replies.next()?),
            },
            Step::Write(..) => StepResult::Written {
                applied: !matches!(reply, Reply::Nil | Reply::Integer(0)),
                version: version(replies.next()?),
            },
            Step::Command(_) => StepResult::Command(reply),
        })
    };
    let branch = if succeeded { &txn.then } else { &txn.otherwise };
    Some(TxnResult { succeeded, results: branch.iter().map(result).collect::<Option<_>>()? })
}

fn parse_revert(reply: Reply) -> Option<RevertPage> {
    let [at, as_of, next, unfinished_at, compacted, changes] = items(reply)?.try_into().ok()?;
    let change = |reply| {
        let [action, key, newest, target] = items(reply)?.try_into().ok()?;
        Some(RevertChange {
            action: RevertAction::from_number(integer(action)?.cast_unsigned())?,
            key: bulk(key)?,
            other_writers: Vec::new(),
            newest: version(newest),
            target: version(target),
        })
    };
    Some(RevertPage {
        at: timestamp(at)?,
        as_of: timestamp(as_of)?,
        next: bulk(next),
        unfinished_at: timestamp(unfinished_at)?,
        compacted: items(compacted)?.into_iter().map(bulk).collect::<Option<_>>()?,
        changes: items(changes)?.into_iter().map(change).collect::<Option<_>>()?,
    })
}

fn items(reply: Reply) -> Option<Vec<Reply>> {
    if let Reply::Array(items) = reply { Some(items) } else { None }
}

fn integer(reply: Reply) -> Option<i64> {
    if let Reply::Integer(number) = reply { Some(number) } else { None }
}

fn bulk(reply: Reply) -> Option<Bytes> {
    if let Reply::Bulk(bytes) = reply { Some(bytes) } else { None }
}

fn version(reply: Reply) -> Option<Version<'static>> {
    if let Reply::Version(version) = reply { Some(*version) } else { None }
}

fn timestamp(reply: Reply) -> Option<Timestamp> {
    str::from_utf8(&bulk(reply)?).ok()?.parse().ok().map(Timestamp)
}
