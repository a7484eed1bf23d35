//! The loop of a connection to the Sentinel port. That port has no keys, and its only channel is
//! `+switch-master`.

use std::io::{self, ErrorKind};

use asofkv_commands::{
    Access, Command, Local, Refusal, Reply, Topic, glob_matches, limits, printable,
};
use bytes::Bytes;

use super::master;
use crate::resp::encoder::{Protocol, encode};
use crate::resp::parser::Parser;
use crate::resp::socket::Socket;
use crate::resp::state::ConnectionState;
use crate::resp::{local, pubsub};

const CHANNEL: &str = "+switch-master";
const MAX_SUBSCRIPTIONS: usize = 64;

struct Connection<'a> {
    state: ConnectionState<'a>,
    subscriptions: Vec<(Topic, Bytes)>,
}

pub async fn serve(socket: &mut Socket<'_>, state: ConnectionState<'_>) -> io::Result<()> {
    let (server, mut parser) = (state.server, Parser::default());
    let (mut connection, mut switches) =
        (Connection { state, subscriptions: Vec::new() }, server.discovery.switches.subscribe());
    while !connection.state.is_closing {
        parser.is_anonymous = connection.state.is_anonymous();
        let replies = match parser.next(&mut socket.input) {
            Ok(Some(words)) => connection.answer(words).await.unwrap_or_else(|it| vec![it.into()]),
            Ok(None) => tokio::select! {
                biased;
                switch = switches.recv() => connection.messages(switch.map_err(|_| ErrorKind::ConnectionAborted)?),
                () = server.gateway.draining.cancelled() => break,
                has_more = socket.receive() => if has_more? { continue } else { break },
            },
            Err(error) => {
                connection.state.is_closing = true;
                vec![Refusal::new(format!("ERR Protocol error: {error}")).into()]
            }
        };
        replies.iter().for_each(|it| encode(it, connection.state.protocol, &mut socket.output));
        socket.wait_for_capacity().await?;
        tokio::task::consume_budget().await;
    }
    Ok(())
}

impl Connection<'_> {
    async fn answer(&mut self, words: Vec<Bytes>) -> Result<Vec<Reply>, Refusal> {
        use Local::*;
        let (state, name) = (&mut self.state, words[0].clone());
        let node = &state.server.gateway.node;
        state.users = node.users();
        let is_logged_in = state.users.is_logged_in(&state.author);
        if name.eq_ignore_ascii_case(b"sentinel") {
            is_logged_in.then_some(()).ok_or(Refusal::NO_LOGIN)?;
            return Ok(vec![master::run(state, &words[1..]).await?]);
        }
        let command = Command::new(state.db, words)?;
        let unknown = || {
            Refusal::new(format!("ERR unknown command '{}' on the Sentinel port", printable(&name)))
        };
        let Access::Local(local) = command.spec.access else { return Err(unknown()) };
        if local::names_replicated_user(state, &command) {
            node.catch_up().await;
        }
        // Every user may learn where the master is, because it could not connect otherwise.
        match local {
            Subscribe | Unsubscribe | PSubscribe | PUnsubscribe | Role => {
                is_logged_in.then_some(()).ok_or(Refusal::NO_LOGIN)?
            }
            Auth | Hello | Quit | Ping | Echo | Info | Help => state.permit(&command)?,
            ClientGetName | ClientId | ClientInfo | ClientSetInfo | ClientSetName => {
                state.permit(&command)?
            }
            _ => return Err(unknown()),
        }
        state.last_command = command.spec.name;
        state.note_commands(1);
        Ok(match pubsub::change_of(&command) {
            Some(change) => self.change_subscriptions(&command, change),
            None if local == Ping
                && !self.subscriptions.is_empty()
                && state.protocol == Protocol::Resp2 =>
            {
                let message = command.args().0.first().cloned().unwrap_or_default();
                vec![Reply::Array(vec![Reply::bulk("pong"), Reply::Bulk(message)])]
            }
            None => vec![local::run_late(state, &command).await],
        })
    }

    fn change_subscriptions(
        &mut self,
        command: &Command,
        (topic, subscribes): (Topic, bool),
    ) -> Vec<Reply> {
        let confirm = |name, count| {
            Reply::Push(vec![Reply::bulk(command.spec.name), name, Reply::count(count)])
        };
        let present = self.subscriptions.iter().filter(|(kind, _)| *kind == topic);
        let names = match command.args().0 {
            [] => present.map(|(_, name)| name.clone()).collect(),
            names => names.to_vec(),
        };
        let mut replies =
            Vec::from_iter(names.is_empty().then(|| confirm(Reply::Nil, self.subscriptions.len())));
        for name in names {
            self.subscriptions.retain(|(kind, known)| (*kind, known) != (topic, &name));
            if subscribes
                && (self.subscriptions.len() == MAX_SUBSCRIPTIONS
                    || name.len() > limits::NAME_BYTES)
            {
                replies.push(Refusal::fixed("ERR a connection to the Sentinel port may have 64 subscriptions of 1 KiB each").into());
                break;
            }
            self.subscriptions.extend(subscribes.then(|| (topic, Bytes::copy_from_slice(&name))));
            replies.push(confirm(Reply::Bulk(name), self.subscriptions.len()));
        }
        replies
    }

    fn messages(&self, payload: String) -> Vec<Reply> {
        let message = |(topic, name): &(Topic, Bytes)| {
            let start = match topic {
                Topic::Pattern if glob_matches(name, CHANNEL.as_bytes()) => {
                    vec!["pmessage".into(), name.clone()]
                }
                Topic::Channel if name == CHANNEL => vec!["message".into()],
                _ => return None,
            };
            let words = start.into_iter().chain([CHANNEL.into(), payload.clone().into()]);
            Some(Reply::Push(words.map(Reply::Bulk).collect()))
        };
        self.subscriptions.iter().filter_map(message).collect()
    }
}
