//! The state of a Redis transaction, from `WATCH` or `MULTI` until `EXEC`.

use std::collections::BTreeMap;

use asofkv_commands::{Access, Body, Command, Local, Refusal, Watch, limits};
use asofkv_store::{Db, OwnedKey, Timestamp};

use super::local::asks_for_maxmemory;

const TOO_LARGE: Refusal = Refusal::fixed(
    "ERR a transaction, with its watched keys, is limited to 64 MiB and a million arguments",
);

#[derive(Default)]
pub struct Transaction {
    /// The queued commands. It is `Some` after `MULTI`.
    queue: Option<Vec<Command>>,
    /// A command was refused instead of queued, so none will run.
    is_aborted: bool,
    watches: BTreeMap<OwnedKey, Timestamp>,
    /// A `WATCH` failed. The client may have sent `EXEC` before reading that error, and that `EXEC`
    /// must not run unguarded.
    has_failed_watch: bool,
    bytes: usize,
    arguments: usize,
}

pub enum Exec {
    /// The request for the node, and one item for each queued command. An item is `Some` if the
    /// gateway has to run or complete that command.
    Run(Body, Vec<Option<Command>>),
    WatchFailed,
}

impl Transaction {
    pub fn queued(&self) -> Option<usize> {
        self.queue.as_ref().map(Vec::len)
    }

    /// The commands that `EXEC` would send.
    pub fn commands(&self) -> &[Command] {
        self.queue.as_deref().filter(|_| !self.has_failed_watch).unwrap_or_default()
    }

    pub fn begin(&mut self) -> Result<(), Refusal> {
        if self.queue.is_some() {
            return Err(Refusal::fixed("ERR MULTI calls can not be nested"));
        }
        self.queue = Some(Vec::new());
        Ok(())
    }

    /// Makes `EXEC` fail, if there is a transaction.
    pub fn mark_aborted(&mut self) {
        if let Some(queue) = &mut self.queue {
            *queue = Vec::new();
            self.is_aborted = true;
        }
    }

    pub fn push(&mut self, command: Command) -> Result<(), Refusal> {
        if !self.is_aborted {
            self.grow(command.bytes(), command.words().len())
                .inspect_err(|_| self.mark_aborted())?;
            self.queue.get_or_insert_default().push(command);
        }
        Ok(())
    }

    pub fn watch(&mut self, keys: Vec<OwnedKey>, since: Timestamp) -> Result<(), Refusal> {
        for key in keys {
            if !self.watches.contains_key(&key) {
                self.grow(key.as_key().name.len(), 1).inspect_err(|_| self.mark_watch_failed())?;
                self.watches.insert(key, since);
            }
        }
        Ok(())
    }

    pub fn mark_watch_failed(&mut self) {
        self.has_failed_watch = true;
    }

    fn grow(&mut self, bytes: usize, arguments: usize) -> Result<(), Refusal> {
        (self.bytes, self.arguments) = (self.bytes + bytes, self.arguments + arguments);
        let fits =
            self.bytes <= limits::REQUEST_BYTES && self.arguments <= limits::REQUEST_ARGUMENTS;
        if fits { Ok(()) } else { Err(TOO_LARGE) }
    }

    /// Ends the transaction and its watches. `db` is the database that was selected before it.
    pub fn exec(&mut self, mut db: Db) -> Result<Exec, Refusal> {
        let Some(queue) = self.queue.take() else {
            return Err(Refusal::fixed("ERR EXEC without MULTI"));
        };
        let Self { is_aborted, watches, has_failed_watch, .. } = std::mem::take(self);
        if is_aborted {
            return Err(Refusal::fixed(
                "EXECABORT Transaction discarded because of previous errors.",
            ));
        } else if has_failed_watch {
            return Ok(Exec::WatchFailed);
        }

        let (mut commands, mut local_commands) = (Vec::new(), Vec::new());
        for mut command in queue {
            if let Access::Local(local) = command.spec.access {
                if local == Local::Select {
                    db = command.args().db().unwrap_or(db);
                }
                local_commands.push(Some(command));
            } else {
                command.db = db;
                // The node evaluates that command, and the gateway then completes its reply.
                local_commands.push(asks_for_maxmemory(&command).then(|| command.clone()));
                commands.push(command);
            }
        }
        let watches = watches.into_iter().map(|(key, since)| Watch { key, since }).collect();
        Ok(Exec::Run(Body::Transaction { commands, watches }, local_commands))
    }
}
