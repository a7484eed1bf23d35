//! Tests of the commands that an operator uses to see and steer what a node is doing.

use super::blocking::blocked;
use crate::harness::*;

const WITH_PASSWORDS: [&str; 4] = [
    "ACL SETUSER ann on >hunter2 ~ann:* +@all -del",
    "AUTH hunter2 hunter2",
    "AUTH ann hunter2",
    "HELLO 2 AUTH ann hunter2",
];

#[test]
fn the_slow_log_and_the_latency_monitor_record_slow_commands_without_passwords() {
    let cluster = Cluster::start(1);
    let (mut admin, mut client) = (cluster[0].client(), cluster[0].client());
    admin.call("CONFIG SET slowlog-log-slower-than 30000 latency-monitor-threshold 30");
    let busy = "local\tt=os.clock()while\tos.clock()-t<0.05\tdo\tend";
    client.pipeline(["CLIENT SETNAME worker".to_owned(), "PING".to_owned()]);
    client.call(&format!("EVAL {busy} 0 {}", "x".repeat(130)));
    let slow = admin.call("SLOWLOG GET -1");
    let entry = slow.items().iter().find(|it| it.items()[3].items()[0] == "EVAL").unwrap().items();
    assert!(entry[2].number() >= 50_000 && entry[5] == "worker");
    assert_eq!(entry[3].items()[3], &*format!("{}... (2 more bytes)", "x".repeat(128)));
    let latest = admin.call("LATENCY LATEST").items()[0].clone();
    assert!(latest.items()[0] == "command" && latest.items()[3].number() >= 50);
    assert!(!admin.call("LATENCY HISTORY command").items().is_empty());
    let graph = admin.call("LATENCY GRAPH command").to_string();
    assert!(graph.contains("command - high ") && graph.contains(" ms ####"), "{graph}");
    assert_eq!(admin.call("LATENCY RESET"), ":1");

    admin.call("CONFIG SET slowlog-log-slower-than 0 slowlog-max-len 6");
    client.pipeline([format!("EXISTS{}", " k".repeat(40)), "RESET".to_owned()]);
    assert!(admin.call("SLOWLOG GET").to_string().contains(" k ... (10 more arguments)]"));
    client.call("GET quick");
    client.pipeline(WITH_PASSWORDS);
    let log = admin.call("SLOWLOG GET").to_string();
    assert!(log.contains("[GET quick]") && log.contains("[AUTH (redacted) (redacted)]"), "{log}");
    assert!(!log.contains("hunter2") && admin.call("SLOWLOG LEN") == ":6", "{log}");

    admin.pipeline([
        "CONFIG SET requirepass hunter2",
        "CONFIG SET MasterAuth hunter2",
        "COMMAND GETKEYS AUTH hunter2",
        "ACL SETUSER >hunter2 nonsense",
    ]);
    let log = admin.call("SLOWLOG GET").to_string();
    assert!(log.contains("requirepass (redacted)") && !log.contains("hunter2"), "{log}");
}

#[test]
fn an_administrator_who_may_not_read_every_key_sees_no_values() {
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    client.pipeline(["ACL SETUSER ops on >pw %A~* +@all", "AUTH ops pw"]);
    assert_eq!(client.call("SLOWLOG RESET"), "+OK");
    ["MONITOR", "SLOWLOG GET"].iter().for_each(|line| client.call(line).assert_error("NOPERM"));
}

#[test]
fn a_queued_command_is_shown_and_counted_only_if_it_runs() {
    let cluster = Cluster::start(1);
    let [mut monitor, mut client] = [(); 2].map(|()| cluster[0].client());
    monitor.call("MONITOR");
    client.pipeline(["MULTI", "INCR never", "DISCARD", "MULTI", "SET a b", "INCR a", "EXEC"]);
    let shown = [(); 6].map(|()| monitor.receive().unwrap().to_string());
    let names = shown.each_ref().map(|line| line.split('"').nth(1).unwrap());
    assert_eq!(names, ["MULTI", "DISCARD", "MULTI", "SET", "INCR", "EXEC"]);
    let info = client.call("INFO commandstats errorstats").to_string();
    let incr = info.lines().find(|line| line.starts_with("cmdstat_incr:calls=1,")).unwrap();
    assert!(incr.ends_with("failed_calls=1") && info.contains("errorstat_ERR:count=1"), "{info}");
}

#[test]
fn a_monitor_sees_commands_as_text_without_passwords_until_it_loses_its_right() {
    let cluster = Cluster::start(1);
    let [mut admin, mut monitor, mut client] = [(); 3].map(|()| cluster[0].client());
    admin.call("ACL SETUSER ops on >pw ~* +@all");
    assert_eq!(monitor.pipeline(["AUTH ops pw", "MONITOR"]), "[+OK +OK]");
    client.call("GET a");
    client.call("SET a \"\r\né");
    client.pipeline(WITH_PASSWORDS);
    let lines = [(); 5].map(|()| monitor.receive().unwrap().to_string());
    assert!(lines[0].contains(" [0 127.") && lines[0].ends_with(r#"] "GET" "a""#), "{lines:?}");
    assert!(lines[1].ends_with(r#""SET" "a" "\"\r\n\xc3\xa9""#), "{lines:?}");
    assert!(lines[4].contains("HELLO") && !lines.concat().contains("hunter2"), "{lines:?}");
    for line in [
        "MONITOR",
        "SLOWLOG GET",
        "LATENCY LATEST",
        "ACL LOG",
        "CLIENT PAUSE 1",
        "CLIENT UNBLOCK 1",
    ] {
        client.call(line).assert_error("NOPERM");
    }

    admin.call("ACL SETUSER ops -monitor");
    client.call("GET ann:a");
    assert!(monitor.is_closed());
}

#[test]
fn the_acl_log_says_who_was_refused_what_and_a_dry_run_says_why() {
    let cluster = Cluster::start(1);
    let (mut admin, mut client) = (cluster[0].client(), cluster[0].client());
    client.pipeline(WITH_PASSWORDS);
    for line in ["AUTH ann wrong", "GET other", "GET other", "DEL ann:a", "PUBLISH news 1"] {
        client.call(line).assert_error("");
    }
    let log = admin.call("ACL LOG");
    let summary = |entry: &Value| {
        ["count", "reason", "object", "username"].map(|it| entry.field(it).to_string()).join(" ")
    };
    let expected = [
        ":1 channel news ann",
        ":1 command del ann",
        ":2 key other ann",
        ":1 auth AUTH ann",
        ":1 auth AUTH (unknown)",
    ];
    assert_eq!(Vec::from_iter(log.items().iter().map(summary)), expected);
    assert!(!log.to_string().contains("hunter2"));
    assert_eq!(
        admin.pipeline(["ACL LOG RESET", "ACL LOG", "ACL DRYRUN ann GET ann:a"]),
        "[+OK [] +OK]"
    );
    assert_eq!(
        admin.call("ACL DRYRUN ann GET b"),
        "User ann has no permissions to access the 'b' key"
    );
}

#[test]
fn info_counts_commands_errors_and_bytes_exactly() {
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    client.call("CONFIG RESETSTAT");
    let lines = ["SET a text", "INCR a", "INCR b", "INCR", "LPUSH a 1", "NONSENSE"];
    client.pipeline(lines);
    client.pipeline(["GET a"; 3]);
    let info = client.call("INFO all").to_string();
    let field = |name: &str| {
        info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap()
    };
    assert!(field("cmdstat_get").starts_with("calls=3,"));
    assert!(
        field("cmdstat_incr").starts_with("calls=2,")
            && field("cmdstat_incr").ends_with(",rejected_calls=1,failed_calls=1")
    );
    assert_eq!(
        ["errorstat_ERR", "errorstat_WRONGTYPE", "total_error_replies"].map(field),
        ["count=3", "count=1", "4"]
    );
    let sent = lines.into_iter().chain(["GET a"; 3]).chain(["INFO all"]);
    let sent =
        sent.map(|line| Client::encode(&Vec::from_iter(line.split(' '))).len()).sum::<usize>();
    assert_eq!(field("total_net_input_bytes"), sent.to_string());
    assert!(field("used_cpu_user").parse::<f64>().is_ok() && field("used_memory_rss").len() > 6);
    assert_eq!(client.call("LATENCY HISTOGRAM get").field("get").field("calls"), &":3");
    assert!(!client.call("INFO").to_string().contains("cmdstat"));
    assert_eq!(client.call("MEMORY STATS").field("keys.count"), &":2");
}

#[test]
fn a_blocked_client_can_be_released() {
    let cluster = Cluster::start(1);
    let mut admin = cluster[0].client();
    for (reason, reply) in
        [("", "nil"), (" ERROR", "-UNBLOCKED client unblocked via CLIENT UNBLOCK")]
    {
        let mut client = blocked(&cluster[0], "BLPOP l 0");
        let list = admin.call("CLIENT LIST").to_string();
        let id = list.lines().find(|line| line.contains("flags=b")).unwrap()[3..]
            .split(' ')
            .next()
            .unwrap();
        assert_eq!(admin.call(&format!("CLIENT UNBLOCK {id}{reason}")), ":1");
        assert_eq!(client.receive().unwrap(), reply);
        assert_eq!(admin.call(&format!("CLIENT UNBLOCK {id}")), ":0");
    }
}

#[test]
fn a_pause_holds_back_writes_or_everything_until_it_ends() {
    let cluster = Cluster::start(1);
    let [mut admin, mut client] = [(); 2].map(|()| cluster[0].client());
    let received = cluster[0].client().pipeline(["CLIENT PAUSE 600000 WRITE"]);
    assert_eq!(received, "[+OK]");
    client.send_line("SET a 1");
    (0..50).for_each(|_| assert_eq!(admin.call("GET a"), "nil"));
    admin.call("CLIENT UNPAUSE");
    assert_eq!(client.receive().unwrap(), "+OK");

    let began = std::time::Instant::now();
    admin.call("CLIENT PAUSE 300");
    assert!(client.call("GET a") == "1" && began.elapsed().as_millis() >= 300);
}

#[test]
fn a_client_that_leaves_during_a_pause_takes_nothing_and_a_timeout_still_ends_a_wait() {
    let cluster = Cluster::start(3);
    let (mut admin, mut other) = (cluster[0].client(), cluster[1].client());
    let (leaving, mut timing_out) =
        (blocked(&cluster[0], "BLPOP l 0"), blocked(&cluster[0], "BLPOP l 3"));
    admin.call("CLIENT PAUSE 600000 WRITE");
    other.call("RPUSH l a b");
    let mut popping = cluster[0].client();
    popping.call("CLIENT SETNAME popping");
    popping.send_line("LPOP l");
    assert_eq!(timing_out.receive().unwrap(), "nil");
    drop((leaving, popping));
    wait_until("the clients to be gone", || {
        let list = admin.call("CLIENT LIST").to_string();
        !list.contains("flags=b") && !list.contains("name=popping")
    });
    admin.call("CLIENT UNPAUSE");
    assert_eq!(admin.call("RPUSH l c"), ":3");
}

#[test]
fn wait_counts_the_nodes_that_have_the_writes() {
    let mut cluster = Cluster::start(3);
    let [own, other] = cluster.roles().1[..] else { unreachable!() };
    let mut client = cluster[own].client();
    assert_eq!(client.pipeline(["SET a 1", "WAIT 2 0", "WAITAOF 1 2 0"]), "[+OK :2 [:1 :2]]");
    cluster[other].kill();
    assert_eq!(client.pipeline(["SET a 2", "WAIT 1 0", "WAIT 2 300"]), "[+OK :1 :1]");
    assert_eq!(client.transaction(["SET a 3", "WAIT 2 0"]), ["+OK", ":1"]);
    assert_eq!(client.call("ROLE").items()[0], "master");
}
