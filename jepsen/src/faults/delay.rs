//! Network delay and jitter, sometimes with reordered and duplicated packets. It affects everything
//! that arrives at a node, including its clients' packets.

use std::time::{Duration, Instant};

use futures_util::future::{join_all, try_join_all};
use rand::Rng;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::{FaultRecord, Injection, names};
use crate::cluster::{Delay, DelayLine, Node};

/// No program in a pod listens on this port, so the kernel answers even for a node that is down.
const CLOSED_PORT: u16 = 1;
const PROBES: usize = 3;
const PROBE_TIMEOUT: Duration = Duration::from_millis(900);

impl Injection<'_> {
    pub(super) async fn delay(mut self) -> anyhow::Result<FaultRecord> {
        let mut nodes = self.nodes(0.5).await;
        nodes.truncate(self.rng.random_range(1..=nodes.len()));
        // The default timing is meant for round trips of up to 200 ms. The longer delays exceed
        // that, so they cause elections.
        let range = if self.rng.random_bool(0.7) { 20..100 } else { 100..400 };
        let millis = self.rng.random_range(range);
        let jitter_millis = self.rng.random_range(millis / 10..=millis / 2);
        let delay = Delay { millis, jitter_millis, reorders: self.rng.random() };

        let lines = nodes.iter().map(|node| DelayLine::insert(&node.sandbox, delay));
        let (lines, began) = (try_join_all(lines).await?, Instant::now());
        let (round_trip, ()) = tokio::join!(shortest_round_trip(nodes[0]), sleep(self.lasts));
        let delivered: u64 =
            try_join_all(lines.into_iter().map(DelayLine::remove)).await?.iter().sum();

        let disorder = if delay.reorders { ", out of order and sometimes twice" } else { "" };
        let what = format!(
            "packets to {} arrive {millis} ± {jitter_millis} ms late{disorder}",
            names(&nodes)
        );
        // `wirefilter` counts in whole milliseconds.
        let least = Duration::from_millis(millis - jitter_millis - 1);
        let evidence = round_trip.filter(|&took| took >= least && delivered > 0).map(|took| {
            format!("a round trip took {took:.0?}, and {delivered} packets from peers were delayed")
        });
        Ok(self.record(began, what, evidence))
    }
}

async fn shortest_round_trip(node: &Node) -> Option<Duration> {
    let probe = async |_| {
        let (began, refused) = (Instant::now(), TcpStream::connect((node.address.ip, CLOSED_PORT)));
        timeout(PROBE_TIMEOUT, refused).await.ok().map(|_| began.elapsed())
    };
    join_all((0..PROBES).map(probe)).await.into_iter().flatten().min()
}
