//! A RESP connection that is subscribed to a channel.

use futures_util::{FutureExt, StreamExt};
use redis::aio::{PubSub, PubSubSink, PubSubStream};
use tokio::time::timeout;

use super::{Address, CONNECT_TIMEOUT, resp};
use crate::history::Failure;

pub struct Subscription {
    commands: PubSubSink,
    messages: PubSubStream,
}

impl Subscription {
    /// Connects and subscribes, and returns once the node has confirmed that. A name that ends in
    /// `*` is a pattern.
    pub async fn open(address: &Address, name: &str) -> Result<Self, Failure> {
        let open = async {
            let stream = address.dial(resp::PORT, address.access.uses_tls).await?;
            let mut connection = PubSub::new(&resp::login(address), stream).await?;
            if name.ends_with('*') {
                connection.psubscribe(name).await?;
            } else {
                connection.subscribe(name).await?;
            }
            anyhow::Ok(connection.split())
        };
        let opened = timeout(CONNECT_TIMEOUT, open).await.unwrap_or_else(|late| Err(late.into()));
        let (commands, messages) = opened.map_err(|e| Failure::NotApplied(e.to_string()))?;
        Ok(Self { commands, messages })
    }

    /// Waits for a message. Returns `None` once the connection has closed.
    pub async fn next(&mut self) -> Option<String> {
        let message = self.messages.next().await?;
        Some(String::from_utf8_lossy(message.get_payload_bytes()).into_owned())
    }

    /// Moves the messages that have arrived to `into`. Returns whether more can follow.
    pub fn take_arrived(&mut self, into: &mut Vec<String>) -> bool {
        while let Some(next) = self.next().now_or_never() {
            let Some(message) = next else { return false };
            into.push(message);
        }
        true
    }

    /// Whether the node still answers on this connection. A machine that has lost power cannot
    /// close its connections, so only sending on one shows that it is gone.
    pub async fn is_open(&mut self) -> bool {
        self.commands.ping::<redis::Value>().await.is_ok()
    }
}
