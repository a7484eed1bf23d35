//! What a node records about its RESP commands, for whoever is on call. All of it is bounded, is
//! kept in memory only, and leaves passwords out.
//!
//! A command's duration is how long its connection waited for it, after the command before it was
//! answered. That includes the round trips to a quorum. The writes of a pipeline share one round
//! trip, which counts for the first command.

pub mod acl_log;
pub mod command_stats;
pub mod latency;
pub mod monitor;
pub mod slow_log;

use std::time::{Duration, UNIX_EPOCH};

use asofkv_commands::{Args, Refusal, Reply};

use self::acl_log::AclLog;
use self::command_stats::CommandStats;
use self::latency::LatencySpikes;
use self::monitor::Monitors;
use self::slow_log::SlowLog;
use super::clients::Client;

/// The most entries that a log keeps, whatever its setting says.
const MAX_ENTRIES: usize = 10_000;

#[derive(Default)]
pub struct Diagnostics {
    pub commands: CommandStats,
    pub slow_log: SlowLog,
    pub spikes: LatencySpikes,
    pub acl_log: AclLog,
    pub monitors: Monitors,
}

impl Diagnostics {
    /// Records a command in the slow log and as a latency spike, if it took long enough.
    #[inline]
    pub fn note_duration(
        &self,
        settings: &asofkv_commands::Diagnostics,
        client: &Client,
        duration: Duration,
        words: impl FnOnce() -> Vec<Reply>,
    ) {
        let micros = duration.as_micros() as i64;
        if (0..=micros).contains(&settings.slow_log_micros) {
            self.slow_log.add(client, micros, words(), capacity(settings.slow_log_entries));
        }
        if (1..=micros / 1000).contains(&settings.latency_threshold_millis) {
            self.spikes.add(micros / 1000);
        }
    }
}

fn capacity(setting: i64) -> usize {
    (setting as usize).min(MAX_ENTRIES)
}

fn unix_time() -> Duration {
    UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// Refuses a subcommand that has more than one argument.
fn at_most_one(args: Args<'_>, container: &str, subcommand: &str) -> Result<(), Refusal> {
    let refuse = || Refusal::subcommand_syntax(container, subcommand.as_bytes());
    (args.0.len() <= 1).then_some(()).ok_or_else(refuse)
}
