//! Tests that sampling drops the same versions on every node, and never gives a wrong value.

use crate::harness::*;

const KEYS: usize = 10;
const ROUNDS: usize = 200;
const VALUE_BYTES: usize = 2000;
const WRITTEN_BYTES: u64 = (KEYS * ROUNDS * VALUE_BYTES) as u64;

#[test]
fn every_nth_version_is_kept_on_all_nodes_through_a_failover() {
    let mut cluster = Cluster::start(3);
    let (leader, followers) = cluster.roles();
    let mut client = cluster[followers[0]].client();
    client.pipeline(["TEMPORAL HOLD case AT now PREFIX held:", "FEED CREATE f PREFIX fed:"]);
    let start = client.call("TEMPORAL NOW");
    let times = Vec::from_iter((0..ROUNDS).map(|round| {
        let gauges = (0..KEYS).map(|key| format!("SET gauge:{key} {round}-{}", noise(VALUE_BYTES)));
        let others = [format!("MSET held:k {round} fed:k {round}"), "TEMPORAL NOW".to_owned()];
        client.pipeline(gauges.chain(others)).items()[KEYS + 1].clone()
    }));
    client.pipeline(["SET gauge:gone 1", "DEL gauge:gone", "SET gauge:gone 2", "DEL gauge:gone"]);
    client.call("CONFIG SET temporal.tier.ram_age 0");
    wait_until("the disk", || cluster[leader].info_number("disk_bytes") > WRITTEN_BYTES);
    for prefix in ["gauge", "held", "fed"] {
        let rule = format!("temporal.sample.prefix:{prefix}:");
        assert_eq!(client.call_words(&["CONFIG", "SET", &rule, "10 after 1s"]), "+OK");
    }
    cluster[leader].kill();
    cluster.leader();
    wait_until("the sampling", || client.call("VERSIONS gauge:9") == ":21");
    cluster.start_all();

    for (round, time) in times.iter().enumerate().take(25) {
        let read = cluster.agreed(&format!("GET gauge:3 AT {time}")).to_string();
        let expected = if round % 10 == 0 { format!("{round}-") } else { "-SAMPLED".to_owned() };
        assert!(read.starts_with(&expected), "{round}: {read:.200}");
    }
    let history = cluster.agreed("HISTORY gauge:3");
    let error = cluster.agreed(&format!("GET gauge:3 AT {}", times[5])).to_string();
    assert!(
        history.items()[19..]
            .iter()
            .all(|kept| error.contains(&kept.field("timestamp").to_string())),
        "{error}"
    );
    assert_eq!(cluster.agreed("HISTORY gauge:gone").to_string().matches("DEL").count(), 2);
    assert_eq!([cluster.agreed("VERSIONS held:k"), cluster.agreed("XLEN f")], [":200", ":200"]);
    for line in [
        format!("undo --writer w --from {start} --dry-run"),
        format!("watch --prefix gauge: --from {start}"),
    ] {
        assert!(cluster.run(&line).unwrap_err().contains("SAMPLED"), "{line}");
    }
    // A tenth of the values stays. The rest is the indexes, and the keys that are not sampled.
    for node in cluster.running() {
        wait_until("the space", || node.info_number("disk_bytes") < WRITTEN_BYTES * 15 / 100);
    }
    assert!(cluster.run("audit verify").unwrap().contains("gauge:"));
}
