//! `asofkv import`: copies the keys of a Redis server, a Redis Cluster or an RDB file.
//!
//! There are three ways to read: `scan` uses ordinary commands, `file` reads a dump, and `follow` acts
//! as a replica. Each produces the records of [`asofkv_rdb`] in `batches`, which `loader` writes.
//! `verify` compares the same records with the cluster instead.

mod batches;
mod file;
mod follow;
mod lacking;
mod loader;
mod report;
mod scan;
mod source;
mod verify;
mod writes;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{ArgGroup, Args};

use self::loader::Loader;
use self::report::Report;
use self::source::{Layout, Server, TlsFiles};
use super::flags::Connection;
use super::keys::raw;
use super::output::Output;
use crate::small_file;

/// One call may write a large collection, or wait for an election.
const CALL_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Args)]
#[command(group(ArgGroup::new("mode").args(["follow", "verify", "check"])))]
pub struct Import {
    /// redis://[user:password@]host[:port][/db], or rediss:// for TLS; without a db, all of them. Or an RDB file, where - is standard input
    #[arg(value_name = "URL|FILE")]
    source: String,
    /// Copy a snapshot and then every write, as a replica, until SIGINT or SIGTERM
    #[arg(long, conflicts_with = "pattern")]
    follow: bool,
    /// Take a new snapshot, even if an earlier --follow could be resumed
    #[arg(long, requires = "follow")]
    resync: bool,
    /// Write nothing; compare the two sides, and fail if they differ
    #[arg(long)]
    verify: bool,
    /// Write nothing; list the commands in use on the source that AsofKV lacks, and fail if there are any
    #[arg(long)]
    check: bool,
    /// Only the keys that match this glob
    #[arg(long = "match", value_name = "PATTERN", default_value = "*")]
    pattern: OsString,
    /// Holds the source's password, which in the URL would show in the list of processes
    #[arg(long, value_name = "FILE")]
    source_password_file: Option<PathBuf>,
    /// The authority that has certified the source [default: the system's]
    #[arg(long, value_name = "FILE")]
    source_tls_ca: Option<PathBuf>,
    /// A client certificate to show to the source
    #[arg(long, value_name = "FILE", requires = "source_tls_key")]
    source_tls_cert: Option<PathBuf>,
    /// The key of --source-tls-cert
    #[arg(long, value_name = "FILE", requires = "source_tls_cert")]
    source_tls_key: Option<PathBuf>,
    /// Whom to credit the versions to; with --follow, each source needs its own
    #[arg(long, env = "ASOFKV_WRITER", value_name = "NAME", default_value = "import")]
    writer: String,
}

impl Import {
    pub async fn run(&self, connection: &Connection, output: &mut Output) -> Result<()> {
        ensure!(
            connection.db == 0,
            "keys keep their database's number; to copy only one, end the URL in /N"
        );
        let client = connection.finish(connection.builder()?.writer(&self.writer).feed())?;
        let client = client.with_timeout(connection.timeout.max(CALL_TIMEOUT));
        let (report, pattern) = (Report::new(output), raw(self.pattern.clone()));
        let loader = Loader::new(&client, &report);
        if let Some(path) = self.path() {
            ensure!(
                !self.follow && !self.verify && !self.check,
                "--follow, --verify and --check need a server's URL, not a file"
            );
            connection.reach(&client).await?;
            file::import(path, pattern, &loader).await?;
            return report.finish();
        }

        let layout = Layout::of(&self.server()?).await?;
        if self.check {
            return lacking::check(&layout, &report).await;
        }
        connection.reach(&client).await?;
        if self.verify {
            return verify::run(&layout, pattern, &client, &report).await;
        }
        lacking::warn(&layout, &report).await?;
        match self.follow {
            true => follow::run(layout, &self.writer, self.resync, &client, &report).await,
            false => scan::import(&layout, pattern, &loader).await.and_then(|()| report.finish()),
        }
    }

    /// A source without a scheme is a host, unless it exists or looks like a path.
    fn path(&self) -> Option<&Path> {
        let (text, path) = (&*self.source, Path::new(&self.source));
        let looks_like_one =
            text == "-" || text.starts_with(['/', '.']) || text.to_lowercase().ends_with(".rdb");
        (!text.contains("://") && (looks_like_one || path.is_file())).then_some(path)
    }

    fn server(&self) -> Result<Server> {
        let password = self.source_password_file.as_deref();
        let password = password.map(|path| small_file::password("--source-password-file", path));
        let read = |flag, path: &Option<PathBuf>| {
            path.as_deref().map(|path| small_file::read_for(flag, path)).transpose()
        };
        let tls = TlsFiles {
            authority: read("--source-tls-ca", &self.source_tls_ca)?,
            identity: read("--source-tls-cert", &self.source_tls_cert)?
                .zip(read("--source-tls-key", &self.source_tls_key)?),
        };
        Server::parse(&self.source, password.transpose()?, tls)
    }
}

impl Connection {
    /// Fails within `--timeout` if the cluster cannot be reached, which is before the source is read.
    async fn reach(&self, client: &asofkv_client::Client) -> Result<()> {
        Ok(client.with_timeout(self.timeout).snapshot_at("now").await.map(drop)?)
    }
}
