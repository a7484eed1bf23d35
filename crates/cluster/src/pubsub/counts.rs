//! Tells the cluster how many subscribers this node has, for `PUBLISH` and `PUBSUB` to count.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use asofkv_commands::{Body, Command, Reply, Request, SUBSCRIPTION_LEASE, Topic};
use asofkv_replication::{Error, Group, NodeId, RETRY_PAUSE, Result, WriteOutcome};
use asofkv_store::Db;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use super::Subscriptions;

/// With more changes than this, all the counts are sent instead.
const NOTED_CHANGES: usize = 1024;

/// What the cluster has yet to be told.
#[derive(Default)]
pub struct Uncounted {
    /// How many changes there have ever been, and the names that the latest concern.
    changes: Mutex<(u64, HashSet<(Topic, Bytes)>)>,
    changed: Notify,
    /// How many of the changes it has been told.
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

pub async fn keep_subscribers_counted(
    subscriptions: Arc<Subscriptions>,
    group: Arc<Group>,
) -> Result<()> {
    let (uncounted, mut is_in_step) = (&subscriptions.uncounted, false);
    uncounted.changed.notified().await;
    loop {
        let (changes, names, words) = report(&subscriptions, group.node_id(), is_in_step);
        let command =
            Command::internal(Db::default(), words).map_err(|no| Error::stopped(no.text))?;
        let request = Request { author: Arc::default(), body: Body::Single(command) };
        let written = group.write(vec![request]).await;
        is_in_step = matches!(&written[..], [WriteOutcome::Applied(_, count)] if *count == Reply::count(names));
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

/// How many changes it covers, how many names have subscribers, and the command.
fn report(
    subscriptions: &Subscriptions,
    node_id: NodeId,
    is_in_step: bool,
) -> (u64, usize, Vec<Bytes>) {
    let directory = subscriptions.directory.lock();
    let (changes, changed) = &mut *subscriptions.uncounted.changes.lock();
    let (mut names, of) = (std::mem::take(changed), |topic| &directory.mailboxes[topic as usize]);
    let sends_all = !is_in_step || names.len() > NOTED_CHANGES;
    if sends_all {
        let all = Topic::ALL.map(|topic| of(topic).keys().map(move |name| (topic, name.clone())));
        names = all.into_iter().flatten().collect();
    }
    let id = format!("{node_id:016x}");
    let mut words =
        vec!["subscribed".into(), id.into(), if sends_all { "all" } else { "some" }.into()];
    for (topic, name) in names {
        let count = of(topic).get(&name).map_or(0, |mailboxes| mailboxes.len());
        words.extend([topic.word().into(), name, count.to_string().into()]);
    }
    (*changes, Topic::ALL.map(|topic| of(topic).len()).iter().sum(), words)
}
