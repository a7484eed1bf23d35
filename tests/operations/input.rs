//! Tests that flags, variables, files and parameters are either understood, or refused with the
//! cause.

use std::fs;

use serde_json::json;

use crate::harness::*;

#[test]
fn a_duration_that_may_mean_months_is_refused_where_it_decides_when_data_goes() {
    let cluster = Cluster::start(1);
    let (node, mut client) = (&cluster[0], cluster[0].client());
    client.call("SET k v");
    let restore = format!("restore none --data-dir {}", cluster.path("restored"));
    let mut errors = vec![
        client.call("TEMPORAL HOLD h AT now FOR 1M").to_string(),
        client.call("TEMPORAL HOLD h AT -1M").to_string(),
        node.http("PUT /v1/admin/holds/h?at=now&for=1M", "").1.to_string(),
    ];
    let lines = ["set k w --ttl 1M", "expire k 1M", "hold add h --for 1M", "hold add h --at -1M"];
    errors.extend(lines.map(|line| cluster.run(line).unwrap_err()));
    for flag in ["--hold 1M", "--at -1M"] {
        errors.push(cluster.run(&format!("{restore} {flag}")).unwrap_err());
    }
    for error in errors {
        assert!(error.contains("use 1m for a minute, or 30d for a month"), "{error}");
    }
    assert_eq!(client.pipeline(["TEMPORAL HOLDS", "TTL k", "GET k AT -1M"]), "[[] :-1 nil]");
    assert_eq!(cluster.run("get k --timeout 1M").unwrap(), "v");
    assert_eq!(node.http("GET /v1/activity?after=-1h&step=1M", "").0, 200);
}

#[test]
fn a_pasted_time_means_the_same_in_every_protocol() {
    let cluster = Cluster::start(1);
    let (node, mut client) = (&cluster[0], cluster[0].client());
    for time in ["Fri, 03 Apr 2020 15:04:05 GMT", "03/Apr/2020:17:04:05 +0200"] {
        // A browser escapes the plus sign, but someone who types the URL does not.
        for query in [time.replace('+', "%2B").replace(' ', "+"), time.replace(' ', "%20")] {
            let (_, body) = node.http(&format!("GET /v1/time?at={query}"), "");
            assert_eq!(body, json!({ "time": "2020-04-03T15:04:05.000000000Z" }), "{query}");
        }
    }
    let future = "Thu Apr  3 15:04:05 UTC 2200";
    for error in [
        client.call_words(&["GET", "k", "AT", future]).to_string(),
        outcome(cluster.command("get k").args(["--at", future])).unwrap_err(),
    ] {
        assert!(error.contains("2200-04-03T15:04:05.000000000Z is in the future"), "{error}");
    }
}

#[test]
fn an_empty_or_repeated_query_parameter_is_refused() {
    let cluster = Cluster::start(1);
    let (node, mut client) = (&cluster[0], cluster[0].client());
    client.call("SET k v");
    for (line, problem) in [
        ("GET /v1/kv/k?at=", "'at' is empty"),
        ("GET /v1/kv/k?AT", "'at' is empty"),
        ("GET /v1/kv/k?at=%20", "is not understood"),
        ("GET /v1/kv/k?at=-1h&at=now", "'at' is given two values"),
        ("DELETE /v1/kv/k?db=", "'db' is empty"),
        ("GET /v1/kv?limit=", "'limit' is empty"),
        ("GET /v1/versions?key=k&before=", "'before' is empty"),
        ("GET /v1/changes?after=-1h&through=", "'through' is empty"),
        ("GET /v1/changes?after=-1h&writer=", "'writer' is empty"),
        ("POST /v1/revert?prefix=&at=-1h&asOf=", "'asOf' is empty"),
        ("PUT /v1/admin/holds/h?at=now&for=", "'for' is empty"),
    ] {
        let (status, body) = node.http(line, "");
        assert!(status == 400 && body.to_string().contains(problem), "{line}: {status} {body}");
    }
    assert_eq!(node.http("GET /v1/kv?prefix=&cursor=", "").1["keys"], json!(["k"]));
    assert_eq!(client.pipeline(["VERSIONS k", "TEMPORAL HOLDS"]), "[:1 []]");
}

#[test]
fn an_empty_argument_is_not_taken_for_an_absent_one() {
    let cluster = Cluster::start(1);
    cluster.run("set k v").unwrap();
    for (line, problem) in [
        ("get k --at", "the value of a time"),
        ("keys --at", "the value of a time"),
        ("export --at", "the value of a time"),
        ("export --from -1h --to", "the value of a time"),
        ("watch k --from", "the value of a time"),
        ("diff k -1h", "the value of a time"),
        ("hold add h --at", "the value of a time"),
        ("revert --prefix k --yes --at", "the value of a time"),
        ("set k w --ttl", "not a duration"),
        ("changes -1h --writer", "it is empty"),
        ("revert --prefix k --yes --at -1h --writer", "it is empty"),
        ("leader transfer", "a value is required"),
    ] {
        let mut command = asofkv();
        command.env("ASOFKV_ENDPOINTS", cluster[0].grpc_address()).args(line.split(' ')).arg("");
        let error = refusal(&mut command);
        assert!(error.contains(problem), "{line}: {error}");
    }
    assert_eq!(cluster[0].client().call("VERSIONS k"), ":1");
}

#[test]
fn the_log_takes_the_level_names_of_redis_and_refuses_other_words() {
    // The password file causes a warning at each start, and being ready is logged as info.
    for (level, has_warning, has_info) in [
        ("warning", true, false),
        ("NOTICE", true, true),
        ("nothing", false, false),
        ("", true, true),
    ] {
        let mut cluster = Cluster::plan(1, &["--log", level]);
        let password = cluster.file("password", "secret \n");
        cluster[0].add_flags(&["--password-file", &password]);
        cluster[0].start();
        cluster[0].client().call("PING").assert_error("NOAUTH");
        let log = cluster[0].log();
        assert_eq!(
            (log.contains("WARN"), log.contains("serves RESP")),
            (has_warning, has_info),
            "{level}: {log}"
        );
    }
    let error = refusal(&mut Cluster::plan(1, &["--log", "warnings"])[0].command());
    assert!(error.contains("\"warnings\" is not a log level"), "{error}");
}

#[test]
fn a_password_file_with_a_likely_mistake_causes_a_warning_that_does_not_show_it() {
    let mut cluster = Cluster::plan(1, &[]);
    let password = cluster.file("password", "hunter2 \r\n  \r\n");
    cluster[0].add_flags(&["--password-file", &password]);
    cluster[0].start();
    assert_eq!(cluster[0].client().call_words(&["AUTH", "hunter2 "]), "+OK");
    let log = cluster[0].log();
    assert!(
        log.contains("password: the secret ends with a space") && !log.contains("hunter2"),
        "{log}"
    );

    for (contents, warning) in [
        ("\thunter2\n", Some("starts with a space")),
        ("hunter2\u{200b}\n", Some("an invisible character")),
        ("\"hunter2\"\r\n", Some("a quotation mark")),
        ("\u{feff}hunter2 and more\r\n", None),
    ] {
        let file = cluster.file("other", contents);
        let error = cluster.run(&format!("get k --password-file {file}")).unwrap_err();
        assert!(error.contains("WRONGPASS") && !error.contains("hunter2"), "{error}");
        assert_eq!(error.contains("warning"), warning.is_some(), "{error}");
        assert!(warning.is_none_or(|warning| error.contains(warning)), "{error}");
    }
}

#[test]
fn a_tilde_is_the_home_directory_unless_a_directory_of_that_name_has_the_path() {
    let (cluster, home) = (Cluster::plan(1, &[]), tempfile::tempdir().unwrap());
    let work = tempfile::tempdir().unwrap();
    let serve = |data_dir: &str| {
        let mut command = asofkv();
        command.args(["serve", "--config", "~/node.toml"]).env("HOME", home.path());
        let listeners = [("resp", 16379), ("grpc", 17379), ("http", 18379), ("peer", 19379)]
            .map(|(name, port)| format!("{name}-addr = '{}:{port}'\n", cluster[0].host));
        let config = format!("data-dir = \"{data_dir}\"\n{}", listeners.concat());
        fs::write(home.path().join("node.toml"), config).unwrap();
        command.current_dir(work.path());
        command
    };

    let node = Process(serve("~/kv\\r").stderr(std::process::Stdio::null()).spawn().unwrap());
    cluster[0].wait_until_ready();
    drop(node);
    assert!(home.path().join("kv/identity").exists());
    for path in ["~ann/kv", "$HOME/kv"] {
        assert!(refusal(&mut serve(path)).contains("are not expanded"), "{path}");
    }
    assert_eq!(fs::read_dir(work.path()).unwrap().count(), 0);

    fs::create_dir_all(work.path().join("~/kv")).unwrap();
    let error = refusal(&mut serve("~/kv"));
    assert!(error.contains("literally named `~`"), "{error}");
}

#[cfg(target_arch = "x86_64")]
#[test]
fn an_old_processor_is_named_as_the_cause_and_the_client_needs_no_pclmul() {
    let cluster = Cluster::start(1);
    let emulated = |cpu: &str, line: &str| {
        let mut command = isolated("qemu-x86_64");
        command.args(["-cpu", cpu]).arg(asofkv().get_program()).args(line.split(' '));
        command.env("ASOFKV_ENDPOINTS", cluster[0].grpc_address());
        command.env("ASOFKV_DATA_DIR", cluster.path("emulated"));
        command
    };
    let error = refusal(&mut emulated("qemu64", "serve"));
    assert!(error.contains("lacks SSSE3, SSE4.1, SSE4.2, POPCNT, PCLMULQDQ"), "{error}");
    for line in ["serve", "dev", "restore none"] {
        let error = refusal(&mut emulated("Nehalem", line));
        assert!(error.contains("lacks PCLMULQDQ, which"), "{error}");
    }
    assert!(!fs::exists(cluster.path("emulated")).unwrap());

    outcome(&mut emulated("Nehalem", "set k v --timeout 1m")).unwrap();
    assert_eq!(outcome(&mut emulated("Nehalem", "get k --timeout 1m")).unwrap(), "v");

    // The model that the error recommends is enough to write a database.
    let backup = cluster.path("backup");
    cluster.run(&format!("backup {backup}")).unwrap();
    let report = outcome(&mut emulated("Westmere", &format!("restore {backup}"))).unwrap();
    assert!(report.starts_with("Restored 1 versions"), "{report}");
}

#[test]
fn a_retention_that_may_be_meant_as_months_is_refused() {
    let cluster = Cluster::start(1);
    let settings = cluster.agreed("CONFIG GET temporal.*");
    for name in ["retention.default", "retention.prefix:a", "tier.archive_age", "tier.ram_age"] {
        let reply = cluster.agreed(&format!("CONFIG SET temporal.{name} 1M")).to_string();
        assert!(reply.starts_with("-ERR") && reply.contains("30d for a month"), "{reply}");
    }
    assert_eq!(cluster.agreed("CONFIG GET temporal.*"), settings);
}

#[test]
fn acl_rules_copied_from_redis_or_valkey_are_accepted_but_a_typo_is_not() {
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    for rules in ["on >pw ~* +@all -debug", "on nopass sanitize-payload ~* &* alldbs +@all"] {
        assert_eq!(client.call(&format!("ACL SETUSER u reset {rules}")), "+OK");
        assert_eq!(cluster[0].client().pipeline(["AUTH u pw", "SET k v"]), "[+OK +OK]");
    }
    for (rule, cause) in [("-debgu", "Unknown command"), ("db=1", "database")] {
        let reply = client.call(&format!("ACL SETUSER u {rule}")).to_string();
        assert!(reply.starts_with("-ERR") && reply.contains(cause), "{reply}");
    }
}
