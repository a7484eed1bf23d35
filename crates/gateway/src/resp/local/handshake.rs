//! `HELLO` and `AUTH`.

use std::sync::Arc;

use asofkv_commands::acl::{DEFAULT_USER, PasswordHash};
use asofkv_commands::{
    Access, Args, Author, Command, Denial, Local, Refusal, RefusalKind, Reply, parse_integer,
    printable,
};

use super::client::checked_name;
use crate::resp::encoder::Protocol;
use crate::resp::state::ConnectionState;

/// Whether the command is a login that depends on the replicated users. Only a login with this
/// node's password file does not.
pub fn names_replicated_user(state: &ConnectionState<'_>, command: &Command) -> bool {
    let password = match command.spec.access {
        Access::Local(Local::Auth) => command.words().last(),
        Access::Local(Local::Hello) => {
            command.words().iter().skip_while(|word| !word.eq_ignore_ascii_case(b"auth")).nth(2)
        }
        _ => None,
    };
    let security = &state.server.gateway.options.security;
    password.is_some_and(|given| Some(PasswordHash::of(given)) != security.password())
}

pub fn auth(state: &mut ConnectionState<'_>, args: Args<'_>) -> Result<Reply, Refusal> {
    let anonymous = Author { login: state.server.gateway.anonymous(), ..Default::default() };
    match args.0 {
        [_] if state.users.is_logged_in(&anonymous) => Err(Refusal::fixed(
            "ERR AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?",
        )),
        [password] => log_in(state, DEFAULT_USER, password).map(|()| Reply::OK),
        [user, password] => log_in(state, user, password).map(|()| Reply::OK),
        _ => Err(Refusal::SYNTAX),
    }
}

fn log_in(state: &mut ConnectionState<'_>, user: &[u8], password: &[u8]) -> Result<(), Refusal> {
    let author = state.server.gateway.log_in(&state.author, user, password).inspect_err(|_| {
        // A name that is no user's may be a password that was sent in the wrong place.
        let user = if state.users.contains(user) { user } else { b"(unknown)" };
        state.log_denial(Denial { reason: "auth", object: b"AUTH" }, user, false);
    })?;
    state.author = Arc::new(author);
    state.client.activity.lock().user = state.author.user.clone();
    Ok(())
}

pub fn hello(state: &mut ConnectionState<'_>, mut args: Args<'_>) -> Result<Reply, Refusal> {
    let protocol = match args.bytes().map(|number| parse_integer(number)) {
        Err(_) => state.protocol,
        Ok(Some(2)) => Protocol::Resp2,
        Ok(Some(3)) => Protocol::Resp3,
        Ok(Some(_)) => return Err(Refusal::fixed("NOPROTO unsupported protocol version")),
        Ok(None) => {
            return Err(Refusal::fixed("ERR Protocol version is not an integer or out of range"));
        }
    };
    let mut name = None;
    while let Some(option) = args.0.first() {
        if args.0.len() > 2 && args.keyword("auth") {
            log_in(state, args.bytes()?, args.bytes()?)?;
        } else if args.0.len() > 1 && args.keyword("setname") {
            name = Some(checked_name(args.bytes()?)?);
        } else {
            return Err(Refusal::new(format!(
                "ERR Syntax error in HELLO option '{}'",
                printable(option)
            )));
        }
    }

    if !state.users.is_logged_in(&state.author) {
        return Err(Refusal::fixed_with_kind(
            RefusalKind::Unauthenticated,
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO \
             AUTH <user> <pass> option can be used to authenticate the client and select the RESP \
             protocol version at the same time",
        ));
    }
    state.protocol = protocol;
    if let Some(name) = name {
        state.set_name(name);
    }
    let port = state.client.port;
    Ok(Reply::fields([
        ("server", Reply::bulk("redis")),
        ("version", Reply::bulk(state.server.redis_version())),
        ("proto", Reply::Integer(protocol as i64)),
        ("id", Reply::Integer(state.client.id as i64)),
        ("mode", Reply::bulk(port.mode())),
        ("role", Reply::bulk(state.server.role(port).name())),
        ("modules", Reply::Array(Vec::new())),
    ]))
}
