//! Tests of the web console in headless Chromium, and of the routes that it calls.
//! `history/incident.rs` tests its main workflow.

use serde_json::json;

use crate::harness::*;

#[test]
fn odd_text_long_lists_the_keyboard_and_empty_and_failing_views() {
    let cluster = Cluster::start(1);
    in_chromium("views.py", &cluster[0].http_address(), &cluster[0].address());
}

#[test]
fn logins_and_rights() {
    let mut cluster = Cluster::plan(1, &[]);
    cluster.protect("root");
    cluster.start_all();
    in_chromium("logins.py", &cluster[0].http_address(), &cluster[0].address());
}

#[test]
fn activity_is_counted_by_writer_and_step_over_several_pages() {
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    let after = client.call("TEMPORAL NOW").number();
    client.pipeline(
        (0..300)
            .flat_map(|n| [format!("CLIENT SETNAME w{n}"), format!("MSET p:a {n} p:b {n} q {n}")]),
    );
    let step = client.call("TEMPORAL NOW").number() - after;
    client.pipeline(["CLIENT SETNAME w0", "DEL p:a", "SELECT 1", "SET p:a 1"]);
    let deleted = cluster.agreed("HISTORY p:a LIMIT 1").items()[0].field("timestamp").number();

    let route = format!("GET /v1/activity?prefix=p:&after={after}&step={step}ns");
    let first = cluster[0].http(&route, "").1;
    let second =
        cluster[0].http(&format!("{route}&cursor={}", first["cursor"].as_str().unwrap()), "").1;
    let [one, other] = [&first, &second].map(|page| page["series"].as_array().unwrap());
    assert_eq!((one.len(), other.len(), second.get("cursor")), (256, 45, None));
    assert!(one.iter().chain(&other[1..]).all(|series| series["counts"] == json!({"0": 2})));
    assert_eq!(
        other[0],
        json!({"writer": "w0", "counts": {((deleted - after - 1) / step).to_string(): 1}})
    );
    for query in [
        "after=-1h",
        "after=-1h&step=1s",
        "after=-1h&step=0",
        "step=1m",
        "after=-1h&step=1m&cursor=x",
    ] {
        assert_eq!(cluster[0].http(&format!("GET /v1/activity?{query}"), "").0, 400, "{query}");
    }
}

#[test]
fn the_cluster_is_shown_without_a_quorum() {
    let mut cluster = Cluster::start(3);
    let (leader, followers) = cluster.roles();
    let status = |cluster: &Cluster| cluster[followers[0]].http("GET /v1/cluster", "").1;
    let silent = |status: &serde_json::Value| {
        status["members"].as_array().unwrap().iter().filter(|it| it["lag"].is_null()).count()
    };
    wait_until("a status from every member", || silent(&status(&cluster)) == 0);
    assert_eq!(status(&cluster)["leader"], cluster[leader].name);
    [leader, followers[1]].into_iter().for_each(|node| cluster[node].kill());
    wait_until("the silence", || {
        silent(&status(&cluster)) == 2 && status(&cluster)["hasQuorum"] == false
    });
}
