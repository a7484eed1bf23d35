//! Benchmarks small changes to large strings, and what a large request costs other clients.

use std::time::{Duration, Instant};

use anyhow::Result;
use asofkv_load::{Caller, Mix, Request, Resp, fill};
use tokio::net::TcpStream;

use crate::callers::resp;
use crate::servers::Servers;
use crate::table::Figure::{self, PerSecond};
use crate::table::Table;
use crate::table::Target::{AtLeast, AtMost};
use crate::types::{MILLION, repeat};
use crate::{measure, mix};

const LONGEST_WAIT_TARGET: Duration = Duration::from_millis(250);
/// The work that a request leaves to the background can delay other clients too.
const AFTERMATH: Duration = Duration::from_secs(8);

#[derive(Clone, Copy)]
enum Change {
    SetBit,
    Append,
    Expire,
    SetThenExpire,
}

/// Each change, with the size of the strings that it changes.
const CHANGES: [(&str, Change, usize); 4] = [
    ("SETBIT on 1 MB", Change::SetBit, 1_000_000),
    ("APPEND to 100 KB", Change::Append, 100_000),
    ("EXPIRE on 100 KB", Change::Expire, 100_000),
    ("SET then EXPIRE, 100 KB", Change::SetThenExpire, 100_000),
];

/// Makes a change in place of each put.
struct Changer(Resp<TcpStream>, Change);

impl Caller for Changer {
    async fn call(&mut self, requests: &[Request]) -> Result<u64> {
        let Self(client, change) = self;
        for request in requests {
            let Request::Put { key, value, .. } = request else { continue };
            let number = rand::random_range(1000..8 * value.len()).to_string();
            let expire = [b"EXPIRE", &key[..], number.as_bytes()];
            match change {
                Change::SetBit => {
                    client.command(&[b"SETBIT", key, number.as_bytes(), b"1"]).await?
                }
                Change::Append => client.command(&[b"APPEND", key, &value[..20]]).await?,
                Change::Expire => client.command(&expire).await?,
                Change::SetThenExpire => {
                    client.command(&[b"SET", key, value]).await?;
                    client.command(&expire).await?;
                }
            }
        }
        Ok(0)
    }
}

async fn rate_of(change: Change, value_bytes: usize, servers: Servers) -> Result<Figure> {
    let mix = Mix { keys: 100, value_bytes, ..mix(0.0) };
    fill(resp(&servers, servers.leader, 1).await?, &mix).await?;
    let rate = async || {
        let clients = resp(&servers, servers.leader, 64).await?;
        let changers = clients.into_iter().map(|client| Changer(client, change)).collect();
        anyhow::Ok(PerSecond(measure(changers, &mix, 1).await?.per_second()))
    };
    // The first run warms up. The second includes the write-behind that the first has left.
    rate().await?;
    rate().await
}

/// Each change gets new servers, so that none pays for the background work of the one before it.
pub async fn small_changes(table: &mut Table) -> Result<()> {
    for (work, change, value_bytes) in CHANGES {
        let ours = rate_of(change, value_bytes, Servers::asofkv().await?).await?;
        let valkey = Servers::valkey().await?;
        let theirs = (valkey.name, rate_of(change, value_bytes, valkey).await?);
        table.add(work, ours, theirs, AtLeast(0.5));
    }
    Ok(())
}

/// Runs a command, and returns the longest that another client waits for a write meanwhile.
async fn longest_wait_during(servers: &Servers, line: &str) -> Result<Duration> {
    let mut clients = resp(servers, servers.leader, 2).await?;
    let (mut sender, mut other) = (clients.remove(0), clients.remove(0));
    let (words, mut longest) = (Vec::from_iter(line.split(' ').map(str::as_bytes)), Duration::ZERO);
    let request = async {
        let sent = Instant::now();
        sender.command(&words).await?;
        eprintln!("{line} took {:.1?}", sent.elapsed());
        tokio::time::sleep(AFTERMATH).await;
        Ok(())
    };
    let writes = async {
        loop {
            let sent = Instant::now();
            other.command(&[b"SET", b"other", b"value"]).await?;
            longest = longest.max(sent.elapsed());
        }
    };
    tokio::select! { result = request => result, failure = writes => failure }.map(|()| longest)
}

pub async fn large_requests(table: &mut Table) -> Result<()> {
    for (work, add, line) in [
        ("FLUSHALL of a million keys", "'set',name,name", "FLUSHALL"),
        ("RENAME of a million members", "'hset','k',name,1", "RENAME k new"),
        ("SUNIONSTORE of a million members", "'sadd','k',name", "SUNIONSTORE new k"),
        ("LTRIM of a million members", "'rpush','k',name", "LTRIM k 500000 -1"),
        (
            "ZREMRANGEBYSCORE of a million members",
            "'zadd','k',n,name",
            "ZREMRANGEBYSCORE k 0 500000",
        ),
    ] {
        let servers = Servers::asofkv().await?;
        repeat(&servers, MILLION, &format!("redis.call({add})"))?;
        tokio::time::sleep(AFTERMATH).await;
        let wait = Figure::of_time(longest_wait_during(&servers, line).await?);
        let limit = ("the limit", Figure::of_time(LONGEST_WAIT_TARGET));
        table.add(&format!("Longest wait during {work}"), wait, limit, AtMost(1.0));
    }
    Ok(())
}
