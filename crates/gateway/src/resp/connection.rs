//! The loop of one RESP connection. It gathers the commands that have arrived into a batch, has the
//! node run them together, and writes the replies in order.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use asofkv_cluster::{Addresses, Outage};
use asofkv_commands::{Refusal, Reply, Request};

use super::Server;
use super::batch::{Batch, Step};
use super::blocking::WAITING_INPUT_BYTES;
use super::discovery::{Port, sentinel};
use super::encoder::{Protocol, encode};
use super::parser::Parser;
use super::socket::{Socket, Stream};
use super::state::ConnectionState;
use crate::server::proxy::Accepted;
use crate::server::telemetry::record_latencies;

const NO_PROXY_HEADER: Refusal = Refusal::fixed(
    "ERR a connection from this address must begin with a PROXY header, because of --proxy-protocol",
);

pub async fn run(
    server: Arc<Server>,
    port: Port,
    stream: Stream,
    addresses: Addresses,
) -> io::Result<()> {
    // The connection counts against the limit while its header is awaited.
    let place = server.clients.reserve();
    let Accepted { stream, addresses, lacks_header } =
        server.gateway.options.proxies.accept(stream, addresses).await?;
    let place = place.and_then(|place| if lacks_header { Err(NO_PROXY_HEADER) } else { Ok(place) });
    let admitted = place.map(|place| server.clients.admit(place, port, addresses));
    // Without a reply, because some clients try the next node only after a connection error.
    if port != Port::Ordinary && server.discovery.topology().is_none() {
        return Ok(());
    }
    let mut socket = Socket::new(server.tls.accept(stream).await?, &server.traffic);
    match admitted {
        Ok(client) if port == Port::Sentinel => tokio::select! {
            biased;
            served = Box::pin(sentinel::serve(&mut socket, ConnectionState::new(&server, &client))) => served?,
            () = client.killed() => return Ok(()),
        },
        Ok(client) => tokio::select! {
            biased;
            served = serve_commands(&mut socket, ConnectionState::new(&server, &client)) => served?,
            () = client.killed() => return Ok(()),
        },
        Err(refusal) => encode(&refusal.into(), Protocol::Resp2, &mut socket.output),
    }
    socket.close().await
}

async fn serve_commands(socket: &mut Socket<'_>, mut state: ConnectionState<'_>) -> io::Result<()> {
    let gateway = &state.server.gateway;
    let (mut parser, mut outage, draining) =
        (Parser::default(), None, gateway.draining.child_token());
    let mut drained = pin!(draining.cancelled());
    while !state.is_closing {
        if let Some((mut blocked, protocol)) = state.blocked.take() {
            let Some(reply) = Box::pin(blocked.wait(&mut state, socket)).await? else { break };
            protocol.into_iter().for_each(|protocol| encode(&reply, protocol, &mut socket.output));
            state.publish_activity();
        }
        if state.may_have_pushes() {
            Box::pin(state.send_pushes(socket)).await?;
        }
        if state.subscriber.is_some() {
            Box::pin(state.send_messages(socket)).await?;
        }
        let postponed = state.postponed.take();
        if postponed.is_some() {
            socket.send_what_fits().await?;
            gateway.node.catch_up().await;
        }
        let mut batch = state.begin_batch();
        if let Some(command) = postponed {
            state.plan_postponed(command, &mut batch);
        } else if parser.is_between_commands()
            && let Some(gets) = state.take_gets(&mut socket.input)
        {
            outage = state.answer_gets(gets, socket, outage).await?;
            continue;
        }
        while !batch.is_full() && !state.is_closing {
            parser.is_anonymous = state.is_anonymous();
            match parser.next(&mut socket.input) {
                Ok(Some(words)) => state.plan(words, &mut batch),
                Ok(None) => break,
                Err(error) => {
                    let refusal = Refusal::new(format!("ERR Protocol error: {error}"));
                    state.close_with(Reply::from(refusal), &mut batch);
                }
            }
        }
        if !batch.slots.is_empty() {
            outage = answer(batch, &mut state, socket, outage).await?;
        } else if state.postponed.is_none() {
            state.is_closing = tokio::select! {
                biased;
                () = &mut drained => true,
                has_more = socket.receive() => !has_more?,
                () = state.message_arrival() => false,
                () = state.push_arrival() => false,
            };
        }
    }
    Ok(())
}

async fn answer(
    batch: Batch,
    state: &mut ConnectionState<'_>,
    socket: &mut Socket<'_>,
    outage: Option<Outage>,
) -> io::Result<Option<Outage>> {
    let Batch { requests, slots, names, consistency, arrival, counts_subscribers, .. } = batch;
    let (server, node, mut began) = (state.server, &state.server.gateway.node, arrival);
    socket.send_what_fits().await?;
    if server.pause.may_be_paused() && !batch.ends_pause {
        Box::pin(wait_out_pause(server, requests.iter().any(Request::writes), socket)).await?;
        began = Instant::now();
    }
    if counts_subscribers && outage.is_none() {
        Box::pin(node.count_subscribers()).await;
    }
    let (mut pipeline, settings) =
        (node.run(requests, consistency, outage).await, node.diagnostics());
    for mut slot in slots {
        let counted = slot.counted.take();
        let reply = match &slot.step {
            Step::Subscription(command) => {
                Box::pin(state.change_subscriptions(command, socket)).await.map(|()| None)?
            }
            Step::DumpFile => Box::pin(state.send_dump_file(socket)).await?.zip(slot.protocol),
            Step::Wait(command) => {
                let reply = Box::pin(state.wait_for_replicas(command, socket)).await?;
                // Waiting is what the command is for, so it does not count as slow.
                began = Instant::now();
                slot.protocol.map(|protocol| (reply, protocol))
            }
            _ => state.finish(slot, &mut pipeline).await,
        };
        let ended = Instant::now();
        if let Some(counted) = &counted {
            state.note_result(counted, reply.as_ref().map(|(it, _)| it), ended - began, &settings);
        }
        began = ended;
        if let Some((reply, protocol)) = reply {
            encode(&reply, protocol, &mut socket.output);
            socket.wait_for_capacity().await?;
        }
    }
    record_latencies("resp", &names, arrival);
    state.note_commands(names.len());
    state.excerpts.clear();
    // Yield now and then, so that a client that never stops sending cannot starve the others on
    // this thread.
    tokio::task::consume_budget().await;
    Ok(pipeline.outage().filter(|_| socket.has_input()))
}

/// Fails if the client leaves meanwhile, because its commands must then not run.
async fn wait_out_pause(server: &Server, writes: bool, socket: &mut Socket<'_>) -> io::Result<()> {
    loop {
        tokio::select! {
            biased;
            () = server.pause.wait(writes) => return Ok(()),
            () = server.gateway.draining.cancelled() => return Ok(()),
            has_more = socket.receive(), if socket.input.len() < WAITING_INPUT_BYTES => if !has_more? {
                return Err(io::ErrorKind::ConnectionAborted.into());
            },
        }
    }
}
