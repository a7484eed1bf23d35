//! Tests that clients treat a cluster that was restored on the same addresses as a different
//! cluster.

use std::fs;

use asofkv_client::Error;

use crate::harness::*;

fn restore_in_place(cluster: &mut Cluster, backup: &str) {
    cluster.kill_all();
    cluster.nodes.iter().for_each(|node| fs::remove_dir_all(&node.dir).unwrap());
    outcome(asofkv().args(["restore", backup, "--data-dir"]).arg(&cluster[0].dir)).unwrap();
    cluster.start_all();
}

#[tokio::test(flavor = "multi_thread")]
async fn watches_and_sdk_sessions_end_with_an_error() {
    let mut cluster = Cluster::start(3);
    let (sdk, backup) = (cluster.sdk(), cluster.path("backup"));
    sdk.put("cfg:a", "old").await.unwrap();
    cluster.run(&format!("backup {backup}")).unwrap();
    let mut watch = sdk.watch_prefix("cfg:");
    watch.next().await.unwrap();
    sdk.put("cfg:a", "new").await.unwrap();
    while watch.next().await.unwrap().events.is_empty() {}

    restore_in_place(&mut cluster, &backup);
    assert_eq!(cluster[0].client().call("SET cfg:a other"), "+OK");
    let ending = loop {
        match watch.next().await {
            Ok(update) => assert_eq!(update.events, []),
            Err(error) => break error,
        }
    };
    for error in
        [ending, sdk.get("cfg:a").await.unwrap_err(), sdk.put("cfg:a", "x").await.unwrap_err()]
    {
        assert!(matches!(error, Error::OtherCluster(_)), "{error:?}");
    }
    assert_eq!(cluster.sdk().get("cfg:a").await.unwrap().unwrap().value.unwrap(), "other");
}

#[test]
fn cursors_are_refused() {
    let mut cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    client.pipeline(["SET a 1", "SET a 2", "SET b 1", "HSET h x 1 y 2"]);
    let cursor = client.call("CHANGES -1h now LIMIT 1").items()[0].clone();
    let changes = format!("CHANGES -1h now LIMIT 1 CURSOR {cursor}");
    let pages =
        ["kv?", "versions?key=a&", "admin/history/a?", "changes?after=-1h&", "members?key=h&"].map(
            |route| {
                let first = format!("GET /v1/{route}limit=1");
                let (_, page) = cluster[0].http(&first, "");
                format!(
                    "{first}&cursor={}",
                    page["cursor"].as_str().unwrap_or_else(|| panic!("{route}: {page}"))
                )
            },
        );
    assert_eq!(client.call(&changes).items().len(), 2);
    pages.iter().for_each(|page| assert_eq!(cluster[0].http(page, "").0, 200, "{page}"));

    let backup = cluster.path("backup");
    cluster.run(&format!("backup {backup}")).unwrap();
    restore_in_place(&mut cluster, &backup);
    cluster.agreed(&changes).assert_error("ERR the cursor is from another cluster");
    for page in pages {
        let (status, body) = cluster[0].http(&page, "");
        assert!(status == 400 && body.to_string().contains("another cluster"), "{page}: {body}");
    }
}
