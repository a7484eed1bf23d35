//! `asofkv backup`. The backup is verified as it arrives, and replaces the target file only once it
//! is complete.

use std::io::{self, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};
use std::pin::{Pin, pin};

use anyhow::{Result, anyhow, bail, ensure};
use asofkv_client::{Client, Error};
use asofkv_cluster::backup::{ENCRYPTION_CONTEXT, verify};
use asofkv_cluster::encryption::{Encryptor, Keyring};
use asofkv_commands::time::format_time;
use clap::Args;
use indicatif::{HumanBytes, ProgressBar};
use tokio::runtime::Handle;

use super::destination::Destination;
use super::output::{Cell, Output, cannot_write};
use super::progress::progress_bar;
use super::{Connection, backup_list};
use crate::{small_file, stop};

/// `list` and `verify` are not clap's subcommands, because either word alone is a valid file name.
#[derive(Args)]
#[command(override_usage = "asofkv backup [OPTIONS] <FILE>
       asofkv backup list <URL>       Show what a continuous backup can restore
       asofkv backup verify <FILE>    Check that a backup file is intact")]
pub struct Backup {
    /// It is replaced only by a whole backup; - is standard output
    file: PathBuf,
    /// The argument of `list` or `verify`
    #[arg(hide = true)]
    subject: Option<PathBuf>,
    /// With no quorum, copy what the furthest endpoint has, which may lack acknowledged writes
    #[arg(long)]
    without_quorum: bool,
    /// Encrypt the backup with the first key in this file, or verify it with any of them
    #[arg(long, env = "ASOFKV_ENCRYPTION_KEY_FILE", value_name = "FILE")]
    encryption_key_file: Option<PathBuf>,
}

impl Backup {
    pub async fn run(&self, connection: &Connection, output: &mut Output) -> Result<()> {
        let keys = || small_file::encryption_keys(self.encryption_key_file.as_deref());
        match (self.file.to_str(), &self.subject) {
            (Some("list"), Some(url)) => backup_list::list(url, output).await,
            (Some("verify"), Some(url)) if url.to_string_lossy().contains("://") => {
                bail!("this verifies a file; to check a continuous backup, restore it")
            }
            (Some("verify"), Some(file)) => backup_list::verify(file, &keys()?, output),
            (_, Some(_)) => bail!("give one file, or `list URL`, or `verify FILE`"),
            (Some(url), None) if url.contains("://") => {
                bail!("this writes a file; to back up to a URL, start the nodes with --backup-url")
            }
            (name, None) => {
                if let Some(word @ ("list" | "verify")) = name {
                    eprintln!(
                        "asofkv: warning: without a further argument, '{word}' is the file to write"
                    );
                }
                take(&connection.client(None)?, &self.file, self.without_quorum, &keys()?, output)
                    .await
            }
        }
    }
}

async fn take(
    client: &Client,
    path: &Path,
    without_quorum: bool,
    keys: &Keyring,
    output: &mut Output,
) -> Result<()> {
    let start = async || match without_quorum {
        true => client.backup_without_quorum().await,
        false => client.backup().await.map_err(|error| match error {
            Error::Unavailable(cause) if cause.contains("quorum") => {
                Error::Unavailable(format!("{cause}; --without-quorum backs up what one node has"))
            }
            other => other,
        }),
    };
    let mut file = Destination::open(path)?;
    let is_piped = file.is_standard_output();
    ensure!(
        !(is_piped && io::stdout().is_terminal()),
        "a backup is no text; send it to a file or a pipe"
    );
    let backup = start().await?;
    let mut out =
        Encryptor::start(keys, ENCRYPTION_CONTEXT, file.writer()).map_err(cannot_write)?;
    let (time, bytes) = copy(backup, &mut out)?;
    out.finish().map_err(cannot_write)?;
    file.finish()?;
    if is_piped {
        eprintln!("{}", summary(&time, bytes));
        return Ok(());
    }
    let line = summary(&time, bytes);
    Ok(output.result(vec![("time", Cell::Text(time)), ("bytes", Cell::Number(bytes))], &line)?)
}

fn summary(time: &str, bytes: u64) -> String {
    format!("Backed up every version up to {time}, in {}.", HumanBytes(bytes))
}

/// Streams the backup to `out` while verifying it. Returns the backup's time and size.
fn copy(backup: asofkv_client::Backup, out: &mut dyn Write) -> Result<(String, u64)> {
    let bar = progress_bar("Backing up", Some(backup.estimated_bytes));
    let interrupted = pin!(stop::requested(false)?);
    let mut tee =
        Tee { backup, interrupted, out, bar, piece: io::Cursor::default(), failure: None };
    let verified = tokio::task::block_in_place(|| verify(&mut tee, &Keyring::default()));
    let bytes = tee.bar.position();
    tee.bar.finish_and_clear();
    let time = verified.map_err(|unsound| tee.failure.take().unwrap_or(unsound.into()))?;
    Ok((format_time(time), bytes))
}

/// A reader over the backup stream that also writes everything it reads to `out`.
struct Tee<'a> {
    backup: asofkv_client::Backup,
    interrupted: Pin<&'a mut dyn Future<Output = ()>>,
    out: &'a mut dyn Write,
    bar: ProgressBar,
    piece: io::Cursor<Vec<u8>>,
    failure: Option<anyhow::Error>,
}

impl Tee<'_> {
    /// Fetches the next chunk and writes it out. Returns false at the end of the backup.
    async fn fetch(&mut self) -> Result<bool> {
        let piece = tokio::select! {
        piece = self.backup.next() => piece?,
        () = &mut self.interrupted => return Err(anyhow!("the backup was interrupted")),
        };
        let Some(piece) = piece else { return Ok(false) };
        // Convert the `io::Error`, because `cli::run` would treat a broken pipe as success.
        self.out.write_all(&piece).map_err(|cause| anyhow!("cannot write the backup: {cause}"))?;
        self.bar.inc(piece.len() as u64);
        self.bar.set_length(self.bar.length().unwrap_or(0).max(self.bar.position()));
        self.piece = io::Cursor::new(piece.into());
        Ok(true)
    }
}

impl Read for Tee<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.piece.position() == self.piece.get_ref().len() as u64 {
            match Handle::current().block_on(self.fetch()) {
                Ok(true) => {}
                Ok(false) => break,
                Err(failure) => {
                    return Err(io::Error::other(self.failure.insert(failure).to_string()));
                }
            }
        }
        self.piece.read(buffer)
    }
}
