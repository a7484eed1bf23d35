//! Runs a whole request, as a read or as a write.

use std::borrow::Cow;

use asofkv_store::{Collection, Db, OwnedKey, Reach, Timestamp, Version, View};
use bytes::Bytes;

use crate::eval::{Allowance, Answer, Clock, Context, Sources, Stop};
use crate::{Access, Body, Command, Moment, Pending, Refusal, Reply, Request, Settings, acl};

/// What a read needs before it can be answered.
#[derive(Debug)]
pub enum Pause {
    /// It concerns the present, so it needs a [`Moment`] other than `Unfenced`.
    Fence,
    /// Log time must reach this instant, which is at most a second ahead of the cluster's clock.
    Until(Timestamp),
    /// It needs a view that may wait for this tier.
    Slow(Reach),
    /// The store is broken.
    Failed(asofkv_store::Error),
}

/// What a write comes to. Its effects are applied in the order of these fields.
#[derive(Debug)]
pub struct Outcome {
    pub reply: Reply,
    pub versions: Vec<(OwnedKey, Version<'static>)>,
    /// The members of those versions that are collections.
    pub collections: Vec<(OwnedKey, Collection)>,
    /// Databases to flush, each with the tombstone for its keys.
    pub flushes: Vec<(Db, Version<'static>)>,
    /// All the settings, if one changed.
    pub settings: Option<Settings>,
    pub messages: Vec<Message>,
    /// Like [`Request::adds_data`], with what its scripts called.
    pub adds_data: bool,
}

/// What `PUBLISH` sends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub channel: Bytes,
    pub payload: Bytes,
}

impl Outcome {
    pub fn refused(refusal: Refusal) -> Self {
        Self::only(refusal.into())
    }

    pub(crate) fn only(reply: Reply) -> Self {
        let (versions, collections, flushes, messages) = Default::default();
        Self { reply, versions, collections, flushes, settings: None, messages, adds_data: false }
    }

    /// Whether it puts no value of a client's in the log.
    pub fn only_removes(&self) -> bool {
        let removes = |(key, version): &(OwnedKey, Version<'_>)| match version.anchor() {
            _ if key.as_key().db == Db::SYSTEM => true,
            Some(anchor) => anchor.changes().all(|change| change.is_removal),
            None => version.is_tombstone(),
        };
        self.messages.is_empty() && self.versions.iter().all(removes)
    }
}

/// Answers a request that does not write.
pub fn read(
    request: &Request,
    latest: &View<'_>,
    settings: &Settings,
    moment: Moment,
) -> Result<Reply, Pause> {
    let rewound;
    let (present, clock) = match moment {
        Moment::Unfenced(clock) => (latest, Clock::Unfenced(clock)),
        Moment::Now(clock) => (latest, Clock::Reading(clock.max(latest.time()))),
        Moment::Isolated(clock) => (latest, Clock::Isolated(clock.max(latest.time()))),
        Moment::At(time) => {
            rewound = latest.rewind_pinned(time);
            (&rewound, Clock::Reading(time))
        }
    };
    let allowance = &Allowance::default();
    let sources = Sources { present, latest, pending: &(), settings, allowance };
    let mut context = Context::new(sources, clock, &request.author);
    match run_request(&mut context, request, settings) {
        Ok(reply) => Ok(reply),
        Err(Stop::Refuse(refusal) | Stop::Abort(refusal)) => Ok(refusal.into()),
        Err(Stop::Pause(pause)) => Err(pause),
        Err(Stop::Drain) => unreachable!("nothing is pending for a read"),
    }
}

/// Evaluates a request under the timestamp `stamp`, which is later than everything in `view` and
/// `pending`. The view must be one that may block, and have an archive if the store uses one.
/// `None` if the request has turned out to be wide, and must wait until nothing is pending.
pub fn write(
    request: &Request,
    view: &View<'_>,
    pending: &dyn Pending,
    settings: &Settings,
    stamp: Timestamp,
) -> Result<Option<Outcome>, asofkv_store::Error> {
    let allowance = &Allowance::default();
    let sources = Sources { present: view, latest: view, pending, settings, allowance };
    let mut context = Context::new(sources, Clock::Writing(stamp), &request.author);
    match run_request(&mut context, request, settings) {
        Ok(reply) => Ok(Some(Outcome {
            adds_data: context.has_grown,
            settings: if let Cow::Owned(changed) = context.settings { Some(changed) } else { None },
            ..context.drafts.into_outcome(reply)
        })),
        Err(Stop::Drain) => Ok(None),
        Err(Stop::Refuse(refusal) | Stop::Abort(refusal)) => Ok(Some(Outcome::refused(refusal))),
        Err(Stop::Pause(Pause::Failed(error))) => Err(error),
        Err(Stop::Pause(pause)) => unreachable!("a write has its own time, yet it needs {pause:?}"),
    }
}

/// The rights are those from before the request, whatever it does to them.
fn run_request<'a>(context: &mut Context<'a>, request: &Request, settings: &'a Settings) -> Answer {
    context.user = settings.users.of(&request.author).map_err(|no| context.deny(no))?;
    if let [_, _, ..] = request.commands() {
        request.commands().iter().try_for_each(|command| permit(context, command))?;
    }
    let (commands, watches) = match &request.body {
        Body::Single(command) => return run(context, command),
        Body::Transaction { commands, watches } => (commands, watches),
        Body::Conditional { commands, tests, then } => {
            return run_conditional(context, commands, *tests, *then);
        }
    };
    for watch in watches {
        if context.has_changed(watch)? {
            return Ok(Reply::NilArray);
        }
    }
    let reply_bytes = &context.allowance.reply_bytes;
    let replies = commands.iter().map(|command| {
        let charged = reply_bytes.get();
        match run(context, command) {
            // As in Redis, the other commands of a transaction still run.
            Err(Stop::Refuse(refusal)) => {
                reply_bytes.set(charged);
                Ok(refusal.into())
            }
            answer => answer,
        }
    });
    replies.collect::<Result<_, _>>().map(Reply::Array)
}

fn run_conditional(
    context: &mut Context<'_>,
    commands: &[Command],
    tests: usize,
    then: usize,
) -> Answer {
    let (tests, branches) = commands.split_at_checked(tests).ok_or(Refusal::SYNTAX)?;
    let (then, otherwise) = branches.split_at_checked(then).ok_or(Refusal::SYNTAX)?;
    let mut holds = true;
    for test in tests {
        holds &= run(context, test)? == Reply::flag(true);
    }
    let replies = if holds { then } else { otherwise }
        .iter()
        .map(|command| Ok(run(context, command)?.into_result()?));
    [Ok(Reply::flag(holds))].into_iter().chain(replies).collect::<Result<_, _>>().map(Reply::Array)
}

pub(crate) fn run(context: &mut Context<'_>, command: &Command) -> Answer {
    let Some(handler) = command.spec.handler else {
        let name = command.spec.name;
        return Err(Refusal::new(format!("ERR '{name}' works only on a RESP connection")).into());
    };
    permit(context, command)?;
    context.db = command.db;
    context.has_grown |= command.spec.access == Access::Grow;
    handler(context, command.args())
}

pub(crate) fn permit(context: &mut Context<'_>, command: &Command) -> Result<(), Stop> {
    command.check_feature(context.settings.features).map_err(|no| context.deny(no))?;
    if let Some(user) = context.user {
        context.reading =
            acl::permit(user, command, context.is_past).map_err(|no| context.deny(no))?;
    }
    Ok(())
}
