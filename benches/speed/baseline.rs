//! Compares string throughput with another build of AsofKV.
//!
//! The machine's speed varies by more than the difference being measured. So both clusters stay up
//! and are measured in short alternating intervals, which exposes both to the same noise.

use std::time::Duration;

use anyhow::{Context, Result};
use asofkv_load::{fill, run};

use crate::callers::resp;
use crate::mix;
use crate::servers::Servers;
use crate::table::Figure::PerSecond;
use crate::table::Table;
use crate::table::Target::AtLeast;

pub const VARIABLE: &str = "BASELINE";

const INTERVAL: Duration = Duration::from_millis(500);
const INTERVALS: usize = 48;

pub async fn compare(table: &mut Table) -> Result<()> {
    let program = std::env::var(VARIABLE).context("BASELINE must name another build of asofkv")?;
    let both = [Servers::asofkv().await?, Servers::of_build(&program, "").await?];
    for servers in &both {
        fill(resp(servers, servers.leader, 64).await?, &mix(0.0)).await?;
    }
    for (work, share_of_reads, pipeline) in [
        ("GET", 1.0, 1),
        ("GET, pipeline 16", 1.0, 16),
        ("SET", 0.0, 1),
        ("SET, pipeline 16", 0.0, 16),
    ] {
        let mut rates = [0.0; 2];
        for _ in 0..INTERVALS / 2 {
            // The order is random, because a fixed one could synchronize with write-behind.
            let first = usize::from(rand::random::<bool>());
            for build in [first, 1 - first] {
                let callers = resp(&both[build], both[build].leader, 64).await?;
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
