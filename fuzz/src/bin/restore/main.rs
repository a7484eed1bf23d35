//! Fuzzes a whole restore: the snapshot stream in a backup, and the store that it describes.
//!
//! An input is one byte of options, and then a snapshot without its end and its checksum. It is put
//! into a backup with correct checksums, together with the fixture's segments.

#![no_main]

mod mutation;
mod reads;

use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

use asofkv_cluster::backup::{Restore, Restored};
use asofkv_fuzz::backup_file::{Frame, Reader, Writer};
use asofkv_fuzz::snapshot::{encode_records, fixture_records, with_checksum};
use asofkv_fuzz::{fixture, fixture_segments, within_memory, write_seeds};
use asofkv_replication::{AppliedState, Result};
use asofkv_store::{SegmentId, Store, Timestamp};
use libfuzzer_sys::{fuzz_mutator, fuzz_target};
use tokio::runtime::{Builder, Runtime};

/// With an archive, a restore uses the backup's store as it is. Otherwise it replays the history.
const HAS_ARCHIVE: u8 = 1;
const IS_EARLIER: u8 = 2;
const HAS_HOLD: u8 = 4;

/// This is far more than a store of a few kilobytes needs.
const MEMORY_BYTES: usize = 16 << 20;

static SEGMENTS: LazyLock<Vec<(SegmentId, Vec<u8>)>> = LazyLock::new(|| {
    let with_id = |(name, bytes): (String, _)| (SegmentId::from_file_name(&name).unwrap(), bytes);
    fixture_segments().into_iter().map(with_id).collect()
});
static TAKEN_AT: LazyLock<Timestamp> =
    LazyLock::new(|| Reader::open(&std::fs::read(fixture("backup")).unwrap()[..]).unwrap().1);
static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap());

fn backup_of(snapshot: &[u8]) -> Vec<u8> {
    let mut file = Vec::new();
    let mut writer = Writer::start(&mut file, *TAKEN_AT).unwrap();
    for (id, bytes) in SEGMENTS.iter() {
        writer.add(&Frame::Segment(*id, bytes.clone())).unwrap();
    }
    writer.add(&Frame::Store(with_checksum(snapshot))).unwrap();
    writer.finish().unwrap();
    file
}

fn restore(options: u8, snapshot: &[u8], dir: &Path) -> Result<Restored> {
    let has = |option: u8| options & option != 0;
    let archive_url = format!("file://{}", dir.join("archive").display());
    let restore = Restore {
        data_dir: dir.join("data"),
        at: has(IS_EARLIER).then(|| TAKEN_AT.minus(Duration::from_secs(1))),
        skips_compacted: true,
        hold: has(HAS_HOLD).then_some(Duration::from_secs(60)),
        archive_url: has(HAS_ARCHIVE).then(|| archive_url.parse().unwrap()),
        keys: Default::default(),
    };
    let _context = RUNTIME.enter();
    within_memory(MEMORY_BYTES, || restore.run(&backup_of(snapshot)[..]))
}

/// Returns whether the backup was restored, and every read of the result succeeded.
fn check(input: &[u8]) -> bool {
    let Some((&options, snapshot)) = input.split_first() else { return false };
    let dir = tempfile::tempdir().unwrap();
    let Ok(restored) = restore(options, snapshot, dir.path()) else {
        assert!(!dir.path().join("data").exists(), "a failed restore left files behind");
        return false;
    };
    // A node must be able to start from whatever a restore accepts.
    let store = Store::open(&dir.path().join("data/store-0"), MEMORY_BYTES).unwrap();
    assert!(AppliedState::saved_in(&store).unwrap().applied.is_some());
    assert_eq!(store.stats().unwrap().total_versions, restored.versions);
    within_memory(MEMORY_BYTES, || reads::read_everything(&store, &SEGMENTS))
}

fn seeds() -> [Vec<u8>; 3] {
    let records = encode_records(&fixture_records());
    let seeds = [0, HAS_ARCHIVE, IS_EARLIER | HAS_HOLD].map(|it| [&[it, 1], &*records].concat());
    // Without this, the target could stop at a checksum and find nothing.
    assert!(seeds.iter().all(|seed| check(seed)));
    seeds
}

fuzz_target!(init: write_seeds(seeds()), |input| {
    check(input);
});

fuzz_mutator!(|input: &mut [u8], len: usize, max_len: usize, random: u32| {
    mutation::mutate(input, len, max_len, random)
});
