//! Tests that only the cluster's present leader adds to its continuous backup, or prunes it.

use std::fs;
use std::process::Command;

use super::{Storage, backed_up};
use crate::harness::*;

#[test]
fn a_leader_that_was_deposed_while_it_was_frozen_changes_nothing() {
    let storage = Storage::directory();
    let cluster = storage.start_cluster(3, &[]);
    cluster[0].client().call("CONFIG SET backup.interval 1s");
    let mut written = 0;
    for _ in 0..3 {
        let (leader, followers) = cluster.roles();
        cluster[leader].signal(Signal::STOP);
        let successor = &cluster[cluster.leader_among(&followers)];
        written = successor.client().call("INCR n").number();
        let time = successor.info_number("log_time");
        wait_until("the backup", || successor.info_number("backup_restorable_through") >= time);
        let files = storage.files("/changes/");
        let contents = || Vec::from_iter(files.iter().map(|file| fs::read(file).ok()));
        let before = contents();

        cluster[leader].signal(Signal::CONT);
        backed_up(&cluster);
        // The successor prunes the first files, if no full backup comes before them.
        let after = contents();
        let pruned = after.iter().take_while(|file| file.is_none()).count();
        assert!(pruned < after.len() && after[pruned..] == before[pruned..]);
        assert!(!cluster[leader].log().contains("another copy"));
    }
    assert_eq!(storage.listed("kind"), ["restorable"]);
    assert_eq!(storage.restored(&[]).agreed("GET n").number(), written);
}

#[test]
fn a_copy_of_the_data_directory_leaves_the_originals_backup_alone() {
    let storage = Storage::directory();
    let (mut original, mut copy) = (storage.start_cluster(1, &[]), storage.plan_cluster(1, &[]));
    original[0].stop();
    outcome(Command::new("cp").arg("-r").args([&original[0].dir, &copy[0].dir])).unwrap();
    original.start_all();
    original[0].client().call("SET k original");
    backed_up(&original);
    backed_up(&original);
    original.kill_all();
    let files = storage.files("");

    copy.start_all();
    copy[0].client().pipeline(["SET k copy", "CONFIG SET backup.interval 1s backup.retention 0"]);
    wait_until("the refusal", || copy[0].info("backup_error").contains("another copy"));
    wait_until("time to pass", || copy[0].info_number("backup_age_ms") > 5000);
    assert_eq!(storage.files(""), files);
    assert_eq!(storage.restored(&[]).agreed("GET k"), "original");
}

#[test]
fn a_restored_cluster_has_a_folder_of_its_own_under_the_same_url() {
    let mut storage = Storage::directory();
    let mut original = storage.start_cluster(1, &[]);
    original[0].client().call("SET k original");
    let (then, id) = (backed_up(&original), storage.listed("cluster").remove(0));
    original.kill_all();
    let files = storage.files(&id);

    let mut successor = storage.restore(&[]).unwrap();
    storage.configure(&mut successor[0]);
    successor.start_all();
    successor[0].client().pipeline(["SET k successor", "CONFIG SET backup.retention 0"]);
    backed_up(&successor);
    storage.assert_refused(&[], "several clusters were backed up there");
    assert_eq!(storage.restored(&["--at", &then]).agreed("GET k"), "original");
    assert_eq!(storage.files(&id), files);

    storage.url += &format!("/{id}");
    assert_eq!(storage.restored(&[]).agreed("GET k"), "original");
}
