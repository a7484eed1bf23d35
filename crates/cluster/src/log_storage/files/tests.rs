//! Tests the file log against a model, and what it makes of crashes and damage.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;

use asofkv_replication::{LogId, Proposal, Vote};
use openraft::EntryPayload;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tempfile::TempDir;

use super::super::disk::Disk;
use super::directory::FILE_BYTES;
use super::*;

const MEMORY_BYTES: usize = 4 << 20;

fn id(index: u64) -> LogId {
    LogId::new(Vote::new(1, 1).leader_id, index)
}

fn append(index: u64, batch: Vec<u8>) -> LogWrite {
    let payload = EntryPayload::Normal(Proposal::Batch(batch.into()));
    LogWrite::Append(vec![Entry { log_id: id(index), payload }])
}

fn write(disk: &Disk, writes: &[LogWrite]) {
    disk.write(WriteGroup { writes, ..WriteGroup::default() }).unwrap();
}

fn open(dir: &Path) -> Result<Disk> {
    Disk::open(dir, MEMORY_BYTES, OnDamage::Refuse)
}

fn create() -> (TempDir, Disk) {
    let dir = TempDir::new().unwrap();
    let disk = open(dir.path()).unwrap();
    disk.convert_to_files().unwrap();
    (dir, disk)
}

fn batches(disk: &Disk) -> BTreeMap<u64, Vec<u8>> {
    let mut batches = BTreeMap::new();
    let first = disk.engine().marks().unwrap().purged.map_or(0, |purged| purged.index + 1);
    let mut collect = |entry: Entry| {
        let EntryPayload::Normal(Proposal::Batch(batch)) = entry.payload else { panic!() };
        batches.insert(entry.log_id.index, batch.to_vec());
        Ok(())
    };
    disk.engine().for_each(first..u64::MAX, &mut collect).unwrap();
    batches
}

fn files(dir: &Path, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let mut paths = Vec::from_iter(paths.filter(|it| it.to_str().unwrap().ends_with(extension)));
    paths.sort();
    paths
}

fn overwrite(path: &Path, offset: usize, bytes: &[u8]) {
    File::options().write(true).open(path).unwrap().write_all_at(bytes, offset as u64).unwrap();
}

/// Returns the offsets at which a file's frames start, and the offset at which the last ends.
fn frame_offsets(path: &Path) -> Vec<usize> {
    let bytes = fs::read(path).unwrap();
    let after = |&at: &usize| frame::verify(&bytes[at..]).and(frame::peek(&bytes[at..]));
    std::iter::successors(Some(0), |at| Some(at + after(at)?.1)).collect()
}

/// A power cut can lose the sync mark, which leaves only the frames to show what was synced.
fn lose_sync_mark(dir: &Path) {
    fs::remove_file(dir.join("SYNCED")).unwrap();
}

#[track_caller]
fn assert_refused(dir: &Path, cause: &str) {
    let before = Vec::from_iter(files(dir, ".raft").into_iter().map(|it| fs::read(it).unwrap()));
    let error = open(dir).err().expect("the log was accepted");
    assert!(error.is_damage() && error.to_string().contains(cause), "{error}");
    assert!(files(dir, ".raft").into_iter().map(|it| fs::read(it).unwrap()).eq(before));
}

#[test]
fn the_log_matches_a_model_across_its_conversion_restarts_and_reused_files() {
    for seed in 0..3 {
        let (mut rng, dir) = (StdRng::seed_from_u64(seed), TempDir::new().unwrap());
        let mut disk = open(dir.path()).unwrap();
        let (mut model, mut first, mut next, mut vote) = (BTreeMap::new(), 0, 0, None);
        let mut sequence = 0;
        for step in 0..400 {
            match rng.random_range(0..100) {
                _ if step == 30 => disk.convert_to_files().unwrap(),
                0..70 => {
                    let batch = vec![step as u8; [10, 5000, 1 << 20][rng.random_range(0..3)]];
                    write(&disk, &[append(next, batch.clone())]);
                    model.insert(next, batch);
                    next += 1;
                }
                70..75 => {
                    next = next.saturating_sub(rng.random_range(0..5)).max(first);
                    write(&disk, &[LogWrite::TruncateAfter(next.checked_sub(1).map(id))]);
                    model.split_off(&next);
                }
                75..78 if first < next => {
                    first = rng.random_range(first..next) + 1;
                    write(&disk, &[LogWrite::Purge(id(first - 1))]);
                    model = model.split_off(&first);
                }
                78..83 => write(&disk, &[LogWrite::Vote(*vote.insert(Vote::new(step, 1)))]),
                83..87 => {
                    drop(disk);
                    disk = open(dir.path()).unwrap();
                    assert!(batches(&disk) == model, "seed {seed}, step {step}");
                }
                _ => disk.engine().reclaim_space(0).unwrap(),
            }
            assert_eq!(disk.engine().marks().unwrap().vote, vote);
            assert!(disk.engine().sequence() >= sequence);
            sequence = disk.engine().sequence();
        }
        assert!(batches(&disk) == model, "seed {seed}");
    }
}

#[test]
fn a_purged_file_is_written_over_and_its_old_entries_stay_gone() {
    let (dir, disk) = create();
    let per_file = FILE_BYTES >> 20;
    let fill = |file: u64| {
        for index in file * per_file..(file + 1) * per_file {
            write(&disk, &[append(index, vec![1; 1 << 20])]);
        }
    };
    (0..2).for_each(fill);
    let inode = |path: &PathBuf| path.metadata().unwrap().ino();
    let first_inode = inode(&files(dir.path(), ".raft")[0]);
    write(&disk, &[append(2 * per_file, vec![2]), LogWrite::Purge(id(per_file - 1))]);
    disk.engine().reclaim_space(0).unwrap();
    assert_eq!(Vec::from_iter(files(dir.path(), ".spare").iter().map(inode)), [first_inode]);

    write(&disk, &[LogWrite::TruncateAfter(Some(id(2 * per_file - 1)))]);
    fill(2);
    write(&disk, &[append(3 * per_file, vec![3])]);
    assert_eq!(files(dir.path(), ".raft").last().map(inode), Some(first_inode));
    drop(disk);
    let disk = open(dir.path()).unwrap();
    assert!(batches(&disk).into_keys().eq(per_file..=3 * per_file));

    write(&disk, &[LogWrite::Purge(id(3 * per_file - 1))]);
    disk.engine().reclaim_space(0).unwrap();
    let bytes = files(dir.path(), "").into_iter().map(|it| it.metadata().unwrap().len());
    assert!(bytes.sum::<u64>() < 1 << 20);
    assert_eq!(batches(&disk), BTreeMap::from([(3 * per_file, vec![3])]));
}

#[test]
fn a_flipped_bit_anywhere_before_the_last_write_is_damage() {
    let (dir, disk) = create();
    (0..3).for_each(|index| write(&disk, &[append(index, vec![7; 10])]));
    drop(disk);
    lose_sync_mark(dir.path());
    let path = &files(dir.path(), ".raft")[0];
    let (offsets, bytes) = (frame_offsets(path), fs::read(path).unwrap());
    File::options().write(true).open(path).unwrap().set_len(4096).unwrap();
    for frame in offsets[..offsets.len() - 1].windows(2) {
        for (offset, &byte) in bytes.iter().enumerate().take(frame[1]).skip(frame[0]) {
            overwrite(path, offset, &[byte ^ 1 << (offset % 8)]);
            assert_refused(dir.path(), &format!("is damaged at byte {} of", frame[0]));
            overwrite(path, offset, &[byte]);
        }
    }
    assert_eq!(batches(&open(dir.path()).unwrap()).len(), 3);
}

#[test]
fn a_torn_write_is_dropped_from_its_first_missing_frame_unless_it_had_been_synced() {
    for lost in 1..4 {
        let (dir, disk) = create();
        write(&disk, &[append(0, vec![7; 10])]);
        write(&disk, &[1, 2, 3].map(|index| append(index, vec![7; 10])));
        drop(disk);
        let path = &files(dir.path(), ".raft")[0];
        let offsets = frame_offsets(path);
        overwrite(path, offsets[offsets.len() - 5 + lost], &[0; frame::HEADER_BYTES]);
        assert_refused(dir.path(), "has lost its last writes");

        // The new entry has the size of the lost one, so a stale frame would follow it exactly.
        lose_sync_mark(dir.path());
        write(&open(dir.path()).unwrap(), &[append(lost as u64, vec![8; 10])]);
        let mut expected = vec![vec![7; 10]; lost];
        expected.push(vec![8; 10]);
        assert!(batches(&open(dir.path()).unwrap()).into_values().eq(expected));
    }
}

#[test]
fn a_missing_or_shortened_file_is_damage_and_a_salvage_keeps_what_precedes_it() {
    let large = vec![1; FILE_BYTES as usize];
    let shorten: fn(&Path) = |path| {
        File::options().write(true).open(path).unwrap().set_len(FILE_BYTES / 2).unwrap();
    };
    let remove: fn(&Path) = |path| fs::remove_file(path).unwrap();
    let cases = [
        (1, remove, "lacks its file number 2", 1),
        (1, shorten, "is damaged at byte", 1),
        (2, remove, "has lost its last writes", 2),
    ];
    for (file, damage, cause, salvaged) in cases {
        let (dir, disk) = create();
        (0..2).for_each(|index| write(&disk, &[append(index, large.clone())]));
        write(&disk, &[append(2, vec![1])]);
        drop(disk);
        damage(&files(dir.path(), ".raft")[file]);
        assert_refused(dir.path(), cause);

        drop(Disk::open(dir.path(), MEMORY_BYTES, OnDamage::Salvage).unwrap());
        assert_eq!(batches(&open(dir.path()).unwrap()).len(), salvaged);
    }
}

#[test]
fn the_loss_of_the_only_file_with_entries_is_damage() {
    let (dir, disk) = create();
    write(&disk, &[append(0, vec![1; FILE_BYTES as usize])]);
    write(&disk, &[LogWrite::Vote(Vote::new(2, 1))]);
    drop(disk);
    fs::remove_file(&files(dir.path(), ".raft")[0]).unwrap();
    assert_refused(dir.path(), "lacks the entry at index 0");
}

#[test]
fn an_entry_that_is_damaged_while_the_log_is_open_is_not_returned() {
    let (dir, disk) = create();
    write(&disk, &[append(0, vec![7; 100])]);
    let path = &files(dir.path(), ".raft")[0];
    overwrite(path, frame_offsets(path).last().unwrap() - 1, &[8]);
    assert!(disk.engine().for_each(0..1, &mut |_| Ok(())).unwrap_err().is_damage());
}

#[test]
fn frames_that_a_failed_write_left_do_not_clash_with_a_compacted_file() {
    let (dir, disk) = create();
    drop(disk);
    let log = FileLog::open(dir.path(), OnDamage::Refuse, |_| Ok(())).unwrap();
    let write = |index, batch| {
        log.write(WriteGroup { writes: &[append(index, batch)], ..WriteGroup::default() }).unwrap()
    };
    write(0, vec![1]);
    // The second write reaches the file, but the log goes on as if it had not.
    let path = &files(dir.path(), ".raft")[0];
    let end = *frame_offsets(path).last().unwrap() as u64;
    let (sequence, file) = (log.sequence(), log.tail.lock().file.clone());
    let lost = records_of(WriteGroup { writes: &[append(1, vec![2])], ..WriteGroup::default() });
    Tail::new(file, end, sequence).unwrap().append(lost.into_iter()).unwrap();

    log.compact().unwrap();
    write(1, vec![3]);
    drop(log);
    assert_eq!(files(dir.path(), ".raft").len(), 2);
    assert!(batches(&open(dir.path()).unwrap()).into_values().eq([[1], [3]]));
}

#[test]
fn a_crash_at_any_step_of_the_conversion_leaves_the_whole_log() {
    let copy_files = |from: &Path, to: &Path, names: &dyn Fn(&str) -> Option<String>| {
        for path in files(from, "") {
            let name = names(path.file_name().unwrap().to_str().unwrap());
            name.into_iter().for_each(|name| _ = fs::copy(&path, to.join(name)).unwrap());
        }
    };
    let [before, after] = [(); 2].map(|()| TempDir::new().unwrap());
    let disk = open(before.path()).unwrap();
    (0..5).for_each(|index| write(&disk, &[append(index, vec![index as u8; 100])]));
    write(&disk, &[LogWrite::Vote(Vote::new(3, 1)), LogWrite::Purge(id(1))]);
    let (expected, sequence) = (batches(&disk), disk.positions.own().sequence);
    drop(disk);
    copy_files(before.path(), after.path(), &|name| Some(name.to_owned()));
    open(after.path()).unwrap().convert_to_files().unwrap();
    assert_eq!(files(after.path(), "").len(), 2, "only the log file and the sync mark are left");

    for (extension, lost_from_rocksdb) in [(".spare", "none"), (".raft", "none"), (".raft", ".log")]
    {
        let dir = TempDir::new().unwrap();
        let is_left = |name: &str| (!name.ends_with(lost_from_rocksdb)).then(|| name.to_owned());
        copy_files(before.path(), dir.path(), &is_left);
        let renamed = |name: &str| Some(name.strip_suffix(".raft")?.to_owned() + extension);
        copy_files(after.path(), dir.path(), &renamed);

        let disk = open(dir.path()).unwrap();
        assert_eq!(disk.is_in_rocksdb(), extension == ".spare");
        if disk.is_in_rocksdb() {
            disk.convert_to_files().unwrap();
        }
        assert_eq!(batches(&disk), expected);
        assert_eq!(disk.engine().marks().unwrap().vote, Some(Vote::new(3, 1)));
        assert!(disk.positions.own().sequence >= sequence);
        assert_eq!(files(dir.path(), "").len(), 2);
    }
}
