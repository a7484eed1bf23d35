//! Tests of the gRPC API, through generated clients instead of the SDK.

use asofkv_proto::api::asof_kv_client::AsofKvClient;
use asofkv_proto::api::operation::Operation;
use asofkv_proto::api::*;
use tonic::transport::Channel;
use tonic::{Code, Status};

use crate::harness::*;

async fn connect(node: &Node) -> AsofKvClient<Channel> {
    AsofKvClient::connect(format!("http://{}", node.grpc_address())).await.unwrap()
}

fn put(key: &'static str) -> PutRequest {
    PutRequest { key: key.into(), value: "v".into(), ..Default::default() }
}

fn at(text: &str) -> Option<Time> {
    Some(Time { time: Some(time::Time::Text(text.into())) })
}

#[track_caller]
fn failure<T: std::fmt::Debug>(result: Result<T, Status>) -> (Code, String) {
    let status = result.unwrap_err();
    (
        status.code(),
        status.metadata().get("x-outcome").map_or("", |word| word.to_str().unwrap()).to_owned(),
    )
}

#[test]
fn a_python_client_generated_from_the_proto_works() {
    let cluster = Cluster::start(3);
    let arguments = [
        format!("{PROJECT}/tests/api/grpc_client.py"),
        format!("{PROJECT}/proto"),
        cluster[1].grpc_address(),
    ];
    assert!(python().args(arguments).status().unwrap().success());
}

#[tokio::test(flavor = "multi_thread")]
async fn bad_requests_get_the_fitting_status_and_change_nothing() {
    let cluster = Cluster::start(1);
    let mut kv = connect(&cluster[0]).await;
    kv.put(put("k")).await.unwrap();
    let refused = |code| (code, "not-applied".to_owned());

    for bad in [
        PutRequest { db: 16, ..put("k") },
        PutRequest { key: vec![0; (64 << 10) + 1].into(), ..put("") },
        PutRequest { value: vec![0; (16 << 20) + 1].into(), ..put("k") },
        PutRequest { condition: 9, ..put("k") },
        PutRequest { ttl: Some(put_request::Ttl::TtlMs(0)), ..put("k") },
        PutRequest { ttl: Some(put_request::Ttl::TtlMs(u64::MAX)), ..put("k") },
        PutRequest { ttl: at("-1s").map(put_request::Ttl::ExpiresAt), ..put("k") },
    ] {
        assert_eq!(failure(kv.put(bad).await), refused(Code::InvalidArgument));
    }
    let large = Operation::Put(PutRequest { value: vec![0; 14 << 20].into(), ..put("large") });
    let not_a_number = Operation::Increment(IncrementRequest { db: 0, key: "k".into(), by: 1 });
    let first = || Operation::Put(put("first")).into();
    for then in [
        vec![first(), not_a_number.into()],
        vec![first(), Default::default()],
        vec![large.clone().into(); 5],
    ] {
        assert_eq!(
            failure(kv.txn(TxnRequest { then, ..Default::default() }).await),
            refused(Code::InvalidArgument)
        );
    }
    assert!(
        kv.txn(TxnRequest { then: vec![large.into(); 6], ..Default::default() }).await.is_err()
    );

    let endless =
        kv.txn(TxnRequest { then: vec![Default::default(); 600_000], ..Default::default() }).await;
    assert_eq!(endless.unwrap_err().message(), "ERR a message is limited to 500,000 items");

    let cas = |key: &'static str, expected| CompareAndSwapRequest {
        key: key.into(),
        expected,
        ..Default::default()
    };
    let second = Some(compare_and_swap_request::Expected::Version(2));
    assert_eq!(failure(kv.compare_and_swap(cas("k", second)).await), refused(Code::Aborted));
    assert_eq!(failure(kv.compare_and_swap(cas("missing", second)).await), refused(Code::NotFound));
    assert_eq!(failure(kv.compare_and_swap(cas("k", None)).await), refused(Code::InvalidArgument));
    let get = |time| GetRequest { key: "k".into(), at: at(time), ..Default::default() };
    assert_eq!(failure(kv.get(get("-48h")).await), refused(Code::OutOfRange));
    assert_eq!(failure(kv.get(get("2200-01-01")).await), refused(Code::InvalidArgument));
    assert_eq!(cluster[0].info_number("total_versions"), 1);
}

#[test]
fn a_truncated_or_mistyped_message_gets_a_status_and_changes_nothing() {
    const SCRIPT: &str = r#"
import grpc, sys
put = grpc.insecure_channel(sys.argv[1]).unary_unary("/asofkv.v1.AsofKv/Put")
for message in [b"\x12\x01k\x1a\x09v", b"\x10\x05", b"\xff"]:
    try:
        put(message)
    except grpc.RpcError as error:
        print(error.code().name, end=" ")
"#;
    let cluster = Cluster::start(1);
    let output = python().args(["-c", SCRIPT, &cluster[0].grpc_address()]).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout), "INTERNAL INTERNAL INTERNAL ");
    assert_eq!(cluster[0].info_number("total_versions"), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn without_a_quorum_a_write_is_unknown_or_not_applied_and_a_local_read_works() {
    let cluster = Cluster::start(3);
    let (leader, followers) = cluster.roles();
    let mut kv = connect(&cluster[leader]).await;
    kv.put(put("k")).await.unwrap();
    followers.iter().for_each(|&node| cluster[node].signal(Signal::STOP));
    assert_eq!(failure(kv.put(put("sent")).await), (Code::DeadlineExceeded, "unknown".into()));
    assert_eq!(failure(kv.put(put("refused")).await), (Code::Unavailable, "not-applied".into()));
    let local = kv.get(GetRequest { key: "k".into(), local: true, ..Default::default() }).await;
    assert_eq!(local.unwrap().into_inner().version.unwrap().value, "v");

    followers.iter().for_each(|&node| cluster[node].signal(Signal::CONT));
    cluster.running().for_each(Node::wait_until_ready);
    assert_eq!(cluster.agreed("EXISTS refused"), ":0");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_numbered_write_is_applied_once_whichever_nodes_it_is_sent_through() {
    let cluster = Cluster::start(3);
    let increment =
        || Some(Operation::Increment(IncrementRequest { db: 0, key: "n".into(), by: 1 }).into());
    for (node, count) in cluster.running().zip(1..) {
        let calls =
            (1..=count).map(|n| Call { id: n, sequence: n, since: 1, request: increment() });
        let batch = CallBatch { session: 7, acknowledged: 1, calls: calls.collect() };
        let mut replies =
            connect(node).await.session(tokio_stream::iter([batch])).await.unwrap().into_inner();
        let mut sums = Vec::new();
        while let Some(batch) = replies.message().await.unwrap() {
            let responses = batch.replies.into_iter().map(|reply| reply.response.unwrap());
            sums.extend(
                responses
                    .map(|response| IncrementResponse::try_from(response).unwrap().value as u64),
            );
        }
        assert_eq!(sums, Vec::from_iter(1..=count));
    }
}
