//! The short path for input that consists only of `GET`s, which is most of a cache's traffic.
//!
//! The keys stay in the input buffer, and each value is copied once, from the store to the output
//! buffer. A key or a connection that needs anything more takes the usual path, so the replies are
//! the same either way.

use std::io;
use std::time::Instant;

use asofkv_cluster::Outage;
use asofkv_commands::{Body, Command, Reply, Request};
use asofkv_store::Key;
use bytes::{Bytes, BytesMut};

use super::batch::COMMANDS;
use super::diagnostics::slow_log::Excerpts;
use super::encoder::{encode, encode_value};
use super::parser::split_get;
use super::socket::Socket;
use super::state::{ConnectionState, Replies};
use crate::server::telemetry::record_latency;

/// This many `GET`s are answered by themselves even if something else follows them. Fewer share
/// the round trip of what follows.
const LONG_RUN: usize = 64;

/// Complete `GET` commands, as the client sent them.
pub struct Gets {
    input: Bytes,
    count: usize,
    arrival: Instant,
}

impl ConnectionState<'_> {
    /// Takes the `GET`s at the start of the input, if they can use the short path.
    pub fn take_gets(&self, input: &mut BytesMut) -> Option<Gets> {
        let (mut rest, mut count) = (&input[..], 0);
        while count < COMMANDS
            && let Some((_, after)) = split_get(rest)
        {
            (rest, count) = (after, count + 1);
        }
        if count == 0 || (count < LONG_RUN && !rest.is_empty()) {
            return None;
        }
        let (bytes, arrival) = (input.len() - rest.len(), Instant::now());
        let is_plain = self.replies == Replies::On
            && self.transaction.queued().is_none()
            && self.subscriber.is_none()
            && self.tracking.is_none()
            && self.redirect_to().is_none()
            && !self.server.diagnostics.monitors.has_any()
            && !self.server.pause.may_be_paused()
            && self.users.is_unrestricted(&self.author)
            && !self.server.gateway.sampler.wants_a_trace(arrival);
        is_plain.then(|| Gets { input: input.split_to(bytes).freeze(), count, arrival })
    }

    pub async fn answer_gets(
        &mut self,
        Gets { input, count, arrival }: Gets,
        socket: &mut Socket<'_>,
        outage: Option<Outage>,
    ) -> io::Result<Option<Outage>> {
        socket.send_what_fits().await?;
        let mut reads = self.server.gateway.node.reads(self.consistency, outage);
        let confirmed = reads.confirm_present().await;

        let mut names = Vec::with_capacity(count);
        let commands = std::iter::successors(split_get(&input), |(_, rest)| split_get(rest));
        names.extend(commands.map(|(name, _)| name));
        let (mut rest, mut has_loaded) = (&names[..], false);
        while let Some(next) = rest.first() {
            let output = &mut socket.output;
            let answer = |value: Option<&[u8]>| encode_value(value, self.protocol, output);
            let answered = reads.get_quickly(&self.author, self.db, rest, answer);
            // A key that is still not at hand after it has been loaded takes the usual path.
            has_loaded = answered == 0
                && !has_loaded
                && Box::pin(reads.load(rest.iter().map(|name| Key::new(self.db, name)))).await;
            if has_loaded {
                continue;
            } else if answered == 0 {
                let words = vec![Bytes::from_static(b"get"), input.slice_ref(next)];
                let reply = match confirmed.clone().and_then(|()| Command::new(self.db, words)) {
                    Ok(get) => {
                        let request =
                            Request { author: self.author.clone(), body: Body::Single(get) };
                        Box::pin(reads.read(&request)).await
                    }
                    Err(refusal) => Reply::from(refusal),
                };
                if let Reply::Error(refusal) = &reply {
                    self.server.diagnostics.commands.note_failure("get", refusal);
                }
                encode(&reply, self.protocol, &mut socket.output);
            }
            rest = &rest[answered.max(1)..];
            socket.wait_for_capacity().await?;
            tokio::task::consume_budget().await;
        }
        record_latency(("resp", "get"), count, arrival);
        let (diagnostics, duration) = (&self.server.diagnostics, arrival.elapsed());
        diagnostics.commands.note_calls("get", count, duration);
        let settings = self.server.gateway.node.diagnostics();
        diagnostics.note_duration(&settings, self.client, duration, || {
            let mut excerpts = Excerpts::default();
            let first = excerpts.add([b"GET", names[0]].into_iter());
            excerpts.get(first)
        });
        self.last_command = "get";
        self.note_commands(count);
        Ok(reads.outage().filter(|_| socket.has_input()))
    }
}
