//! Tests of a corrupted Raft log: a torn last write is dropped, but the loss of an acknowledged
//! write is always detected.

use std::fs::{self, File};

use crate::harness::*;

const KEYS: usize = 100;

/// What has written a log.
#[derive(Clone, Copy, PartialEq)]
enum Writer {
    PreviousRelease,
    /// This release keeps the log in RocksDB until the upgrade is finalized.
    Version1,
    Version2,
}

const THIS_RELEASE: [Writer; 2] = [Writer::Version1, Writer::Version2];

/// Returns a single-node cluster that was killed while its keys were only in its log.
fn killed_after_writes(writer: Writer) -> Cluster {
    let mut cluster = Cluster::plan(1, &[]);
    cluster[0].is_previous_release = writer != Writer::Version2;
    cluster.start_all();
    if writer == Writer::Version1 {
        assert_eq!(cluster[0].client().call("DEL key:0").number(), 0);
        cluster.kill_all();
        cluster[0].is_previous_release = false;
        cluster.start_all();
    }
    let mut client = cluster[0].client();
    (0..KEYS).for_each(|key| assert_eq!(client.call(&format!("SET key:{key} {key:0500}")), "+OK"));
    cluster.kill_all();
    cluster[0].is_previous_release = false;
    assert_eq!(cluster[0].has_log_files(), writer == Writer::Version2);
    cluster
}

fn cut_wal(node: &Node, len: usize) {
    File::options().write(true).open(node.wal()).unwrap().set_len(len as u64).unwrap();
}

/// Returns the offset of the record that holds the last key.
fn last_write(node: &Node) -> usize {
    let (wal, name) = (fs::read(node.wal()).unwrap(), format!("key:{}", KEYS - 1));
    let at = wal.windows(name.len()).rposition(|bytes| bytes == name.as_bytes()).unwrap();
    node.wal_records().into_iter().rfind(|&start| start < at).unwrap()
}

#[track_caller]
fn assert_refused(cluster: &Cluster, cause: &str) {
    // Start twice, to check that the first attempt does not make the damage look like a clean end.
    for _ in 0..2 {
        let error = refusal(&mut cluster[0].command());
        assert!(error.contains(cause) && error.contains("asofkv restore"), "{error}");
    }
}

#[test]
fn damage_in_the_middle_of_the_log_is_refused_rather_than_cut_short() {
    let corruptions: [fn(&Node, usize); 4] = [
        |node, record| flip_bit(&node.wal(), record + 5, 6),
        |node, record| flip_bit(&node.wal(), record + 4, 6),
        |node, record| flip_bit(&node.wal(), record + 20, 0),
        |node, record| overwrite(&node.wal(), record, &[0; 7]),
    ];
    for writer in [Writer::PreviousRelease, Writer::Version1, Writer::Version2] {
        for corrupt in corruptions {
            let cluster = killed_after_writes(writer);
            let record = cluster[0].wal_records()[50];
            corrupt(&cluster[0], record);
            assert_refused(&cluster, &format!("the Raft log is damaged at byte {record} of"));
        }
    }
}

#[test]
fn the_loss_of_the_last_acknowledged_writes_is_refused() {
    let corruptions: [fn(&Node); 3] = [
        |node| cut_wal(node, node.wal_records()[50]),
        |node| cut_wal(node, last_write(node) + 20),
        |node| flip_bit(&node.wal(), last_write(node) + 20, 0),
    ];
    for writer in THIS_RELEASE {
        for corrupt in corruptions {
            let cluster = killed_after_writes(writer);
            corrupt(&cluster[0]);
            assert_refused(&cluster, "the Raft log ");
        }
    }
}

#[test]
fn a_torn_last_write_is_dropped() {
    let tears = [(0, 4096), (3, 0), (40, 0), (40, 4096), (40, 100_000)];
    for (writer, (written, padding)) in
        THIS_RELEASE.into_iter().flat_map(|it| tears.map(|tear| (it, tear)))
    {
        let mut cluster = killed_after_writes(writer);
        let (mut wal, records) = (fs::read(cluster[0].wal()).unwrap(), cluster[0].wal_records());
        let record = records[50];
        wal.truncate(records[records.len() - 1]);
        wal.extend_from_within(record..record + written);
        wal.extend(vec![0; padding]);
        fs::write(cluster[0].wal(), wal).unwrap();

        for more in 1..=2 {
            cluster.start_all();
            assert_eq!(cluster[0].client().call(&format!("SET more:{more} v")), "+OK");
            assert_eq!(cluster.agreed("DBSIZE").number(), (KEYS + more) as i64);
            cluster.kill_all();
        }
    }
}

#[test]
fn a_salvage_starts_with_the_writes_before_the_damage() {
    THIS_RELEASE.into_iter().for_each(salvage);
}

fn salvage(writer: Writer) {
    let mut cluster = killed_after_writes(writer);
    flip_bit(&cluster[0].wal(), last_write(&cluster[0]) + 20, 0);
    assert_refused(&cluster, "--salvage");
    for flags in [vec!["--salvage".to_owned()], vec![]] {
        cluster[0].flags = flags;
        cluster.start_all();
        assert_eq!(cluster.agreed("DBSIZE").number(), KEYS as i64 - 1);
        cluster.kill_all();
    }
    assert!(cluster[0].log().contains("the salvaged data reaches 2"));

    std::fs::remove_dir_all(cluster[0].dir.join("store-0")).unwrap();
    assert!(refusal(cluster[0].command().arg("--salvage")).contains("--salvage cannot help"));
}
