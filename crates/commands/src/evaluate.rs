//! Runs a whole request, as a read or as a write.

use std::borrow::Cow;
use std::cell::Cell;

use asofkv_store::{Db, OwnedKey, Reach, Timestamp, Version, View};

use crate::context::{Answer, Clock, Context, Sources, Stop};
use crate::{Body, Command, Moment, Pending, Refusal, Reply, Request, Settings, acl};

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
    /// Databases to flush, each with the tombstone for its keys.
    pub flushes: Vec<(Db, Version<'static>)>,
    /// All the settings, if one changed.
    pub settings: Option<Settings>,
}

impl Outcome {
    pub fn refused(refusal: Refusal) -> Self {
        Self { reply: refusal.into(), versions: Vec::new(), flushes: Vec::new(), settings: None }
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
        Moment::At(time) => {
            rewound = latest.rewind_pinned(time);
            (&rewound, Clock::Reading(time))
        }
    };
    let reply_bytes = &Cell::new(0);
    let sources = Sources { present, latest, pending: &(), settings, reply_bytes };
    let mut context = Context::new(sources, clock, &request.author);
    match run_request(&mut context, request, settings, reply_bytes) {
        Ok(reply) => Ok(reply),
        Err(Stop::Refuse(refusal) | Stop::Abort(refusal)) => Ok(refusal.into()),
        Err(Stop::Pause(pause)) => Err(pause),
    }
}

/// Evaluates a request under the timestamp `stamp`, which is later than everything in `view` and
/// `pending`. The view must be one that may block, and have an archive if the store uses one.
pub fn write(
    request: &Request,
    view: &View<'_>,
    pending: &dyn Pending,
    settings: &Settings,
    stamp: Timestamp,
) -> Result<Outcome, asofkv_store::Error> {
    let reply_bytes = &Cell::new(0);
    let sources = Sources { present: view, latest: view, pending, settings, reply_bytes };
    let mut context = Context::new(sources, Clock::Writing(stamp), &request.author);
    match run_request(&mut context, request, settings, reply_bytes) {
        Ok(reply) => Ok(Outcome {
            reply,
            flushes: context.drafts.flushes(),
            versions: context.drafts.into_versions(),
            settings: if let Cow::Owned(changed) = context.settings { Some(changed) } else { None },
        }),
        Err(Stop::Refuse(refusal) | Stop::Abort(refusal)) => Ok(Outcome::refused(refusal)),
        Err(Stop::Pause(Pause::Failed(error))) => Err(error),
        Err(Stop::Pause(pause)) => unreachable!("a write has its own time, yet it needs {pause:?}"),
    }
}

/// The rights are those from before the request, whatever it does to them.
fn run_request<'a>(
    context: &mut Context<'a>,
    request: &Request,
    settings: &'a Settings,
    reply_bytes: &Cell<usize>,
) -> Answer {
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
    let replies = if holds { then } else { otherwise }.iter().map(|command| run(context, command));
    [Ok(Reply::flag(holds))].into_iter().chain(replies).collect::<Result<_, _>>().map(Reply::Array)
}

fn run(context: &mut Context<'_>, command: &Command) -> Answer {
    let Some(handler) = command.spec.handler else {
        let name = command.spec.name;
        return Err(Refusal::new(format!("ERR '{name}' works only on a RESP connection")).into());
    };
    permit(context, command)?;
    context.db = command.db;
    handler(context, command.args())
}

fn permit(context: &mut Context<'_>, command: &Command) -> Result<(), Stop> {
    if let Some(user) = context.user {
        context.reading = acl::permit(user, command).map_err(|no| context.deny(no))?;
    }
    Ok(())
}
