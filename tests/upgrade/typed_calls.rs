//! Every typed call gives the same response as in the previous release, whichever release receives
//! it and whichever leads.

use asofkv_proto::api::asof_kv_client::AsofKvClient;
use asofkv_proto::api::operation::Operation as Op;
use asofkv_proto::api::*;
use base64::prelude::*;

use crate::harness::{Cluster, Node, wait_until};

const USERS: [&str; 8] = [
    "~* +@all",
    "%R~* +@read",
    "%W~* +@write",
    "%H~* +@history",
    "%RW~* +@all",
    "~k* +@all -asof -pexpireat",
    "~* +@fast",
    "~* +@all -@dangerous",
];

fn at(text: &str) -> Option<Time> {
    Some(Time { time: Some(time::Time::Text(text.into())) })
}

/// Hides what differs from run to run: timestamps, and the digits of dates.
fn without_times(text: &str) -> String {
    let is_in_time = |c: char| c.is_ascii_digit() || "-:.T".contains(c);
    let chars: Vec<_> = text.chars().collect();
    let runs = chars.chunk_by(|a, b| is_in_time(*a) == is_in_time(*b));
    runs.map(
        |run| {
            if run.len() > 11 && is_in_time(run[0]) { "#".into() } else { String::from_iter(run) }
        },
    )
    .collect()
}

async fn transcript(node: &Node) -> Vec<String> {
    let mut grpc = AsofKvClient::connect(format!("http://{}", node.grpc_address())).await.unwrap();
    let mut lines = Vec::new();
    for (index, rules) in USERS.into_iter().enumerate() {
        node.client().pipeline([
            format!("ACL SETUSER u{index} on >p {rules}"),
            format!("SELECT {index}"),
            "HSET kh a 1 b 2".into(),
            "SET k 1".into(),
        ]);
        let then = at(&node.client().call("TEMPORAL NOW").to_string());
        let (db, login) = (index as u32, BASE64_STANDARD.encode(format!("u{index}:p")));
        macro_rules! call {
            ($method:ident, $message:expr) => {{
                let mut request = tonic::Request::new($message);
                request
                    .metadata_mut()
                    .insert("authorization", format!("Basic {login}").parse().unwrap());
                request.metadata_mut().insert("x-writer", "w".parse().unwrap());
                let result = grpc.$method(request).await.map(tonic::Response::into_inner);
                let result = result.map_err(|status| (status.code(), status.message().to_owned()));
                lines.push(without_times(&format!("{rules}: {}: {result:?}", stringify!($method))));
            }};
        }
        let key = |name: &'static str| KeyRequest { db, key: name.into() };
        let get = |name: &'static str, at| GetRequest { db, key: name.into(), at, local: false };
        let put =
            |ttl, condition| PutRequest { db, key: "k".into(), value: "5".into(), ttl, condition };
        let command = |line: &'static str| CommandRequest {
            db,
            words: line.split(' ').map(Into::into).collect(),
        };
        use put_request::Ttl;
        let until = |text| Some(Ttl::ExpiresAt(at(text).unwrap()));
        for ttl in [
            None,
            Some(Ttl::TtlMs(0)),
            Some(Ttl::TtlMs(u64::MAX)),
            Some(Ttl::TtlMs(9_000_000)),
            until("-1h"),
            until("soon"),
            until("2999-01-01"),
            until("2200-01-01"),
            Some(Ttl::KeepTtl(true)),
        ] {
            (call!(put, put(ttl.clone(), 1)), call!(put, put(ttl, 2)));
        }
        use expire_request::Ttl::{ExpiresAt, TtlMs};
        for ttl in [
            TtlMs(u64::MAX),
            TtlMs(i64::MAX as u64),
            TtlMs(9_000_000),
            ExpiresAt(at("2201-01-01").unwrap()),
        ] {
            call!(expire, ExpireRequest { db, key: "k".into(), ttl: Some(ttl) });
        }
        (call!(persist, key("k")), call!(persist, key("k")));
        for (name, by) in [("k", -5), ("kh", 1), ("other", 1)] {
            call!(increment, IncrementRequest { db, key: name.into(), by });
        }
        use compare_and_swap_request::Expected;
        for (name, expected) in [
            ("k", Expected::Version(u64::MAX)),
            ("k", Expected::Version(99)),
            ("k", Expected::Timestamp(1)),
            ("k0", Expected::Version(1)),
            ("other", Expected::Version(1)),
        ] {
            call!(
                compare_and_swap,
                CompareAndSwapRequest {
                    db,
                    key: name.into(),
                    value: "c".into(),
                    expected: Some(expected)
                }
            );
        }
        for (name, time) in [
            ("k", None),
            ("k", at("NOW")),
            ("k", then.clone()),
            ("kh", None),
            ("k", at("2200-01-01")),
        ] {
            call!(get, get(name, time));
        }
        for line in [
            "hset kh c 3",
            "info",
            "mget k k0",
            "header k",
            "eval return(redis.error_reply('CONFLICT\x09x')) 0",
            "eval return(redis.call('cas','k','99','v')) 0",
            "flushdb x",
        ] {
            call!(command, command(line));
        }
        for version in [0, 99] {
            let operand = Some(comparison::Operand::Version(version));
            call!(
                txn,
                TxnRequest {
                    comparisons: vec![Comparison { db, key: "k".into(), relation: 3, operand }],
                    then: [
                        Op::Command(command("set kt 1")),
                        Op::Get(get("kt", None)),
                        Op::Delete(key("kt"))
                    ]
                    .map(Into::into)
                    .into(),
                    otherwise: [Op::Get(get("k", at("now"))), Op::Put(put(None, 0))]
                        .map(Into::into)
                        .into(),
                }
            );
        }
        for time in [None, then.clone()] {
            call!(
                scan,
                ScanRequest { db, prefix: "k".into(), at: time, limit: 1, ..Default::default() }
            );
        }
        call!(history, HistoryRequest { db, key: "k".into(), limit: 2, ..Default::default() });
        call!(diff, DiffRequest { db, key: "kh".into(), ..Default::default() });
        call!(versions, key("k"));
        call!(
            changes,
            ChangesRequest { db, after: then.clone(), prefix: "kh".into(), ..Default::default() }
        );
        call!(
            members,
            MembersRequest { db, key: "kh".into(), since: then.clone(), ..Default::default() }
        );
        call!(
            activity,
            ActivityRequest { db, after: then.clone(), step_nanos: 1 << 50, ..Default::default() }
        );
        for apply in [false, true] {
            call!(
                revert_prefix,
                RevertPrefixRequest {
                    db,
                    prefix: "k".into(),
                    at: then.clone(),
                    apply,
                    limit: 1,
                    ..Default::default()
                }
            );
        }
        call!(revert, RevertRequest { db, key: "kh".into(), at: then.clone() });
        (call!(delete, key("k")), call!(delete, key("k")), call!(now, Empty {}));
        call!(resolve, ResolveRequest { at: then.clone() });
        call!(watermark, WatermarkRequest { key: Some("other".into()) });
        for value in ["2h", "bad"] {
            let setting = settings::Setting {
                name: "temporal.retention.prefix:k".into(),
                value: value.into(),
            };
            call!(set_settings, Settings { settings: vec![setting] });
        }
        (
            call!(set_settings, Settings::default()),
            call!(get_settings, GetSettingsRequest { pattern: "temporal.ret*".into() }),
        );
        for for_ms in [Some(0), Some(u64::MAX), Some(9_000_000), None] {
            call!(
                place_hold,
                PlaceHoldRequest {
                    name: "h".into(),
                    at: at("now"),
                    prefix: "k".into(),
                    for_ms,
                    skip_compacted: false
                }
            );
        }
        call!(list_holds, Empty {});
        for _ in 0..2 {
            call!(release_hold, ReleaseHoldRequest { name: "h".into() });
        }
        call!(remove_member, MemberRequest { name_or_id: "nobody".into() });
        call!(audit, AuditRequest { member: "nobody".into(), ..Default::default() });
    }
    // Only a finalized cluster tags its cursors.
    let untagged = |line: &String| match line.find("cursor: \"") {
        Some(start) => {
            let end = start + 9 + line[start + 9..].find('"').unwrap();
            let tag = line[start..end].find('~').map_or(end, |at| start + at);
            format!("{}{}", &line[..tag], &line[end..])
        }
        None => line.clone(),
    };
    lines.iter().map(untagged).collect()
}

/// Node 0 leads, and node 1 receives the calls.
async fn transcript_with(old: &[usize]) -> Vec<String> {
    let mut cluster = Cluster::plan(3, &[]);
    old.iter().for_each(|&node| cluster[node].is_previous_release = true);
    cluster.start_all();
    wait_until("the transfer", || cluster.run("leader transfer n0").is_ok());
    let mut subscriber = cluster[1].client();
    subscriber.call("SUBSCRIBE c");
    assert_eq!(cluster[0].client().call("PUBLISH c m").number(), 1);
    transcript(&cluster[1]).await
}

#[tokio::test(flavor = "multi_thread")]
async fn typed_calls_get_the_same_responses_from_any_mix_of_releases() {
    let expected = transcript_with(&[0, 1, 2]).await;
    for old in [&[0][..], &[1], &[2], &[]] {
        let lines = transcript_with(old).await;
        let differing: Vec<_> =
            lines.iter().zip(&expected).filter(|(a, b)| a != b).take(6).collect();
        assert!(differing.is_empty(), "old nodes {old:?}: {differing:#?}");
    }
}
