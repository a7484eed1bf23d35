//! The commands that the gateway answers itself, because they concern only the connection or this
//! node.

mod client;
mod config;
mod handshake;
mod info;
mod introspection;
mod process;
mod syntax;

use std::sync::Arc;

use asofkv_cluster::Consistency;
use asofkv_commands::{Access, Command, Local, Refusal, Reply};

pub use self::client::author_of;
pub use self::config::{asks_for_maxmemory, with_maxmemory};
pub use self::handshake::names_replicated_user;
use super::state::ConnectionState;
use super::transaction::Transaction;

/// Whether a command has to wait for those before it, and so is run by [`run_late`].
pub fn runs_late(local: Local) -> bool {
    use Local::*;
    local.describes_the_node()
        || matches!(
            local,
            ClientPause
                | ClientTracking
                | ClientUnpause
                | ConfigResetStat
                | AclLog
                | SlowLogGet
                | SlowLogLen
                | SlowLogReset
        )
        || matches!(
            local,
            LatencyDoctor
                | LatencyGraph
                | LatencyHistogram
                | LatencyHistory
                | LatencyLatest
                | LatencyReset
        )
}

/// Like [`run`], but can also run the commands that wait for the node.
pub async fn run_late(state: &mut ConnectionState<'_>, command: &Command) -> Reply {
    let reply = match command.spec.access {
        Access::Local(Local::Info) => {
            info::info(state.server, state.client.port, command.args()).await
        }
        Access::Local(Local::MemoryStats) => info::memory_stats(state.server).await,
        Access::Local(Local::Wait | Local::WaitAof) => state.count_replicas(command).await,
        // Writes that have already been acknowledged must cause no invalidation.
        Access::Local(Local::ClientTracking) => {
            state.server.gateway.node.catch_up().await;
            run(state, command)
        }
        _ => run(state, command),
    };
    reply.unwrap_or_else(Reply::from)
}

pub fn run(state: &mut ConnectionState<'_>, command: &Command) -> Result<Reply, Refusal> {
    let Access::Local(local) = command.spec.access else { return Err(Refusal::BUG) };
    let (mut args, server, diagnostics) = (command.args(), state.server, &state.server.diagnostics);
    match local {
        Local::Auth => return handshake::auth(state, args),
        Local::Hello => return handshake::hello(state, args),
        Local::Echo => return Ok(Reply::Bulk(args.bytes()?.clone())),
        Local::Ping => {
            return match args.0 {
                [] | [_] if state.is_in_subscriber_mode() => {
                    let message = args.0.first().cloned().unwrap_or_default();
                    Ok(Reply::Array(vec![Reply::bulk("pong"), Reply::Bulk(message)]))
                }
                [] => Ok(Reply::status("PONG")),
                [message] => Ok(Reply::Bulk(message.clone())),
                _ => Err(Refusal::wrong_arity("ping")),
            };
        }
        Local::Reset => {
            // The commands before this one in its batch are still to be counted.
            let excerpts = std::mem::take(&mut state.excerpts);
            *state =
                ConnectionState { excerpts, ..ConnectionState::new(state.server, state.client) };
            return Ok(Reply::status("RESET"));
        }
        Local::Quit => state.is_closing = true,
        Local::Select => state.db = args.db()?,
        Local::ReadOnly => state.consistency = Consistency::Local,
        Local::ReadWrite => state.consistency = Consistency::Linearizable,

        Local::Multi => state.transaction.begin()?,
        Local::Discard if state.transaction.queued().is_none() => {
            return Err(Refusal::fixed("ERR DISCARD without MULTI"));
        }
        Local::Discard | Local::Unwatch => state.transaction = Transaction::default(),

        Local::ClientCaching => state.set_caching(args)?,
        Local::ClientGetRedir => {
            return Ok(Reply::Integer(state.tracking.as_ref().map_or(-1, |it| it.redirect())));
        }
        Local::ClientTracking => state.set_tracking(args)?,
        Local::ClientTrackingInfo => return Ok(state.tracking_info()),

        Local::ClientGetName => return Ok(client::name(state)),
        Local::ClientId => return Ok(Reply::Integer(state.client.id as i64)),
        Local::ClientInfo => return Ok(client::info(state)),
        Local::ClientKill => return client::kill(state, args),
        Local::ClientList => return client::list(state, args),
        Local::ClientNoEvict => state.client.activity.lock().is_no_evict = client::switch(args)?,
        Local::ClientNoTouch => state.client.activity.lock().is_no_touch = client::switch(args)?,
        Local::ClientPause => server.pause.begin(args)?,
        Local::ClientUnpause => server.pause.end(),
        Local::ClientUnblock => return client::unblock(state, args),
        Local::ClientOrigin => Arc::make_mut(&mut state.author).is_feed = client::is_feed(args)?,
        Local::ClientReply => client::set_replies(state, args)?,
        Local::ClientSetInfo => client::set_info(state, args)?,
        Local::ClientSetName => state.set_name(client::checked_name(args.bytes()?)?),

        Local::AclLog => return diagnostics.acl_log.answer(args),
        Local::ConfigResetStat => info::reset_counters(server),
        Local::LatencyDoctor => {
            return Ok(diagnostics
                .spikes
                .report(server.gateway.node.diagnostics().latency_threshold_millis));
        }
        Local::LatencyGraph => return diagnostics.spikes.graph(args),
        Local::LatencyHistogram => return Ok(diagnostics.commands.histograms(args)),
        Local::LatencyHistory => return Ok(diagnostics.spikes.history(args)),
        Local::LatencyLatest => return Ok(diagnostics.spikes.latest()),
        Local::LatencyReset => return Ok(diagnostics.spikes.reset(args)),
        Local::ModuleList => return Ok(Reply::Array(Vec::new())),
        Local::Monitor if state.monitor.is_some() => {}
        Local::Monitor => {
            let client = server.clients.get(state.client.id as i64).ok_or(Refusal::BUG)?;
            state.monitor = Some(Box::new(diagnostics.monitors.add(client, command.clone())));
        }
        Local::ReplConf => state.configure_sync(args)?,
        Local::Role => return Ok(server.role(state.client.port).reply()),
        Local::SlowLogGet => return diagnostics.slow_log.get(args),
        Local::SlowLogLen => return Ok(Reply::count(diagnostics.slow_log.len())),
        Local::SlowLogReset => diagnostics.slow_log.reset(),

        Local::CommandAll | Local::CommandInfo => return introspection::info(args),
        Local::CommandCount => return Ok(introspection::count()),
        Local::CommandDocs => return introspection::docs(args),
        Local::CommandGetKeys => return introspection::keys(args, false),
        Local::CommandGetKeysAndFlags => return introspection::keys(args, true),
        Local::CommandList => return introspection::list(args),
        Local::Help => return Ok(introspection::help(command.spec)),

        // These commands have to wait for something, so `plan` and `finish` handle them.
        Local::Exec
        | Local::Info
        | Local::MemoryStats
        | Local::Sync
        | Local::Wait
        | Local::WaitAof
        | Local::SSubscribe
        | Local::SUnsubscribe
        | Local::Subscribe
        | Local::Unsubscribe
        | Local::PSubscribe
        | Local::PUnsubscribe => return Err(Refusal::BUG),
    }
    Ok(Reply::OK)
}
