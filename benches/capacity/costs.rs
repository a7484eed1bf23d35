//! Measures the memory and disk that a key, a version and a member take, and the cost of garbage
//! collection.

use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::harness::{Cluster, Node, Signal, wait_until};
use crate::{value, write};

const MILLION: u64 = 1_000_000;
const NAME_BYTES: i64 = 16;
const VALUE_BYTES: usize = 100;

/// Restarts the node, which flushes RocksDB's buffers and leaves only the newest versions in RAM.
fn restart(cluster: &mut Cluster) {
    cluster[0].signal(Signal::TERM);
    cluster[0].wait_for_exit();
    cluster.start_all();
    let keys = cluster[0].client().call("DBSIZE").number() as u64;
    wait_until("the keys to be loaded", || cluster[0].info_number("resident_keys") >= keys);
}

/// Waits until a measurement has been stable for longer than the pauses between compactions. Small
/// changes are ignored, because an idle leader still commits empty entries.
fn settled(figure: impl Fn() -> u64) -> u64 {
    let mut last = (figure(), Instant::now());
    while last.1.elapsed() < Duration::from_secs(8) {
        std::thread::sleep(Duration::from_millis(200));
        let now = figure();
        last = if now.abs_diff(last.0) > now / 200 + 1000 { (now, Instant::now()) } else { last };
    }
    last.0
}

fn report(what: &str, bytes: u64, besides: i64) {
    let each = (bytes / MILLION) as i64;
    println!("{what}: {each} bytes, of which {} are overhead", each - besides);
}

pub fn sizes() {
    println!("Names have {NAME_BYTES} bytes, and values {VALUE_BYTES} that do not compress.");
    let value = VALUE_BYTES as i64;
    let mut cluster = Cluster::start_with(1, &["--memory-budget", "2GiB"]);
    write(&cluster[0], 0..MILLION, MILLION, VALUE_BYTES);
    restart(&mut cluster);
    report("a key in RAM, as counted", cluster[0].info_number("ram_bytes"), NAME_BYTES + value);
    report("a key on disk", settled(|| cluster[0].info_number("disk_bytes")), NAME_BYTES + value);

    // Comparing two sizes leaves out the buffers and the partly used pages that any node has.
    let with_one_million = settled(|| cluster[0].resident_bytes());
    write(&cluster[0], MILLION..2 * MILLION, 2 * MILLION, VALUE_BYTES);
    restart(&mut cluster);
    let growth = settled(|| cluster[0].resident_bytes()) - with_one_million;
    report("a key in RAM, as resident", growth, NAME_BYTES + value);

    // A key's versions share their overhead if they are written within a second of each other.
    for (keys, kind) in [(1000, "a busy key"), (MILLION / 4, "a quiet key")] {
        let archive = TempDir::new().unwrap();
        let mut cluster =
            Cluster::start_with(1, &["--archive-url", archive.path().to_str().unwrap()]);
        write(&cluster[0], 0..keys, keys, VALUE_BYTES);
        restart(&mut cluster);
        let [ram, disk] = ["ram_bytes", "disk_bytes"].map(|name| cluster[0].info_number(name));
        write(&cluster[0], 0..MILLION, keys, VALUE_BYTES);
        report(
            &format!("a version of {kind} in RAM, as counted"),
            cluster[0].info_number("ram_bytes") - ram,
            value,
        );
        restart(&mut cluster);
        let on_disk = || settled(|| cluster[0].info_number("disk_bytes")).saturating_sub(disk);
        report(&format!("a version of {kind} on disk"), on_disk(), value);

        cluster[0].client().call("CONFIG SET temporal.tier.archive_age 0");
        assert_eq!(
            settled(|| cluster[0].info_number("archived_versions")) / (MILLION / 100 * 99),
            1
        );
        report(
            &format!("a version of {kind} in the archive"),
            cluster[0].info_number("archived_bytes"),
            value,
        );
        report("  and what stays on disk for it", on_disk(), 0);
    }
}

pub fn members() {
    println!("One collection has a million members, with names of {NAME_BYTES} bytes.");
    for (kind, add, load, besides) in [
        ("hash", "HSET k NAME VALUE", "HSCAN k 0", VALUE_BYTES as i64),
        ("sorted set", "ZADD k SCORE NAME", "ZSCAN k 0", 0),
    ] {
        let write_all = |cluster: &Cluster| {
            let line = |n| {
                let named = add.replace("NAME", &format!("key:{n:012}"));
                named
                    .replace("SCORE", &rand::random::<u32>().to_string())
                    .replace("VALUE", value(VALUE_BYTES))
            };
            let mut client = cluster[0].client();
            (0..MILLION)
                .step_by(1000)
                .for_each(|first| drop(client.pipeline((first..first + 1000).map(line))));
        };
        let mut cluster = Cluster::start(1);
        let idle = cluster[0].resident_bytes();
        write_all(&cluster);
        restart(&mut cluster);
        cluster[0].client().call(load);
        let (counted, disk) =
            (cluster[0].info_number("ram_bytes"), cluster[0].info_number("disk_bytes"));
        report(&format!("a member of a {kind} in RAM, as counted"), counted, NAME_BYTES + besides);
        report(
            "  as resident",
            settled(|| cluster[0].resident_bytes()) - idle,
            NAME_BYTES + besides,
        );
        report("  on disk, with the version that added it", disk, 0);
        write_all(&cluster);
        restart(&mut cluster);
        report(
            "  a change of it on disk",
            settled(|| cluster[0].info_number("disk_bytes")) - disk,
            0,
        );
    }
}

fn idle_cpu_share(node: &Node) -> f64 {
    const SECONDS: u64 = 10;
    settled(|| node.info_number("disk_bytes"));
    let before = node.cpu_time();
    std::thread::sleep(Duration::from_secs(SECONDS));
    (node.cpu_time() - before).as_secs_f64() / SECONDS as f64 * 100.0
}

/// Returns the 99th percentile and the maximum latency of one client's writes. It makes at least
/// 5,000, and continues while `go_on` returns true.
fn write_latency(node: &Node, mut go_on: impl FnMut() -> bool) -> [Duration; 2] {
    let (mut client, mut waits) = (node.client(), Vec::new());
    while waits.len() < 5000 || go_on() {
        for _ in 0..100 {
            let sent = Instant::now();
            assert_eq!(client.call("SET bystander v"), "+OK");
            waits.push(sent.elapsed());
        }
    }
    waits.sort();
    [waits[waits.len() * 99 / 100], waits[waits.len() - 1]]
}

pub fn collection() {
    let cluster = Cluster::start(1);
    let node = &cluster[0];
    node.client().call("CONFIG SET temporal.retention.default 1s");
    let empty = idle_cpu_share(node);
    write(node, 0..MILLION, MILLION, VALUE_BYTES);
    println!(
        "an idle node uses {empty:.1}% of a core when empty, {:.1}% with a million keys",
        idle_cpu_share(node)
    );

    node.client().call("CONFIG SET temporal.retention.default forever");
    write(node, 0..MILLION, 1, VALUE_BYTES);
    settled(|| node.info_number("disk_bytes"));
    let [p99, longest] = write_latency(node, || false);
    println!("another client's writes: p99 {p99:.1?}, longest {longest:.1?}");

    let started = Instant::now();
    node.client().call("CONFIG SET temporal.retention.prefix:key 0");
    let [p99, longest] = write_latency(node, || node.info_number("collected_versions") < MILLION);
    wait_until("the chain to go", || node.info_number("collected_versions") == MILLION);
    println!(
        "while a key's million versions are collected, in {:.1?}: p99 {p99:.1?}, longest {longest:.1?}",
        started.elapsed()
    );
}
