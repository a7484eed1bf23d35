//! Runs one Redis command, after checking that the cluster and the user allow it.

use super::{notifications, rights};
use crate::eval::{Answer, Context, Stop};
use crate::{Access, Command, Refusal};

pub(crate) fn run(context: &mut Context<'_>, command: &Command) -> Answer {
    let Some(handler) = command.spec.handler else {
        let name = command.spec.name;
        return Err(Refusal::new(format!("ERR '{name}' works only on a RESP connection")).into());
    };
    permit(context, command)?;
    context.db = command.db;
    context.has_grown |= command.spec.access == Access::Grow;
    let answer = handler(context, command.args());
    if context.has_events() {
        notifications::publish(context, command.spec.name, command.args().0)?;
    }
    answer
}

pub(crate) fn permit(context: &mut Context<'_>, command: &Command) -> Result<(), Stop> {
    command.check_feature(context.settings.features).map_err(|no| context.deny(no))?;
    if let Some(user) = context.user {
        context.reading = rights::permit(user, &context.settings.feeds, command, context.is_past)
            .map_err(|no| context.deny(no))?;
    }
    Ok(())
}
