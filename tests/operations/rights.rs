//! Tests of users and their access rights, through every protocol.

use std::collections::BTreeSet;

use asofkv_client::{Changes, Error};
use asofkv_commands::table;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::harness::*;

/// In these tests, a user's password is the same as its name.
const READER: &str = "ACL SETUSER reader on >reader ~* +@read";

fn protected(size: usize, setup: &[&str]) -> Cluster {
    let mut cluster = Cluster::plan(size, &[]);
    cluster.protect("root");
    cluster.start_all();
    let replies = cluster[0].client().pipeline(setup);
    assert!(replies.items().iter().all(|reply| *reply == "+OK"), "{replies}");
    cluster
}

fn resp(node: &Node, user: Option<&str>) -> Client {
    let mut client = Client::connect(&node.address()).unwrap();
    user.iter().for_each(|user| assert_eq!(client.call(&format!("AUTH {user} {user}")), "+OK"));
    client
}

fn sdk(node: &Node, user: &str) -> asofkv_client::Client {
    let builder = asofkv_client::Client::builder([node.grpc_address()]);
    builder.credentials(user, user).build().unwrap().with_timeout(WAIT_TIMEOUT)
}

fn basic(user: Option<&str>) -> String {
    user.map(|user| format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{user}"))))
        .unwrap_or_default()
}

fn http(node: &Node, user: Option<&str>, line: &str) -> u16 {
    let body = match line {
        _ if line.starts_with("PUT") => r#"{"value": "2"}"#,
        _ if line.ends_with(":cas") => r#"{"value": "2", "expectedVersion": 1}"#,
        _ => "",
    };
    let headers = format!("Authorization: {}\r\nContent-Length: {}", basic(user), body.len());
    node.http_raw(line, &headers, body.as_bytes()).0
}

/// Returns all the state that any command could change.
fn state(cluster: &Cluster) -> Value {
    cluster[0].client().pipeline(["CHANGES -1h now", "CONFIG GET *", "TEMPORAL HOLDS", "ACL LIST"])
}

fn words(text: &str) -> BTreeSet<String> {
    text.split_whitespace().map(str::to_owned).collect()
}

#[test]
fn every_command_as_nobody_and_as_a_reader() {
    let cluster = protected(1, &[READER, "SET 1 1"]);
    let before = state(&cluster);
    let let_through = |user, refusal| -> BTreeSet<_> {
        let commands = table::all()
            .filter(|spec| spec.arity != -2 || table::subcommands(spec.name).count() == 0);
        let allowed = commands.filter(|spec| {
            let named = if spec.name == "asof" { "asof -1s get 1" } else { spec.name };
            let mut line: Vec<_> = named.split(['|', ' ']).collect();
            line.resize(line.len().max(spec.arity.unsigned_abs() as usize), "1");
            let reply = resp(&cluster[0], user).call_words(&line).to_string();
            !(reply.starts_with('-') && reply.contains(refusal))
        });
        allowed.map(|spec| spec.name.to_owned()).collect()
    };
    assert_eq!(let_through(None, "NOAUTH"), words("auth quit reset"));
    let expected = "get getrange lcs mget strlen substr exists expiretime keys pexpiretime pttl \
        randomkey scan touch ttl type dbsize time info \
        bitcount bitfield_ro bitpos getbit pfcount sort_ro hexists hget hgetall hkeys hlen hmget hrandfield \
        hscan hstrlen hvals lindex llen lpos lrange scard sdiff sinter sintercard sismember smembers \
        smismember srandmember sscan sunion zcard zcount zdiff zinter zintercard zlexcount zmscore \
        zrandmember zrange zrangebylex zrangebyscore zrank zrevrange zrevrangebylex zrevrangebyscore \
        zrevrank zscan zscore zunion xlen xrange xread xrevrange script|help \
        temporal|now temporal|watermark \
        discard exec multi unwatch watch auth echo hello ping quit readonly readwrite reset select \
        client|getname client|id client|info client|origin client|reply client|setinfo client|setname \
        acl|cat acl|genpass acl|whoami command command|count command|docs command|getkeys \
        command|info command|list acl|help client|help command|help config|help temporal|help \
        dump object|encoding object|freq object|help object|idletime object|refcount \
        geodist geohash geopos georadius_ro georadiusbymember_ro geosearch \
        hexpiretime hpexpiretime hpttl httl xinfo|consumers xinfo|groups xinfo|help xinfo|stream xpending \
        xgroup|help function|help latency|help memory|help module|help slowlog|help memory|stats memory|usage \
        feed|help feed|list import|help import|position role wait waitaof command|getkeysandflags \
        client|caching client|getredir client|no-touch client|tracking client|trackinginfo";
    assert_eq!(let_through(Some("reader"), "NOPERM"), words(expected));
    assert_eq!(state(&cluster), before);
}

#[test]
fn every_route_as_nobody_and_as_a_reader() {
    let cluster = protected(1, &[READER, "SET k 1"]);
    let (before, document) = (state(&cluster), cluster[0].http("GET /openapi.json", "").1);
    for (path, methods) in document["paths"].as_object().unwrap() {
        for (method, route) in
            methods.as_object().unwrap().iter().filter(|(name, _)| *name != "parameters")
        {
            let line = request_for(method, path);
            let expected = match &*line {
                "GET /" | "GET /healthz" | "GET /readyz" | "GET /metrics" | "GET /openapi.json" => {
                    [200; 3]
                }
                "GET /v1/kv" | "GET /v1/kv/k" | "GET /v1/entries" | "GET /v1/time"
                | "GET /v1/cluster" => [401, 401, 200],
                _ => [401, 401, 403],
            };
            let statuses =
                [None, Some("impostor"), Some("reader")].map(|user| http(&cluster[0], user, &line));
            assert_eq!(statuses, expected, "{line}");
            assert_eq!(
                route.get("security").is_some(),
                expected[0] == 200,
                "{line} in the document"
            );
        }
    }
    assert_eq!(state(&cluster), before);
    assert_eq!(
        cluster[0].http_raw("GET /v1/admin/history/k", "Authorization: Bearer root", b"").0,
        200
    );
}

#[test]
fn every_rpc_as_nobody_and_as_a_reader() {
    let cluster = protected(1, &[READER, "SET k 1"]);
    let before = state(&cluster);
    let let_through = |user, refusal| -> BTreeSet<_> {
        let script = format!("{PROJECT}/tests/operations/every_rpc.py");
        let statuses =
            outcome(python().args([script, cluster[0].grpc_address(), basic(user)])).unwrap();
        assert!(statuses.lines().count() > 20, "{statuses}");
        statuses
            .lines()
            .filter(|line| !line.ends_with(refusal))
            .map(|line| line.replace(" OK", ""))
            .collect()
    };
    assert_eq!(let_through(None, "UNAUTHENTICATED"), words(""));
    assert_eq!(
        let_through(Some("reader"), "PERMISSION_DENIED"),
        words("Get Scan Now Resolve Watermark Status Describe")
    );
    assert_eq!(state(&cluster), before);
}

#[tokio::test(flavor = "multi_thread")]
async fn each_right_holds_on_its_prefix_alone_in_every_protocol() {
    let user = "ACL SETUSER ann on >ann +@all %R~r:* %W~w:* %H~h:* %A~a:*";
    let cluster = protected(3, &[user, "MSET r:k 1 w:k 1 h:k 1 a:k 1 other:k 1"]);
    let node = &cluster[cluster.roles().1[0]];
    let (mut client, sdk) = (resp(node, Some("ann")), sdk(node, "ann"));
    let now = client.call("TEMPORAL NOW").to_string();
    fn is_allowed<T>(result: Result<T, Error>) -> bool {
        result.map_err(|error| assert!(matches!(error, Error::Denied(_)), "{error}")).is_ok()
    }
    for prefix in ["r:", "w:", "h:", "a:", "other:", ""] {
        let key = &format!("{prefix}k");
        for (right, line) in [
            ("r:", format!("GET {key}")),
            ("r:", format!("MGET r:k {key}")),
            ("r:", format!("KEYS {prefix}*")),
            ("r:", format!("SCAN 0 MATCH {prefix}*")),
            ("r:", format!("COPY {key} w:copy")),
            ("w:", format!("SET {key} 2")),
            ("w:", format!("EXPIRE {key} 999")),
            ("none", format!("SET {key} 2 GET")),
            ("none", format!("INCR {key}")),
            ("none", format!("REVERT {key} AT {now}")),
            ("none", "FLUSHALL".to_owned()),
            ("none", "RANDOMKEY".to_owned()),
            ("none", "ACL SETUSER ann ~*".to_owned()),
            ("h:", format!("GET {key} AT {now}")),
            ("h:", format!("ASOF {now} MGET {key}")),
            ("h:", format!("ASOF {now} KEYS {prefix}*")),
            ("h:", format!("HISTORY {key}")),
            ("h:", format!("DIFF {key} -1h now")),
            ("h:", format!("VERSIONS {key}")),
            ("h:", format!("CHANGES -1h now PREFIX {prefix}")),
            ("a:", format!("TEMPORAL HOLD h AT now PREFIX {prefix}")),
            ("a:", format!("CONFIG SET temporal.retention.prefix:{prefix}* 90d")),
        ] {
            for reply in [client.call(&line), client.pipeline(["MULTI", &line, "EXEC"])] {
                assert_eq!(
                    reply.to_string().contains("-NOPERM"),
                    right != prefix,
                    "{line}: {reply}"
                );
            }
        }
        for (right, line) in [
            ("r:", format!("GET /v1/kv/{key}")),
            ("r:", format!("GET /v1/kv?prefix={prefix}")),
            ("w:", format!("PUT /v1/kv/{key}")),
            ("h:", format!("GET /v1/kv/{key}?at={now}")),
            ("h:", format!("GET /v1/kv?prefix={prefix}&at={now}")),
            ("h:", format!("GET /v1/admin/history/{key}")),
            ("r:", format!("GET /v1/entries?prefix={prefix}")),
            ("h:", format!("GET /v1/versions?key={key}")),
            ("h:", format!("GET /v1/members?key={key}:none")),
            ("h:", format!("GET /v1/changes?prefix={prefix}&after=-1h")),
            ("h:", format!("GET /v1/activity?prefix={prefix}&after=-1h&step=1m")),
            ("h:", format!("GET /v1/revert?prefix={prefix}&at={now}")),
            ("none", format!("POST /v1/revert?prefix={prefix}&at={now}")),
        ] {
            assert_eq!(
                http(node, Some("ann"), &line),
                if right == prefix { 200 } else { 403 },
                "{line}"
            );
        }
        let calls = [
            ("r:", is_allowed(sdk.get(key).await)),
            ("r:", is_allowed(sdk.keys(prefix).collect().await)),
            ("w:", is_allowed(sdk.put(key, "3").await)),
            ("h:", is_allowed(sdk.get_at(key, &*now).await)),
            ("h:", is_allowed(sdk.history(key).collect().await)),
            ("h:", is_allowed(sdk.changes(Changes::after("-1h").prefix(prefix)).collect().await)),
            ("h:", is_allowed(sdk.watch(key).after("-1h").next().await)),
            ("h:", is_allowed(sdk.watch_prefix(prefix).after("-1h").next().await)),
        ];
        assert!(
            calls.iter().all(|&(right, is_allowed)| is_allowed == (right == prefix)),
            "{prefix}: {calls:?}"
        );
    }
    let history = cluster[0].client().call("HISTORY w:k LIMIT 4");
    assert!(history.items().iter().all(|version| *version.field("user") == "ann"), "{history}");
}

#[tokio::test(flavor = "multi_thread")]
async fn users_outlast_a_restart_and_a_removal_ends_what_they_have_open() {
    let mut cluster = protected(3, &["ACL SETUSER ann on >ann ~* +@all", "SET k 1"]);
    cluster.kill_all();
    cluster.start_all();
    let mut client = resp(&cluster[1], Some("ann"));
    assert_eq!(client.call("ACL WHOAMI"), "ann");
    let mut watch = sdk(&cluster[2], "ann").watch("k").after("-1h");
    while watch.next().await.unwrap().events.is_empty() {}

    assert_eq!(cluster[0].client().pipeline(["ACL DELUSER ann", "SET k 2"]), "[:1 +OK]");
    client.call("GET k").assert_error("NOAUTH");
    client.call("AUTH ann ann").assert_error("WRONGPASS");
    let end = loop {
        match watch.next().await {
            Ok(update) => assert!(update.events.is_empty(), "{update:?}"),
            Err(end) => break end,
        }
    };
    assert!(matches!(end, Error::Denied(_)), "{end}");
}

#[test]
fn the_command_line_logs_in_and_the_last_admin_cannot_be_locked_out() {
    let cluster = protected(1, &[READER, "SET k 1"]);
    let login = format!("--user reader --password-file {}", cluster.file("reader", "reader\r\n"));
    assert!(cluster.run("get k").unwrap_err().contains("--password-file"));
    assert_eq!(cluster.run(&format!("get k {login}")).unwrap(), "1");
    assert!(cluster.run(&format!("set k 2 {login}")).unwrap_err().contains("NOPERM"));
    for rule in ["off", "-@admin", "resetkeys"] {
        let reply = cluster[0].client().call(&format!("ACL SETUSER default {rule}"));
        reply.assert_error("ERR that would leave no user");
    }
}

#[test]
fn a_revert_needs_the_past_and_the_right_to_write_and_an_audit_needs_the_past() {
    let cluster = protected(
        1,
        &[
            "ACL SETUSER shop on >shop ~* +@read +@write +@scripting",
            "ACL SETUSER fixer on >fixer %RWH~p:* +@read +@write +@history",
            "SET p:k good",
        ],
    );
    let good = cluster[0].client().call("TEMPORAL NOW");
    cluster[0].client().call("SET p:k bad");
    let mut shop = resp(&cluster[0], Some("shop"));
    shop.call(&format!("REVERT p:k AT {good}")).assert_error("NOPERM");
    let script = format!("EVAL return(redis.call('revert','p:k','at','{good}')) 0");
    assert!(shop.call(&script).to_string().contains("NOPERM"));

    let run = |user: &str, line: &str| {
        cluster.run(&format!("{line} --user {user} --password-file {}", cluster.file(user, user)))
    };
    let revert = |prefix| format!("revert --prefix {prefix} --at {good} --yes");
    for (user, line) in [
        ("shop", &*revert("p:")),
        ("shop", "audit verify"),
        ("shop", "export --at -1s"),
        ("fixer", &revert("p")),
        ("fixer", "audit verify"),
    ] {
        assert!(run(user, line).unwrap_err().contains("NOPERM"), "{user}: {line}");
    }
    assert_eq!(cluster.agreed("GET p:k"), "bad");
    run("fixer", "audit verify --prefix p:").unwrap();
    run("fixer", &revert("p:")).unwrap();
    assert_eq!(cluster.agreed("GET p:k"), "good");
}

#[test]
fn generated_passwords_have_the_bits_that_are_asked_for() {
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    let passwords =
        ["", "", " 5"].map(|bits| client.call(&format!("ACL GENPASS{bits}")).to_string());
    assert_eq!(passwords.each_ref().map(String::len), [64, 64, 2]);
    assert_ne!(passwords[0], passwords[1]);
    client.call("ACL GENPASS 4097").assert_error("ERR ACL GENPASS argument");
}

#[test]
fn an_admin_of_one_prefix_cannot_administer_the_node() {
    let cluster = protected(1, &["ACL SETUSER keeper on >keeper %A~price:* +@admin"]);
    let mut keeper = resp(&cluster[0], Some("keeper"));
    for line in ["CLIENT KILL TYPE normal", "CLIENT LIST", "CONFIG RESETSTAT"] {
        keeper.call(line).assert_error("NOPERM");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reader_lists_the_present_page_by_page() {
    let cluster = protected(1, &[READER, "MSET a 1 b 2 c 3"]);
    let listing = sdk(&cluster[0], "reader").keys("").page_size(1);
    assert_eq!(listing.collect().await.unwrap().len(), 3);
}

#[test]
fn a_node_that_is_behind_gives_a_removed_admin_no_backup() {
    let (cluster, network) = Network::start(3);
    let (leader, followers) = cluster.roles();
    cluster[leader].client().call("ACL SETUSER bob on >bob ~* +@all");
    let behind = &cluster[followers[0]];
    assert_eq!(behind.client().call("ACL USERS"), "[bob default]");
    [leader, followers[1]].into_iter().for_each(|other| network.cut(followers[0], other));
    assert_eq!(cluster[leader].client().call("ACL DELUSER bob"), ":1");

    let mut backup = asofkv();
    backup.args(["backup", &cluster.path("backup"), "--endpoints", &behind.grpc_address()]);
    backup.args(["--user", "bob", "--password-file", &cluster.file("bob", "bob")]);
    std::thread::scope(|scope| {
        let asked = scope.spawn(|| outcome(&mut backup));
        // By now the backup is waiting for a quorum too.
        behind.wait_for_log("no answer from");
        network.heal();
        assert!(asked.join().unwrap().is_err());
    });
}
