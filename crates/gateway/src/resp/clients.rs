//! The registry of a node's RESP connections, for `CLIENT LIST`, `CLIENT KILL` and `INFO`.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use asofkv_cluster::Addresses;
use asofkv_commands::acl::user_name;
use asofkv_commands::{Refusal, Reply, Topic};
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, SemaphorePermit};

use super::discovery::Port;
use super::pushes::Pushes;

pub struct Clients {
    pub limit: usize,
    places: Semaphore,
    by_id: Mutex<BTreeMap<u64, Arc<Client>>>,
    last_id: AtomicU64,
    pub connections_received: AtomicU64,
    pub connections_rejected: AtomicU64,
    pub commands_processed: AtomicU64,
}

pub struct Client {
    pub id: u64,
    pub port: Port,
    pub address: SocketAddr,
    pub local_address: SocketAddr,
    pub connected: Instant,
    pub activity: Mutex<Activity>,
    pub pushes: Pushes,
    kill: Notify,
    unblock: Notify,
}

/// The part of a connection's state that other connections can see. It is updated after each batch.
pub struct Activity {
    pub at: Instant,
    pub command: &'static str,
    pub db: u8,
    pub protocol: u8,
    pub queued: Option<usize>,
    pub is_read_only: bool,
    pub is_blocked: bool,
    /// The reply that `CLIENT UNBLOCK` has chosen for the blocked command.
    unblocked_with: Option<Reply>,
    pub is_monitor: bool,
    pub is_no_evict: bool,
    pub is_no_touch: bool,
    /// The id that `CLIENT GETREDIR` gives.
    pub redirect: i64,
    pub is_broadcasting: bool,
    /// The number of subscriptions of each kind.
    pub subscriptions: [usize; Topic::ALL.len()],
    pub name: String,
    /// The user's name. It is empty for the default user.
    pub user: Bytes,
    pub library_name: String,
    pub library_version: String,
}

/// A client's entry in the registry. Dropping it removes the entry.
pub struct Registration<'a> {
    all: &'a Clients,
    client: Arc<Client>,
    _place: SemaphorePermit<'a>,
}

impl Clients {
    /// The ids of each node start elsewhere, so that an id which is sent to the wrong node does not
    /// name another client there. They stay below 2⁵³, which a double can hold.
    pub fn new(limit: usize, node_id: u64) -> Self {
        let last_id = AtomicU64::new((node_id % (1 << 16)) << 36);
        let (by_id, connections_received, connections_rejected, commands_processed) =
            Default::default();
        Self {
            limit,
            places: Semaphore::new(limit),
            by_id,
            last_id,
            connections_received,
            connections_rejected,
            commands_processed,
        }
    }

    /// Takes one of the places that the limit allows.
    pub fn reserve(&self) -> Result<SemaphorePermit<'_>, Refusal> {
        self.places.try_acquire().map_err(|_| {
            self.connections_rejected.fetch_add(1, Relaxed);
            Refusal::fixed("ERR max number of clients reached")
        })
    }

    pub fn admit<'a>(
        &'a self,
        place: SemaphorePermit<'a>,
        port: Port,
        Addresses { client: address, own: local_address }: Addresses,
    ) -> Registration<'a> {
        self.connections_received.fetch_add(1, Relaxed);
        let (id, connected) = (self.last_id.fetch_add(1, Relaxed) + 1, Instant::now());
        let activity = Mutex::new(Activity {
            at: connected,
            command: "NULL",
            db: 0,
            protocol: 2,
            queued: None,
            is_read_only: false,
            is_blocked: false,
            unblocked_with: None,
            is_monitor: false,
            is_no_evict: false,
            is_no_touch: false,
            redirect: -1,
            is_broadcasting: false,
            subscriptions: Default::default(),
            name: String::new(),
            user: Bytes::new(),
            library_name: String::new(),
            library_version: String::new(),
        });
        let (pushes, kill, unblock) = Default::default();
        let client = Arc::new(Client {
            id,
            port,
            address,
            local_address,
            connected,
            activity,
            pushes,
            kill,
            unblock,
        });
        self.by_id.lock().insert(id, client.clone());
        Registration { all: self, client, _place: place }
    }

    pub fn all(&self) -> Vec<Arc<Client>> {
        self.by_id.lock().values().cloned().collect()
    }

    pub fn get(&self, id: i64) -> Option<Arc<Client>> {
        self.by_id.lock().get(&u64::try_from(id).ok()?).cloned()
    }

    pub fn count(&self) -> usize {
        self.by_id.lock().len()
    }

    pub fn reset_counters(&self) {
        for counter in
            [&self.connections_received, &self.connections_rejected, &self.commands_processed]
        {
            counter.store(0, Relaxed);
        }
    }
}

impl Client {
    /// The writer that the connection's versions record. It is the connection's name, or else its
    /// IP address.
    pub fn writer_named(&self, name: &str) -> Bytes {
        if name.is_empty() { self.address.ip().to_canonical().to_string() } else { name.to_owned() }
            .into()
    }

    pub fn kill(&self) {
        self.kill.notify_one();
    }

    pub async fn killed(&self) {
        self.kill.notified().await;
    }

    /// Ends the client's wait with this reply. Returns false if it is not blocked.
    pub fn unblock(&self, reply: Reply) -> bool {
        let mut activity = self.activity.lock();
        if activity.is_blocked {
            activity.unblocked_with = Some(reply);
            self.unblock.notify_one();
        }
        activity.is_blocked
    }

    pub async fn unblocked(&self) -> Reply {
        loop {
            self.unblock.notified().await;
            if let Some(reply) = self.activity.lock().unblocked_with.take() {
                return reply;
            }
        }
    }

    /// A line of `CLIENT LIST`. It has all of Redis's fields, since clients parse it strictly.
    pub fn describe(&self) -> String {
        let Self { id, address, local_address, .. } = self;
        let activity = self.activity.lock();
        let Activity { command, db, protocol, name, library_name, library_version, .. } =
            &*activity;
        let (age, idle) = (self.connected.elapsed().as_secs(), activity.at.elapsed().as_secs());
        let user = String::from_utf8_lossy(activity.user_name());
        let multi = activity.queued.map_or(-1, |queued| queued as i64);
        let ([channels, patterns, shards], redirect) = (activity.subscriptions, activity.redirect);
        let flags = [
            (activity.is_monitor, 'O'),
            (activity.kind() == "pubsub", 'P'),
            (activity.queued.is_some(), 'x'),
            (activity.is_blocked, 'b'),
            (redirect >= 0, 't'),
            (activity.is_broadcasting, 'B'),
            (activity.is_read_only, 'r'),
            (activity.is_no_evict, 'e'),
            (activity.is_no_touch, 'T'),
        ];
        let flags =
            String::from_iter(flags.iter().filter(|(is_set, _)| *is_set).map(|(_, flag)| flag));
        let flags = if flags.is_empty() { "N" } else { &flags };
        format!(
            "id={id} addr={address} laddr={local_address} fd=-1 name={name} age={age} idle={idle} \
             flags={flags} db={db} sub={channels} psub={patterns} ssub={shards} multi={multi} qbuf=0 qbuf-free=0 argv-mem=0 \
             multi-mem=0 rbs=0 rbp=0 obl=0 oll=0 omem=0 tot-mem=0 events=r cmd={command} \
             user={user} redir={redirect} resp={protocol} lib-name={library_name} lib-ver={library_version}\n"
        )
    }
}

impl Activity {
    /// The type of the client, as `CLIENT LIST TYPE` names it.
    pub fn kind(&self) -> &'static str {
        if self.subscriptions.iter().all(|&count| count == 0) { "normal" } else { "pubsub" }
    }

    pub fn set_blocked(&mut self, is_blocked: bool) {
        self.is_blocked = is_blocked;
        self.unblocked_with.take_if(|_| !is_blocked);
    }

    pub fn user_name(&self) -> &[u8] {
        user_name(&self.user)
    }
}

impl Deref for Registration<'_> {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.all.by_id.lock().remove(&self.id);
    }
}
