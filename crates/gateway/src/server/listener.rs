//! Accepts gRPC and HTTP connections, up to a limit.
//!
//! Running out of file descriptors would stop the node, so further clients wait in the listen
//! backlog. A client that stops reading is disconnected.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use asofkv_cluster::{Addresses, Listener, Socket};
use futures_util::{Stream, StreamExt, stream};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Sleep, sleep};
use tonic::transport::server::Connected;

use super::proxy::{Accepted, Proxies};
use super::tls::{Acceptor, MaybeTls};

const STALL_TIMEOUT: Duration = Duration::from_secs(15);

pub struct Connection {
    stream: MaybeTls<Box<dyn Socket>>,
    pub addresses: Addresses,
    /// This timer runs while the client reads none of the pending output.
    stall: Option<Pin<Box<Sleep>>>,
    _permit: OwnedSemaphorePermit,
}

pub fn connections(
    listener: Box<dyn Listener>,
    proxies: Proxies,
    tls: Acceptor,
    limit: usize,
) -> impl Stream<Item = Connection> {
    let arrivals = stream::unfold((listener, Arc::new(Semaphore::new(limit))), async |state| {
        let permit = state.1.clone().acquire_owned().await.ok()?;
        Some(((accept(&*state.0).await, permit), state))
    });
    let handshakes = arrivals.map(move |((stream, addresses), _permit)| {
        let (proxies, tls) = (proxies.clone(), tls.clone());
        async move {
            // The header is optional, so that probes and the command line work from a proxy's host.
            let Accepted { stream, addresses, .. } =
                proxies.accept(stream, addresses).await.ok()?;
            Some(Connection {
                stream: tls.accept(stream).await.ok()?,
                addresses,
                stall: None,
                _permit,
            })
        }
    });
    handshakes.buffer_unordered(limit).filter_map(std::future::ready)
}

pub async fn accept(listener: &dyn Listener) -> (Box<dyn Socket>, Addresses) {
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            // The node is most likely out of file descriptors. That passes as clients leave.
            Err(error) => tracing::warn!("could not accept a connection: {error}"),
        }
        sleep(Duration::from_millis(100)).await;
    }
}

impl Connection {
    fn unless_stalled<T>(
        &mut self,
        cx: &mut Context<'_>,
        sent: Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if sent.is_ready() {
            self.stall = None;
            return sent;
        }
        let stall = self.stall.get_or_insert_with(|| Box::pin(sleep(STALL_TIMEOUT)));
        stall.as_mut().poll(cx).map(|()| Err(io::ErrorKind::TimedOut.into()))
    }
}

impl Connected for Connection {
    type ConnectInfo = Addresses;

    fn connect_info(&self) -> Addresses {
        self.addresses
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buf)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.as_mut().poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, bufs);
        self.unless_stalled(cx, written)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        // Only TLS has anything to flush. A flush with nothing to do does not show that the client
        // is reading, so it does not reset the timer.
        let flushed = Pin::new(&mut self.stream).poll_flush(cx);
        if flushed.is_ready() { flushed } else { self.unless_stalled(cx, flushed) }
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let closed = Pin::new(&mut self.stream).poll_shutdown(cx);
        self.unless_stalled(cx, closed)
    }
}
