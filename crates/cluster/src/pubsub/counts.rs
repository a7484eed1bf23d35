//! Tells the cluster how many subscribers this node has, for `PUBLISH` and `PUBSUB` to count.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use asofkv_commands::operations::Update;
use asofkv_commands::{Reply, Request, SUBSCRIPTION_LEASE, SubscriberCounts, Topic, UpdateResult};
use asofkv_replication::{Group, NodeId, RETRY_PAUSE, Result, WriteOutcome};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use super::Subscriptions;

/// With more changes than this, all the counts are sent instead.
const NOTED_CHANGES: usize = 1024;

/// The changes to subscriptions that the cluster has not been told about yet.
#[derive(Default)]
pub struct Uncounted {
    /// The total number of changes so far, and the names that have changed since the last report.
    changes: Mutex<(u64, HashSet<(Topic, Bytes)>)>,
    changed: Notify,
    /// How many of the changes the cluster has been told about.
    told: watch::Sender<u64>,
}

impl Uncounted {
    pub fn note(&self, topic: Topic, name: &Bytes) {
        let (count, names) = &mut *self.changes.lock();
        *count += 1;
        names.extend((names.len() <= NOTED_CHANGES).then(|| (topic, name.clone())));
        self.changed.notify_one();
    }
}

impl Subscriptions {
    /// Waits until this node's subscribers are counted as they are now, unless there is no quorum.
    pub async fn wait_until_counted(&self, time_limit: Duration) {
        let uncounted = &self.uncounted;
        let (changes, mut told) = (uncounted.changes.lock().0, uncounted.told.subscribe());
        let _ = timeout(time_limit, told.wait_for(|&told| told >= changes)).await;
    }
}

/// Reports this node's subscriber counts through the log after every change, and renews their
/// lease.
pub async fn keep_subscribers_counted(
    subscriptions: Arc<Subscriptions>,
    group: Arc<Group>,
) -> Result<()> {
    let (uncounted, mut is_in_step) = (&subscriptions.uncounted, false);
    uncounted.changed.notified().await;
    loop {
        let (changes, names, counts) = report(&subscriptions, group.node_id(), is_in_step);
        let request = Request::update(Arc::default(), Update::CountSubscribers(counts));
        let expected = Reply::from(UpdateResult::Subscriptions(names));
        let written = group.write(vec![request]).await;
        is_in_step =
            matches!(&written[..], [WriteOutcome::Applied(_, reply)] if *reply == expected);
        if !is_in_step {
            sleep(RETRY_PAUSE).await;
            continue;
        }
        uncounted.told.send_replace(changes);
        tokio::select! {
            () = uncounted.changed.notified() => {}
            () = sleep(SUBSCRIPTION_LEASE / 3), if names > 0 => {}
        }
    }
}

/// Returns how many changes the report covers, how many names have subscribers, and the report.
fn report(
    subscriptions: &Subscriptions,
    node_id: NodeId,
    is_in_step: bool,
) -> (u64, usize, SubscriberCounts) {
    let directory = subscriptions.directory.lock();
    let (changes, changed) = &mut *subscriptions.uncounted.changes.lock();
    let (mut names, of) = (std::mem::take(changed), |topic| &directory.mailboxes[topic as usize]);
    let sends_all = !is_in_step || names.len() > NOTED_CHANGES;
    if sends_all {
        let all = Topic::ALL.map(|topic| of(topic).keys().map(move |name| (topic, name.clone())));
        names = all.into_iter().flatten().collect();
    }
    let count = |(topic, name)| {
        let count = of(topic).get(&name).map_or(0, |mailboxes| mailboxes.len());
        (topic, name, count)
    };
    let counts = SubscriberCounts {
        node: format!("{node_id:016x}").into(),
        is_complete: sends_all,
        counts: names.into_iter().map(count).collect(),
    };
    (*changes, Topic::ALL.map(|topic| of(topic).len()).iter().sum(), counts)
}
