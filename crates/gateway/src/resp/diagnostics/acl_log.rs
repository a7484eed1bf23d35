//! `ACL LOG`: the latest commands and logins that this node has refused.

use std::collections::VecDeque;

use asofkv_commands::{Args, Denial, Refusal, Reply, Score, printable};
use parking_lot::Mutex;

use super::{at_most_one, capacity, unix_time};
use crate::resp::state::ConnectionState;

/// A refusal that repeats one of the latest entries within this time only raises its count.
const GROUPING_MS: i64 = 60_000;
const GROUPING_ENTRIES: usize = 10;
const DEFAULT_COUNT: usize = 10;

#[derive(Default)]
pub struct AclLog(Mutex<Entries>);

#[derive(Default)]
struct Entries {
    newest_first: VecDeque<Entry>,
    next_id: i64,
}

struct Entry {
    /// The reason, the context, the object and the user.
    what: [String; 4],
    count: i64,
    client: String,
    id: i64,
    created_ms: i64,
    updated_ms: i64,
}

impl AclLog {
    fn add(&self, what: [String; 4], client: String, capacity: usize) {
        let (Entries { newest_first, next_id }, now_ms) =
            (&mut *self.0.lock(), unix_time().as_millis() as i64);
        let is_same = |old: &Entry| old.what == what && now_ms - old.updated_ms <= GROUPING_MS;
        let same = newest_first.iter().take(GROUPING_ENTRIES).position(is_same);
        let entry = match same.and_then(|index| newest_first.remove(index)) {
            Some(old) => Entry { count: old.count + 1, client, updated_ms: now_ms, ..old },
            None => {
                *next_id += 1;
                Entry {
                    what,
                    count: 1,
                    client,
                    id: *next_id - 1,
                    created_ms: now_ms,
                    updated_ms: now_ms,
                }
            }
        };
        newest_first.push_front(entry);
        newest_first.truncate(capacity);
    }

    pub fn answer(&self, mut args: Args<'_>) -> Result<Reply, Refusal> {
        at_most_one(args, "acl", "LOG")?;
        if args.keyword("reset") {
            self.0.lock().newest_first.clear();
            return Ok(Reply::OK);
        }
        let count = if args.is_empty() { DEFAULT_COUNT } else { args.integer()?.max(0) as usize };
        Ok(Reply::Array(
            self.0.lock().newest_first.iter().take(count).map(Entry::describe).collect(),
        ))
    }
}

impl Entry {
    fn describe(&self) -> Reply {
        let [reason, context, object, user] = self.what.clone().map(Reply::bulk);
        let age_ms = unix_time().as_millis() as i64 - self.updated_ms;
        Reply::fields([
            ("count", Reply::Integer(self.count)),
            ("reason", reason),
            ("context", context),
            ("object", object),
            ("username", user),
            ("age-seconds", Reply::Double(Score::new(age_ms as f64 / 1000.0))),
            ("client-info", Reply::bulk(self.client.trim_end().to_owned())),
            ("entry-id", Reply::Integer(self.id)),
            ("timestamp-created", Reply::Integer(self.created_ms)),
            ("timestamp-last-updated", Reply::Integer(self.updated_ms)),
        ])
    }
}

impl ConnectionState<'_> {
    pub fn log_denial(
        &self,
        Denial { reason, object }: Denial<'_>,
        user: &[u8],
        is_in_script: bool,
    ) {
        let context = match self.transaction.queued() {
            _ if is_in_script => "lua",
            Some(_) => "multi",
            None => "toplevel",
        };
        let what = [reason.to_owned(), context.to_owned(), printable(object), printable(user)];
        let entries = self.server.gateway.node.diagnostics().acl_log_entries;
        self.server.diagnostics.acl_log.add(what, self.client.describe(), capacity(entries));
    }
}
