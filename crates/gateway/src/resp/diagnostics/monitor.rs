//! `MONITOR`, which streams the commands that this node's RESP connections send.

use std::fmt::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use asofkv_commands::Command;
use parking_lot::Mutex;

use super::unix_time;
use crate::resp::clients::Client;
use crate::resp::pushes::Push;

/// A command is cut short after this many bytes.
const MAX_COMMAND_BYTES: usize = 256 << 10;

#[derive(Default)]
pub struct Monitors {
    clients: Mutex<Vec<Arc<Client>>>,
    has_any: AtomicBool,
}

/// One connection's monitoring, which ends when it is dropped.
pub struct Monitor<'a> {
    all: &'a Monitors,
    id: u64,
    /// The user must keep the right to run this.
    pub command: Command,
}

impl Monitors {
    #[inline]
    pub fn has_any(&self) -> bool {
        self.has_any.load(Relaxed)
    }

    pub fn add(&self, client: Arc<Client>, command: Command) -> Monitor<'_> {
        let (mut clients, id) = (self.clients.lock(), client.id);
        clients.push(client);
        self.has_any.store(true, Relaxed);
        Monitor { all: self, id, command }
    }

    /// Administrative commands are left out, as in Redis.
    pub fn show(&self, sender: &Client, command: &Command) {
        if command.spec.categories().any(|category| category == "admin") {
            return;
        }
        let line: Arc<str> = line(sender, command).into();
        for monitor in self.clients.lock().iter() {
            if !monitor.pushes.put(Push::MonitorLine(line.clone())) {
                monitor.kill();
            }
        }
    }
}

fn line(sender: &Client, command: &Command) -> String {
    let (now, db, address) = (unix_time(), command.db.number(), sender.address);
    let mut line = format!("{}.{:06} [{db} {address}]", now.as_secs(), now.subsec_micros());
    let mut room = MAX_COMMAND_BYTES;
    for word in command.redacted_words() {
        line += " \"";
        for &byte in &word[..word.len().min(room)] {
            match byte {
                7 => line += "\\a",
                8 => line += "\\b",
                b'\'' => line.push('\''),
                _ => _ = write!(line, "{}", byte.escape_ascii()),
            }
        }
        let Some(left) = room.checked_sub(word.len() + 1) else { return line + "...\"" };
        line.push('"');
        room = left;
    }
    line
}

impl Drop for Monitor<'_> {
    fn drop(&mut self) {
        let mut clients = self.all.clients.lock();
        clients.retain(|client| client.id != self.id);
        self.all.has_any.store(!clients.is_empty(), Relaxed);
    }
}
