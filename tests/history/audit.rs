//! Tests that `asofkv audit` detects history that was tampered with, and accepts history that was
//! only archived or garbage collected.

use std::fs;
use std::path::Path;

use serde_json::{Value as Json, json};

use crate::harness::forger::{Chain, Forger, cover_tracks, with_value};
use crate::harness::*;

const TAMPERED: i32 = 3;

/// The name of a key that has four versions, and the function that tampers with them.
type Forgery = (&'static str, fn(&mut Chain));

const EDITS: [Forgery; 6] = [
    ("altered", |chain| chain[1].0 = with_value(&chain[1].0, b"forged")),
    ("removed", |chain| drop(chain.remove(1))),
    ("reordered", |chain| chain.swap(1, 2)),
    ("oldest-removed", |chain| drop(chain.remove(0))),
    ("newest-altered", |chain| chain[3].0 = with_value(&chain[3].0, b"forged")),
    ("deleted-and-altered", |chain| chain[1].0 = with_value(&chain[1].0, b"forged")),
];

/// These forgeries leave the remaining hash chain intact.
const CUTS: [Forgery; 2] =
    [("newest-removed", |chain| drop(chain.pop())), ("wholly-removed", Vec::clear)];

fn names() -> Vec<&'static str> {
    let mut names = Vec::from_iter(EDITS.iter().chain(&CUTS).map(|(name, _)| *name));
    names.sort();
    names
}

fn with_history(flags: impl Fn(&Cluster) -> Vec<String>) -> Cluster {
    let mut cluster = Cluster::plan(3, &[]);
    let flags = flags(&cluster);
    cluster.nodes.iter_mut().for_each(|node| node.flags.clone_from(&flags));
    cluster.start_all();
    let writes = names().into_iter().chain(["innocent"]).flat_map(|name| {
        (1..=4).map(move |turn| match (name, turn) {
            ("deleted-and-altered", 4) => format!("DEL {name}"),
            _ => format!("SET {name} value-{turn}"),
        })
    });
    cluster[0].client().pipeline(
        writes.chain(["HSET hash a first-a b only-b".into(), "HSET hash a later-a".into()]),
    );
    cluster
}

/// Runs `asofkv audit verify`. Returns its exit code and its rows.
fn verify(cluster: &Cluster, arguments: &str) -> (i32, Vec<Json>) {
    let output =
        cluster.command(format!("audit verify --json {arguments}").trim()).output().unwrap();
    let rows = serde_json::Deserializer::from_slice(&output.stdout).into_iter().map(Result::unwrap);
    (output.status.code().unwrap(), rows.collect())
}

/// Runs an audit that must fail, and returns the keys in the findings from `source`.
#[track_caller]
fn keys_with_findings(cluster: &Cluster, arguments: &str, source: &str) -> Vec<String> {
    let (code, rows) = verify(cluster, arguments);
    assert_eq!(code, TAMPERED, "{arguments}: {rows:?}");
    let keys =
        rows.iter().filter(|row| row["source"] == source).filter_map(|row| row["key"].as_str());
    std::collections::BTreeSet::from_iter(keys.map(str::to_owned)).into_iter().collect()
}

#[track_caller]
fn assert_sound(cluster: &Cluster, arguments: &str) -> Json {
    let (code, mut rows) = verify(cluster, arguments);
    assert!(code == 0 && rows.iter().all(|row| row["found"] != "tampered"), "{rows:?}");
    rows.pop().unwrap()
}

fn digest(cluster: &Cluster, prefix: &str) -> String {
    let file = cluster.path(&format!("{prefix}.digest"));
    cluster.run(&format!("audit digest --output {file} --prefix {prefix}*")).map(|_| file).unwrap()
}

fn forge(cluster: &mut Cluster, nodes: &[usize], work: impl FnOnce(&[Forger])) {
    // A linearizable read on each node makes sure that it has applied every write.
    cluster.agreed("DBSIZE");
    nodes.iter().for_each(|&node| cluster[node].stop());
    work(&Vec::from_iter(nodes.iter().map(|&node| Forger::of(&cluster[node]))));
    cluster.start_all();
}

fn rewrite_all_and_cover_tracks(nodes: &[Forger]) {
    for (node, (name, edit)) in
        nodes.iter().flat_map(|node| EDITS.iter().chain(&CUTS).map(move |it| (node, it)))
    {
        node.rewrite(name, |chain| {
            edit(chain);
            cover_tracks(name, chain);
        });
    }
}

#[test]
fn a_node_names_what_was_changed_on_its_disk() {
    let mut cluster = with_history(|_| Vec::new());
    assert_eq!(assert_sound(&cluster, "")["versions"], 9 * 4 + 2 + 3);
    forge(&mut cluster, &[1], |nodes| {
        EDITS.iter().for_each(|(name, edit)| nodes[0].rewrite(name, edit));
        nodes[0].replace("members", "only-b", "forged");
        nodes[0]
            .rewrite("innocent", |chain| nodes[0].put_head("unlisted", &vec![chain[0].clone()]));
    });
    let mut expected =
        Vec::from_iter(EDITS.iter().map(|(name, _)| *name).chain(["hash", "unlisted"]));
    expected.sort();
    assert_eq!(keys_with_findings(&cluster, "", "n1"), expected);
    assert!(keys_with_findings(&cluster, "", "n0").is_empty());
    assert_sound(&cluster, "--prefix innocent");
    assert!(cluster[1].info_number("audit_findings") > 0 && cluster[1].info("data_status") == "ok");

    let file = cluster.path("digest");
    let shown = cluster
        .command(&format!("audit digest --output {file} --prefix altered"))
        .output()
        .unwrap();
    let lines = String::from_utf8(shown.stdout).unwrap();
    assert!(
        lines.contains("(n1): 'altered' in db 0")
            && lines.contains("version 2, on disk, does not match"),
        "{lines}"
    );
    assert!(shown.status.code() == Some(TAMPERED) && !Path::new(&file).exists());
}

#[test]
fn the_other_replicas_expose_a_node_whose_hashes_were_computed_again() {
    let mut cluster = with_history(|_| Vec::new());
    let before = digest(&cluster, "");
    forge(&mut cluster, &[2], rewrite_all_and_cover_tracks);
    assert_eq!(keys_with_findings(&cluster, &before, "the replicas"), names());
    let (_, rows) = verify(&cluster, &before);
    assert!(
        rows.iter().all(|row| row["source"] != "n2" && row["source"] != "the digest"),
        "{rows:?}"
    );
    let problem = |key: &str| rows.iter().find(|row| row["key"] == key).unwrap()["problem"].clone();
    assert_eq!(problem("altered"), "this version is one way on n2, and another way on n0, n1");
    assert_eq!(problem("wholly-removed"), "this version is missing on n2, and one way on n0, n1");
}

#[test]
fn only_a_digest_exposes_a_forgery_on_every_node() {
    let mut cluster = with_history(|_| Vec::new());
    let (whole, innocent) = (digest(&cluster, ""), digest(&cluster, "innocent"));
    let digests = Vec::from_iter(names().into_iter().map(|name| digest(&cluster, name)));
    assert!(fs::metadata(&whole).unwrap().len() < 8 << 10);
    cluster[0].client().pipeline(["SET innocent later", "SET new 1"]);
    assert_eq!(assert_sound(&cluster, &whole)["matching"], 41);

    forge(&mut cluster, &[0, 1, 2], rewrite_all_and_cover_tracks);
    assert_sound(&cluster, "");
    assert_sound(&cluster, &innocent);
    for file in digests {
        assert_eq!(verify(&cluster, &file).0, TAMPERED, "{file}");
    }
    // The digest can name only keys that were alive when it was made, and that still exist.
    let named =
        ["altered", "newest-altered", "newest-removed", "oldest-removed", "removed", "reordered"];
    assert_eq!(keys_with_findings(&cluster, &whole, "the digest"), named);
}

#[test]
fn a_mismatch_raises_an_alert_and_the_evidence_stays_in_place() {
    let mut cluster = with_history(|_| Vec::new());
    let (before, ids) = (digest(&cluster, ""), Vec::from_iter(cluster.running().map(Node::id)));
    let findings = |cluster: &Cluster| -> u64 {
        cluster.running().map(|node| node.info_number("audit_findings")).sum()
    };
    assert_eq!(findings(&cluster), 0);
    // Only the command line can see this forgery, as every node's hashes are consistent.
    forge(&mut cluster, &[0, 1, 2], rewrite_all_and_cover_tracks);
    for _ in 0..2 {
        let earlier = findings(&cluster);
        assert_eq!(verify(&cluster, &before).0, TAMPERED);
        assert!(findings(&cluster) > earlier);
    }
    assert!(cluster.running().all(|node| node.info("data_status") == "ok"));
    assert_eq!(Vec::from_iter(cluster.running().map(Node::id)), ids);
}

#[test]
fn a_member_that_no_version_wrote_is_found_whatever_its_date() {
    for since in [u64::MAX / 2, 0] {
        let mut cluster = Cluster::start(1);
        cluster[0].client().pipeline(["HSET hash a 1", "HSET hash b 2"]);
        let before = digest(&cluster, "");
        let since = since.max(cluster.agreed("TEMPORAL NOW").number() as u64);
        forge(&mut cluster, &[0], |nodes| nodes[0].add_member("forged", since));
        assert!(cluster.agreed("HKEYS hash").to_string().contains("forged"));
        assert_eq!(keys_with_findings(&cluster, &before, "n0"), ["hash"]);
    }
}

#[test]
fn a_forged_head_stays_exposed_once_it_is_superseded() {
    let mut cluster = Cluster::start(1);
    cluster[0].client().pipeline(["SET first genuine", "SET second 1", "SET second genuine"]);
    forge(&mut cluster, &[0], |nodes| nodes[0].replace("heads", "genuine", "forgery"));
    assert_eq!(
        cluster[0].client().pipeline(["GETSET first new", "GETDEL second"]),
        "[forgery forgery]"
    );
    assert_eq!(keys_with_findings(&cluster, "", "n0"), ["first", "second"]);
}

#[test]
fn a_member_that_has_outlived_the_version_which_wrote_it_is_covered() {
    let mut cluster = with_history(|_| Vec::new());
    cluster[0].client().call("CONFIG SET temporal.retention.default 0");
    wait_until("collection", || {
        cluster.running().all(|node| node.client().call("VERSIONS hash") == ":1")
    });
    cluster[0].client().call("CONFIG SET temporal.retention.default 1h");
    let before = digest(&cluster, "hash");
    let alter = |nodes: &[Forger]| {
        nodes.iter().for_each(|node| node.replace("members", "only-b", "forged"))
    };
    forge(&mut cluster, &[0], alter);
    assert_eq!(keys_with_findings(&cluster, "", "the replicas"), ["hash"]);
    forge(&mut cluster, &[1, 2], alter);
    assert_eq!(cluster.agreed("HGET hash b"), "forged");
    assert_eq!(keys_with_findings(&cluster, &before, "the digest"), ["hash"]);
}

fn with_archived_history() -> Cluster {
    let cluster = with_history(|plan| {
        vec!["--archive-url".into(), format!("file://{}", plan.path("archive"))]
    });
    cluster[0].client().call("DEL deleted-and-altered hash");
    cluster.running().for_each(|node| assert_eq!(node.http("POST /v1/admin/sweep", "").0, 200));
    cluster[0].client().call("CONFIG SET temporal.tier.archive_age 0");
    cluster.wait_for_info("archived_versions", 9 * 3 + 1 + 3);
    cluster
}

#[test]
fn changes_in_the_archive_are_found_however_well_they_are_covered() {
    for covers_tracks in [false, true] {
        let mut cluster = with_archived_history();
        let (before, archive) = (digest(&cluster, ""), cluster.path("archive"));
        forge(&mut cluster, &[0, 1, 2], |nodes| {
            for (name, edit) in &EDITS[..3] {
                Forger::rewrite_archived(nodes, archive.as_ref(), name, |chain| {
                    edit(chain);
                    covers_tracks.then(|| cover_tracks(name, chain));
                });
            }
        });
        if covers_tracks {
            assert_sound(&cluster, "");
        }
        let source = if covers_tracks { "the digest" } else { "n0" };
        assert_eq!(
            keys_with_findings(&cluster, &before, source),
            ["altered", "removed", "reordered"]
        );
    }
}

#[test]
fn a_damaged_or_missing_segment_is_found_though_its_blocks_are_cached() {
    let cluster = with_archived_history();
    assert_sound(&cluster, "");
    let path = files_under(cluster.path("archive").as_ref()).remove(0);
    let whole = fs::read(&path).unwrap();
    let assert_named = |cause: &str| {
        let (code, rows) = verify(&cluster, "");
        let expected = format!("{} {cause}", path.file_name().unwrap().display());
        assert!(
            code == TAMPERED && rows[0]["problem"].as_str().unwrap().contains(&expected),
            "{rows:?}"
        );
    };
    // Damage a block, and then the header, which reading a version does not need.
    for at in [whole.len() / 2, 0] {
        let mut damaged = whole.clone();
        damaged[at] ^= 1;
        fs::write(&path, damaged).unwrap();
        assert_named("is damaged");
    }
    fs::remove_file(&path).unwrap();
    assert_named("is missing");
    fs::write(&path, whole).unwrap();
    assert_sound(&cluster, "");
}

#[test]
fn collection_and_archiving_under_load_are_never_called_tampering() {
    let mut cluster = Cluster::plan(3, &[]);
    let archive = format!("file://{}", cluster.path("archive"));
    cluster.nodes.iter_mut().for_each(|node| node.add_flags(&["--archive-url", &archive]));
    cluster.start_all();
    let mut client = cluster[0].client();
    client.call(
        "CONFIG SET temporal.gc_interval_ms 50 temporal.tier.archive_age 0 \
         temporal.retention.prefix:none 0 temporal.retention.prefix:brief 2s",
    );
    wait_until("the rules' watermarks", || client.call("GET brief AT -1m") != "nil");
    let load = Load::start(cluster.running(), |client, count| {
        let key = format!("{}:{}", ["none", "brief", "kept"][count % 3], (client + count) % 13);
        match count % 7 {
            0 | 1 => format!("SET {key} {count}"),
            2 => format!("SET {key} {count} PX {}", 1 + count % 300),
            3 => format!("DEL {key} {key}:hash"),
            4 => format!("HDEL {key}:hash {}", count % 5),
            _ => format!("HSET {key}:hash {} {count}", count % 5),
        }
    });
    load.wait_for_more(300);
    let (whole, brief) = (digest(&cluster, ""), digest(&cluster, "brief"));
    let watermark_to_pass = client.call("TEMPORAL NOW").number();
    wait_until("the watermark and the archive", || {
        assert_sound(&cluster, &whole);
        assert_ne!(verify(&cluster, &brief).0, TAMPERED);
        client.call("TEMPORAL WATERMARK brief").number() > watermark_to_pass
            && cluster[0].info_number("archived_versions") > 0
    });
    load.finish();

    let summary = assert_sound(&cluster, &whole);
    assert!(
        summary["matching"].as_u64() > Some(0) && summary["compacted"].as_u64() > Some(0),
        "{summary}"
    );
    client.call("FLUSHALL");
    let flushed = client.call("TEMPORAL NOW").number();
    wait_until("the watermark", || client.call("TEMPORAL WATERMARK brief").number() > flushed);
    let shown = cluster.command(&format!("audit verify {brief}")).output().unwrap();
    let all = String::from_utf8([shown.stdout, shown.stderr].concat()).unwrap();
    assert!(
        shown.status.code() == Some(1) && all.contains("Compacted") && !all.contains("amper"),
        "{all}"
    );
}

#[test]
fn a_member_that_is_down_leaves_the_audit_unfinished_and_accuses_nobody() {
    let mut cluster = with_history(|_| Vec::new());
    let down = cluster.roles().1[0];
    cluster[down].kill();
    let (code, rows) = verify(&cluster, &digest(&cluster, ""));
    assert_eq!(
        (code, &rows[0]["found"], &rows[0]["source"]),
        (1, &json!("unchecked"), &json!(cluster[down].name))
    );
    assert_eq!((&rows[1]["matching"], &rows[1]["findings"]), (&json!(41), &json!(0)));
}

#[test]
fn a_digest_survives_a_mail_client_and_a_restore_but_no_edit() {
    let old = with_history(|_| Vec::new());
    let text = old.run("audit digest --output -").unwrap();
    let mailed = format!("\u{feff}\r\n{}\r\n", text.replace('\n', " \r\n"));
    let file = old.file("mailed", mailed);
    assert_sound(&old, &file);
    for (edited, cause) in [
        (text.replace("time 2", "time 1"), "cut short or edited"),
        (text[..text.len() / 2].to_owned(), "cut short or edited"),
        (text.replace("digest 1", "digest 2"), "has format 2"),
        (String::new(), "not a file that `asofkv audit digest` wrote"),
    ] {
        let error = old.run(&format!("audit verify {}", old.file("edited", edited))).unwrap_err();
        assert!(error.contains(cause) && !error.contains("tampered"), "{error}");
    }

    let (mut new, backup) = (Cluster::plan(1, &[]), old.path("backup"));
    old.run(&format!("backup {backup}")).unwrap();
    outcome(asofkv().args(["restore", &backup, "--data-dir"]).arg(&new[0].dir)).unwrap();
    new.start_all();
    assert_eq!(assert_sound(&new, &file)["matching"], 41);
}
