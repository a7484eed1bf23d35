//! The request: the unit of work that is evaluated atomically, under one timestamp.

pub(crate) mod evaluate;
pub(crate) mod prepare;

use std::sync::Arc;

use asofkv_store::{Db, Key, OwnedKey, Timestamp};

use crate::operations::{Query, Update, Upkeep};
use crate::{Access, Author, Command, Features, Group, Refusal};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub author: Arc<Author>,
    pub body: Body,
}

/// The typed bodies are boxed, so that they do not make every Redis request larger.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    Single(Command),
    /// `MULTI` and `EXEC`. The reply is an array with each command's reply, or a nil array if a
    /// watched key has changed.
    Transaction {
        commands: Vec<Command>,
        watches: Vec<Watch>,
    },
    /// The reply is a [`Reply::Query`](crate::Reply::Query), or an error.
    Query(Db, Box<Query>),
    /// The reply is a [`Reply::Update`](crate::Reply::Update), or an error.
    Update(Box<Update>),
}

/// A key under `WATCH`. The transaction fails if the key was written, or expired, after `since`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Watch {
    pub key: OwnedKey,
    pub since: Timestamp,
}

impl Request {
    pub fn query(author: Arc<Author>, db: Db, query: Query) -> Self {
        Self { author, body: Body::Query(db, Box::new(query)) }
    }

    pub fn update(author: Arc<Author>, update: Update) -> Self {
        Self { author, body: Body::Update(Box::new(update)) }
    }

    /// A write that a node sends for itself. It needs [`Feature::Redis74`](crate::Feature::Redis74).
    pub fn upkeep(upkeep: Upkeep) -> Self {
        let author = Author { writer: "asofkv".into(), ..Author::default() };
        Self::update(Arc::new(author), Update::Upkeep(upkeep))
    }

    /// A request that does nothing. Committing it moves log time up to the leader's clock.
    pub fn tick() -> Self {
        let body = Body::Transaction { commands: Vec::new(), watches: Vec::new() };
        Self { author: Arc::default(), body }
    }

    /// The commands of a Redis request. A typed request has none.
    pub fn commands(&self) -> &[Command] {
        match &self.body {
            Body::Single(command) => std::slice::from_ref(command),
            Body::Transaction { commands, .. } => commands,
            Body::Query(..) | Body::Update(_) => &[],
        }
    }

    pub fn watches(&self) -> &[Watch] {
        if let Body::Transaction { watches, .. } = &self.body { watches } else { &[] }
    }

    /// Whether the reply may be [`Reply::PreviousValue`](crate::Reply::PreviousValue).
    pub fn may_refer_to_previous_value(&self) -> bool {
        matches!(&self.body, Body::Single(command) if command.spec.name == "getex")
    }

    /// Returns the read that gives that value, one nanosecond before the request's timestamp. It is
    /// the node's own, because the leader has checked the client's rights.
    pub fn read_of_previous_value(&self) -> Option<Self> {
        let key = self.may_refer_to_previous_value().then(|| self.first_key())??;
        let get = Command::new(key.db, vec!["get".into(), key.name.to_vec().into()]).ok()?;
        Some(Self { author: Arc::default(), body: Body::Single(get) })
    }

    /// A key that is worth prefetching.
    pub fn first_key(&self) -> Option<Key<'_>> {
        let command = match &self.body {
            Body::Query(db, query) => return Some(Key::new(*db, query.present_key()?)),
            Body::Update(update) => match update.as_txn()?.keys().next() {
                Some(key) => return Some(key),
                None => update.as_txn()?.commands().next()?,
            },
            _ => self.commands().first()?,
        };
        Some(Key::new(command.db, command.keys().next()?))
    }

    /// The keys that the request names, except those of which it reads only the past. A script or a
    /// pattern of `SORT` can use others too.
    pub fn present_keys(&self) -> impl Iterator<Item = Key<'_>> {
        let (txn, queried) = match &self.body {
            Body::Query(db, query) => (None, query.present_key().map(|name| Key::new(*db, name))),
            Body::Update(update) => (update.as_txn(), None),
            _ => (None, None),
        };
        let commands = self.commands().iter().chain(txn.into_iter().flat_map(|txn| txn.commands()));
        let of_the_present =
            commands.filter(|it| it.spec.writes() || it.spec.group != Group::Temporal);
        let named = of_the_present.flat_map(|it| it.keys().map(|name| Key::new(it.db, name)));
        let watched = self.watches().iter().map(|watch| watch.key.as_key());
        let of_upkeep =
            if let Body::Update(it) = &self.body { it.upkeep_keys() } else { Vec::new() };
        let of_txn = txn.into_iter().flat_map(|txn| txn.keys());
        named.chain(watched).chain(of_txn).chain(queried).chain(of_upkeep)
    }

    /// Whether the request may write, and so must be evaluated by the leader.
    pub fn writes(&self) -> bool {
        match &self.body {
            Body::Update(update) => update.writes(),
            _ => self.commands().iter().any(Command::needs_leader),
        }
    }

    /// Whether admission control refuses the request when a node is full.
    pub fn adds_data(&self) -> bool {
        match &self.body {
            Body::Update(update) => update.adds_data(),
            _ => self.commands().iter().any(|command| command.spec.access == Access::Grow),
        }
    }

    /// Whether the leader must apply every earlier request before it evaluates this one, and apply
    /// this one before it evaluates the next.
    pub fn is_barrier(&self) -> bool {
        match &self.body {
            Body::Update(update) => update.is_barrier(),
            _ => self.commands().iter().any(|command| command.spec.is_barrier),
        }
    }

    /// Whether the request may erase keys.
    pub fn erases(&self) -> bool {
        match &self.body {
            Body::Update(update) => matches!(**update, Update::Erase(..)),
            _ => self.commands().iter().any(|it| it.spec.is_barrier && it.spec.name == "erase"),
        }
    }

    /// Whether it reads or changes state that has no history: settings, users, holds or watermarks.
    pub fn uses_unversioned_state(&self) -> bool {
        match &self.body {
            Body::Query(_, query) => query.uses_unversioned_state(),
            Body::Update(update) => update.uses_unversioned_state(),
            _ => self.commands().iter().any(Command::uses_unversioned_state),
        }
    }

    /// Refuses the request if it needs a feature that the cluster has not finalized.
    pub fn check_features(&self, finalized: Features) -> Result<(), Refusal> {
        match &self.body {
            Body::Update(update) => update.check_features(finalized),
            _ => self.commands().iter().try_for_each(|command| command.check_feature(finalized)),
        }
    }

    /// Estimates the memory that a write holds while it waits for the leader.
    pub fn bytes(&self) -> usize {
        const OVERHEAD: usize = 32;
        let (bytes, arguments) =
            if let Body::Update(update) = &self.body { update.size() } else { (0, 0) };
        let commands = self.commands().iter().map(|c| c.bytes() + OVERHEAD * c.words().len());
        let watches = self.watches().iter().map(|watch| watch.key.as_key().name.len() + OVERHEAD);
        OVERHEAD * (1 + arguments)
            + bytes
            + self.author.writer.len()
            + commands.chain(watches).sum::<usize>()
    }
}
