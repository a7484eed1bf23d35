//! The entry points of this crate, which evaluate a whole request as a read or as a write.

use std::borrow::Cow;

use asofkv_store::{Key, Timestamp, View, chunks};

use crate::eval::{Answer, Clock, Context, Sources, Stop, Usage};
use crate::redis::run::{permit, run};
use crate::{Body, Moment, Obstacle, Outcome, Pause, Pending, Reply, Request, Settings};

/// Answers a request that does not write.
pub fn read(
    request: &Request,
    latest: &View<'_>,
    settings: &Settings,
    moment: Moment,
) -> Result<Reply, Pause> {
    let rewound;
    let (present, clock) = match moment {
        Moment::Unconfirmed(clock) => (latest, Clock::Unconfirmed(clock)),
        Moment::Now(clock) => (latest, Clock::Reading(clock.max(latest.time()))),
        Moment::Isolated(clock) => (latest, Clock::Isolated(clock.max(latest.time()))),
        Moment::At(time) => {
            rewound = latest.rewind_pinned(time);
            (&rewound, Clock::Reading(time))
        }
    };
    let usage = &Usage::default();
    let sources = Sources { present, latest, pending: &(), settings, usage };
    let mut context = Context::new(sources, clock, &request.author);
    match run_request(&mut context, request, settings) {
        Ok(reply) => Ok(reply),
        Err(Stop::Refuse(refusal) | Stop::Abort(refusal)) => Ok(refusal.into()),
        Err(Stop::Pause(pause)) => Err(pause),
        Err(Stop::NeedsBarrier | Stop::Locked) => unreachable!("nothing is pending for a read"),
    }
}

/// Answers a `GET` at [`Moment::Now`] for an unrestricted user, without building a request. It calls
/// `answer` with the string that is alive, if there is one.
///
/// Returns `None` if anything about the key is unusual, such as another type or a deadline that log
/// time has yet to reach. The caller must then use [`read`].
#[inline]
pub fn plain_get<T>(
    view: &View<'_>,
    key: Key<'_>,
    clock: Timestamp,
    answer: impl FnOnce(Option<&[u8]>) -> T,
) -> Option<T> {
    match view.alive_as_stored(key).ok()? {
        None => Some(answer(None)),
        Some(version) if !version.is_alive_at(clock) => None,
        Some(version) if version.is_chunked() => {
            let string = view.members(key, &version).ok()?;
            Some(answer(Some(&chunks::read(&string, 0..usize::MAX))))
        }
        Some(version) => version.value().map(|value| answer(Some(value))),
    }
}

/// Evaluates a request under the timestamp `stamp`, which must be later than everything in `view`
/// and `pending`. The view must have the archive if the store uses one.
pub fn write(
    request: &Request,
    view: &View<'_>,
    pending: &dyn Pending,
    settings: &Settings,
    stamp: Timestamp,
) -> Result<Result<Outcome, Obstacle>, asofkv_store::Error> {
    write_with(&Usage::default(), request, view, pending, settings, stamp)
}

pub(super) fn write_with(
    usage: &Usage,
    request: &Request,
    view: &View<'_>,
    pending: &dyn Pending,
    settings: &Settings,
    stamp: Timestamp,
) -> Result<Result<Outcome, Obstacle>, asofkv_store::Error> {
    let sources = Sources { present: view, latest: view, pending, settings, usage };
    let mut context = Context::new(sources, Clock::Writing(stamp), &request.author);
    context.may_refer_to_previous_value = request.may_refer_to_previous_value();
    match run_request(&mut context, request, settings) {
        Ok(reply) => Ok(Ok(Outcome {
            adds_data: context.has_grown,
            settings: if let Cow::Owned(changed) = context.settings { Some(changed) } else { None },
            ..context.write_set.into_outcome(reply)?
        })),
        Err(Stop::NeedsBarrier) => Ok(Err(Obstacle::Barrier)),
        Err(Stop::Locked) => Ok(Err(Obstacle::Locked)),
        Err(Stop::Pause(Pause::Cold(key))) => Ok(Err(Obstacle::Cold(key))),
        Err(Stop::Pause(Pause::Slow(_))) => Ok(Err(Obstacle::Slow)),
        Err(Stop::Refuse(refusal) | Stop::Abort(refusal)) => Ok(Ok(Outcome::refused(refusal))),
        Err(Stop::Pause(Pause::Failed(error))) => Err(error),
        Err(Stop::Pause(pause)) => unreachable!("a write has its own time, yet it needs {pause:?}"),
    }
}

/// The request runs with the rights that its user had before it, even if it changes them.
fn run_request<'a>(context: &mut Context<'a>, request: &Request, settings: &'a Settings) -> Answer {
    context.user = settings.users.of(&request.author).map_err(|no| context.deny(no))?;
    if context.is_writing() {
        context.before_visiting(request.commands().iter().map(|it| it.words().len()).sum())?;
    }
    if let [_, _, ..] = request.commands() {
        request.commands().iter().try_for_each(|command| permit(context, command))?;
    }
    let (commands, watches) = match &request.body {
        Body::Single(command) => return run(context, command),
        Body::Transaction { commands, watches } => (commands, watches),
        Body::Query(db, query) => {
            context.db = *db;
            return query.run(context).map(Reply::from);
        }
        Body::Update(update) => return update.run(context).map(Reply::from),
    };
    for watch in watches {
        if context.has_changed(watch.key.as_key(), watch.since)? {
            return Ok(Reply::NilArray);
        }
    }
    let reply_bytes = &context.usage.reply_bytes;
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
