//! Benchmarks live data of ten times the memory budget, against the same data in RAM and against
//! Kvrocks. The disk's files may well be in the kernel's page cache, for both systems.

use std::time::{Duration, Instant};

use anyhow::Result;
use asofkv_load::{Mix, Report, fill, run};

use crate::callers::resp;
use crate::costs::Usage;
use crate::servers::{Servers, wait_until};
use crate::table::Figure::{self, PerSecond};
use crate::table::Target::{AtLeast, AtMost};
use crate::table::{Table, milliseconds};

const BUDGET_MIB: u64 = 64;
const VALUE_BYTES: usize = 1024;
const KEYS: u64 = 10 * (BUDGET_MIB << 20) / VALUE_BYTES as u64;
/// A budget in which all the keys fit.
const LARGE_BUDGET_MIB: u64 = 2048;

const WARM_UP_TIME: Duration = Duration::from_secs(5);
const MEASUREMENT_TIME: Duration = Duration::from_secs(10);
const IDLE_CPU_A_SECOND: Duration = Duration::from_millis(250);
const RESTART_TARGET: Duration = Duration::from_secs(5);

fn uniform(share_of_reads: f64) -> Mix {
    Mix { keys: KEYS, value_bytes: VALUE_BYTES, ..crate::mix(share_of_reads) }
}

/// Writes all the keys, and waits for the compactions that follow.
async fn filled(servers: Servers) -> Result<Servers> {
    fill(resp(&servers, servers.leader, 64).await?, &uniform(0.0)).await?;
    let mut before = Usage::after_writes(&servers).await?;
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let after = Usage::of(&servers)?;
        if after.cpu_since(&before) < IDLE_CPU_A_SECOND {
            return Ok(servers);
        }
        before = after;
    }
}

async fn with_budget(mebibytes: u64) -> Result<Servers> {
    filled(Servers::asofkv_with(&format!("--memory-budget {mebibytes}MiB")).await?).await
}

async fn measure(servers: &Servers, clients: usize, mix: &Mix) -> Result<Report> {
    run(resp(servers, servers.leader, clients).await?, mix, 1, WARM_UP_TIME).await?;
    run(resp(servers, servers.leader, clients).await?, mix, 1, MEASUREMENT_TIME).await
}

async fn rate(servers: &Servers, mix: Mix) -> Result<Figure> {
    Ok(PerSecond(measure(servers, 64, &mix).await?.per_second()))
}

/// Returns the p99 latency of eight clients of hot keys, while eight others run a mix.
async fn hot_latency(servers: &Servers, others: Option<Mix>) -> Result<Figure> {
    let hot = Mix { keys: 1000, ..uniform(0.95) };
    let others = async {
        let Some(mix) = &others else { return Ok(()) };
        measure(servers, 8, mix).await.map(drop)
    };
    let (report, ()) = tokio::try_join!(measure(servers, 8, &hot), others)?;
    Ok(milliseconds(&report, 99.0))
}

pub async fn ten_times_the_budget(table: &mut Table) -> Result<()> {
    let zipf = Mix { skew: 0.99, ..uniform(0.95) };
    let in_ram = with_budget(LARGE_BUDGET_MIB).await?;
    let zipf_in_ram = rate(&in_ram, zipf.clone()).await?;
    let hot_in_ram = hot_latency(&in_ram, Some(uniform(0.5))).await?;
    drop(in_ram);

    let mut ours = with_budget(BUDGET_MIB).await?;
    let work = "Zipf 0.99, 95% reads, ten times the budget";
    table.add(work, rate(&ours, zipf).await?, ("all in RAM", zipf_in_ram), AtLeast(0.7));
    let (alone, work) = (hot_latency(&ours, None).await?, "Hot keys beside cold ones, p99");
    let beside_cold = hot_latency(&ours, Some(uniform(0.5))).await?;
    table.add(work, beside_cold, ("all in RAM", hot_in_ram), AtMost(2.0));
    table.add(work, beside_cold, ("no other clients", alone), AtMost(2.0));
    let rates = [rate(&ours, uniform(1.0)).await?, rate(&ours, uniform(0.0)).await?];

    // The kill comes right after the writes, when there is the most log to replay.
    let (follower, killed_at) = (ours.follower(), Instant::now());
    ours.restart(follower)?;
    wait_until("the restart", async || ours.says(follower, "EXISTS key:000000000007", "1\n"))
        .await?;
    let limit = ("the limit", Figure::of_time(RESTART_TARGET));
    table.add("Restart after kill -9", Figure::of_time(killed_at.elapsed()), limit, AtMost(1.0));
    eprintln!("peak resident memory: {} MiB", ours.peak_bytes()? >> 20);
    drop(ours);

    let caches = format!(
        "--rocksdb.block_cache_size {BUDGET_MIB} --rocksdb.write_buffer_size {}",
        BUDGET_MIB / 4
    );
    let Some(kvrocks) = Servers::kvrocks_with(&caches).await? else { return Ok(()) };
    let kvrocks = filled(kvrocks).await?;
    for ((work, share_of_reads), ours) in [("GET", 1.0), ("SET", 0.0)].into_iter().zip(rates) {
        let theirs = (kvrocks.name, rate(&kvrocks, uniform(share_of_reads)).await?);
        table.add(&format!("Uniform {work}, ten times the budget"), ours, theirs, AtLeast(1.0));
    }
    Ok(())
}
