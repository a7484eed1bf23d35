//! A bare connection to the source, for replication and for the few commands that reply with text.

use anyhow::{Context, Result, anyhow, bail, ensure};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::time::timeout;

use super::server::{CONNECT_TIMEOUT, READ_TIMEOUT, Server, Stream};
use crate::cli::escape;

const BUFFER_BYTES: usize = 256 << 10;
const LINE_BYTES: u64 = 4 << 10;
const REPLY_BYTES: usize = 16 << 20;
const SILENT: &str = "the source has sent nothing for a minute";

pub struct Link(BufReader<Box<dyn Stream>>);

/// Returns a field of `INFO`.
pub fn field_of<'a>(info: &'a str, name: &str) -> Option<&'a str> {
    info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
}

impl Link {
    /// Connects, and logs in.
    pub async fn open(server: &Server) -> Result<Self> {
        let open = async {
            let mut link =
                Self(BufReader::with_capacity(BUFFER_BYTES, server.open_stream().await?));
            for words in server.login().into_iter().chain([vec!["PING"]]) {
                let Err(refusal) = link.call(&words).await? else { continue };
                // This reply quotes the arguments, and so the password.
                ensure!(!refusal.contains("unknown command"), "it has no {} command", words[0]);
                bail!(escape(refusal.as_bytes()));
            }
            Ok(link)
        };
        let late =
            |_| Err(anyhow!("it did not answer in time; check the port, and whether it uses TLS"));
        let opened = timeout(CONNECT_TIMEOUT, open).await.unwrap_or_else(late);
        opened.with_context(|| format!("cannot use the Redis at {server}"))
    }

    pub async fn send(&mut self, words: &[&str]) -> Result<()> {
        self.0.write_all(&redis::Cmd::new().arg(words).get_packed_command()).await?;
        Ok(self.0.flush().await?)
    }

    /// Returns the reply, or the text of an error reply.
    pub async fn call(&mut self, words: &[&str]) -> Result<Result<String, String>> {
        self.send(words).await?;
        let line = self.line().await?;
        Ok(match line.split_at_checked(1) {
            Some(("+", text)) => Ok(text.to_owned()),
            Some(("-", text)) => Err(text.to_owned()),
            Some(("$", length)) if let Ok(length @ ..REPLY_BYTES) = length.parse() => {
                let mut text = vec![0; length + 2];
                timeout(READ_TIMEOUT, self.0.read_exact(&mut text)).await.context(SILENT)??;
                Ok(String::from_utf8_lossy(&text[..length]).into_owned())
            }
            _ => bail!("its reply to {} is not what Redis would send", words[0]),
        })
    }

    /// Skips the empty lines with which a master shows that it is still preparing a snapshot.
    pub async fn line(&mut self) -> Result<String> {
        loop {
            let (mut line, mut limited) = (Vec::new(), (&mut self.0).take(LINE_BYTES));
            let bytes = timeout(READ_TIMEOUT, limited.read_until(b'\n', &mut line))
                .await
                .context(SILENT)??;
            ensure!(bytes > 0, "it has closed the connection; check whether it uses TLS");
            if !line.trim_ascii().is_empty() {
                return Ok(String::from_utf8_lossy(line.trim_ascii()).into_owned());
            }
        }
    }

    /// Returns the bytes that have arrived, which stay until they are consumed. It may be cancelled.
    pub async fn peek(&mut self) -> Result<&[u8]> {
        let bytes = timeout(READ_TIMEOUT, self.0.fill_buf()).await.context(SILENT)??;
        ensure!(!bytes.is_empty(), "the source has closed the connection");
        Ok(bytes)
    }

    pub fn consume(&mut self, bytes: usize) {
        self.0.consume(bytes);
    }
}
