//! Tests of the HTTP API.

use std::process::Stdio;

use serde_json::{Value, json};

use crate::harness::*;

fn column(entries: &Value, field: &str) -> Value {
    entries.as_array().unwrap().iter().map(|entry| entry[field].clone()).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn what_one_protocol_writes_the_others_read_with_its_history() {
    let cluster = Cluster::start(3);
    let (mut resp, sdk, web) = (cluster[0].client(), cluster.sdk(), &cluster[2]);
    resp.call("CLIENT SETNAME shell");
    let mut times = Vec::new();
    for (number, value) in (1..).zip(["by resp", "by grpc", "by http"]) {
        match number {
            1 => drop(resp.call_words(&["SET", "a:b/c", value])),
            2 => drop(sdk.put("a:b/c", value).await.unwrap()),
            _ => drop(web.http("PUT /v1/kv/a:b%2Fc", json!({ "value": value }).to_string())),
        }
        let (version, entry) =
            (sdk.get("a:b/c").await.unwrap().unwrap(), web.http("GET /v1/kv/a:b/c", "").1);
        assert_eq!(resp.call("GET a:b/c"), value);
        assert_eq!((version.value.unwrap(), version.number), (value.into(), number));
        assert_eq!((&entry["value"], &entry["version"]), (&json!(value), &json!(number)));
        times.push(entry["updatedAt"].as_str().unwrap().to_owned());
        assert_eq!(entry["createdAt"], times[0]);
    }

    let by_resp = resp.call("HISTORY a:b/c");
    let by_resp = |field| {
        by_resp.items().iter().rev().map(|v| v.field(field).to_string()).collect::<Vec<_>>()
    };
    let by_sdk = sdk.history("a:b/c").collect().await.unwrap();
    let by_http = web.http("GET /v1/admin/history/a:b/c", "").1;
    assert_eq!(
        (by_resp("writer"), by_resp("time")),
        (["shell", "sdk", "web"].map(String::from).into(), times)
    );
    assert!(
        by_sdk.iter().rev().map(|version| version.timestamp.0.to_string()).eq(by_resp("timestamp"))
    );
    assert_eq!(column(&by_http["history"], "value"), json!(by_resp("value")));
}

#[test]
fn put_keeps_a_ttl_unless_told_and_cas_and_delete_have_their_statuses() {
    let cluster = Cluster::start(1);
    let (node, put) = (&cluster[0], |body: &str| cluster[0].http("PUT /v1/kv/k", body));
    let (status, first) = put("\u{feff}{\"value\": \"\", \"ttlSeconds\": 100}\r\n");
    assert_eq!((status, &first["value"], &first["op"]), (201, &json!(""), &json!("SET")));
    let (status, kept) = put(r#"{"value": "b"}"#);
    assert_eq!((status, &kept["expiresAt"]), (200, &first["expiresAt"]));
    assert_eq!(
        put(&kept.to_string()).1["expiresAt"],
        first["expiresAt"],
        "an entry can be sent back"
    );
    let dated = put(r#"{"valueBase64": "/wA=", "expiresAt": "2200-01-01 02:00 +02:00"}"#).1;
    assert_eq!(
        (&dated["expiresAt"], &dated["valueBase64"]),
        (&json!("2200-01-01T00:00:00.000000000Z"), &json!("/wA="))
    );

    let cas = |key: &str, version| {
        node.http(
            &format!("POST /v1/kv/{key}:cas"),
            json!({"expectedVersion": version, "value": "c"}).to_string(),
        )
    };
    assert_eq!([cas("k", 3).0, cas("missing", 1).0], [409, 404]);
    let (status, swapped) = cas("k", 4);
    assert_eq!(
        (status, &swapped["version"], &swapped["expiresAt"]),
        (200, &json!(5), &dated["expiresAt"])
    );
    let cleared =
        put(r#"{"value": "d", "clearTTL": true, "ttlSeconds": -1, "expiresAt": "1999-01-01"}"#).1;
    assert_eq!((cleared.get("expiresAt"), &cleared["version"]), (None, &json!(6)));

    let (status, deleted) = node.http("DELETE /v1/kv/k", "");
    assert_eq!(
        (status, &deleted["entry"]["deleted"], deleted["entry"].get("value")),
        (200, &json!(true), None)
    );
    assert_eq!(deleted["entry"]["createdAt"], first["createdAt"]);
    for line in ["DELETE /v1/kv/k", "GET /v1/kv/k", "GET /v1/admin/history/never", "GET /v2"] {
        let (status, error) = node.http(line, "");
        assert!(status == 404 && error["error"].is_string(), "{line}");
    }
    let (status, reborn) = put(r#"{"value": "e"}"#);
    assert_eq!(
        (status, &reborn["createdAt"], &reborn["version"]),
        (201, &reborn["updatedAt"], &json!(8))
    );
    assert_eq!(node.http("GET /v1/kv/k?db=1", "").0, 404);
}

#[test]
fn bad_requests_get_a_4xx_and_change_nothing() {
    let cluster = Cluster::start(1);
    let (node, oversized) =
        (&cluster[0], json!({ "value": "v".repeat((16 << 20) + 1) }).to_string());
    for body in [
        "",
        "{}",
        "[\"v\"]",
        r#"{"value": "v""#,
        r#"{"value": 5}"#,
        r#"{"value": null}"#,
        r#"{"valueBase64": "%"}"#,
        r#"{"value": "v", "ttlSecond": 5}"#,
        r#"{"value": "v", "ttlSeconds": "5"}"#,
        r#"{"value": "v", "ttlSeconds": 0}"#,
        r#"{"value": "v", "ttlSeconds": 1e30}"#,
        r#"{"value": "v", "ttlSeconds": 5, "expiresAt": "2200-01-01"}"#,
        r#"{"value": "v", "expiresAt": "2020-01-01"}"#,
        r#"{"value": "v", "expiresAt": "9999-12-01"}"#,
        r#"{"value": "v", "expiresAt": "03/04/2200"}"#,
        &oversized,
    ] {
        let (status, error) = node.http("PUT /v1/kv/k", body);
        assert!(status == 400 && error["error"].is_string(), "{status} for {body:.80}");
    }
    let good = r#"{"value": "v"}"#;
    for (line, body, expected) in [
        ("PUT /v1/kv/k?db=16", good, 400),
        ("POST /v1/kv/k:cas", good, 400),
        ("POST /v1/kv/k:cas", r#"{"expectedVersion": -1, "value": "v"}"#, 400),
        ("POST /v1/kv/k", good, 405),
        ("PATCH /v1/kv/k", good, 405),
        ("GET /v1/kv/k?at=yesterday", "", 400),
        ("GET /v1/kv/k?time=-5m", "", 400),
        ("GET /v1/kv?limit=many", "", 400),
        ("GET /v1/kv?cursor=xyz", "", 400),
        ("POST /v1/admin/sweep", r#"{"before": null}"#, 400),
    ] {
        assert_eq!(node.http(line, body).0, expected, "{line}");
    }
    assert_eq!(node.http_raw("PUT /v1/kv/k", "Content-Length: 100", good.as_bytes()).0, 400);
    assert_eq!(node.http_raw("PUT /v1/kv/k", "Content-Length: 70000000", b"").0, 413);
    assert_eq!(node.info_number("total_versions"), 0);
}

#[test]
fn listings_page_and_the_past_is_read_until_it_is_compacted() {
    let cluster = Cluster::start(1);
    let (node, mut client) = (&cluster[0], cluster[0].client());
    client.pipeline([
        "MSET p:c 1 p:a 1 p:b 1 q 1",
        "SET p:a 2",
        "SET p:a 3",
        "SET p:a 4",
        "DEL p:b",
    ]);
    let pages = |path: &str, field: &str| {
        let (mut pages, mut cursor) = (Vec::new(), Some(String::new()));
        while let Some(from) = cursor {
            let page = node.http(&format!("GET {path}&cursor={from}"), "").1;
            cursor = page["cursor"].as_str().map(str::to_owned);
            pages.push(if field == "keys" {
                page[field].clone()
            } else {
                column(&page[field], "value")
            });
        }
        json!(pages)
    };
    let first = node.http("GET /v1/admin/history/p:a", "").1["history"][0]["updatedAt"].clone();
    let first = first.as_str().unwrap().replace('Z', "+00:00");
    assert_eq!(pages("/v1/kv?prefix=p:&limit=1", "keys"), json!([["p:a"], ["p:c"]]));
    assert_eq!(
        pages(&format!("/v1/kv?limit=3&at={first}"), "keys"),
        json!([["p:a", "p:b", "p:c"], ["q"]])
    );
    assert_eq!(pages("/v1/admin/history/p:a?limit=2", "history"), json!([["1", "2"], ["3", "4"]]));
    assert_eq!(node.http("GET /v1/kv", "").1, json!({"keys": ["p:a", "p:c", "q"], "size": 3}));
    for time in [first.clone(), first.replace('T', "+"), first.replace('+', "%2B")] {
        assert_eq!(node.http(&format!("GET /v1/kv/p:a?at={time}"), "").1["value"], "1", "{time}");
    }

    client.pipeline(["TEMPORAL HOLD h AT now", "SET p:a 5", "CONFIG SET temporal.enabled false"]);
    wait_until("the watermark", || node.http(&format!("GET /v1/kv/p:a?at={first}"), "").0 == 410);
    assert_eq!(pages("/v1/admin/history/p:a?limit=1", "history"), json!([["4"], ["5"]]));
}

#[test]
fn a_sweep_retires_expired_keys_and_writes_no_tombstone() {
    let cluster = Cluster::start(1);
    let (node, mut client) = (&cluster[0], cluster[0].client());
    client.pipeline(["SET brief 1 PX 1", "SET kept 1", "SET gone 1", "DEL gone"]);
    wait_until("the expiry", || client.call("EXISTS brief") == ":0");
    assert_eq!(
        node.http("POST /v1/admin/sweep", ""),
        (200, json!({"swept": 1, "keys": ["brief"]}))
    );
    assert_eq!(node.http("POST /v1/admin/sweep", "{}").1["swept"], 0);
    assert_eq!((node.info_number("ram_versions"), client.call("VERSIONS brief").number()), (1, 1));
}

#[test]
fn a_node_that_cannot_take_a_write_says_whether_it_may_have_been_applied() {
    let mut cluster = Cluster::start(3);
    let (leader, followers) = cluster.roles();
    let put = |node: &Node| node.http("PUT /v1/kv/k", r#"{"value": "v"}"#).0;
    assert_eq!(put(&cluster[leader]), 201);
    followers.iter().for_each(|&node| cluster[node].kill());
    assert!([504, 503].contains(&put(&cluster[leader])));
    assert_eq!([put(&cluster[leader]), cluster[leader].http("GET /readyz", "").0], [503, 503]);

    let full = Cluster::start_with(1, &["--disk-reserve", "1000000TB"]);
    assert_eq!(put(&full[0]), 507);
}

#[test]
fn the_openapi_document_is_valid_and_every_route_in_it_is_served() {
    let cluster = Cluster::start(1);
    let (node, document) = (&cluster[0], cluster[0].http("GET /openapi.json", "").1);
    let mut validator =
        python().args(["-m", "openapi_spec_validator", "-"]).stdin(Stdio::piped()).spawn().unwrap();
    serde_json::to_writer(validator.stdin.take().unwrap(), &document).unwrap();
    assert!(validator.wait().unwrap().success());

    for (path, methods) in document["paths"].as_object().unwrap() {
        for (method, route) in
            methods.as_object().unwrap().iter().filter(|(name, _)| *name != "parameters")
        {
            node.client().call("SET k v");
            let line = request_for(method, path);
            let status = node.http(&line, "").0;
            assert!(
                status != 404 && route["responses"].get(status.to_string()).is_some(),
                "{line}: {status}"
            );
        }
    }
    assert!(
        node.http_raw("GET /metrics", "Accept: */*", b"").1.contains("\ntemporal_live_keys 1\n")
    );
}
