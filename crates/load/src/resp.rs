//! A minimal RESP client for `GET` and `SET`. It is kept small because a load generator must use
//! less CPU than the server that it measures.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::time::timeout;

use crate::{Caller, Request};

const LINE_BYTES: u64 = 4 << 10;
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Resp<S> {
    stream: BufReader<S>,
    buffer: Vec<u8>,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Resp<S> {
    pub fn over(stream: S) -> Self {
        Self { stream: BufReader::new(stream), buffer: Vec::new() }
    }

    /// Sends a command such as `AUTH`, and discards the reply unless it is an error.
    pub async fn command(&mut self, words: &[&[u8]]) -> anyhow::Result<()> {
        self.add(words);
        self.exchange(1).await.map(drop)
    }

    fn add(&mut self, words: &[&[u8]]) {
        self.add_header(b'*', words.len());
        for word in words {
            self.add_header(b'$', word.len());
            self.buffer.extend_from_slice(word);
            self.buffer.extend(b"\r\n");
        }
    }

    fn add_header(&mut self, marker: u8, length: usize) {
        self.buffer.push(marker);
        self.buffer.extend(itoa::Buffer::new().format(length).as_bytes());
        self.buffer.extend(b"\r\n");
    }

    /// Sends the buffered commands and reads their replies. Returns how many were nil.
    async fn exchange(&mut self, replies: usize) -> anyhow::Result<u64> {
        let exchange = async {
            self.stream.write_all(&self.buffer).await?;
            self.stream.flush().await?;
            let mut nils = 0;
            for _ in 0..replies {
                nils += u64::from(self.reply_is_nil().await?);
            }
            self.buffer.clear();
            Ok(nils)
        };
        timeout(ANSWER_TIMEOUT, exchange).await.context("the server does not answer")?
    }

    async fn reply_is_nil(&mut self) -> anyhow::Result<bool> {
        self.buffer.clear();
        (&mut self.stream).take(LINE_BYTES).read_until(b'\n', &mut self.buffer).await?;
        let mut unread: usize = match self.buffer.trim_ascii_end() {
            b"" => bail!("the server closed the connection"),
            b"$-1" => return Ok(true),
            [b'+' | b':', ..] => return Ok(false),
            [b'-', error @ ..] => bail!("{}", error.escape_ascii()),
            [b'$', length @ ..] => str::from_utf8(length)?.parse::<u32>()? as usize + 2,
            _ => bail!("the server does not speak RESP, or wants TLS"),
        };
        while unread > 0 {
            let step = self.stream.fill_buf().await?.len().min(unread);
            ensure!(step > 0, "the server closed the connection");
            self.stream.consume(step);
            unread -= step;
        }
        Ok(false)
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin + Send + 'static> Caller for Resp<S> {
    async fn call(&mut self, requests: &[Request]) -> anyhow::Result<u64> {
        for request in requests {
            match request {
                Request::Get { key } => self.add(&[b"GET", key]),
                Request::Put { key, value, ttl: None } => self.add(&[b"SET", key, value]),
                Request::Put { key, value, ttl: Some(ttl) } => self.add(&[
                    b"SET",
                    key,
                    value,
                    b"PX",
                    itoa::Buffer::new().format(ttl.as_millis()).as_bytes(),
                ]),
            }
        }
        self.exchange(requests.len()).await
    }
}
