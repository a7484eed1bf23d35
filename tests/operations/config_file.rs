//! Tests of the config file that `--config` names.

use crate::harness::*;

#[test]
fn it_is_read_alike_with_a_byte_order_mark_or_crlf_and_yields_to_variables_and_flags() {
    let mut cluster = Cluster::plan(1, &[]);
    let password = cluster.file("password", "\u{feff}open sesame\r\n");
    let plain = format!(
        "# A node.\nname = 'overridden'\nmemory-budget = '64MiB'\npassword_file = '{password}'\n"
    );
    let (path, mut budgets) = (cluster.path("node.toml"), Vec::new());
    cluster[0].add_flags(&["--config", &path]);
    for (text, variable) in [
        (plain.clone(), None),
        (format!("\u{feff}{}", plain.replace('\n', "\r\n")), None),
        (plain, Some(("ASOFKV_MEMORY_BUDGET".to_owned(), "32MiB".to_owned()))),
    ] {
        cluster.file("node.toml", text);
        cluster[0].env.extend(variable);
        cluster[0].start();
        let mut client = cluster[0].client();
        client.call("PING").assert_error("NOAUTH");
        assert_eq!(client.call_words(&["AUTH", "open sesame"]), "+OK");
        assert_eq!(client.info("raft_node").unwrap(), "n0");
        budgets.push(client.info("maxmemory").unwrap().parse::<u64>().unwrap() >> 20);
        cluster[0].kill();
    }
    assert_eq!(budgets, [64, 64, 32]);
}

#[test]
fn a_mistake_is_named_before_anything_is_written() {
    let cluster = Cluster::plan(1, &[]);
    for (text, advice) in [
        ("memory-budgit = '1GiB'", "unknown key `memory-budgit`; did you mean `memory-budget`?"),
        ("password = 'hunter2'", "did you mean `password-file`?"),
        ("zzz = 1", "asofkv serve --help"),
        ("log = 'info'\narchive-url = hunter2", "line 2"),
        (
            "# Redis\nrequirepass hunter2\nport 6379",
            "looks like a redis.conf, but the file must be TOML",
        ),
        ("password-file: hunter2", "the file must be TOML"),
        ("{\"name\": \"hunter2\"}", "the file must be TOML"),
        ("log = 'loud'", "is not a log level"),
        ("memory-budget = 'lots'", "like 256MiB"),
        ("insecure = 'yes'", "true or false"),
        ("data-dir = 'a'\ndata_dir = 'b'", "twice"),
        ("[temporal]\nenabled = false", "asofkv config set"),
    ] {
        let error =
            refusal(cluster[0].command().args(["--config", &cluster.file("node.toml", text)]));
        assert!(
            error.contains("node.toml") && error.contains(advice) && !error.contains("hunter2"),
            "{error}"
        );
    }
    assert!(
        refusal(cluster[0].command().args(["--config", "missing.toml"])).contains("missing.toml")
    );
    assert!(!cluster[0].dir.exists());
}

#[test]
fn an_empty_variable_does_not_override_it() {
    let mut cluster = Cluster::plan(1, &[]);
    let text = format!("archive-url = '{}'", cluster.path("archive"));
    let path = cluster.file("node.toml", text);
    cluster[0].add_flags(&["--config", &path]);
    cluster[0].env.push(("ASOFKV_ARCHIVE_URL".to_owned(), String::new()));
    cluster.start_all();
    assert_eq!(cluster[0].info("archive_status"), "ok");
}
