//! Tests of `asofkv undo` on a cluster. The crate `asofkv-commands` checks its results against a model.

use asofkv_client::Undo;
use serde_json::json;

use crate::harness::*;

const ACCOUNTS: usize = 1500;

fn as_writer(node: &Node, name: &str) -> Client {
    let mut client = node.client();
    client.call(&format!("CLIENT SETNAME {name}"));
    client
}

fn each_account(client: &mut Client, line: &str) -> Value {
    client.pipeline((0..ACCOUNTS).map(|n| line.replace("KEY", &format!("account:{n}"))))
}

#[tokio::test(flavor = "multi_thread")]
async fn an_undo_that_a_failover_interrupts_is_finished_without_subtracting_twice() {
    let mut cluster = Cluster::start(3);
    let (leader, followers) = cluster.roles();
    let [mut good, mut bad] = ["good", "bad"].map(|name| as_writer(&cluster[followers[0]], name));
    each_account(&mut good, "HSET KEY credits 100 plan pro");
    let from = good.call("TEMPORAL NOW").to_string();
    each_account(&mut bad, "HINCRBY KEY credits 1000");
    each_account(&mut good, "HINCRBY KEY credits 5");
    each_account(&mut bad, "HSET KEY plan free");
    good.call("HSET account:7 plan team");

    let mut pages = cluster.sdk().apply_undo(&Undo::writer("bad", &*from));
    let first = pages.next_page().await.unwrap().unwrap();
    assert!((1..ACCOUNTS as u64).contains(&first.keys), "{first:?}");
    cluster[leader].kill();
    // The counter of one key never stands still.
    let load =
        Load::start([&cluster[followers[1]]], |_, _| "HINCRBY account:999 visits 1".to_owned());
    load.wait_for_more(5);
    let output = cluster.run(&format!("undo --writer bad --from {from} --yes")).unwrap();
    load.finish();
    assert!(output.contains("conflict  account:7 "), "{output}");
    cluster.start_all();
    for (n, account) in each_account(&mut good, "HMGET KEY credits plan").items().iter().enumerate()
    {
        assert_eq!(*account, if n == 7 { "[105 team]" } else { "[105 pro]" });
    }
    let last_visit = cluster.agreed("HGET account:999 visits").number();
    assert_eq!(last_visit, cluster.agreed("VERSIONS account:999").number() - 5);
    let again = cluster.run(&format!("undo --writer bad --from {from} --yes")).unwrap();
    assert_eq!(again, "There is nothing to take back.\n");
    assert_eq!(cluster.agreed("TEMPORAL HOLDS"), "[]");

    let window = output.split("--writer 'undo' ").nth(1).unwrap().trim().trim_end_matches('.');
    cluster.run(&format!("undo --writer undo {window} --key account:999 --yes")).unwrap();
    assert_eq!(
        cluster.agreed("HMGET account:999 credits plan visits"),
        &*format!("[1105 free {last_visit}]")
    );
}

/// Has a shell run the flags that an undo or a revert has printed for undoing it.
fn paste(cluster: &Cluster, subcommand: &str, output: &str) {
    let flags = output.split(&format!("{subcommand} with ")).nth(1).unwrap();
    let script = format!(r#""$@" {}"#, flags.trim().trim_end_matches('.'));
    let asofkv = cluster.command(&format!("{subcommand} --yes"));
    let mut shell = isolated("bash");
    shell.args(["-c", &script, "bash"]).arg(asofkv.get_program()).args(asofkv.get_args());
    outcome(&mut shell).unwrap();
}

#[test]
fn the_printed_flags_take_back_that_repair_and_no_other() {
    let cluster = Cluster::start(1);
    let mut bad = as_writer(&cluster[0], "bad");
    bad.call("SELECT 5");
    for (subcommand, start) in [("undo", "--from"), ("revert", "--at")] {
        for (flag, key) in [("--key", "it's"), ("--prefix", "$größe\\")] {
            bad.call(&format!("MSET {key} good other good"));
            let good = bad.call("TEMPORAL NOW");
            bad.call(&format!("MSET {key} bad other bad"));
            let repair = |keys: &str| {
                let line = format!("{subcommand} --db 5 {keys} --writer bad {start} {good} --yes");
                cluster.run(&line).unwrap()
            };
            let output = repair(&format!("{flag} {key}"));
            repair("--key other");
            assert_eq!(bad.call(&format!("MGET {key} other")), "[good good]");
            paste(&cluster, subcommand, &output);
            assert_eq!(bad.call(&format!("MGET {key} other")), "[bad good]", "{output}");
        }
    }
}

#[test]
fn changes_are_selected_by_user_and_key_and_previews_write_nothing() {
    let cluster = Cluster::start(1);
    let (mut root, mut ann) = (as_writer(&cluster[0], "app"), as_writer(&cluster[0], "job"));
    root.pipeline(["ACL SETUSER ann on >secret ~* +@all", "HSET k a 1", "SET k2 good"]);
    let from = root.call("TEMPORAL NOW");
    ann.pipeline(["AUTH ann secret", "HSET k a 2", "SET k2 bad"]);
    root.call("HSET k b 3");
    ann.call("HSET k c 4");

    assert_eq!(root.call(&format!("CHANGES {from} now USER ann")).items()[1].items().len(), 3);
    assert_eq!(
        cluster.column(&format!("changes {from} --key k --by-user default"), "version"),
        json!([3])
    );
    let revert = format!("revert --at {from} --key k --by-user ann --dry-run");
    assert_eq!(cluster.column(&revert, "also"), json!([["app"], null]));
    let undo = format!("undo --by-user ann --from {from} --key k");
    let mut actions = cluster.column(&format!("{undo} --dry-run"), "action");
    actions.as_array_mut().unwrap().pop();
    assert_eq!(actions, json!(["restore", "remove"]));
    assert!(cluster.run(&undo).unwrap_err().contains("nothing was changed"));

    let route = format!("/v1/undo?user=ann&after={from}&key=k2");
    let (_, preview) = cluster[0].http(&format!("GET {route}"), "");
    let item =
        json!({"key": "k2", "type": "string", "now": {"value": "bad"}, "after": {"value": "good"}});
    assert_eq!(
        (&preview["items"], root.call("GET k2").to_string()),
        (&json!([item]), "bad".to_owned())
    );
    assert_eq!(cluster[0].http(&format!("POST {route}"), "").1["changes"], 1);
    assert_eq!(root.pipeline(["GET k2", "HMGET k a b c"]), "[good [2 3 4]]");

    root.call("CONFIG SET temporal.retention.default 0");
    wait_until("the watermark", || root.call("TEMPORAL WATERMARK").number() > from.number());
    assert!(cluster.run(&format!("{undo} --yes")).unwrap_err().contains("COMPACTED"));
}
