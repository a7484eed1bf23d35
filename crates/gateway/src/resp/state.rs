//! The state of one RESP connection: its user, database, protocol, transaction and subscriptions.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use asofkv_cluster::{Consistency, Subscriber};
use asofkv_commands::acl::{Login, Users};
use asofkv_commands::{Author, Command, Feeds, Reply, Topic};
use asofkv_store::Db;

use super::Server;
use super::batch::{Batch, Slot, Step};
use super::blocking::Blocked;
use super::clients::Client;
use super::diagnostics::monitor::Monitor;
use super::diagnostics::slow_log::Excerpts;
use super::encoder::Protocol;
use super::tracking::Tracking;
use super::transaction::Transaction;

pub struct ConnectionState<'a> {
    pub server: &'a Server,
    pub client: &'a Client,
    pub db: Db,
    pub protocol: Protocol,
    pub consistency: Consistency,
    pub author: Arc<Author>,
    pub replies: Replies,
    pub transaction: Transaction,
    pub is_closing: bool,
    /// A login, or a command that seems to be forbidden. It waits for the node to catch up, because
    /// the users may have just changed.
    pub postponed: Option<Command>,
    /// The users and the feeds as they were at the start of the batch.
    pub users: Arc<Users>,
    pub feeds: Arc<Feeds>,
    /// The command on which the client is blocked, and the protocol for its reply.
    pub blocked: Option<(Box<Blocked>, Option<Protocol>)>,
    pub subscriber: Option<Subscriber<'a>>,
    /// The users against which the subscriptions were last checked.
    pub subscription_users: Arc<Users>,
    pub last_command: &'static str,
    pub tracking: Option<Box<Tracking<'a>>>,
    pub monitor: Option<Box<Monitor<'a>>>,
    /// Whether the client has said that its `SYNC` is only for a file.
    pub wants_dump_file: bool,
    pub excerpts: Excerpts,
}

/// The mode that `CLIENT REPLY` has set.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Replies {
    On,
    Off,
    /// This many more commands get no reply.
    Skip(u8),
}

impl<'a> ConnectionState<'a> {
    pub fn new(server: &'a Server, client: &'a Client) -> Self {
        let mut state = Self {
            server,
            client,
            db: Db::default(),
            protocol: Protocol::default(),
            consistency: Consistency::default(),
            author: Arc::new(Author { login: server.gateway.anonymous(), ..Author::default() }),
            replies: Replies::On,
            transaction: Transaction::default(),
            is_closing: false,
            postponed: None,
            users: server.gateway.node.users(),
            feeds: Arc::default(),
            blocked: None,
            subscriber: None,
            subscription_users: server.gateway.node.users(),
            last_command: "NULL",
            tracking: None,
            monitor: None,
            wants_dump_file: false,
            excerpts: Excerpts::default(),
        };
        let mut activity = client.activity.lock();
        (activity.user, activity.is_no_evict, activity.is_no_touch) = Default::default();
        drop(activity);
        state.set_name(String::new());
        state
    }

    pub fn set_name(&mut self, name: String) {
        Arc::make_mut(&mut self.author).writer = self.client.writer_named(&name);
        self.client.activity.lock().name = name;
    }

    pub fn publish_activity(&mut self) {
        let mut activity = self.client.activity.lock();
        activity.at = Instant::now();
        activity.command = self.last_command;
        activity.db = self.db.number();
        activity.protocol = self.protocol as u8;
        activity.queued = self.transaction.queued();
        activity.set_blocked(self.blocked.is_some());
        activity.is_monitor = self.monitor.is_some();
        activity.redirect = self.tracking.as_ref().map_or(-1, |tracking| tracking.redirect());
        activity.is_broadcasting = self.tracking.as_ref().is_some_and(|it| it.is_broadcasting());
        activity.subscriptions = Topic::ALL
            .map(|topic| self.subscriber.as_ref().map_or(0, |all| all.names(topic).len()));
        activity.is_read_only = self.consistency == Consistency::Local;
    }

    /// Records that this many commands have been answered.
    pub fn note_commands(&mut self, count: usize) {
        self.server.clients.commands_processed.fetch_add(count as u64, Relaxed);
        self.publish_activity();
    }

    pub fn close_with(&mut self, reply: Reply, batch: &mut Batch) {
        batch.slots.push(Slot {
            step: Step::Ready(reply),
            protocol: Some(self.protocol),
            counted: None,
        });
        self.is_closing = true;
    }

    pub fn begin_batch(&mut self) -> Batch {
        (self.users, self.feeds) = self.server.gateway.node.users_and_feeds();
        Batch::new(self.consistency)
    }

    pub fn is_anonymous(&self) -> bool {
        matches!(self.author.login, Login::Missing | Login::Open)
            && !self.users.is_logged_in(&self.author)
    }
}
