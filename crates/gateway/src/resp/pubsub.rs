//! A connection's pub/sub subscriptions, and the delivery of their messages.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use asofkv_cluster::{Delivery, Dropped, Subscriber};
use asofkv_commands::{Access, Command, Local, Message, MessageKind, Refusal, Reply, Topic};
use bytes::Bytes;

use super::encoder::{Protocol, encode};
use super::socket::Socket;
use super::state::ConnectionState;

/// For the commands that change subscriptions, returns the kind of topic and whether the
/// command subscribes.
pub fn change_of(command: &Command) -> Option<(Topic, bool)> {
    match command.spec.access {
        Access::Local(Local::Subscribe) => Some((Topic::Channel, true)),
        Access::Local(Local::Unsubscribe) => Some((Topic::Channel, false)),
        Access::Local(Local::PSubscribe) => Some((Topic::Pattern, true)),
        Access::Local(Local::PUnsubscribe) => Some((Topic::Pattern, false)),
        Access::Local(Local::SSubscribe) => Some((Topic::Shard, true)),
        Access::Local(Local::SUnsubscribe) => Some((Topic::Shard, false)),
        _ => None,
    }
}

impl ConnectionState<'_> {
    /// In RESP2 a message looks like a reply, so a subscribed connection may run only a few
    /// commands.
    pub fn is_in_subscriber_mode(&self) -> bool {
        self.subscriber.is_some() && self.protocol == Protocol::Resp2
    }

    pub fn check_subscriber_mode(&self, command: &Command) -> Result<(), Refusal> {
        let is_basic =
            matches!(command.spec.access, Access::Local(Local::Ping | Local::Quit | Local::Reset));
        if !self.is_in_subscriber_mode() || is_basic || change_of(command).is_some() {
            return Ok(());
        }
        Err(Refusal::new(format!(
            "ERR Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are \
             allowed in this context",
            command.spec.name
        )))
    }

    /// A subscriber must get exactly the messages that are published between its `SUBSCRIBE` and
    /// its `UNSUBSCRIBE`. So the node first catches up, and reports its new subscriber counts
    /// before it confirms the change.
    pub async fn change_subscriptions(
        &mut self,
        command: &Command,
        socket: &mut Socket<'_>,
    ) -> io::Result<()> {
        let (node, Some((topic, subscribes))) = (&self.server.gateway.node, change_of(command))
        else {
            return Ok(());
        };
        let is_current = node.catch_up().await;
        let subscriber = self.subscriber.get_or_insert_with(|| node.subscriber());
        let names: Vec<_> = match command.args().0 {
            [] => subscriber.names(topic).iter().cloned().collect(),
            names => names.to_vec(),
        };
        let confirm = |name, count| {
            Reply::Push(vec![Reply::bulk(command.spec.name), name, Reply::count(count)])
        };
        let mut replies =
            Vec::from_iter(names.is_empty().then(|| confirm(Reply::Nil, subscriber.count(topic))));
        if subscribes {
            self.send_messages(socket).await?;
        }
        let subscriber = self.subscriber.get_or_insert_with(|| node.subscriber());
        for name in names {
            if !subscribes {
                subscriber.remove(topic, &name);
            } else if let Err(refusal) = subscriber.add(topic, &name) {
                replies.push(refusal.into());
                break;
            }
            replies.push(confirm(Reply::Bulk(name), subscriber.count(topic)));
        }
        if !subscribes {
            self.send_messages(socket).await?;
        }
        self.subscriber.take_if(|subscriber| subscriber.is_empty());
        if is_current {
            node.count_subscribers().await;
        }
        for reply in replies {
            encode(&reply, self.protocol, &mut socket.output);
            socket.wait_for_capacity().await?;
        }
        Ok(())
    }

    /// Sends the waiting messages. Fails if the subscriber has missed messages, is too far behind,
    /// or has lost the right to a subscription.
    pub async fn send_messages(&mut self, socket: &mut Socket<'_>) -> io::Result<()> {
        let Some(subscriber) = &self.subscriber else { return Ok(()) };
        // The messages are taken before the users are read, so no message is newer than the rights
        // that it is checked against.
        let (waiting, users) = (subscriber.take_waiting(), self.server.gateway.node.users());
        if !Arc::ptr_eq(&users, &self.subscription_users) {
            let may_listen = |topic| {
                subscriber
                    .names(topic)
                    .iter()
                    .all(|name| users.may_listen(&self.author, topic, name))
            };
            if !Topic::ALL.into_iter().all(may_listen) {
                return Err(ErrorKind::PermissionDenied.into());
            }
            self.subscription_users = users;
        }
        for delivery in waiting {
            let Delivery { pattern, message: Message { kind, channel, payload } } =
                delivery.map_err(|Dropped| ErrorKind::ConnectionAborted)?;
            // Messages in the socket's buffer count against the limit too.
            if socket.unsent_message_bytes > Subscriber::MAX_WAITING_BYTES {
                return Err(ErrorKind::ConnectionAborted.into());
            }
            let unsent_before = socket.output.len();
            let kind = Bytes::from(match kind {
                _ if pattern.is_some() => "pmessage",
                MessageKind::Sharded => "smessage",
                _ => "message",
            });
            let words = [kind].into_iter().chain(pattern).chain([channel, payload]);
            encode(
                &Reply::Push(words.map(Reply::Bulk).collect()),
                self.protocol,
                &mut socket.output,
            );
            socket.unsent_message_bytes += socket.output.len() - unsent_before;
            socket.wait_for_capacity().await?;
        }
        Ok(())
    }

    pub async fn message_arrival(&self) {
        match &self.subscriber {
            Some(subscriber) => subscriber.arrival().await,
            None => std::future::pending().await,
        }
    }
}
