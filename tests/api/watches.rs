//! Tests that watches deliver every change once and in order, across failures and slow readers.

use asofkv_client::{Error, Event, Update, Watch};

use crate::harness::*;

/// Returns the next update that has events, skipping progress marks.
async fn next(watch: &mut Watch) -> Update {
    let events = async {
        loop {
            let update = watch.next().await.unwrap();
            if !update.events.is_empty() {
                return update;
            }
        }
    };
    tokio::time::timeout(WAIT_TIMEOUT, events).await.unwrap()
}

fn show(update: &Update) -> String {
    let show = |event: &Event| match event {
        Event::Written(v) => format!("{:?} {}#{}", v.op, v.key.escape_ascii(), v.number),
        Event::Expired(v) => format!("expired {}#{}", v.key.escape_ascii(), v.number),
    };
    update.events.iter().map(show).collect::<Vec<_>>().join(", ")
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_has_transactions_whole_and_expiries_and_is_the_same_when_replayed() {
    let mut cluster = Cluster::start(3);
    let (sdk, mut client) = (cluster.sdk(), cluster[0].client());
    client.call("SET p:old 1");
    let (mut watch, mut of_one) = (sdk.watch_prefix("p:"), sdk.watch("p:a"));
    let [start, _] = [watch.next().await.unwrap(), of_one.next().await.unwrap()];
    let writes =
        ["MSET p:a 1 other 1 p:ab 1", "SET p:a 2 PX 60000", "SET p:a 3 PX 300", "DEL p:ab"];
    client.pipeline(writes.into_iter().chain(["SELECT 1", "SET p:a elsewhere"]));

    let mut seen = Vec::new();
    while seen.len() < 5 {
        seen.push(next(&mut watch).await);
    }
    let expected =
        ["Set p:a#1, Set p:ab#1", "Set p:a#2", "Set p:a#3", "Del p:ab#2", "expired p:a#3"];
    assert_eq!(seen.iter().map(show).collect::<Vec<_>>(), expected);
    assert_eq!(seen[4].timestamp.0 / 1_000_000, seen[2].timestamp.0 / 1_000_000 + 300);
    let mark = watch.next().await.unwrap();
    assert!(mark.events.is_empty() && mark.timestamp > seen[4].timestamp);
    for expected in ["Set p:a#1", "Set p:a#2", "Set p:a#3", "expired p:a#3"] {
        assert_eq!(show(&next(&mut of_one).await), expected);
    }

    cluster.kill_all();
    cluster.start_all();
    for node in cluster.running() {
        let mut replay = node.sdk().watch_prefix("p:").after(start.timestamp);
        for update in &seen {
            assert_eq!(next(&mut replay).await, *update);
        }
    }
    assert!(matches!(sdk.watch("p:a").after("-48h").next().await, Err(Error::Compacted(_))));
    assert!(matches!(sdk.watch("p:a").after("2200-01-01").next().await, Err(Error::Invalid(_))));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_is_exact_while_each_node_is_killed_in_turn_the_leader_first() {
    let mut cluster = Cluster::start(3);
    let sdk = cluster.sdk();
    let (mut watch, mut number) = (sdk.watch("n"), 0);
    watch.next().await.unwrap();
    let writer =
        tokio::spawn(async move { while sdk.increment("n", 1).await.unwrap() < 1_000_000 {} });

    let (leader, followers) = cluster.roles();
    for victim in [leader].into_iter().chain(followers) {
        cluster[victim].kill();
        let survivor = cluster.running().next().unwrap();
        survivor.wait_until_ready();
        let goal = survivor.client().call("VERSIONS n").number() as u64 + 200;
        while number < goal {
            number += 1;
            assert_eq!(show(&next(&mut watch).await), format!("Set n#{number}"));
        }
        cluster.start_all();
    }
    writer.abort();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_that_keeps_up_needs_no_history() {
    let cluster = Cluster::start(3);
    let (follower, mut client) = (&cluster[cluster.roles().1[0]], cluster[0].client());
    client.call("CONFIG SET temporal.enabled false temporal.gc_interval_ms 10");
    let now = client.call("TEMPORAL NOW").number() as u64;
    wait_until("the watermark", || follower.info_number("watermark") > now);
    let mut watch = follower.sdk().watch("n");
    watch.next().await.unwrap();

    let _load = Load::start([&cluster[0]], |_, _| "INCR n".into());
    for number in (1..)
        .take_while(|number| number % 100 > 0 || follower.info_number("collected_versions") < 500)
    {
        assert_eq!(show(&next(&mut watch).await), format!("Set n#{number}"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watcher_that_stalls_holds_up_no_writer_and_then_misses_nothing() {
    const KEYS: usize = 30_000;
    let cluster = Cluster::start_with(1, &["--memory-budget", "64MiB"]);
    let (mut client, mut watch) = (cluster[0].client(), cluster.sdk().watch_prefix(""));
    watch.next().await.unwrap();

    // Write 400 MB. Buffering that for the watcher would exceed the memory bound below.
    let value = "v".repeat(100_000);
    (0..400).for_each(|_| drop(client.pipeline(vec![format!("SET large {value}"); 10])));
    client.pipeline((0..KEYS).map(|key| format!("SET k{key} v")));
    client.call("FLUSHALL");

    for number in 1..=4000 {
        assert_eq!(show(&next(&mut watch).await), format!("Set large#{number}"));
    }
    for key in 0..KEYS {
        assert_eq!(show(&next(&mut watch).await), format!("Set k{key}#1"));
    }
    // The flush spans several responses, but the SDK delivers it as one update.
    let flush = show(&next(&mut watch).await);
    let distinct: std::collections::HashSet<_> = flush.split(", ").collect();
    assert_eq!((flush.split(", ").count(), distinct.len()), (KEYS + 1, KEYS + 1));
    assert!(cluster[0].peak_bytes() < 300 << 20, "{} MiB", cluster[0].peak_bytes() >> 20);
}
