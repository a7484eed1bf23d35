//! The `CLIENT` subcommands.

use std::collections::HashSet;

use asofkv_commands::{
    Access, Args, Author, Command, Local, Refusal, Reply, limits, parse_integer, printable,
};

use crate::resp::state::{ConnectionState, Replies};

/// Allows only visible ASCII, so that a name cannot forge other text in a list, a log or a
/// terminal.
pub fn checked_name(name: &[u8]) -> Result<String, Refusal> {
    if !name.iter().all(u8::is_ascii_graphic) {
        Err(Refusal::fixed(
            "ERR Client names cannot contain spaces, newlines or special characters.",
        ))
    } else if name.len() > limits::NAME_BYTES {
        Err(Refusal::fixed("ERR a client name is limited to 1 KiB"))
    } else {
        Ok(String::from_utf8_lossy(name).into_owned())
    }
}

pub fn name(state: &ConnectionState<'_>) -> Reply {
    let name = state.client.activity.lock().name.clone();
    if name.is_empty() { Reply::Nil } else { Reply::bulk(name) }
}

pub fn set_info(state: &ConnectionState<'_>, mut args: Args<'_>) -> Result<(), Refusal> {
    let mut activity = state.client.activity.lock();
    let field = match () {
        () if args.keyword("lib-name") => &mut activity.library_name,
        () if args.keyword("lib-ver") => &mut activity.library_version,
        () => {
            return Err(Refusal::new(format!(
                "ERR Unrecognized option '{}'",
                printable(args.bytes()?)
            )));
        }
    };
    *field = checked_name(args.bytes()?)?;
    Ok(())
}

pub fn switch(mut args: Args<'_>) -> Result<bool, Refusal> {
    args.choice(&[("on", true), ("off", false)]).ok_or(Refusal::SYNTAX)
}

pub fn unblock(state: &ConnectionState<'_>, mut args: Args<'_>) -> Result<Reply, Refusal> {
    let mut reason = Args(&args.0[1..]);
    if reason.0.len() > 1 {
        return Err(Refusal::subcommand_syntax("client", b"UNBLOCK"));
    }
    let reply = match reason.choice(&[("timeout", false), ("error", true)]) {
        Some(true) => Refusal::fixed("UNBLOCKED client unblocked via CLIENT UNBLOCK").into(),
        _ => Reply::NilArray,
    };
    reason
        .end()
        .map_err(|_| Refusal::fixed("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR"))?;
    let client = state.server.clients.get(args.integer()?);
    Ok(Reply::flag(client.is_some_and(|client| client.unblock(reply))))
}

pub fn is_feed(mut origin: Args<'_>) -> Result<bool, Refusal> {
    let is_feed = origin.choice(&[("cdc", true), ("app", false)]);
    is_feed.ok_or(Refusal::fixed("ERR syntax error: the origin is CDC or APP"))
}

/// The author of a transaction's writes. It includes any `CLIENT SETNAME` or `CLIENT ORIGIN` that
/// is queued before the last command on keys, which `locals` marks with `None`. Client libraries
/// wrap a pipeline in `MULTI` by themselves, and that must not change how its writes are
/// attributed.
pub fn author_of(state: &ConnectionState<'_>, locals: &[Option<Command>]) -> Author {
    let mut author = Author::clone(&state.author);
    let last_on_keys = locals.iter().rposition(Option::is_none).unwrap_or(0);
    for command in locals[..last_on_keys].iter().flatten() {
        let mut args = command.args();
        match command.spec.access {
            Access::Local(Local::ClientOrigin) => {
                author.is_feed = is_feed(args).unwrap_or(author.is_feed)
            }
            Access::Local(Local::ClientSetName) => {
                if let Ok(name) = args.bytes().and_then(|name| checked_name(name)) {
                    author.writer = state.client.writer_named(&name);
                }
            }
            _ => {}
        }
    }
    author
}

pub fn set_replies(state: &mut ConnectionState<'_>, mut args: Args<'_>) -> Result<(), Refusal> {
    // SKIP covers itself and the next command.
    let skip = if state.replies == Replies::Off { Replies::Off } else { Replies::Skip(2) };
    let choices = [("on", Replies::On), ("off", Replies::Off), ("skip", skip)];
    state.replies = args.choice(&choices).ok_or(Refusal::SYNTAX)?;
    Ok(())
}

pub fn info(state: &mut ConnectionState<'_>) -> Reply {
    state.publish_activity();
    Reply::Text(state.client.describe())
}

pub fn list(state: &mut ConnectionState<'_>, mut args: Args<'_>) -> Result<Reply, Refusal> {
    state.publish_activity();
    let mut clients = state.server.clients.all();
    if args.0.len() == 2 && args.keyword("type") {
        let kind = parse_kind(args.bytes()?)?;
        clients.retain(|client| client.activity.lock().kind() == kind);
    } else if args.0.len() > 1 && args.keyword("id") {
        let ids: Option<HashSet<_>> = args.0.iter().map(|id| parse_integer(id)).collect();
        let ids = ids.ok_or(Refusal::fixed("ERR Invalid client ID"))?;
        clients.retain(|client| ids.contains(&(client.id as i64)));
    } else {
        args.end()?;
    }
    Ok(Reply::Text(clients.iter().map(|client| client.describe()).collect()))
}

fn parse_kind(name: &[u8]) -> Result<&'static str, Refusal> {
    let kinds = ["normal", "pubsub", "master", "replica", "slave"];
    let known = kinds.into_iter().find(|kind| name.eq_ignore_ascii_case(kind.as_bytes()));
    known.ok_or_else(|| Refusal::new(format!("ERR Unknown client type '{}'", printable(name))))
}

pub fn kill(state: &mut ConnectionState<'_>, mut args: Args<'_>) -> Result<Reply, Refusal> {
    let mut victims = state.server.clients.all();
    let is_old_form = args.0.len() == 1;
    let mut spare_self = !is_old_form;
    while !args.is_empty() {
        if is_old_form || args.keyword("addr") {
            let address = args.bytes()?;
            victims.retain(|client| client.address.to_string() == *address);
        } else if args.keyword("laddr") {
            let address = args.bytes()?;
            victims.retain(|client| client.local_address.to_string() == *address);
        } else if args.keyword("id") {
            let id = parse_integer(args.bytes()?).filter(|&id| id > 0);
            let id = id.ok_or(Refusal::fixed("ERR client-id should be greater than 0"))?;
            victims.retain(|client| client.id as i64 == id);
        } else if args.keyword("type") {
            let kind = parse_kind(args.bytes()?)?;
            victims.retain(|client| client.activity.lock().kind() == kind);
        } else if args.keyword("user") {
            let user = args.bytes()?;
            if !state.users.contains(user) {
                return Err(Refusal::new(format!("ERR No such user '{}'", printable(user))));
            }
            victims.retain(|client| client.activity.lock().user_name() == user);
        } else if args.keyword("maxage") {
            let seconds = args.integer_or("ERR maxage is not an integer or out of range")?;
            let seconds = u64::try_from(seconds).ok().filter(|&seconds| seconds > 0);
            let seconds = seconds.ok_or(Refusal::fixed("ERR maxage should be greater than 0"))?;
            victims.retain(|client| client.connected.elapsed().as_secs() >= seconds);
        } else if args.keyword("skipme") {
            spare_self = args.choice(&[("yes", true), ("no", false)]).ok_or(Refusal::SYNTAX)?;
        } else {
            return Err(Refusal::SYNTAX);
        }
    }

    victims.retain(|client| !(spare_self && client.id == state.client.id));
    for victim in &victims {
        if victim.id == state.client.id {
            // This connection closes after it has sent the reply.
            state.is_closing = true;
        } else {
            victim.kill();
        }
    }
    match victims.len() {
        0 if is_old_form => Err(Refusal::fixed("ERR No such client")),
        _ if is_old_form => Ok(Reply::OK),
        killed => Ok(Reply::count(killed)),
    }
}
