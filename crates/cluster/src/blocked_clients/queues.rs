//! The queues of blocked clients, with one queue for each key and each thing that is wanted from it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use asofkv_commands::Wanted;
use asofkv_replication::NodeId;
use asofkv_store::{Key, Kind, OwnedKey, Timestamp};
use indexmap::IndexMap;
use tokio::sync::Notify;
use tokio::time::Instant;

/// How long an element is left to the client whose turn it is. That is several round trips through
/// the log.
const GRACE: Duration = Duration::from_millis(25);
/// With more of the other nodes' clients than this, they are all forgotten. Those of a node that has
/// died would otherwise stay for ever on a key that is never written.
const MAX_REMOTE_CLIENTS: usize = 50_000;

/// Identifies a client, and orders it by how long it has waited.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub since: Timestamp,
    pub node: NodeId,
    pub ticket: u64,
}

pub struct Interest {
    /// No key is listed twice.
    pub keys: Vec<OwnedKey>,
    pub wanted: Wanted,
}

#[derive(Default)]
pub struct Queues {
    by_key: IndexMap<OwnedKey, BTreeMap<Wanted, Queue>, ahash::RandomState>,
    local: BTreeMap<Place, Local>,
    remote: BTreeMap<Place, Arc<Interest>>,
    last_ticket: u64,
}

#[derive(Default)]
struct Queue {
    local: BTreeSet<Place>,
    remote: BTreeSet<Place>,
    /// How many of this node's clients have been called, and have no result yet.
    called: usize,
    /// Whether a write has added more members than there were clients to call, since the first of
    /// those was called.
    has_surplus: bool,
}

/// A client of this node.
struct Local {
    interest: Arc<Interest>,
    wakeup: Arc<Notify>,
    state: State,
    /// When the client should look at its keys, on behalf of all of this node's clients behind it.
    check_at: Option<Instant>,
    /// The client that this one wakes when it has sent its attempt.
    next: Option<Place>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Queued,
    /// It has been taken off the queues, and waits for the client before it to wake it.
    Called,
    Woken,
    Trying,
}

/// What a client has to do.
pub enum Next {
    Try,
    Check,
    WaitUntil(Instant),
    Wait,
}

impl Local {
    fn check_by(&mut self, time: Instant) {
        if self.check_at.is_none_or(|planned| time < planned) {
            self.check_at = Some(time);
            self.wakeup.notify_one();
        }
    }
}

impl Queues {
    pub fn is_empty(&self) -> bool {
        self.by_key.is_empty()
    }

    pub fn local_clients(&self) -> usize {
        self.local.len()
    }

    /// Changes each of a client's queues, and drops those that have no client afterwards.
    fn change(&mut self, interest: &Interest, mut change: impl FnMut(&mut Queue)) {
        for key in &interest.keys {
            let queues = self.by_key.entry(key.clone()).or_default();
            let queue = queues.entry(interest.wanted.clone()).or_default();
            change(queue);
            if queue.local.is_empty() && queue.remote.is_empty() && queue.called == 0 {
                queues.remove(&interest.wanted);
            }
            if queues.is_empty() {
                self.by_key.swap_remove(key);
            }
        }
    }

    fn queue(&self, key: Key<'_>, wanted: &Wanted) -> Option<&Queue> {
        self.by_key.get(&key)?.get(wanted)
    }

    pub fn add_local(
        &mut self,
        node: NodeId,
        since: Timestamp,
        interest: Arc<Interest>,
        wakeup: Arc<Notify>,
    ) -> Place {
        self.last_ticket += 1;
        let place = Place { since, node, ticket: self.last_ticket };
        let local = Local { interest, wakeup, state: State::Queued, check_at: None, next: None };
        self.local.insert(place, local);
        self.enqueue(place, 0);
        place
    }

    pub fn requeue(&mut self, place: Place) {
        // A client that was woken for a feed has not left the queues of its keys.
        if self.local.get(&place).is_some_and(|local| local.state != State::Queued) {
            self.pass_on(place);
            self.enqueue(place, 1);
        }
    }

    /// An element may have arrived since the client's command looked. If no other client is ahead of
    /// this one, it checks for that at once. Otherwise the element is for one of those.
    fn enqueue(&mut self, place: Place, ended_calls: usize) {
        let Some(interest) = self.local.get(&place).map(|it| it.interest.clone()) else { return };
        let (mut is_first, mut is_urgent) =
            (interest.wanted == Wanted::StreamEntry, ended_calls == 0);
        self.change(&interest, |queue| {
            is_urgent |= queue.has_surplus;
            queue.called -= ended_calls;
            is_first |=
                queue.local.first().into_iter().chain(queue.remote.first()).all(|it| place < *it);
            queue.local.insert(place);
        });
        // After an attempt that has failed, this node may still show the element that it was after.
        // So the client looks at once only if more have come.
        let delay = if is_first && is_urgent { Duration::ZERO } else { GRACE };
        if let Some(local) = self.local.get_mut(&place) {
            local.state = State::Queued;
            local.check_at = (is_first || ended_calls > 0).then(|| Instant::now() + delay);
        }
    }

    pub fn remove_local(&mut self, place: Place) {
        self.pass_on(place);
        let Some(Local { interest, state, .. }) = self.local.remove(&place) else { return };
        self.change(&interest, |queue| {
            queue.local.remove(&place);
            queue.called -= usize::from(state != State::Queued);
        });
        // It may have been the one that was to check, or have left an element that was meant for it.
        interest.keys.iter().for_each(|key| self.check_soon(key.as_key(), &interest.wanted));
    }

    pub fn add_remote(&mut self, place: Place, interest: Interest) {
        if self.remote.len() >= MAX_REMOTE_CLIENTS {
            self.forget_remote_clients();
        }
        self.change(&interest, |queue| _ = queue.remote.insert(place));
        self.remote.insert(place, Arc::new(interest));
    }

    pub fn remove_remote(&mut self, place: Place) {
        if let Some(interest) = self.remote.remove(&place) {
            self.change(&interest, |queue| _ = queue.remote.remove(&place));
        }
    }

    pub fn forget_remote_clients(&mut self) {
        while let Some((&place, _)) = self.remote.first_key_value() {
            self.remove_remote(place);
        }
    }

    /// Calls a client for each member that a write has added.
    pub fn note_write(&mut self, key: Key<'_>, additions: impl FnOnce() -> Option<(Kind, usize)>) {
        let Some(queues) = self.by_key.get(&key) else { return };
        let (all_wanted, additions) = (Vec::from_iter(queues.keys().cloned()), additions());
        for wanted in &all_wanted {
            let count = match additions.filter(|(kind, _)| *kind == wanted.kind()) {
                Some((_, 1..)) if *wanted == Wanted::StreamEntry => usize::MAX,
                Some((_, added)) => added,
                None => 0,
            };
            let is_surplus = self.call(key, wanted, count, true) > 0;
            if let Some(queue) = self.by_key.get_mut(&key).and_then(|it| it.get_mut(wanted)) {
                queue.has_surplus |= is_surplus;
            }
            self.check_soon(key, wanted);
        }
    }

    /// Calls this node's clients for elements that have been left. The other nodes' clients that are
    /// ahead of them have had their chance, and are forgotten.
    pub fn call_local(&mut self, key: Key<'_>, wanted: &Wanted, available: usize) {
        let called = self.queue(key, wanted).map_or(0, |queue| queue.called);
        self.call(key, wanted, available.saturating_sub(called), false);
    }

    /// Returns for how many elements there was no client.
    fn call(
        &mut self,
        key: Key<'_>,
        wanted: &Wanted,
        mut count: usize,
        counts_remote: bool,
    ) -> usize {
        let mut previous: Option<Place> = None;
        while count > 0
            && let Some(queue) = self.queue(key, wanted)
        {
            let (local, remote) = (queue.local.first().copied(), queue.remote.first().copied());
            let is_ahead = |remote: &Place| local.map_or(counts_remote, |local| *remote < local);
            if let Some(remote) = remote.filter(is_ahead) {
                self.remove_remote(remote);
                count -= usize::from(counts_remote);
                continue;
            }
            let Some(place) = local else { break };
            self.take_off_queues(place);
            match previous.replace(place).and_then(|previous| self.local.get_mut(&previous)) {
                Some(previous) => previous.next = Some(place),
                None => self.wake(place),
            }
            count -= 1;
        }
        count
    }

    fn take_off_queues(&mut self, place: Place) {
        let Some(local) = self.local.get_mut(&place) else { return };
        (local.state, local.check_at) = (State::Called, None);
        let interest = local.interest.clone();
        self.change(&interest, |queue| {
            queue.local.remove(&place);
            queue.has_surplus &= queue.called > 0;
            queue.called += 1;
        });
    }

    fn wake(&mut self, place: Place) {
        if let Some(local) = self.local.get_mut(&place).filter(|it| it.state == State::Called) {
            local.state = State::Woken;
            local.wakeup.notify_one();
        }
    }

    pub fn pass_on(&mut self, place: Place) {
        if let Some(next) = self.local.get_mut(&place).and_then(|local| local.next.take()) {
            self.wake(next);
        }
    }

    /// A reader of a stream takes nothing, so it leaves nothing for others to check for.
    fn check_soon(&mut self, key: Key<'_>, wanted: &Wanted) {
        let first = self.queue(key, wanted).and_then(|queue| queue.local.first().copied());
        let first = first.filter(|_| *wanted != Wanted::StreamEntry);
        if let Some(local) = first.and_then(|place| self.local.get_mut(&place)) {
            local.check_by(Instant::now() + GRACE);
        }
    }

    pub fn check_all_soon(&mut self) {
        let time = Instant::now() + GRACE;
        for (wanted, queue) in self.by_key.values().flatten() {
            // Each reader of a stream has its own position, so none can check for the others.
            let checkers = if *wanted == Wanted::StreamEntry { usize::MAX } else { 1 };
            for place in queue.local.iter().take(checkers) {
                self.local.get_mut(place).into_iter().for_each(|local| local.check_by(time));
            }
        }
    }

    pub fn next_step(&mut self, place: Place) -> Next {
        let Some(local) = self.local.get_mut(&place) else { return Next::Wait };
        if local.state == State::Woken {
            local.state = State::Trying;
            return Next::Try;
        }
        match local.check_at.take_if(|time| *time <= Instant::now()) {
            Some(_) => Next::Check,
            None => local.check_at.map_or(Next::Wait, Next::WaitUntil),
        }
    }
}

#[cfg(test)]
mod tests {
    use asofkv_store::Db;

    use super::*;

    fn key() -> Key<'static> {
        Key::new(Db::default(), b"jobs")
    }

    fn interest() -> Interest {
        Interest { keys: vec![key().into()], wanted: Wanted::ListElement }
    }

    fn add_local(queues: &mut Queues, since: u64) -> Place {
        queues.add_local(1, Timestamp(since), Arc::new(interest()), Arc::default())
    }

    fn may_try(queues: &mut Queues, place: Place) -> bool {
        matches!(queues.next_step(place), Next::Try)
    }

    #[test]
    fn an_element_goes_to_the_client_that_has_waited_longest_on_any_node() {
        let mut queues = Queues::default();
        let local = add_local(&mut queues, 2);
        queues.add_remote(Place { since: Timestamp(1), node: 2, ticket: 1 }, interest());
        queues.note_write(key(), || Some((Kind::List, 1)));
        assert!(!may_try(&mut queues, local));
        queues.note_write(key(), || Some((Kind::List, 1)));
        assert!(may_try(&mut queues, local));
        queues.remove_local(local);
        assert!(queues.is_empty());
    }

    #[test]
    fn clients_that_are_called_together_wake_each_other_in_order() {
        let mut queues = Queues::default();
        let [first, second, third, fourth] =
            [1, 2, 3, 4].map(|since| add_local(&mut queues, since));
        queues.note_write(key(), || Some((Kind::List, 3)));
        assert!(!may_try(&mut queues, second) && may_try(&mut queues, first));
        queues.pass_on(first);
        assert!(!may_try(&mut queues, third));
        queues.remove_local(second);
        assert!(may_try(&mut queues, third) && !may_try(&mut queues, fourth));
    }

    #[test]
    fn an_element_that_a_dead_nodes_clients_have_left_goes_to_a_local_one() {
        let mut queues = Queues::default();
        (1..4).for_each(|ticket| {
            queues.add_remote(Place { since: Timestamp(1), node: 2, ticket }, interest())
        });
        let local = add_local(&mut queues, 2);
        queues.note_write(key(), || Some((Kind::List, 1)));
        assert!(matches!(queues.next_step(local), Next::WaitUntil(_) | Next::Check));
        queues.call_local(key(), &Wanted::ListElement, 1);
        assert!(may_try(&mut queues, local) && queues.remote.is_empty());
    }
}
