//! Tests of encrypted archives and backups.

use std::fs;

use super::{Storage, backed_up, now};
use crate::harness::*;

const FLAG: &str = "--encryption-key-file";
/// It does not compress, so it would show in any file that is not encrypted.
const SECRET: &str = "q8Zr2LwXv0pTn5Kd";

/// Writes a key file with one key for each digit.
fn key_file(storage: &Storage, name: &str, digits: &str) -> String {
    let path = storage.dir.path().join(name);
    fs::write(
        &path,
        String::from_iter(digits.chars().map(|it| it.to_string().repeat(64) + "\r\n")),
    )
    .unwrap();
    path.to_str().unwrap().to_owned()
}

#[test]
fn a_real_s3_server_gets_only_ciphertext_through_a_rotation_and_a_failover() {
    let Some(server) = SeaweedFs::start() else { return };
    let storage = Storage::bucket("s3://backups/continuous", server.variables());
    let keys = key_file(&storage, "keys", "a");
    let mut cluster =
        storage.start_cluster(3, &[FLAG, &keys, "--archive-url", "s3://backups/archive"]);
    let mut client = cluster[0].client();
    client.pipeline(["CONFIG SET temporal.tier.archive_age 0", &format!("SET k {SECRET}1")]);
    let first = now(&cluster);
    // This takes several change files, and a full backup of several parts.
    client.pipeline((0..20).map(|key| format!("SET large{key} {}", noise(1 << 20))));
    client.call(&format!("SET k {SECRET}2"));
    cluster.wait_for_info("archived_versions", 1);

    for (reloads, digits) in [(1, "ab"), (2, "ba")] {
        key_file(&storage, "keys", digits);
        wait_until("the reload", || {
            cluster.running().all(|it| it.log().matches("reloaded the").count() == reloads)
        });
    }
    client.pipeline([&format!("SET k {SECRET}3"), "CONFIG SET backup.interval 4s"]);
    cluster.wait_for_info("archived_versions", 2);
    let leader = cluster.leader();
    cluster[leader].kill();
    assert_eq!(cluster.agreed(&format!("GET k AT {first}")), &*format!("{SECRET}1"));
    let full_backups = storage.listed("full_backups");
    wait_until("a full backup", || storage.listed("full_backups") != full_backups);
    backed_up(&cluster);
    cluster.kill_all();

    assert_eq!(storage.listed("kind"), ["restorable"]);
    assert!(files_with(server.dir.path(), SECRET).is_empty());
    assert!(!files_with(server.dir.path(), "ASOFKVEN").is_empty());
    let (old, new) = (key_file(&storage, "old", "a"), key_file(&storage, "new", "b"));
    let latest = storage.restored(&[FLAG, &new]);
    assert_eq!(latest[0].client().pipeline(["VERSIONS k", "DBSIZE"]), "[:3 :21]");
    assert_eq!(storage.restored(&[FLAG, &old, "--at", &first]).agreed("DBSIZE"), ":1");
    storage.assert_refused(&[FLAG, &new, "--at", &first], "needs a key that is not in");
    storage.assert_refused(&[], "is encrypted; give its key");
}

#[test]
fn turning_encryption_on_starts_a_new_series_and_keeps_old_segments_readable() {
    let storage = Storage::directory();
    let (keys, archive) = (key_file(&storage, "keys", "a"), storage.dir.path().join("archive"));
    let mut cluster = storage.start_cluster(1, &["--archive-url", archive.to_str().unwrap()]);
    let write_and_archive = |cluster: &Cluster, value: &str, archived| {
        cluster[0].client().call(&format!("SET k {value}"));
        let time = backed_up(cluster);
        cluster[0].client().pipeline([
            "DEL k",
            "SET k next",
            "CONFIG SET temporal.tier.archive_age 0",
        ]);
        cluster.wait_for_info("archived_versions", archived);
        time
    };
    let plain = write_and_archive(&cluster, "plain", 2);
    cluster[0].stop();
    cluster[0].add_flags(&[FLAG, &keys]);
    cluster.start_all();
    let encrypted = write_and_archive(&cluster, SECRET, 5);
    assert!(files_with(storage.dir.path(), SECRET).is_empty());
    assert_eq!(cluster.agreed(&format!("GET k AT {plain}")), "plain");
    cluster.run("audit verify").unwrap();
    assert_eq!(storage.restored(&["--at", &plain]).agreed("GET k"), "plain");
    storage.assert_refused(&[FLAG, &keys, "--at", &plain], "is not encrypted");

    let read = format!("GET k AT {encrypted}");
    let mut restart_and_read = |digits: &str| {
        cluster[0].stop();
        key_file(&storage, "keys", digits);
        cluster.start_all();
        cluster.agreed(&read).to_string()
    };
    assert!(restart_and_read("b").contains("needs a key that is not in --encryption-key-file"));
    assert_eq!(restart_and_read("ba"), SECRET);
    files_with(&archive, "ASOFKVEN").iter().for_each(|segment| flip_bit(segment, 60, 1));
    assert!(restart_and_read("ba").contains("it fails authentication"));
}

#[test]
fn a_key_that_replaces_the_old_one_outright_soon_restores_the_present() {
    let storage = Storage::directory();
    let keys = key_file(&storage, "keys", "a");
    let cluster = storage.start_cluster(1, &[FLAG, &keys]);
    cluster[0].client().call("SET k v");
    key_file(&storage, "keys", "b");
    cluster[0].wait_for_log("or its header is damaged; taking a new full backup");
    wait_until("a new full backup", || storage.listed("full_backups") == ["2"]);
    backed_up(&cluster);
    assert_eq!(storage.restored(&[FLAG, &keys]).agreed("GET k"), "v");
}

#[test]
fn a_leader_without_the_key_stores_nothing() {
    let storage = Storage::directory();
    let keys = key_file(&storage, "keys", "a");
    let mut cluster = storage.plan_cluster(1, &[]);
    cluster[0].env.push(("ASOFKV_ENCRYPTION_KEY_FILE".to_owned(), keys));
    cluster.start_all();
    cluster[0].client().pipeline(["CONFIG SET backup.max_lag 400ms", &format!("SET k {SECRET}")]);
    backed_up(&cluster);
    cluster[0].stop();
    cluster[0].env.pop();
    cluster.start_all();
    wait_until("the refusal", || cluster[0].info("backup_error").contains("is encrypted, but"));
    assert!(files_with(storage.dir.path(), SECRET).is_empty());
}

#[test]
fn a_backup_file_is_encrypted_by_the_command_line() {
    let (storage, old, mut new) = (Storage::directory(), Cluster::start(1), Cluster::plan(1, &[]));
    let [keys, wrong] =
        [("keys", "a"), ("wrong", "b")].map(|(name, digit)| key_file(&storage, name, digit));
    let file = storage.dir.path().join("backup");
    old[0].client().call(&format!("SET k {SECRET}"));
    old.run(&format!("backup {} {FLAG} {keys}", file.display())).unwrap();
    assert!(files_with(storage.dir.path(), SECRET).is_empty());

    let verify = |keys: &str| old.run(&format!("backup verify {} {FLAG} {keys}", file.display()));
    assert!(verify(&keys).unwrap().contains("is intact"));
    assert!(verify(&wrong).unwrap_err().contains("needs a key that is not in"));
    assert!(
        verify(&old.file("short", "abc")).unwrap_err().contains("line 1 is not 64 hexadecimal")
    );
    outcome(asofkv().arg("restore").arg(&file).args([FLAG, &keys, "--data-dir"]).arg(&new[0].dir))
        .unwrap();
    new.start_all();
    assert_eq!(new.agreed("GET k"), SECRET);
    flip_bit(&file, 200, 0);
    assert!(verify(&keys).unwrap_err().contains("it fails authentication"));
}
