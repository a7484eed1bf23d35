//! Checks that memory use, disk use and restart time stay within their targets as history grows.

use std::process::Stdio;
use std::time::{Duration, Instant};

use crate::harness::{Cluster, Node, Process, Signal, bytes_under};
use crate::{mebibytes, write};

const SMALL_BUDGET: &[&str] = &["--memory-budget", "256MiB"];

pub fn memory() {
    const VALUE_BYTES: usize = 1000;
    for (nodes, totals_gb) in [(1, &[1, 10][..]), (3, &[1])] {
        let (cluster, mut written) = (Cluster::start_with(nodes, SMALL_BUDGET), 0);
        let mut client = cluster[0].client();
        for gigabytes in totals_gb {
            let versions = gigabytes * 1_000_000_000 / VALUE_BYTES as u64;
            write(&cluster[0], written..versions, 1000, VALUE_BYTES);
            written = versions;
            for key in 0..1000 {
                assert_eq!(
                    client.call(&format!("VERSIONS key:{key:012}")).number() as u64,
                    written / 1000
                );
                assert_eq!(
                    client.call(&format!("DIFF key:{key:012} -20h now LIMIT 50")).items().len(),
                    50
                );
            }
            let peak = cluster.running().map(Node::peak_bytes).max().map_or(0, mebibytes);
            println!(
                "{nodes} node(s), {gigabytes} GB of history over 1,000 keys: peak of {peak} MiB resident"
            );
            assert!(peak < 384);
        }
    }
}

pub fn steady() {
    const SETS_PER_SECOND: u64 = 10_000;
    let cluster = Cluster::start_with(3, SMALL_BUDGET);
    cluster[0].client().call("CONFIG SET temporal.retention.default 30s");
    let (started, mut minutes) = (Instant::now(), Vec::new());
    for minute in 0..5 {
        let mut highest = [0; 3];
        for second in minute * 60..(minute + 1) * 60 {
            write(&cluster[0], 0..SETS_PER_SECOND, SETS_PER_SECOND, 256);
            std::thread::sleep(Duration::from_secs(second + 1).saturating_sub(started.elapsed()));
            for node in cluster.running() {
                let now = [
                    node.info_number("total_versions"),
                    node.resident_bytes(),
                    bytes_under(&node.dir),
                ];
                highest = std::array::from_fn(|index| highest[index].max(now[index]));
            }
        }
        let [versions, resident, disk] = highest;
        let (resident, disk) = (mebibytes(resident), mebibytes(disk));
        println!(
            "minute {}: at most {versions} versions, {resident} MiB resident, {disk} MiB on disk",
            minute + 1
        );
        minutes.push(highest);
    }
    let has_levelled =
        |index: usize| minutes[4][index] < minutes[1][index].max(minutes[2][index]) * 6 / 5;
    assert!((0..3).all(has_levelled));
}

pub fn restart() {
    const KEYS: u64 = 1_000_000;
    let (mut cluster, mut written) = (Cluster::start(1), 0);
    for versions_per_key in [1, 10] {
        write(&cluster[0], written..versions_per_key * KEYS, KEYS, 100);
        written = versions_per_key * KEYS;
        // The kill comes right after the writes, when there is the most log to replay.
        for (signal, how) in [(Signal::KILL, "kill -9"), (Signal::TERM, "SIGTERM")] {
            cluster[0].signal(signal);
            cluster[0].wait_for_exit();
            let started = Instant::now();
            cluster.start_all();
            let seconds = started.elapsed().as_secs_f32();
            assert_eq!(cluster[0].client().call("DBSIZE").number() as u64, KEYS);
            println!(
                "a million keys, {versions_per_key} version(s) each, after {how}: serving in {seconds:.1} s"
            );
            assert!(seconds < 5.0);
        }
    }
}

pub fn revert() {
    /// 1.25 times the default budget, plus 64 MiB.
    const CAP_MIB: u64 = 1344;
    const KEYS: u64 = 1_000_000;
    let mut cluster = Cluster::start(3);
    write(&cluster[0], 0..KEYS, KEYS, 100);
    let peak =
        |cluster: &Cluster| cluster.running().map(Node::peak_bytes).max().map_or(0, mebibytes);
    let digest = cluster.path("digest");
    let good = cluster[0].client().call("TEMPORAL NOW");
    println!("three nodes with a million keys: peak of {} MiB resident", peak(&cluster));
    assert_eq!(cluster[0].client().call("FLUSHALL"), "+OK");
    while cluster.running().any(|node| node.info("ram_versions") != "0") {
        std::thread::sleep(Duration::from_secs(1));
    }
    println!("FLUSHALL: peak of {} MiB", peak(&cluster));
    assert!(peak(&cluster) < CAP_MIB);
    // Restart the nodes, so that the peaks below do not include the flush.
    cluster.nodes.iter_mut().for_each(Node::stop);
    cluster.start_all();
    for line in [
        format!("revert --prefix * --at {good} --yes"),
        format!("audit digest --output {digest}"),
        "export --at now --format csv".to_owned(),
    ] {
        let (started, mut own_peak) = (Instant::now(), 0);
        let mut process = Process(cluster.command(&line).stdout(Stdio::null()).spawn().unwrap());
        while process.0.try_wait().unwrap().is_none() {
            own_peak = process.memory_bytes("VmHWM:").map_or(own_peak, mebibytes);
            std::thread::sleep(Duration::from_millis(50));
        }
        assert!(process.wait().success() && own_peak < 64 && peak(&cluster) < CAP_MIB);
        let (name, seconds) = (line.split(" --").next().unwrap(), started.elapsed().as_secs());
        println!(
            "{name}: {seconds} s; peak of {own_peak} MiB, and {} MiB in a node",
            peak(&cluster)
        );
    }
    assert_eq!(cluster.agreed("DBSIZE").number() as u64, KEYS);
    println!("the digest has {} bytes", std::fs::metadata(digest).unwrap().len());
}
