//! Decides whether two keys are the same.

use std::mem::discriminant;

use asofkv_commands::canonical_hyperloglog;
use asofkv_rdb::{Entry, Stream, Value};

use crate::cli::import::loader::{has_expired, unix_ms};

pub const EXTRA: &str = "the source does not have it";
/// A server before Redis 7.0 gives TTLs rather than deadlines, to its replicas too.
const TTL_TOLERANCE_MS: u64 = 5000;

/// Says how the source's key differs from the cluster's, if it does.
pub fn difference(
    theirs: Option<Entry>,
    own: Option<Entry>,
    has_exact_deadlines: bool,
) -> Option<String> {
    let now_ms = unix_ms();
    let (theirs, own) = match [theirs, own].map(|it| it.filter(|it| !has_expired(it, now_ms))) {
        [None, None] => return None,
        [None, Some(_)] => return Some(EXTRA.to_owned()),
        [Some(Entry { value: Err(reason), .. }), _]
        | [_, Some(Entry { value: Err(reason), .. })] => {
            return Some(reason);
        }
        [Some(_), None] => return Some("it is missing here".to_owned()),
        [Some(theirs), Some(own)] => (theirs, own),
    };
    let has_same_deadline = match (theirs.deadline_ms, own.deadline_ms) {
        (Some(one), Some(other)) if !has_exact_deadlines => one.abs_diff(other) <= TTL_TOLERANCE_MS,
        (one, other) => one == other,
    };
    let what = match (canonical(theirs.value.ok()?, now_ms), canonical(own.value.ok()?, now_ms)) {
        (one, other) if one == other => Some("deadline").filter(|_| !has_same_deadline)?,
        (one, other) if discriminant(&one) != discriminant(&other) => "type",
        (Value::Stream(one), Value::Stream(other)) if one.groups != other.groups => {
            "consumer groups"
        }
        _ => "value",
    };
    Some(format!("the two sides disagree on its {what}"))
}

/// Removes the differences that a client cannot see, or that Redis's own replicas have too.
fn canonical(mut value: Value, now_ms: i64) -> Value {
    match &mut value {
        Value::String(string) => {
            canonical_hyperloglog(string).into_iter().for_each(|it| *string = it)
        }
        Value::List(_) => {}
        Value::Set(members) => {
            members.sort_unstable();
            members.dedup();
        }
        Value::SortedSet(members) => {
            members.sort_by(|one, other| one.0.cmp(&other.0));
            members.dedup();
        }
        Value::Hash(fields) => {
            fields.retain(|field| field.deadline_ms.is_none_or(|ms| ms > now_ms));
            fields.sort_by(|one, other| one.name.cmp(&other.name));
            fields.dedup();
        }
        Value::Stream(stream) => keep_what_is_replicated(stream),
    }
    value
}

/// A source does not tell its replicas when a consumer finds nothing, or reads its pending entries
/// again. Older servers lack the counters.
fn keep_what_is_replicated(stream: &mut Stream) {
    (stream.entries_added, stream.max_deleted_id) = (0, 0);
    stream.groups.sort_by(|one, other| one.name.cmp(&other.name));
    for group in &mut stream.groups {
        group.entries_read = None;
        group.consumers.retain(|consumer| !consumer.pending.is_empty());
        group.consumers.sort_by(|one, other| one.name.cmp(&other.name));
        for consumer in &mut group.consumers {
            (consumer.seen_ms, consumer.active_ms) = (0, None);
            consumer.pending.iter_mut().for_each(|it| (it.delivered_ms, it.deliveries) = (0, 0));
        }
    }
}
