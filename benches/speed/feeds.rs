//! Measures what feeds and watches on quiet prefixes cost a busy cluster, and how fast one consumer
//! reads a feed.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use asofkv_client::Client;
use asofkv_load::run;
use redis::Value;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::callers::resp;
use crate::mix;
use crate::servers::Servers;
use crate::table::Figure::PerSecond;
use crate::table::Table;
use crate::table::Target::AtLeast;

const FOLLOWERS: usize = 1000;
/// The followers come and go this often, so that both results see the same noise.
const INTERVALS: usize = 6;
const INTERVAL: Duration = Duration::from_secs(2);
const BACKLOG: usize = 300_000;

fn connect(servers: &Servers, node: usize) -> Result<redis::Connection> {
    Ok(redis::Client::open(format!("redis://{}", servers.connect(node)?.peer_addr()?))?
        .get_connection()?)
}

fn command(line: &str) -> redis::Cmd {
    let mut command = redis::Cmd::new();
    line.split(' ').for_each(|word| _ = command.arg(word));
    command
}

fn item(array: &Value, index: usize) -> Option<&Value> {
    array.as_sequence()?.get(index)
}

fn for_each_feed(admin: &mut redis::Connection, line: &str) -> Result<()> {
    let mut pipeline = redis::pipe();
    (0..FOLLOWERS)
        .for_each(|n| _ = pipeline.add_command(command(&line.replace('#', &n.to_string()))));
    Ok(pipeline.atomic().exec(admin)?)
}

fn blocked_clients(servers: &Servers) -> Result<usize> {
    let on_node = |node| -> Result<usize> {
        let info: redis::InfoDict = command("INFO clients").query(&mut connect(servers, node)?)?;
        info.get("blocked_clients").context("INFO has no blocked_clients")
    };
    (0..3).map(on_node).sum()
}

/// Each feed has a consumer that is blocked on it. The followers are spread over the three nodes.
pub async fn quiet_followers(table: &mut Table) -> Result<()> {
    let servers = Servers::asofkv().await?;
    let mut admin = connect(&servers, servers.leader)?;
    let rate = async || -> Result<f64> {
        sleep(Duration::from_millis(300)).await;
        let report =
            run(resp(&servers, servers.leader, 64).await?, &mix(0.0), 16, INTERVAL).await?;
        Ok(report.per_second() / INTERVALS as f64)
    };
    let (mut alone, mut with_feeds, mut with_watches) = (0.0, 0.0, 0.0);
    rate().await?;
    for turn in 0..3 * INTERVALS {
        let mut followers = JoinSet::new();
        match (turn + turn / 3) % 3 {
            0 => alone += rate().await?,
            1 => {
                for_each_feed(&mut admin, "FEED CREATE feed# PREFIX quiet:#:")?;
                for_each_feed(&mut admin, "XGROUP CREATE feed# g $")?;
                let mut blocked = Vec::new();
                for n in 0..FOLLOWERS {
                    let mut consumer = connect(&servers, n % 3)?;
                    let read = command(&format!("XREADGROUP GROUP g c BLOCK 0 STREAMS feed{n} >"));
                    consumer.send_packed_command(&read.get_packed_command())?;
                    blocked.push(consumer);
                }
                with_feeds += rate().await?;
                let waiting = blocked_clients(&servers)?;
                ensure!(waiting == FOLLOWERS, "only {waiting} consumers have waited");
                drop(blocked);
                for_each_feed(&mut admin, "FEED DROP feed#")?;
            }
            _ => {
                for node in 0..3 {
                    let client = Client::builder([servers.grpc(node)]).build()?;
                    for n in (node..FOLLOWERS).step_by(3) {
                        let mut watch = client.watch_prefix(format!("quiet:{n}:"));
                        watch.next().await?;
                        followers.spawn(async move { while watch.next().await.is_ok() {} });
                    }
                }
                with_watches += rate().await?;
                ensure!(followers.try_join_next().is_none(), "a watch has failed");
            }
        }
    }
    for (what, rate) in [("feeds", with_feeds), ("watches", with_watches)] {
        let work = format!("SET, pipeline 16, with 1,000 quiet {what}");
        table.add(&work, PerSecond(rate), ("without", PerSecond(alone)), AtLeast(0.9));
    }
    Ok(())
}

/// One consumer reads and acknowledges a backlog, 1,000 entries at a time.
pub async fn one_consumer(table: &mut Table) -> Result<()> {
    let servers = Servers::asofkv().await?;
    let mut consumer = connect(&servers, servers.leader)?;
    command("FEED CREATE feed PREFIX key:").exec(&mut consumer)?;
    command("XGROUP CREATE feed g $").exec(&mut consumer)?;
    let writes = format!("-t set -d 256 -r 100000 -P 16 -n {BACKLOG}");
    crate::resp::benchmark(&servers, servers.leader, &writes)?;
    let (began, mut consumed) = (Instant::now(), 0);
    while consumed < BACKLOG {
        let reply: Value =
            command("XREADGROUP GROUP g c COUNT 1000 STREAMS feed >").query(&mut consumer)?;
        let entries = item(&reply, 0).and_then(|feed| item(feed, 1)?.as_sequence());
        let ids = entries.context("the feed has too few entries")?.iter().map(|entry| {
            match item(entry, 0) {
                Some(Value::BulkString(id)) => &id[..],
                _ => b"",
            }
        });
        let ids = Vec::from_iter(ids);
        consumed += command("XACK feed g").arg(ids).query::<usize>(&mut consumer)?;
    }
    let rate = PerSecond(consumed as f64 / began.elapsed().as_secs_f64());
    table.add("One consumer of a feed", rate, ("the target", PerSecond(20_000.0)), AtLeast(1.0));
    Ok(())
}
