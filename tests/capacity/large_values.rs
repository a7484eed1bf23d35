//! Tests that a small change to a large string stores little, and leaves its history exact.

use super::{copy_of, run_all};
use crate::harness::*;

/// Returns a node's log and store sizes, after a restart has put everything in their files.
fn stored_bytes(cluster: &mut Cluster) -> u64 {
    cluster[0].stop();
    cluster.start_all();
    cluster[0].info_number("disk_bytes") + cluster[0].info_number("raft_log_bytes")
}

#[test]
fn each_small_change_to_a_large_string_stores_a_few_kilobytes() {
    const TIMES: usize = 200;
    let mut cluster = Cluster::start(1);
    let elements = (0..20_000).fold("PFADD dense".to_owned(), |line, n| format!("{line} {n}"));
    run_all(&mut cluster[0].client(), [format!("SET big {}", noise(1 << 20)), elements]);
    let changes: [fn(usize) -> String; 7] = [
        |n| format!("SETBIT big {} 1", n * 40_000),
        |n| format!("BITFIELD big INCRBY u16 {} 1", n * 40_000),
        |n| format!("SETRANGE big {} patch", n * 5000),
        |n| format!("APPEND big {n}"),
        |n| format!("PFADD dense new{n} other{n}"),
        |n| if n % 2 == 0 { format!("EXPIRE big {}", 1000 + n) } else { "PERSIST big".into() },
        |n| format!("GETEX big EX {}", 1000 + n),
    ];
    for change in changes {
        let before = stored_bytes(&mut cluster);
        let mut client = cluster[0].client();
        (0..TIMES).for_each(|n| run_all(&mut client, [change(n)]));
        let each = stored_bytes(&mut cluster).saturating_sub(before) / TIMES as u64;
        assert!(each < 8 << 10, "{}: {each} bytes", change(0));
    }
}

#[test]
fn every_past_value_of_a_large_string_reads_back_exactly_from_every_tier() {
    let mut cluster = Cluster::plan(3, &["--key-cache", "0"]);
    let archive = format!("--archive-url=file://{}", cluster.path("archive"));
    cluster.nodes.iter_mut().for_each(|node| node.add_flags(&[&archive]));
    cluster.start_all();
    let (mut client, mut value, mut past) = (cluster[0].client(), noise(50_000), Vec::new());
    assert_eq!(client.call(&format!("SET big {value}")), "+OK");
    for n in 0..30 {
        past.push((client.call("TEMPORAL NOW"), value.clone()));
        let (patch, offset) = (noise(1 + n * 70), n * 1500);
        let change = match n % 5 {
            0 => format!("EXPIRE big {}", 1000 + n),
            1 => {
                value += &patch;
                format!("APPEND big {patch}")
            }
            4 if n == 14 => {
                value = noise(60_000);
                format!("SET big {value}")
            }
            _ => {
                value.replace_range(offset..offset + patch.len(), &patch);
                format!("SETRANGE big {offset} {patch}")
            }
        };
        run_all(&mut client, [change]);
    }
    let assert_exact = |cluster: &Cluster| {
        for (time, value) in &past {
            assert!(cluster.agreed(&format!("ASOF {time} GET big")) == &**value, "at {time}");
        }
        let history = cluster.agreed("HISTORY big LIMIT 100");
        let mut values =
            Vec::from_iter(history.items().iter().map(|it| it.field("value").to_string()));
        values.reverse();
        assert!(values.iter().eq(past.iter().map(|(_, value)| value).chain([&value])));
        cluster.run("audit verify").unwrap();
    };
    assert_exact(&cluster);
    cluster.wait_for_info("resident_keys", 0);
    assert_exact(&cluster);
    assert_eq!(client.call("CONFIG SET temporal.tier.archive_age 1s"), "+OK");
    wait_until("the archive", || {
        cluster.running().all(|it| it.info_number("archived_versions") >= 30)
    });
    assert_exact(&cluster);
    assert_exact(&copy_of(&cluster, &[], &[]));
}

#[test]
fn a_transaction_sets_the_deadlines_of_more_data_than_a_request_may_write() {
    let cluster = Cluster::start(1);
    let (mut client, value) = (cluster[0].client(), noise(1_000_000));
    (0..90).for_each(|n| run_all(&mut client, [format!("SET k{n} {value}")]));
    let replies = client.transaction::<90>((0..90).map(|n| format!("EXPIRE k{n} 1000")));
    assert!(replies.iter().all(|reply| *reply == ":1"));
}
