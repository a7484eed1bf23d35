//! The commands that the gateway answers itself, because they concern only the connection or this
//! node.

mod client;
mod config;
mod handshake;
mod info;
mod introspection;
mod syntax;

use std::sync::Arc;

use asofkv_cluster::Consistency;
use asofkv_commands::{Access, Command, Local, Refusal, Reply};

pub use self::client::author_of;
pub use self::config::{asks_for_maxmemory, with_maxmemory};
pub use self::handshake::names_replicated_user;
pub use self::info::info;
use super::state::ConnectionState;
use super::transaction::Transaction;

pub fn run(state: &mut ConnectionState<'_>, command: &Command) -> Result<Reply, Refusal> {
    let Access::Local(local) = command.spec.access else { return Err(Refusal::BUG) };
    let mut args = command.args();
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
            *state = ConnectionState::new(state.server, state.client);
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

        Local::ClientGetName => return Ok(client::name(state)),
        Local::ClientId => return Ok(Reply::Integer(state.client.id as i64)),
        Local::ClientInfo => return Ok(client::info(state)),
        Local::ClientKill => return client::kill(state, args),
        Local::ClientList => return client::list(state, args),
        Local::ClientNoEvict => args.choice(&[("on", ()), ("off", ())]).ok_or(Refusal::SYNTAX)?,
        Local::ClientOrigin => Arc::make_mut(&mut state.author).is_feed = client::is_feed(args)?,
        Local::ClientReply => client::set_replies(state, args)?,
        Local::ClientSetInfo => client::set_info(state, args)?,
        Local::ClientSetName => state.set_name(client::checked_name(args.bytes()?)?),
        Local::ConfigResetStat => state.server.clients.reset_counters(),

        Local::CommandAll | Local::CommandInfo => return introspection::info(args),
        Local::CommandCount => return Ok(introspection::count()),
        Local::CommandDocs => return introspection::docs(args),
        Local::CommandGetKeys => return introspection::keys(args),
        Local::CommandList => return introspection::list(args),
        Local::Help => return Ok(introspection::help(command.spec)),

        // These commands have to wait for something, so `plan` and `finish` handle them.
        Local::Exec
        | Local::Info
        | Local::Subscribe
        | Local::Unsubscribe
        | Local::PSubscribe
        | Local::PUnsubscribe => return Err(Refusal::BUG),
    }
    Ok(Reply::OK)
}
