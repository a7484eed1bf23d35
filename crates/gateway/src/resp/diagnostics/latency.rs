//! `LATENCY`: the seconds in which a command took longer than `latency-monitor-threshold`.

use std::collections::VecDeque;

use asofkv_commands::{Args, Refusal, Reply, printable};
use parking_lot::Mutex;

use super::unix_time;

/// Of Redis's kinds of event, this is the only one that AsofKV has.
const EVENT: &str = "command";
const MAX_SAMPLES: usize = 160;
const GRAPH_WIDTH: i64 = 60;

#[derive(Default)]
pub struct LatencySpikes(Mutex<Samples>);

#[derive(Default)]
struct Samples {
    /// The Unix time, and the highest latency of that second in milliseconds.
    oldest_first: VecDeque<[i64; 2]>,
    highest_millis: i64,
}

impl LatencySpikes {
    pub fn add(&self, millis: i64) {
        let (mut samples, second) = (self.0.lock(), unix_time().as_secs() as i64);
        samples.highest_millis = samples.highest_millis.max(millis);
        match samples.oldest_first.back_mut() {
            Some([last, highest]) if *last == second => *highest = millis.max(*highest),
            _ => samples.oldest_first.push_back([second, millis]),
        }
        if samples.oldest_first.len() > MAX_SAMPLES {
            samples.oldest_first.pop_front();
        }
    }

    pub fn latest(&self) -> Reply {
        let samples = self.0.lock();
        let latest = samples.oldest_first.back().map(|&[second, millis]| {
            let numbers = [second, millis, samples.highest_millis].map(Reply::Integer);
            Reply::Array([Reply::bulk(EVENT)].into_iter().chain(numbers).collect())
        });
        Reply::Array(latest.into_iter().collect())
    }

    pub fn history(&self, Args(events): Args<'_>) -> Reply {
        let samples = self.0.lock();
        let wanted = samples.oldest_first.iter().filter(|_| events[0] == EVENT);
        Reply::Array(wanted.map(|sample| Reply::Array(sample.map(Reply::Integer).into())).collect())
    }

    /// Draws one bar for each sample, oldest first.
    pub fn graph(&self, Args(events): Args<'_>) -> Result<Reply, Refusal> {
        let Samples { oldest_first, highest_millis } = &*self.0.lock();
        let latencies = oldest_first.iter().map(|&[_, millis]| millis);
        let range = latencies.clone().min().zip(latencies.max()).filter(|_| events[0] == EVENT);
        let (low, high) = range.ok_or_else(|| {
            Refusal::new(format!("ERR No samples available for event '{}'", printable(&events[0])))
        })?;
        let now = unix_time().as_secs() as i64;
        let bars = oldest_first.iter().map(|&[second, millis]| {
            let bar = "#".repeat((millis * GRAPH_WIDTH / high.max(1)) as usize);
            format!("{:>7} s ago {millis:>7} ms {bar}\n", (now - second).max(0))
        });
        Ok(Reply::Text(format!(
            "{EVENT} - high {high} ms, low {low} ms (all time high {highest_millis} ms)\n{}",
            String::from_iter(bars)
        )))
    }

    /// Replies with the number of events that had samples.
    pub fn reset(&self, Args(events): Args<'_>) -> Reply {
        let is_named = events.is_empty() || events.iter().any(|event| event == EVENT);
        Reply::flag(is_named && !std::mem::take(&mut *self.0.lock()).oldest_first.is_empty())
    }

    pub fn report(&self, threshold_millis: i64) -> Reply {
        let Samples { oldest_first, highest_millis } = &*self.0.lock();
        let count = oldest_first.len() as i64;
        Reply::Text(match (count, threshold_millis) {
            (0, 0) => "The latency monitor is off. Turn it on with \
                       CONFIG SET latency-monitor-threshold <milliseconds>.\n"
                .to_owned(),
            (0, _) => format!("No command on this node has taken {threshold_millis} ms or more.\n"),
            _ => {
                let mean = oldest_first.iter().map(|[_, millis]| millis).sum::<i64>() / count;
                format!(
                    "Seconds with a slow command on this node: {count}. The slowest command of such a \
                     second took {mean} ms on average, and {highest_millis} ms at worst.\n\
                     SLOWLOG GET lists the commands. If ordinary ones are among them, look at the \
                     disks and for elections, because a command waits for a quorum.\n"
                )
            }
        })
    }
}
