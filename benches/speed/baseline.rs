//! Compares throughput with another build of AsofKV.
//!
//! The machine's speed varies by more than the difference being measured. So both clusters stay up
//! and are measured in short alternating intervals, which exposes both to the same noise.

use std::time::Duration;

use anyhow::{Context, Result};
use asofkv_load::{Caller, Request, Resp, fill, run};
use tokio::net::TcpStream;

use crate::callers::resp;
use crate::mix;
use crate::servers::Servers;
use crate::table::Figure::PerSecond;
use crate::table::Table;
use crate::table::Target::AtLeast;

pub const VARIABLE: &str = "BASELINE";

const INTERVAL: Duration = Duration::from_millis(500);
const INTERVALS: usize = 48;

/// Each workload's name, share of reads, pipeline depth, and the command that replaces its SETs.
const WORKLOADS: [(&str, f64, usize, Option<&str>); 8] = [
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
    let both = [Servers::asofkv().await?, Servers::of_build(&program, "").await?];
    for servers in &both {
        fill(resp(servers, servers.leader, 64).await?, &mix(0.0)).await?;
    }
    for (work, share_of_reads, pipeline, command) in WORKLOADS {
        let mut rates = [0.0; 2];
        for _ in 0..INTERVALS / 2 {
            // The order is random, because a fixed one could synchronize with write-behind.
            let first = usize::from(rand::random::<bool>());
            for build in [first, 1 - first] {
                let clients = resp(&both[build], both[build].leader, 64).await?;
                let callers = clients.into_iter().map(|it| Substitute(it, command)).collect();
                let report = run(callers, &mix(share_of_reads), pipeline, INTERVAL).await?;
                rates[build] += report.per_second() / (INTERVALS / 2) as f64;
            }
        }
        let [ours, theirs] = rates.map(PerSecond);
        table.add(
            &format!("{work}, against another build"),
            ours,
            ("baseline", theirs),
            AtLeast(0.95),
        );
    }
    Ok(())
}
