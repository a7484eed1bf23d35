//! `HELLO` and `AUTH`, as in a Redis whose default user has no password.

use asofkv_commands::{Args, Refusal, Reply, parse_integer, printable};

use super::client::checked_name;
use crate::resp::REDIS_VERSION;
use crate::resp::encoder::Protocol;
use crate::resp::session::Session;

pub fn auth(args: Args<'_>) -> Result<Reply, Refusal> {
    match args.0 {
        [_password] => Err(Refusal::fixed(
            "ERR AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?",
        )),
        [user, _password] => log_in(user).map(|()| Reply::OK),
        _ => Err(Refusal::SYNTAX),
    }
}

fn log_in(user: &[u8]) -> Result<(), Refusal> {
    if user != b"default" {
        return Err(Refusal::fixed(
            "WRONGPASS invalid username-password pair or user is disabled.",
        ));
    }
    Ok(())
}

pub fn hello(session: &mut Session<'_>, mut args: Args<'_>) -> Result<Reply, Refusal> {
    let protocol = match args.bytes().map(|number| parse_integer(number)) {
        Err(_) => session.protocol,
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
            log_in(args.bytes()?).and(args.bytes())?;
        } else if args.0.len() > 1 && args.keyword("setname") {
            name = Some(checked_name(args.bytes()?)?);
        } else {
            return Err(Refusal::new(format!(
                "ERR Syntax error in HELLO option '{}'",
                printable(option)
            )));
        }
    }

    session.protocol = protocol;
    if let Some(name) = name {
        session.set_name(name);
    }
    // Any node takes any command, which to a client is a standalone primary.
    Ok(Reply::fields([
        ("server", Reply::bulk("redis")),
        ("version", Reply::bulk(REDIS_VERSION)),
        ("proto", Reply::Integer(protocol as i64)),
        ("id", Reply::Integer(session.client.id as i64)),
        ("mode", Reply::bulk("standalone")),
        ("role", Reply::bulk("master")),
        ("modules", Reply::Array(Vec::new())),
    ]))
}
