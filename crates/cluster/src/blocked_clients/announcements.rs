//! Tells the other nodes which of this node's clients are blocked, and hears the same from them.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use asofkv_commands::operations::Upkeep;
use asofkv_commands::{Feature, Request, Wanted};
use asofkv_proto::internal::BlockedClients;
use asofkv_proto::internal::blocked_clients::Client;
use asofkv_replication::{Group, NodeId, Result};
use asofkv_store::{Db, Key, Kind, Timestamp};
use bytes::Bytes;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::Waiters;
use super::queues::{Interest, Place, Queues};

/// A client whose keys take more than this is not announced, which bounds what other nodes keep.
const MAX_INTEREST_BYTES: usize = 2 << 10;
const KEY_OVERHEAD_BYTES: usize = 64;
/// Further changes are dropped while this many wait to be announced.
const MAX_PENDING: usize = 20_000;
/// A worker that has been served usually blocks again at once, so one announcement can say both.
const LEAVING_DELAY: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Announcements {
    own_node: OnceLock<NodeId>,
    /// The clients that have begun to wait, with `None` for those that have left.
    pending: Mutex<BTreeMap<Place, Option<Arc<Interest>>>>,
    changed: Notify,
    has_new_client: Notify,
}

/// Readers of a stream do not compete, so they need not be announced.
fn is_announced(interest: &Interest) -> bool {
    let bytes = interest.keys.iter().map(|key| KEY_OVERHEAD_BYTES + key.as_key().name.len());
    interest.wanted != Wanted::StreamEntry && (1..=MAX_INTEREST_BYTES).contains(&bytes.sum())
}

impl Announcements {
    pub fn note_waiting(&self, place: Place, interest: &Arc<Interest>) {
        if is_announced(interest) {
            self.note(place, Some(interest.clone()));
            self.has_new_client.notify_one();
        }
    }

    pub fn note_leaving(&self, place: Place, interest: &Interest) {
        if is_announced(interest) {
            self.note(place, None);
        }
    }

    fn note(&self, place: Place, interest: Option<Arc<Interest>>) {
        let mut pending = self.pending.lock();
        if pending.len() < MAX_PENDING || pending.contains_key(&place) {
            pending.insert(place, interest);
            self.changed.notify_one();
        }
    }

    pub fn receive(&self, payload: &Bytes, queues: &mut Queues) {
        let Ok(BlockedClients { node, clients }) = BlockedClients::decode(payload.clone()) else {
            return;
        };
        for client in clients.into_iter().filter(|_| self.own_node.get() != Some(&node)) {
            let place = Place { since: Timestamp(client.since), node, ticket: client.ticket };
            match interest_of(client) {
                Some(interest) => queues.add_remote(place, interest),
                None => queues.remove_remote(place),
            }
        }
    }
}

fn interest_of(client: Client) -> Option<Interest> {
    let all = [
        Wanted::ListElement,
        Wanted::SortedSetMember,
        Wanted::GroupEntry(client.group.to_vec().into()),
    ];
    let wanted = all.into_iter().find(|wanted| wanted.kind() as u32 == client.kind)?;
    let db = Db::new(client.db).filter(|_| !client.keys.is_empty())?;
    Some(Interest {
        keys: client.keys.iter().map(|name| Key::new(db, name).into()).collect(),
        wanted,
    })
}

fn to_wire(Place { since, ticket, .. }: Place, interest: Option<&Interest>) -> Client {
    let keys = interest.map_or(&[][..], |interest| &interest.keys);
    Client {
        since: since.0,
        ticket,
        keys: keys.iter().map(|key| Bytes::copy_from_slice(key.as_key().name)).collect(),
        db: keys.first().map_or(0, |key| key.as_key().db.number().into()),
        kind: interest.map_or(Kind::String, |interest| interest.wanted.kind()) as u32,
        group: match interest.map(|interest| &interest.wanted) {
            Some(Wanted::GroupEntry(group)) => group.clone(),
            _ => Bytes::new(),
        },
    }
}

/// Sends the changes among this node's blocked clients through the log. An announcement that fails
/// is not repeated, because a client that loses an element for want of it is announced again.
pub async fn announce_blocked_clients(waiters: Arc<Waiters>, group: Arc<Group>) -> Result<()> {
    let announcements = &waiters.announcements;
    let node = *announcements.own_node.get_or_init(|| group.node_id());
    loop {
        announcements.changed.notified().await;
        _ = timeout(LEAVING_DELAY, announcements.has_new_client.notified()).await;
        let pending = std::mem::take(&mut *announcements.pending.lock());
        let has_peers = group.membership().nodes().nth(1).is_some();
        if has_peers && !pending.is_empty() && group.features().has(Feature::Redis74) {
            let clients =
                pending.iter().map(|(&place, it)| to_wire(place, it.as_deref())).collect();
            let payload = BlockedClients { node, clients }.encode_to_vec().into();
            group.write(vec![Request::upkeep(Upkeep::AnnounceBlockedClients(payload))]).await;
        }
    }
}
