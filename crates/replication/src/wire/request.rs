//! Converts a request to and from the message in which it is forwarded to the leader.

use std::sync::Arc;

use asofkv_commands::acl::{Login, PasswordHash};
use asofkv_commands::wire::{self, Encoding, version_1};
use asofkv_commands::{Author, Body, Command, Refusal, Request, Watch};
use asofkv_proto::internal as pb;
use asofkv_proto::internal::request::Login as Kind;
use asofkv_store::{Db, Key, Timestamp};
use bytes::Bytes;

/// A forwarded request, or the reason why the leader cannot read it. It may come from a later
/// release, and that must fail only this request.
pub type Forwarded = std::result::Result<Request, Refusal>;

pub fn request_to_wire(request: &Request, encoding: Encoding) -> pb::Request {
    let Author { writer, user, is_feed, login, trace } = Author::clone(&request.author);
    let (login, password_hash) = match login {
        Login::Node => (Kind::Node, Bytes::new()),
        Login::Missing => (Kind::Missing, Bytes::new()),
        Login::Open => (Kind::Open, Bytes::new()),
        Login::Password(PasswordHash(hash)) => (Kind::Password, Bytes::copy_from_slice(&hash)),
        Login::PasswordFile => (Kind::PasswordFile, Bytes::new()),
    };
    let (login, trace) = (login.into(), trace.map_or(Bytes::new(), Bytes::from_owner));
    let mut message =
        pb::Request { writer, user, is_feed, login, password_hash, trace, ..Default::default() };
    let command =
        |(db, words): (Db, Vec<Bytes>)| pb::request::Command { db: db.number().into(), words };
    match (&request.body, encoding) {
        (Body::Update(update), Encoding::Typed) => message.update = wire::encode_update(update),
        (Body::Update(update), Encoding::Version1) => {
            let version_1::Words { commands, branches } = version_1::update_to_words(update);
            message.commands = commands.into_iter().map(command).collect();
            message.branches = branches.map(|(tests, then)| pb::request::Branches {
                tests: tests as u32,
                then: then as u32,
            });
        }
        // Only writes are forwarded, so this is a Redis command or transaction.
        (body, _) => {
            let commands = request.commands().iter().map(|it| (it.db, it.words().to_vec()));
            message.commands = commands.map(command).collect();
            message.watches = request.watches().iter().map(watch_to_wire).collect();
            message.is_transaction = matches!(body, Body::Transaction { .. });
        }
    }
    message
}

fn watch_to_wire(Watch { key, since }: &Watch) -> pb::request::Watch {
    let Key { db, name } = key.as_key();
    pb::request::Watch { db: db.number().into(), key: Bytes::copy_from_slice(name), since: since.0 }
}

/// Reads a request in either encoding.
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
    let pb::Request { writer, user, is_feed, commands, watches, branches, update, .. } = request;
    let db = |number: u32| Db::new(number).ok_or(Refusal::SYNTAX);
    let mut commands = commands.into_iter().map(|command| Ok((db(command.db)?, command.words)));
    let body = if !update.is_empty() {
        Body::Update(Box::new(wire::decode_update(&update)?))
    } else if let Some(pb::request::Branches { tests, then }) = branches {
        let commands = commands.collect::<Result<Vec<_>, Refusal>>()?;
        version_1::txn_from_words(&commands, (tests as usize, then as usize))?
    } else if request.is_transaction {
        let commands = commands.map(|words| words.and_then(|(db, words)| Command::new(db, words)));
        let watches = watches.into_iter().map(|watch| {
            Ok(Watch {
                key: Key::new(db(watch.db)?, &watch.key).into(),
                since: Timestamp(watch.since),
            })
        });
        Body::Transaction {
            watches: watches.collect::<Result<_, Refusal>>()?,
            commands: commands.collect::<Result<_, _>>()?,
        }
    } else {
        let (db, words) = commands.next().ok_or(Refusal::SYNTAX)??;
        version_1::single_from_words(db, words)?
    };
    Ok(Request { author: Arc::new(Author { writer, user, is_feed, login, trace }), body })
}

#[cfg(test)]
mod tests {
    use asofkv_commands::operations::{Step, Txn, Update, Write};

    use super::*;

    #[test]
    fn each_kind_of_body_survives_both_encodings_and_version_1_has_no_new_field() {
        let db = Db::new(2).unwrap();
        let set = Command::new(db, vec!["set".into(), "k".into(), "v".into()]).unwrap();
        let watches = vec![Watch { key: Key::new(db, b"k").into(), since: Timestamp(3) }];
        let txn = Txn {
            comparisons: Vec::new(),
            then: vec![Step::Write(db, "k".into(), Write::Delete)],
            otherwise: vec![Step::Command(set.clone())],
        };
        let author =
            Arc::new(Author { writer: "ann".into(), login: Login::Open, ..Author::default() });
        for body in [
            Body::Single(set.clone()),
            Body::Transaction { commands: vec![set], watches },
            Request::tick().body,
            Body::Update(Box::new(Update::Txn(txn))),
        ] {
            let request = Request { author: author.clone(), body };
            assert!(request_to_wire(&request, Encoding::Version1).update.is_empty());
            for encoding in [Encoding::Version1, Encoding::Typed] {
                assert_eq!(
                    request_from_wire(request_to_wire(&request, encoding)).as_ref(),
                    Ok(&request)
                );
            }
        }
    }
}
