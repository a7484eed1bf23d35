//! The replica's side of Redis's replication protocol.

use std::fs::File;
use std::io::{self, BufReader, ErrorKind, Write};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use asofkv_commands::limits;
use asofkv_rdb::ReplicatedCommand;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use super::Break;
use super::spool::{SpoolReader, SpoolWriter, spool};
use crate::cli::import::file::temporary_file;
use crate::cli::import::source::Link;
use crate::cli::{escape, progress_bar};

const MARK_BYTES: usize = 40;
/// A master drops a replica that has been silent for a minute, and this one does likewise.
const ACK_INTERVAL: Duration = Duration::from_secs(1);
const SILENCE: Duration = Duration::from_secs(60);
const BATCH_COMMANDS: usize = 2000;
const BATCH_BYTES: u64 = 1 << 20;
/// A transaction of the source is split only if it is this many times as large as a batch.
const TRANSACTION_BATCHES: usize = 32;

/// How the master has answered `PSYNC`.
pub enum Start {
    /// It goes on from the replica's offset. After a failover its history has a new id.
    Partial { id: Option<String> },
    /// A snapshot follows, and then the commands after this offset.
    Full { id: String, offset: u64 },
}

/// Asks for everything after an offset of the history with this id.
pub async fn request(link: &mut Link, resume: Option<(&str, u64)>) -> Result<Start, Break> {
    // If these options are refused, so is the next command.
    _ = link.call(&["REPLCONF", "capa", "eof", "capa", "psync2"]).await?;
    // Valkey chooses the format of its snapshot by this release. Redis refuses the option.
    _ = link.call(&["REPLCONF", "version", "9.1.0"]).await?;
    let (id, offset) =
        resume.map_or(("?", "-1".to_owned()), |(id, offset)| (id, (offset + 1).to_string()));
    let reply = link.call(&["PSYNC", id, &offset]).await?.map_err(|refusal| {
        let error = anyhow!("the source has refused PSYNC: {}", escape(refusal.as_bytes()));
        match refusal.split(' ').next() {
            Some("LOADING" | "NOMASTERLINK" | "BUSY") => Break::Transient(error),
            _ => Break::Fatal(anyhow!(
                "{error}\nIf it allows no replicas, stop its writes and import without --follow."
            )),
        }
    })?;
    match Vec::from_iter(reply.split(' '))[..] {
        ["CONTINUE"] if resume.is_some() => Ok(Start::Partial { id: None }),
        ["CONTINUE", id] if resume.is_some() => Ok(Start::Partial { id: Some(id.to_owned()) }),
        ["FULLRESYNC", id, offset] if let Ok(offset) = offset.parse() => {
            Ok(Start::Full { id: id.to_owned(), offset })
        }
        _ => Err(Break::Fatal(anyhow!("the source's reply to PSYNC is not what Redis would send"))),
    }
}

/// Receives the snapshot. The master announces either its size, or a mark that will follow it.
pub async fn download(link: &mut Link) -> Result<File, Break> {
    let header = link.line().await?;
    let (mark, size) =
        match (header.strip_prefix("$EOF:"), header.strip_prefix('$').map(str::parse::<u64>)) {
            (Some(mark), _) if mark.len() == MARK_BYTES => (Some(mark.as_bytes()), None),
            (_, Some(Ok(size))) => (None, Some(size)),
            _ => Err(anyhow!("the source has sent no snapshot: {}", escape(header.as_bytes())))?,
        };
    let no_space = |cause: io::Error| {
        Break::Fatal(anyhow!("the snapshot cannot be stored in TMPDIR: {cause}"))
    };
    let (mut file, bar) =
        (temporary_file().map_err(Break::Fatal)?, progress_bar("Receiving", size));
    let (mut received, mut tail) = (0, Vec::new());
    while Some(received) != size && Some(&tail[..]) != mark {
        let bytes = link.peek().await?;
        let bytes = &bytes
            [..size.map_or(u64::MAX, |size| size - received).min(bytes.len() as u64) as usize];
        file.write_all(bytes).map_err(no_space)?;
        tail.extend_from_slice(&bytes[bytes.len().saturating_sub(MARK_BYTES)..]);
        tail.drain(..tail.len().saturating_sub(MARK_BYTES));
        let count = bytes.len();
        link.consume(count);
        received += count as u64;
        bar.set_position(received);
    }
    bar.finish_and_clear();
    file.set_len(received - mark.map_or(0, <[u8]>::len) as u64).map_err(no_space)?;
    Ok(file)
}

/// The commands that the master sends, in batches that end between its transactions.
pub struct Commands {
    batches: mpsc::Receiver<io::Result<Vec<ReplicatedCommand>>>,
    receiver: AbortOnDropHandle<Result<()>>,
    applied: watch::Sender<u64>,
}

impl Commands {
    pub fn receive(link: Link) -> Result<Self, Break> {
        let ((writer, reader), (applied, to_acknowledge)) =
            (spool().map_err(Break::Fatal)?, watch::channel(0));
        let (sender, batches) = mpsc::channel(1);
        std::thread::spawn(move || {
            let mut stream = BufReader::with_capacity(BATCH_BYTES as usize, reader);
            let mut batches = std::iter::from_fn(|| read_batch(&mut stream).transpose());
            batches.try_for_each(|batch| sender.blocking_send(batch).ok())
        });
        let receiver = AbortOnDropHandle::new(tokio::spawn(receive(link, writer, to_acknowledge)));
        Ok(Self { batches, receiver, applied })
    }

    /// Tells the master that the cluster has everything up to this offset, which `WAIT` relies on.
    pub fn acknowledge(&self, offset: u64) {
        self.applied.send_if_modified(|old| std::mem::replace(old, offset) != offset);
    }

    /// Fails once the connection has broken and all that it brought has been returned. It may be
    /// cancelled.
    pub async fn next(&mut self) -> Result<Vec<ReplicatedCommand>, Break> {
        match self.batches.recv().await {
            Some(batch) => batch.map_err(|error| Break::Fatal(error.into())),
            None => Err((&mut self.receiver)
                .await
                .context("receiving has failed")?
                .err()
                .context("the source has gone")?
                .into()),
        }
    }
}

/// Returns only with an error.
async fn receive(
    mut link: Link,
    spool: SpoolWriter,
    mut applied: watch::Receiver<u64>,
) -> Result<()> {
    let (mut next_ack, mut last_heard) = (Instant::now(), Instant::now());
    loop {
        let is_full = spool.is_full();
        tokio::select! {
            biased;
            () = sleep_until(next_ack) => {}
            changed = applied.changed() => changed?,
            () = sleep(ACK_INTERVAL / 10), if is_full => { last_heard = Instant::now(); continue },
            bytes = link.peek(), if !is_full => {
                let count = bytes.and_then(|bytes| spool.write(bytes).map(|()| bytes.len()))?;
                link.consume(count);
                last_heard = Instant::now();
                continue;
            }
        }
        if last_heard.elapsed() > SILENCE {
            bail!("the source has sent nothing for a minute");
        }
        let offset = applied.borrow_and_update().to_string();
        link.send(&["REPLCONF", "ACK", &offset]).await?;
        next_ack = Instant::now() + ACK_INTERVAL;
    }
}

/// Returns `None` at the end. A batch that is unfinished by then is dropped, and sent again later.
fn read_batch(stream: &mut BufReader<SpoolReader>) -> io::Result<Option<Vec<ReplicatedCommand>>> {
    let (mut batch, mut bytes, mut is_in_transaction) = (Vec::new(), 0, false);
    loop {
        let command = match ReplicatedCommand::read(stream, limits::REQUEST_BYTES) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(None),
            command => command?,
        };
        let is = |name: &str| {
            command.words.first().is_some_and(|it| it.eq_ignore_ascii_case(name.as_bytes()))
        };
        is_in_transaction = is("multi") || (is_in_transaction && !is("exec"));
        bytes += command.bytes;
        batch.push(command);
        let fullness = (batch.len() / BATCH_COMMANDS).max((bytes / BATCH_BYTES) as usize);
        let is_drained = stream.buffer().is_empty() && stream.get_ref().is_empty();
        if fullness >= TRANSACTION_BATCHES || (!is_in_transaction && (fullness > 0 || is_drained)) {
            return Ok(Some(batch));
        }
    }
}
