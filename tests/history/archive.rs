//! Tests of the archive, both in a directory and on an S3 server.

use std::fs;
use std::path::PathBuf;

use tempfile::TempDir;

use crate::harness::*;

const KEYS: usize = 200;
const ARCHIVE_AT_ONCE: &str = "CONFIG SET temporal.tier.archive_age 0";

/// Each round of writes: a time at which it was current, and the value that it gave each key.
#[derive(Default)]
struct Rounds(Vec<(Value, Vec<String>)>);

impl Rounds {
    fn write(&mut self, client: &mut Client, rounds: usize) {
        for _ in 0..rounds {
            let values: Vec<_> = (0..KEYS).map(|_| noise(2000)).collect();
            let writes =
                values.iter().enumerate().map(|(key, value)| format!("SET k{key} {value}"));
            let replies = client.pipeline(writes.chain(["TEMPORAL NOW".into()]));
            assert!(replies.items()[..KEYS].iter().all(|reply| *reply == "+OK"));
            self.0.push((replies.items()[KEYS].clone(), values));
        }
    }

    fn superseded(&self) -> u64 {
        ((self.0.len() - 1) * KEYS) as u64
    }

    fn get(&self, round: usize, key: usize) -> String {
        format!("GET k{key} AT {}", self.0[round].0)
    }

    fn assert_all_there(&self, cluster: &Cluster) {
        for key in (0..KEYS).step_by(37) {
            let values = || self.0.iter().map(|(_, values)| values[key].as_str());
            for (round, value) in values().enumerate() {
                assert_eq!(cluster.agreed(&self.get(round, key)), value);
            }
            let history = cluster.agreed(&format!("HISTORY k{key}"));
            assert!(
                history.items().iter().map(|v| v.field("value").to_string()).eq(values().rev())
            );
            assert_eq!(cluster.agreed(&format!("VERSIONS k{key}")).number(), self.0.len() as i64);
        }
    }
}

fn with_directory(size: usize) -> (Cluster, TempDir) {
    let parent = TempDir::new().unwrap();
    let url = format!("file://{}/archive", parent.path().display());
    (Cluster::start_with(size, &["--archive-url", &url]), parent)
}

#[test]
fn history_goes_to_a_directory_is_read_from_there_and_is_deleted_once_obsolete() {
    let (mut cluster, parent) = with_directory(3);
    let (mut client, mut rounds) = (cluster[0].client(), Rounds::default());
    rounds.write(&mut client, 10);
    client.call("CONFIG SET temporal.tier.archive_age 1s");
    cluster.wait_for_info("archived_versions", rounds.superseded());
    for node in cluster.running() {
        let counts =
            ["total", "ram", "disk"].map(|tier| node.info_number(&format!("{tier}_versions")));
        assert_eq!(counts, [2000, 200, 0]);
        assert_eq!(node.info_number("archived_bytes"), bytes_under(parent.path()));
        wait_until("the disk to shrink", || node.info_number("disk_bytes") < 1 << 20);
    }

    // Add the remains of an interrupted upload, and a file that does not belong to the cluster.
    let folder = files_under(parent.path())[0].parent().unwrap().to_owned();
    fs::write(folder.join("00000001-00000000000000000001.seg#1"), "partial").unwrap();
    fs::write(folder.join("notes.txt"), "mine").unwrap();
    cluster.kill_all();
    cluster.start_all();
    let mut client = cluster[1].client();
    let [_, old] = client.transaction(["SET copied 1".to_owned(), rounds.get(3, 100)]);
    assert_eq!(old, &*rounds.0[3].1[100]);
    rounds.assert_all_there(&cluster);

    client.call("CONFIG SET temporal.retention.default 0");
    wait_until("the segments to go", || files_under(parent.path()) == [folder.join("notes.txt")]);
    cluster.wait_for_info("archived_bytes", 0);
    cluster.wait_for_info("total_versions", 201);
}

#[test]
fn a_node_keeps_its_copies_until_it_has_read_them_back_itself() {
    let (mut cluster, parent) = with_directory(3);
    let misconfigured = cluster.roles().1[0];
    cluster[misconfigured].kill();
    let right_flags = std::mem::take(&mut cluster[misconfigured].flags);
    cluster[misconfigured].flags =
        vec![format!("--archive-url={}/elsewhere", parent.path().display())];
    cluster.start_all();
    let (leader, mut rounds) = (cluster.leader(), Rounds::default());
    rounds.write(&mut cluster[leader].client(), 3);
    cluster[leader].client().call(ARCHIVE_AT_ONCE);

    wait_until("the leader", || cluster[leader].info_number("archived_versions") == 400);
    wait_until("the failure", || cluster[misconfigured].info("archive_status") == "failing");
    assert_eq!(cluster[misconfigured].info_number("archived_versions"), 0);
    rounds.assert_all_there(&cluster);

    cluster[misconfigured].kill();
    cluster[misconfigured].flags = right_flags;
    cluster.start_all();
    cluster.wait_for_info("archived_versions", 400);
}

#[test]
fn a_damaged_short_or_missing_segment_is_an_error_that_names_it() {
    let (mut cluster, parent) = with_directory(1);
    let mut rounds = Rounds::default();
    rounds.write(&mut cluster[0].client(), 2);
    cluster[0].client().call(ARCHIVE_AT_ONCE);
    cluster.wait_for_info("archived_versions", 200);
    let segments: Vec<_> = files_under(parent.path())
        .into_iter()
        .map(|path| (fs::read(&path).unwrap(), path))
        .collect();

    let mut client = cluster[0].client();
    let mut assert_refused = |problem: &str| {
        let error = client.call(&rounds.get(0, 99)).to_string();
        let names = |path: &PathBuf| {
            error.contains(&format!("segment {} {problem}", path.file_name().unwrap().display()))
        };
        assert!(
            error.starts_with("-ERR") && segments.iter().any(|(_, path)| names(path)),
            "{error}"
        );
        assert_eq!(client.pipeline(["SET other 1", "STRLEN k99"]), "[+OK :2000]");
    };
    for (bytes, path) in &segments {
        fs::write(path, bytes.iter().map(|byte| byte ^ 1).collect::<Vec<_>>()).unwrap();
    }
    assert_refused("is damaged");
    segments.iter().for_each(|(bytes, path)| fs::write(path, &bytes[..5]).unwrap());
    assert_refused("is damaged");
    segments.iter().for_each(|(_, path)| fs::remove_file(path).unwrap());
    assert_refused("is missing");
    assert!(cluster[0].info("archive_error").contains("is missing"));
    segments.iter().for_each(|(bytes, path)| fs::write(path, bytes).unwrap());
    rounds.assert_all_there(&cluster);

    cluster[0].signal(Signal::TERM);
    cluster[0].wait_for_exit();
    cluster[0].flags.clear();
    cluster.start_all();
    let refusal = "ERR the archive is unavailable: this node has no --archive-url";
    cluster[0].client().call(&rounds.get(0, 99)).assert_error(refusal);
}

#[test]
fn a_node_that_missed_the_watermark_does_not_call_a_deleted_segment_lost() {
    let parent = TempDir::new().unwrap();
    let (mut cluster, network) = Network::start(3);
    cluster.kill_all();
    cluster
        .nodes
        .iter_mut()
        .for_each(|node| node.flags.push(format!("--archive-url={}", parent.path().display())));
    cluster.start_all();
    let ((leader, followers), mut rounds) = (cluster.roles(), Rounds::default());
    let mut client = cluster[leader].client();
    rounds.write(&mut client, 2);
    client.call(ARCHIVE_AT_ONCE);
    cluster.wait_for_info("archived_versions", 200);

    [leader, followers[1]].into_iter().for_each(|other| network.cut(followers[0], other));
    client.call("CONFIG SET temporal.retention.default 0");
    wait_until("the segments to go", || files_under(parent.path()).is_empty());
    let mut behind = cluster[followers[0]].client();
    behind.call(&rounds.get(0, 1)).assert_error("CLUSTERDOWN");
    network.heal();
    cluster[followers[0]].wait_until_ready();
    behind.call(&rounds.get(0, 1)).assert_error("COMPACTED");
}

#[test]
fn a_url_with_a_secret_is_refused_without_repeating_it() {
    let output =
        asofkv().args(["serve", "--archive-url", "s3://key:hunter2@bucket"]).output().unwrap();
    let error = String::from_utf8_lossy(&output.stderr);
    assert!(
        !output.status.success() && error.contains("AWS_*") && !error.contains("hunter2"),
        "{error}"
    );
}

#[test]
fn cloud_variables_are_trimmed() {
    let (s3, mut cluster) = (S3::start(), Cluster::plan(1, &[]));
    s3.serve(&mut cluster, "s3");
    for (_, value) in &mut cluster[0].env {
        *value = format!(" {value}\r\n");
    }
    cluster[0].env.push(("AWS_REGION".to_owned(), String::new()));
    cluster.start_all();
    let mut rounds = Rounds::default();
    rounds.write(&mut cluster[0].client(), 2);
    cluster[0].client().call(ARCHIVE_AT_ONCE);
    cluster.wait_for_info("archived_versions", 200);
    rounds.assert_all_there(&cluster);
}

#[test]
fn a_cloud_variable_that_cannot_work_is_refused_at_the_start_without_repeating_it() {
    let (s3, mut cluster) = (S3::start(), Cluster::plan(1, &[]));
    s3.serve(&mut cluster, "s3");
    for (name, value, problem) in [
        ("AWS_ENDPOINT_URL", "127.0.0.1:9000", "must start with https:// or http://"),
        ("AWS_ENDPOINT_URL_S3", "http://127.0.0.1:9000/a b", "is not a valid URL"),
        ("AWS_ENDPOINT_URL", "http://127.0.0.1:99999", "is not a valid URL"),
        ("AWS_ENDPOINT_URL", "http://key:hunter2@127.0.0.1:9000", "must not contain a user"),
        ("AWS_ACCESS_KEY_ID", "hunter2\nmore", "contains a space, a line break"),
        ("AWS_SESSION_TOKEN", "hunter2\u{200b}", "contains a space, a line break"),
        ("AWS_SECRET_ACCESS_KEY", "hunter2\nmore", "contains a line break"),
        ("AWS_REGION", "US East", "contains a space"),
        ("GOOGLE_BASE_URL", "127.0.0.1:9000", "must start with https:// or http://"),
        ("GOOGLE_SERVICE_ACCOUNT", r#"{"private_key": "hunter2"}"#, "must be the path"),
        ("GOOGLE_SERVICE_ACCOUNT_KEY", r#""hunter2""#, "must be a JSON object"),
    ] {
        let url = if name.starts_with("AWS") { "s3://history" } else { "gs://history" };
        let error = refusal(cluster[0].command().args(["--archive-url", url]).env(name, value));
        assert!(
            error.contains(&format!("{name} {problem}")) && !error.contains("hunter2"),
            "{error}"
        );
    }
    assert!(!cluster[0].dir.exists());
}

#[test]
fn a_panic_in_the_object_stores_client_is_reported_and_stops_nothing() {
    // The client panics when it signs a request whose URL is longer than 64 KiB.
    let url = format!("s3://history/{}", "p".repeat(70_000));
    let (s3, mut cluster) = (S3::start(), Cluster::plan(1, &["--archive-url", &url]));
    s3.serve(&mut cluster, "s3");
    cluster.start_all();
    let mut rounds = Rounds::default();
    rounds.write(&mut cluster[0].client(), 2);
    cluster[0].client().call(ARCHIVE_AT_ONCE);
    wait_until("the error", || cluster[0].info("archive_error").contains("client panicked"));
    wait_until("two more tries", || cluster[0].log().matches("panicked at").count() >= 4);
    rounds.write(&mut cluster[0].client(), 1);
    rounds.assert_all_there(&cluster);
}

#[test]
fn a_directory_that_is_unmounted_is_not_made_afresh() {
    let (cluster, parent) = with_directory(1);
    let (mut client, mut rounds) = (cluster[0].client(), Rounds::default());
    client.call(ARCHIVE_AT_ONCE);
    rounds.write(&mut client, 2);
    cluster.wait_for_info("archived_versions", 200);

    let [mounted, away] = ["archive", "away"].map(|name| parent.path().join(name));
    fs::rename(&mounted, &away).and_then(|()| fs::create_dir(&mounted)).unwrap();
    rounds.write(&mut client, 1);
    wait_until("the failure", || cluster[0].info("archive_status") == "failing");
    client.call(&rounds.get(0, 1)).assert_error("ERR the archive is unavailable");
    fs::remove_dir(&mounted).and_then(|()| fs::rename(&away, &mounted)).unwrap();
    cluster.wait_for_info("archived_versions", 400);
    rounds.assert_all_there(&cluster);
}

#[test]
fn a_leader_killed_between_upload_and_manifest_leaves_an_orphan_that_the_next_one_deletes() {
    let (s3, mut cluster) = (S3::start(), Cluster::plan(3, &[]));
    s3.serve(&mut cluster, "s3");
    cluster.start_all();
    let (leader, mut rounds) = (cluster.leader(), Rounds::default());
    rounds.write(&mut cluster[leader].client(), 5);

    // The leader reads a segment back before it proposes it.
    s3.fail(Fault::Swallow("GET /history/old"));
    cluster[leader].client().call(ARCHIVE_AT_ONCE);
    wait_until("an upload", || s3.swallowed() > 0);
    let [orphan] = &s3.objects()[..] else { panic!("{:?}", s3.objects()) };
    cluster.wait_for_info("archive_segments", 0);
    cluster[leader].kill();
    s3.fail(Fault::None);
    s3.call("PUT /history/old/another-cluster/00000001-00000000000000000001.seg").unwrap();

    cluster.start_all();
    cluster.wait_for_info("archived_versions", rounds.superseded());
    wait_until("the orphan to go", || !s3.objects().contains(orphan));
    cluster.wait_for_info("archive_segments", s3.objects().len() as u64 - 1);

    let (mut client, served) = (cluster[leader].client(), s3.bytes_served());
    assert_eq!(client.call(&rounds.get(1, 50)), &*rounds.0[1].1[50]);
    let fetched = s3.bytes_served() - served;
    assert!(
        fetched > 0 && fetched < cluster[leader].info_number("archived_bytes") / 20,
        "{fetched}"
    );
    client.call(&rounds.get(1, 50));
    assert_eq!(s3.bytes_served() - served, fetched, "the block is in the cache");
    rounds.assert_all_there(&cluster);
}

#[test]
fn with_the_archive_down_only_the_reads_that_need_it_fail() {
    let (s3, mut cluster) = (S3::start(), Cluster::plan(3, &[]));
    s3.serve(&mut cluster, "s3");
    cluster.start_all();
    let (node, mut rounds) = (&cluster[cluster.leader()], Rounds::default());
    let mut client = node.client();
    client.call(ARCHIVE_AT_ONCE);
    rounds.write(&mut client, 2);
    client.pipeline(["SET dead 1", "DEL dead"]);
    cluster.wait_for_info("archived_versions", 202);

    for fault in [Fault::Refuse, Fault::Swallow("")] {
        s3.fail(fault);
        let mut waiting: Vec<_> = (0..40).map(|_| node.client()).collect();
        let archived_read = format!("{}\r\n", rounds.get(0, 7));
        waiting.iter_mut().for_each(|client| client.send(archived_read.as_bytes()).unwrap());

        rounds.write(&mut client, 2);
        let recent = rounds.0.len() - 2;
        assert_eq!(client.call(&rounds.get(recent, 7)), &*rounds.0[recent].1[7]);
        assert_eq!(client.pipeline(["GET dead", "SETNX dead 1", "DEL dead"]), "[nil :1 :1]");
        let [written, read] = client.transaction(["INCR n".to_owned(), rounds.get(0, 7)]);
        assert!(written.number() > 0);
        let replies = waiting.iter_mut().map(|client| client.receive().unwrap());
        for reply in replies.chain([read]) {
            reply.assert_error("ERR the archive is unavailable");
        }

        wait_until("the failure", || node.info("archive_status") == "failing");
        cluster.wait_for_info("archived_versions", 202);
    }
    assert!(!node.log().contains("test-secret"));

    s3.fail(Fault::None);
    rounds.assert_all_there(&cluster);
    cluster.wait_for_info("disk_versions", 0);
    wait_until("recovery", || cluster.running().all(|node| node.info("archive_status") == "ok"));
    assert_eq!(cluster.agreed("VERSIONS dead"), ":6");
}

/// No emulator implements Google's XML API, but the calls that the archive makes are the same in
/// S3.
#[test]
fn the_client_for_gcs_stores_reads_lists_and_deletes() {
    let (s3, mut cluster) = (S3::start(), Cluster::plan(1, &[]));
    s3.serve(&mut cluster, "gs");
    cluster.start_all();
    let mut rounds = Rounds::default();
    rounds.write(&mut cluster[0].client(), 3);
    cluster[0].client().call(ARCHIVE_AT_ONCE);
    cluster.wait_for_info("archived_versions", 400);
    rounds.assert_all_there(&cluster);

    let folder = s3.objects()[0].rsplit_once('/').unwrap().0.to_owned();
    s3.call(&format!("PUT /history/{folder}/00000001-00000000000000000001.seg")).unwrap();
    cluster.kill_all();
    cluster.start_all();
    cluster[0].client().call("CONFIG SET temporal.retention.default 0");
    wait_until("an empty bucket", || s3.objects().is_empty());
}
