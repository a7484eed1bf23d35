//! Compares throughput with another build of AsofKV, and with and without a continuous backup.
//!
//! The machine's speed varies by more than the difference being measured. So both clusters stay up
//! and are measured in short alternating intervals, which exposes both to the same noise.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use asofkv_load::{Caller, Request, Resp, fill, run};
use tokio::net::TcpStream;

use crate::callers::resp;
use crate::mix;
use crate::servers::Servers;
use crate::table::Figure::{self, PerSecond};
use crate::table::Table;
use crate::table::Target::AtLeast;

pub const VARIABLE: &str = "BASELINE";

/// How often each of the two clusters is measured.
const INTERVALS: usize = 24;

/// A workload's name, share of reads, pipeline depth, and the command that replaces its SETs.
type Workload = (&'static str, f64, usize, Option<&'static str>);

const WORKLOADS: [Workload; 8] = [
    ("GET", 1.0, 1, None),
    ("GET, pipeline 16", 1.0, 16, None),
    ("SET", 0.0, 1, None),
    ("SET, pipeline 16", 0.0, 16, None),
    ("HSET", 0.0, 1, Some("HSET h KEY value")),
    ("ZADD", 0.0, 1, Some("ZADD z 1 KEY")),
    ("LPUSH", 0.0, 1, Some("LPUSH l KEY")),
    ("EVAL of one INCR", 0.0, 1, Some("EVAL return(redis.call('incr','n'..ARGV[1])) 0 KEY")),
];

/// Sends a command, if it has one, in place of each put. The put's key replaces the word `KEY`.
struct Substitute(Resp<TcpStream>, Option<&'static str>);

impl Caller for Substitute {
    async fn call(&mut self, requests: &[Request]) -> Result<u64> {
        let Some(command) = self.1 else { return self.0.call(requests).await };
        for request in requests {
            let Request::Put { key, .. } = request else { continue };
            let words =
                command.split(' ').map(|it| if it == "KEY" { &key[..] } else { it.as_bytes() });
            self.0.command(&Vec::from_iter(words)).await?;
        }
        Ok(0)
    }
}

pub async fn compare(table: &mut Table) -> Result<()> {
    let program = std::env::var(VARIABLE).context("BASELINE must name another build of asofkv")?;
    let both = filled([Servers::asofkv().await?, Servers::of_build(&program, "").await?]).await?;
    for workload @ (work, ..) in WORKLOADS {
        let [ours, theirs] = alternate(&both, workload, Duration::from_millis(500)).await?;
        let row = format!("{work}, against another build");
        table.add(&row, ours, ("baseline", theirs), AtLeast(0.95));
    }
    Ok(())
}

/// The backup is encrypted, and goes to a directory on the nodes' own disk.
pub async fn continuous_backup(table: &mut Table) -> Result<()> {
    let dir = tempfile::tempdir_in(std::path::absolute(crate::OUT)?)?;
    std::fs::write(dir.path().join("keys"), "a".repeat(64))?;
    let path = dir.path().display().to_string().replace(' ', "\t");
    let flags = format!("--backup-url {path}/backups --encryption-key-file {path}/keys");
    let both = filled([Servers::asofkv_with(&flags).await?, Servers::asofkv().await?]).await?;
    for workload @ (work, ..) in WORKLOADS.into_iter().filter(|it| it.0.starts_with("SET")) {
        // An interval covers several change files, so that little of their cost falls into the next.
        let [with, without] = alternate(&both, workload, Duration::from_secs(2)).await?;
        let is_current = both[0].says(both[0].leader, "INFO persistence", "backup_status:ok");
        ensure!(is_current, "the backup has failed");
        table.add(
            &format!("{work}, with a continuous backup"),
            with,
            ("without", without),
            AtLeast(0.9),
        );
    }
    Ok(())
}

async fn filled(both: [Servers; 2]) -> Result<[Servers; 2]> {
    for servers in &both {
        fill(resp(servers, servers.leader, 64).await?, &mix(0.0)).await?;
    }
    Ok(both)
}

async fn alternate(
    both: &[Servers; 2],
    workload: Workload,
    interval: Duration,
) -> Result<[Figure; 2]> {
    let ((_, share_of_reads, pipeline, command), mut rates) = (workload, [0.0; 2]);
    for _ in 0..INTERVALS {
        // The order is random, because a fixed one could synchronize with write-behind.
        let first = usize::from(rand::random::<bool>());
        for cluster in [first, 1 - first] {
            let clients = resp(&both[cluster], both[cluster].leader, 64).await?;
            let callers = clients.into_iter().map(|it| Substitute(it, command)).collect();
            let report = run(callers, &mix(share_of_reads), pipeline, interval).await?;
            rates[cluster] += report.per_second() / INTERVALS as f64;
        }
    }
    Ok(rates.map(PerSecond))
}
