//! A request on its way to the leader.

use std::sync::Arc;

use asofkv_commands::acl::{Login, PasswordHash};
use asofkv_commands::{Author, Body, Command, Refusal, Request, Watch};
use asofkv_proto::internal as pb;
use asofkv_proto::internal::request::Login as Kind;
use asofkv_store::{Db, Key, Timestamp};
use bytes::Bytes;

/// A forwarded request, or why the leader cannot make sense of it: it may come from a later
/// release, and that must fail only this request.
pub type Forwarded = std::result::Result<Request, Refusal>;

pub fn request_to_wire(request: &Request) -> pb::Request {
    let Author { writer, user, is_feed, login, trace } = Author::clone(&request.author);
    let (login, password_hash) = match login {
        Login::Node => (Kind::Node, Bytes::new()),
        Login::Missing => (Kind::Missing, Bytes::new()),
        Login::Open => (Kind::Open, Bytes::new()),
        Login::Password(PasswordHash(hash)) => (Kind::Password, Bytes::copy_from_slice(&hash)),
        Login::PasswordFile => (Kind::PasswordFile, Bytes::new()),
    };
    let (login, trace) = (login.into(), trace.map_or(Bytes::new(), Bytes::from_owner));
    let commands = request.commands().iter().map(|command| pb::request::Command {
        db: command.db.number().into(),
        words: command.words().to_vec(),
    });
    let watches = request.watches().iter().map(|Watch { key, since }| {
        let Key { db, name } = key.as_key();
        pb::request::Watch {
            db: db.number().into(),
            key: Bytes::copy_from_slice(name),
            since: since.0,
        }
    });
    let is_transaction = matches!(request.body, Body::Transaction { .. });
    let (commands, watches) = (commands.collect(), watches.collect());
    let branches = match request.body {
        Body::Conditional { tests, then, .. } => {
            Some(pb::request::Branches { tests: tests as u32, then: then as u32 })
        }
        _ => None,
    };
    pb::Request {
        writer,
        user,
        is_feed,
        is_transaction,
        commands,
        watches,
        branches,
        login,
        password_hash,
        trace,
    }
}

pub fn request_from_wire(request: pb::Request) -> Forwarded {
    let login = match request.login() {
        Kind::Node => Login::Node,
        Kind::Missing => Login::Missing,
        Kind::Open => Login::Open,
        Kind::Password => (request.password_hash[..].try_into())
            .map_or(Login::Missing, |hash| Login::Password(PasswordHash(hash))),
        Kind::PasswordFile => Login::PasswordFile,
    };
    let trace = request.trace[..].try_into().ok();
    let pb::Request { writer, user, is_feed, is_transaction, commands, watches, branches, .. } =
        request;
    let db = |number: u32| Db::new(number).ok_or(Refusal::SYNTAX);
    let mut commands =
        commands.into_iter().map(|command| Command::internal(db(command.db)?, command.words));
    let body = if let Some(pb::request::Branches { tests, then }) = branches {
        let commands = commands.collect::<std::result::Result<_, _>>()?;
        Body::Conditional { commands, tests: tests as usize, then: then as usize }
    } else if is_transaction {
        let watches = watches.into_iter().map(|watch| {
            Ok(Watch {
                key: Key::new(db(watch.db)?, &watch.key).into(),
                since: Timestamp(watch.since),
            })
        });
        let watches = watches.collect::<std::result::Result<_, Refusal>>()?;
        Body::Transaction { commands: commands.collect::<std::result::Result<_, _>>()?, watches }
    } else {
        Body::Single(commands.next().ok_or(Refusal::SYNTAX)??)
    };
    Ok(Request { author: Arc::new(Author { writer, user, is_feed, login, trace }), body })
}
