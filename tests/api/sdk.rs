//! Tests of the Rust SDK, including its behavior during failovers.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use asofkv_client::{Changes, Compare, Error, Expected, Op, Operation, Put, Txn, Version};
use tokio::task::JoinSet;

use crate::harness::*;

const HOUR: Duration = Duration::from_secs(3600);

fn pairs(versions: &[Version]) -> String {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let pair =
        |v: &Version| format!("{}={}", text(&v.key), v.value.as_deref().map_or("nil".into(), text));
    versions.iter().map(pair).collect::<Vec<_>>().join(" ")
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deadline_can_be_given_as_a_time() {
    let cluster = Cluster::start(1);
    cluster.sdk().put("k", "v").await.unwrap();
    let outcome = cluster.sdk().write(asofkv_client::Operation::expire_at("k", "2200-01-01")).await;
    assert_eq!(outcome.unwrap().version.unwrap().expires_at_unix_ms, Some(7_258_118_400_000));
}

#[tokio::test(flavor = "multi_thread")]
async fn operations_and_transactions_do_what_their_commands_do() {
    let cluster = Cluster::start(3);
    let sdk = cluster.sdk().with_db(3);
    assert!(!sdk.write(Put::new("k", "0").if_present()).await.unwrap().applied);
    let first = sdk.write(Put::new("k", "1").ttl(HOUR).if_absent()).await.unwrap().version.unwrap();
    let taken = sdk.write(Put::new("k", "0").if_absent()).await.unwrap();
    assert_eq!((taken.applied, taken.version.as_ref()), (false, Some(&first)));

    let second =
        sdk.compare_and_swap("k", Expected::Timestamp(first.timestamp), "2").await.unwrap();
    let stale = sdk.compare_and_swap("k", Expected::Timestamp(first.timestamp), "0").await;
    assert!(matches!(stale, Err(Error::Conflict(_))));
    sdk.compare_and_swap("k", Expected::Number(second.number), "3").await.unwrap();
    assert_eq!(sdk.increment("k", -5).await, Ok(-2));
    assert_eq!(
        sdk.get_local("k").await.unwrap().unwrap().expires_at_unix_ms,
        first.expires_at_unix_ms
    );
    assert_eq!(
        [sdk.persist("k").await, sdk.persist("k").await, sdk.expire("k", HOUR).await],
        [Ok(true), Ok(false), Ok(true)]
    );
    assert_eq!(
        [sdk.delete("k").await, sdk.delete("k").await, sdk.expire("k", HOUR).await],
        [Ok(true), Ok(false), Ok(false)]
    );
    let ops: Vec<_> =
        sdk.history("k").page_size(2).collect().await.unwrap().iter().map(|v| v.op).collect();
    assert_eq!(ops, [Op::Del, Op::Expire, Op::Persist, Op::Set, Op::Set, Op::Set, Op::Set]);
    assert_eq!((sdk.versions("k").await, sdk.with_db(0).versions("k").await), (Ok(7), Ok(0)));

    let pay = Txn::new()
        .when(Compare::absent("receipt"))
        .when(Compare::value("receipt", "").differs())
        .then(Operation::increment("balance", -30))
        .then(Put::new("receipt", "paid"))
        .then(Operation::get("balance"))
        .otherwise(Operation::get("receipt"));
    let [paid, again] = [sdk.txn(pay.clone()).await.unwrap(), sdk.txn(pay).await.unwrap()];
    let versions: Vec<_> =
        paid.outcomes.into_iter().chain(again.outcomes).map(|o| o.version.unwrap()).collect();
    assert_eq!(
        (paid.succeeded, again.succeeded, &*pairs(&versions[2..])),
        (true, false, "balance=-30 receipt=paid")
    );
    assert!(versions.iter().all(|version| version.timestamp == versions[0].timestamp));
    let is_later = Compare::created_at("receipt", first.timestamp).is_greater();
    let test = Txn::new().when(is_later).when(Compare::number("receipt", 2).is_less());
    assert!(sdk.txn(test).await.unwrap().succeeded);
}

#[tokio::test(flavor = "multi_thread")]
async fn snapshots_and_listings_are_whole_across_pages_and_tiers() {
    let archive = tempfile::TempDir::new().unwrap();
    let cluster = Cluster::start_with(3, &["--archive-url", archive.path().to_str().unwrap()]);
    let (sdk, mut resp) = (cluster.sdk(), cluster[0].client());
    let start = sdk.snapshot().await.unwrap().timestamp();
    resp.call("MSET p:c 1 p:a 1 p:b 1 q 1");
    let snapshot = sdk.snapshot().await.unwrap();
    sdk.delete("p:b").await.unwrap();
    sdk.put("p:a", "2").await.unwrap();
    sdk.configure("temporal.tier.archive_age", "0").await.unwrap();
    cluster.wait_for_info("archived_versions", 3);

    let mut scan = sdk.snapshot().await.unwrap().scan("p:").page_size(1);
    let mut scanned = Vec::from_iter(scan.next().await.unwrap());
    sdk.put("p:d", "late").await.unwrap();
    scanned.extend(scan.collect().await.unwrap());
    assert_eq!(pairs(&scanned), "p:a=2 p:c=1");
    assert_eq!(
        pairs(&snapshot.scan("p:").page_size(2).collect().await.unwrap()),
        "p:a=1 p:b=1 p:c=1"
    );
    let found = snapshot.get_many(["p:d", "p:b"]).await.unwrap();
    assert_eq!((&found[0], &*pairs(found[1].as_slice())), (&None, "p:b=1"));
    assert_eq!(
        pairs(&sdk.diff("p:b", start, "now").page_size(1).collect().await.unwrap()),
        "p:b=1 p:b=nil"
    );

    let all = sdk.changes(Changes::after(start).prefix("p:")).page_size(2).collect().await.unwrap();
    assert_eq!(pairs(&all), "p:c=1 p:a=1 p:b=1 p:b=nil p:a=2 p:d=late");
    assert_eq!(sdk.changes(Changes::after(start).writer("sdk")).collect().await.unwrap(), all[3..]);
    let by_resp = cluster.agreed(&format!("CHANGES {} now PREFIX p:", start.0));
    assert!(
        by_resp.items()[1]
            .items()
            .iter()
            .map(|v| v.field("key").to_string())
            .eq(all.iter().map(|v| String::from_utf8_lossy(&v.key)))
    );

    sdk.hold("kept", snapshot.timestamp(), "q", Some(HOUR)).await.unwrap();
    sdk.configure("temporal.enabled", "false").await.unwrap();
    wait_until("the watermark", || {
        resp.call("TEMPORAL WATERMARK p:a").number() as u64 > snapshot.timestamp().0
    });
    assert!(matches!(snapshot.get("p:a").await, Err(Error::Compacted(_))));
    assert_eq!(
        [sdk.watermark("q").await.unwrap(), sdk.holds().await.unwrap()[0].timestamp],
        [snapshot.timestamp(); 2]
    );
    assert_eq!(sdk.release("kept").await, Ok(true));
}

#[tokio::test(flavor = "multi_thread")]
async fn increments_are_exact_when_the_leader_that_they_go_through_is_killed_or_frozen() {
    let mut cluster = Cluster::start(3);
    let (sdk, stop, mut callers) =
        (cluster.sdk(), Arc::new(AtomicBool::new(false)), JoinSet::new());
    for _ in 0..64 {
        let (sdk, stop) = (sdk.clone(), stop.clone());
        callers.spawn(async move {
            let mut sums = Vec::new();
            while !stop.load(Relaxed) {
                sums.push(sdk.increment("n", 1).await.unwrap());
            }
            sums
        });
    }
    let progress = |node: &Node| {
        let count = || node.client().call("GET n").to_string().parse::<i64>().unwrap_or(0);
        let before = wait_for("a count", || Some(count()).filter(|&count| count > 0));
        wait_until("progress", || count() > before + 500);
    };
    for freezes in [false, false, true] {
        let (leader, followers) = cluster.roles();
        progress(&cluster[leader]);
        if freezes {
            cluster[leader].signal(Signal::STOP)
        } else {
            cluster[leader].kill()
        }
        progress(&cluster[followers[0]]);
        cluster[leader].kill();
        cluster.start_all();
    }
    stop.store(true, Relaxed);
    let mut sums = callers.join_all().await.concat();
    sums.sort_unstable();
    assert!(sums.iter().copied().eq(1..=sums.len() as i64));
    assert_eq!(cluster.agreed("GET n").number(), sums.len() as i64);
    assert!(
        cluster[0].info_number("raft_applied_index") < sums.len() as u64 / 4,
        "calls share entries"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_leaves_a_leader_that_is_cut_off_and_a_watch_there_says_so() {
    let (cluster, network) = Network::start(3);
    let ((leader, followers), sdk) = (cluster.roles(), cluster.sdk());
    assert_eq!(sdk.increment("n", 1).await, Ok(1));
    let mut watch = cluster[leader].sdk().with_timeout(Duration::from_secs(1)).watch("n");
    watch.next().await.unwrap();

    followers.iter().for_each(|&other| network.cut(leader, other));
    assert_eq!(sdk.increment("n", 1).await, Ok(2));
    for marks in 0.. {
        assert!(marks < 5);
        let Ok(update) = watch.next().await else { break };
        assert!(update.events.is_empty());
    }
    network.heal();
    cluster[leader].wait_until_ready();
    while watch.next().await.unwrap().events.is_empty() {}
    assert_eq!(cluster.agreed("GET n"), "2");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_call_that_runs_out_of_time_says_whether_it_may_have_been_applied() {
    let mut cluster = Cluster::start(1);
    let patient = cluster.sdk();
    let sdk = patient.with_timeout(Duration::from_millis(300));
    patient.put("k", "v").await.unwrap();
    cluster[0].signal(Signal::STOP);
    assert!(sdk.put("sent", "v").await.unwrap_err().is_uncertain());
    assert!(matches!(sdk.get("k").await, Err(Error::Unavailable(_))));

    cluster[0].kill();
    let refusal = cluster
        .sdk()
        .with_timeout(Duration::from_millis(300))
        .put("refused", "v")
        .await
        .unwrap_err();
    assert!(
        matches!(&refusal, Error::Unavailable(cause) if cause.contains(&cluster[0].grpc_address())),
        "{refusal}"
    );
    cluster.start_all();
    assert_eq!(patient.get("refused").await, Ok(None));
    assert!(matches!(patient.put("k", vec![0; 100 << 20]).await, Err(Error::Invalid(_))));
}

#[test]
fn the_examples_work() {
    let cluster = Cluster::start(1);
    let example = |name: &str| {
        let path =
            std::path::Path::new(asofkv().get_program()).with_file_name("examples").join(name);
        let child = isolated(path.to_str().unwrap())
            .arg(cluster[0].grpc_address())
            .stdout(Stdio::piped())
            .spawn();
        let mut child = child.expect("a whole `cargo test` builds the examples");
        (BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap), Process(child))
    };
    let (lines, _lock) = example("lock");
    assert!(lines.skip(1).eq(["the second may write: true", "the first may write: false"]));

    let mut client = cluster[0].client();
    client.call("SET config:a 1");
    let (mut lines, _watcher) = example("config_watcher");
    assert_eq!(lines.next().unwrap(), r#"{b"config:a": b"1"}"#);
    client.transaction::<2>(["DEL config:a", "SET config:b 2 PX 100"]);
    assert!(lines.take(2).eq([r#"{b"config:b": b"2"}"#, "{}"]));
}
