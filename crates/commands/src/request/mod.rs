pub(crate) mod evaluate;

use std::sync::Arc;

use asofkv_store::{Key, OwnedKey, Timestamp};

use crate::{Access, Author, Command, Features, Refusal};

/// What is evaluated atomically, under one timestamp.
#[derive(Clone, Debug)]
pub struct Request {
    pub author: Arc<Author>,
    pub body: Body,
}

#[derive(Clone, Debug)]
pub enum Body {
    Single(Command),
    /// Answered with an array of replies, or with a nil array if a watched key has changed.
    Transaction {
        commands: Vec<Command>,
        watches: Vec<Watch>,
    },
    /// Runs the first `tests` commands. If each gives 1 it runs the next `then`, and otherwise the
    /// rest. Answered with that flag and their replies; any error is the reply, and nothing is
    /// written.
    Conditional {
        commands: Vec<Command>,
        tests: usize,
        then: usize,
    },
}

/// A key that must not have been written, nor have expired, after a log time.
#[derive(Clone, Debug)]
pub struct Watch {
    pub key: OwnedKey,
    pub since: Timestamp,
}

impl Request {
    /// A request that does nothing. Written, it moves log time up to the leader's clock.
    pub fn tick() -> Self {
        let body = Body::Transaction { commands: Vec::new(), watches: Vec::new() };
        Self { author: Arc::default(), body }
    }

    pub fn commands(&self) -> &[Command] {
        match &self.body {
            Body::Single(command) => std::slice::from_ref(command),
            Body::Transaction { commands, .. } | Body::Conditional { commands, .. } => commands,
        }
    }

    pub fn first_key(&self) -> Option<Key<'_>> {
        let command = self.commands().first()?;
        Some(Key::new(command.db, command.keys().next()?))
    }

    pub fn watches(&self) -> &[Watch] {
        match &self.body {
            Body::Single(_) | Body::Conditional { .. } => &[],
            Body::Transaction { watches, .. } => watches,
        }
    }

    /// `EVAL_RO` counts, as it loads its script.
    pub fn writes(&self) -> bool {
        self.commands().iter().any(|command| command.spec.writes() || command.spec.loads_script)
    }

    pub fn adds_data(&self) -> bool {
        self.commands().iter().any(|command| command.spec.access == Access::Grow)
    }

    /// Whether [`write`](crate::write) needs every earlier effect applied before this request,
    /// and this one's applied before the next.
    pub fn is_wide(&self) -> bool {
        self.commands().iter().any(|command| command.spec.is_barrier)
    }

    /// Whether it reads or changes state that has no history: settings, users, holds or watermarks.
    pub fn uses_unversioned_state(&self) -> bool {
        let mut specs = self.commands().iter().map(|command| command.spec);
        specs.any(|spec| spec.is_barrier && (spec.admin || spec.access == Access::Inspect))
    }

    /// About how much memory it holds.
    pub fn bytes(&self) -> usize {
        const OVERHEAD: usize = 32;
        let commands = self.commands().iter().map(|c| c.bytes() + OVERHEAD * c.words().len());
        let watches = self.watches().iter().map(|watch| watch.key.as_key().name.len() + OVERHEAD);
        OVERHEAD + self.author.writer.len() + commands.chain(watches).sum::<usize>()
    }
}

impl Features {
    /// Refuses a request that needs a feature outside this set.
    pub fn check(self, request: &Request) -> Result<(), Refusal> {
        request.commands().iter().try_for_each(|command| command.check_feature(self))
    }
}
