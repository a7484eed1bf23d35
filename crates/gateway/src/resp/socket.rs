//! A client's socket, with bounded buffers.
//!
//! The socket keeps reading while replies are unsent, because many clients send a whole pipeline
//! before they read any reply. Once a client's unsent replies exceed the limit, its input is no
//! longer read. If it then reads nothing either, it is disconnected.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::task::unconstrained;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::io::poll_read_buf;

use crate::server::tls::MaybeTls;

pub type Stream = Box<dyn asofkv_cluster::Socket>;

/// Every client may have this many bytes of unsent replies.
const GUARANTEED_BYTES: usize = 64 << 10;
/// One client may have this many, as long as all clients together have less than `SHARED_BYTES`.
const CLIENT_BYTES: usize = 64 << 20;
const SHARED_BYTES: usize = 256 << 20;
const STALL_TIMEOUT: Duration = Duration::from_secs(15);

const MIN_READ_BYTES: usize = 1 << 10;
const MAX_READ_BYTES: usize = 256 << 10;
/// How long a refused client may keep sending, so that it gets to read the error.
const LINGER: Duration = Duration::from_secs(2);

/// The totals of all of a node's RESP sockets.
#[derive(Default)]
pub struct Traffic {
    /// The bytes of replies that clients have not read yet.
    pub unsent_bytes: AtomicUsize,
    pub received_bytes: AtomicU64,
    pub sent_bytes: AtomicU64,
}

pub struct Socket<'a> {
    stream: MaybeTls<Stream>,
    pub input: BytesMut,
    pub output: BytesMut,
    last_read_bytes: usize,
    /// A large request or reply has grown a buffer, which is freed once it is empty.
    has_large_buffers: bool,
    traffic: &'a Traffic,
    counted_unsent: usize,
    /// An upper bound on the bytes of pub/sub messages in `output`.
    pub unsent_message_bytes: usize,
    /// Since when output has been waiting while the client has neither read nor sent anything. It
    /// is kept here because each new message for a subscriber cancels the wait on the socket.
    stalled_since: Option<Instant>,
}

impl<'a> Socket<'a> {
    pub fn new(stream: MaybeTls<Stream>, traffic: &'a Traffic) -> Self {
        let (input, output) = Default::default();
        Self {
            stream,
            input,
            output,
            last_read_bytes: 0,
            has_large_buffers: false,
            traffic,
            counted_unsent: 0,
            unsent_message_bytes: 0,
            stalled_since: None,
        }
    }

    /// Sends replies until more input arrives. Returns false once the client has stopped sending.
    pub async fn receive(&mut self) -> io::Result<bool> {
        self.send_what_fits().await?;
        if self.has_large_buffers && self.input.is_empty() && self.output.is_empty() {
            (self.input, self.output, self.last_read_bytes, self.has_large_buffers) =
                Default::default();
        }
        self.input.reserve((2 * self.last_read_bytes).clamp(MIN_READ_BYTES, MAX_READ_BYTES));
        self.last_read_bytes = self.send_until(Self::poll_read).await??;
        self.stalled_since = None;
        self.has_large_buffers |= self.input.len() > MAX_READ_BYTES;
        Ok(self.last_read_bytes > 0)
    }

    /// Whether the client has already sent more.
    pub fn has_input(&mut self) -> bool {
        !self.input.is_empty()
            || matches!(
                self.poll_read(&mut Context::from_waker(Waker::noop())),
                Poll::Ready(Ok(1..))
            )
    }

    fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        poll_read_buf(Pin::new(&mut self.stream), cx, &mut self.input).map_ok(|bytes| {
            self.traffic.received_bytes.fetch_add(bytes as u64, Relaxed);
            bytes
        })
    }

    /// Waits for the client to read, if too many replies are unsent.
    pub async fn wait_for_capacity(&mut self) -> io::Result<()> {
        if self.output.len() > GUARANTEED_BYTES {
            self.send_down_to(|socket| match socket.traffic.unsent_bytes.load(Relaxed) {
                ..SHARED_BYTES => CLIENT_BYTES,
                _ => GUARANTEED_BYTES,
            })
            .await?;
        }
        Ok(())
    }

    /// Sends every reply, and closes. Closing with input unread would reset the connection, and
    /// the client could lose the last reply.
    pub async fn close(mut self) -> io::Result<()> {
        self.send_down_to(|_| 0).await?;
        timeout(STALL_TIMEOUT, self.stream.shutdown()).await??;
        timeout(LINGER, tokio::io::copy(&mut self.stream, &mut tokio::io::sink())).await??;
        Ok(())
    }

    /// Waits until no more than `limit` bytes are unsent.
    pub async fn send_down_to(&mut self, limit: impl Fn(&Self) -> usize) -> io::Result<()> {
        self.send_until(|socket, _| match socket.output.len() <= limit(socket) {
            true => Poll::Ready(()),
            false => Poll::Pending,
        })
        .await
    }

    /// Sends as much as the socket accepts now. It ignores tokio's cooperative budget, because the
    /// task may next wait for seconds.
    pub async fn send_what_fits(&mut self) -> io::Result<()> {
        unconstrained(poll_fn(|cx| Poll::Ready(self.try_send(cx)))).await
    }

    async fn send_until<T>(
        &mut self,
        mut event: impl FnMut(&mut Self, &mut Context<'_>) -> Poll<T>,
    ) -> io::Result<T> {
        let mut timer = None;
        poll_fn(|cx| {
            self.try_send(cx)?;
            match (event(self, cx), self.stalled_since) {
                (Poll::Pending, Some(since)) => {
                    let deadline = since + STALL_TIMEOUT;
                    let timer = timer.get_or_insert_with(|| Box::pin(sleep_until(deadline)));
                    timer.as_mut().reset(deadline);
                    timer.as_mut().poll(cx).map(|()| Err(ErrorKind::TimedOut.into()))
                }
                (happened, _) => happened.map(Ok),
            }
        })
        .await
    }

    /// Sends what the socket accepts now. If output is left, the task is woken when the socket
    /// accepts more.
    fn try_send(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        self.has_large_buffers |= self.output.len() > MAX_READ_BYTES;
        while !self.output.is_empty()
            && let Poll::Ready(written) = Pin::new(&mut self.stream).poll_write(cx, &self.output)?
        {
            self.output
                .advance(Some(written).filter(|&bytes| bytes > 0).ok_or(ErrorKind::WriteZero)?);
            self.traffic.sent_bytes.fetch_add(written as u64, Relaxed);
            self.stalled_since = None;
        }
        self.count_unsent(self.output.len());
        self.unsent_message_bytes = self.unsent_message_bytes.min(self.output.len());
        if self.output.is_empty() && Pin::new(&mut self.stream).poll_flush(cx)?.is_ready() {
            self.stalled_since = None;
        } else {
            self.stalled_since.get_or_insert_with(Instant::now);
        }
        Ok(())
    }

    fn count_unsent(&mut self, bytes: usize) {
        if bytes != self.counted_unsent {
            self.traffic.unsent_bytes.fetch_add(bytes.wrapping_sub(self.counted_unsent), Relaxed);
            self.counted_unsent = bytes;
        }
    }
}

impl Drop for Socket<'_> {
    fn drop(&mut self) {
        self.count_unsent(0);
    }
}
