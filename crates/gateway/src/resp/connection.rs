//! One client, from its first byte to its last: gathers the commands that have arrived into a
//! batch, has the node run them together, and writes the replies in order.

use std::io;
use std::sync::Arc;

use asofkv_commands::{Refusal, Reply};
use tokio::net::TcpStream;

use super::Server;
use super::encoder::{Protocol, encode};
use super::parser::Parser;
use super::session::{Batch, Session};
use super::socket::Socket;

pub async fn run(server: Arc<Server>, stream: TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let admitted = server.clients.admit(stream.peer_addr()?, stream.local_addr()?);
    let mut socket = Socket::new(stream, &server.unsent_bytes);
    match admitted {
        Ok(client) => tokio::select! {
            biased;
            served = converse(&mut socket, Session::new(&server, &client)) => served?,
            () = client.killed() => return Ok(()),
        },
        Err(refusal) => encode(&refusal.into(), Protocol::Resp2, &mut socket.output),
    }
    socket.close().await
}

async fn converse(socket: &mut Socket<'_>, mut session: Session<'_>) -> io::Result<()> {
    let (mut parser, mut outage) = (Parser::default(), None);
    while !session.is_closing {
        let mut batch = Batch::new(session.consistency);
        while !batch.is_full() && !session.is_closing {
            match parser.next(&mut socket.input) {
                Ok(Some(words)) => session.plan(words, &mut batch),
                Ok(None) => break,
                Err(error) => {
                    let refusal = Refusal::new(format!("ERR Protocol error: {error}"));
                    session.close_with(Reply::from(refusal), &mut batch);
                }
            }
        }
        if batch.is_empty() {
            if !socket.receive().await? {
                break;
            }
            continue;
        }

        socket.send_what_fits()?;
        let (requests, slots, consistency) = batch.into_parts();
        let mut pipeline = session.server.node.run(requests, consistency, outage).await;
        for slot in slots {
            if let Some((reply, protocol)) = session.finish(slot, &mut pipeline).await {
                encode(&reply, protocol, &mut socket.output);
                socket.make_room().await?;
            }
        }
        outage = pipeline.outage().filter(|_| socket.has_input());
        session.publish_activity();
        // A client that never runs out of input must not keep the others off this thread.
        tokio::task::consume_budget().await;
    }
    Ok(())
}
