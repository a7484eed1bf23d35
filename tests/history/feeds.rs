//! Tests of change feeds on a cluster. The transcript `feeds` of `asofkv-commands` has their replies.

use std::process::Stdio;

use crate::harness::*;

/// Returns the ids and the values in a reply of `XREAD` or `XREADGROUP`.
fn entries(reply: &Value) -> Vec<(String, String)> {
    let entry = |it: &Value| (it.items()[0].to_string(), it.items()[1].field("value").to_string());
    if *reply == "nil" {
        Vec::new()
    } else {
        reply.items()[0].items()[1].items().iter().map(entry).collect()
    }
}

#[test]
fn a_group_gets_every_change_in_order_through_failovers_and_without_any_retention() {
    let mut cluster = Cluster::start(3);
    let setup = cluster[0].client().pipeline([
        "CONFIG SET temporal.retention.default 0 temporal.gc_interval_ms 100",
        "FEED CREATE orders PREFIX order:",
        "XGROUP CREATE orders billing 0",
    ]);
    assert_eq!(setup, "[+OK +OK +OK]");
    let mut consumed = Vec::<(String, String)>::new();
    for round in 0..3 {
        let (leader, followers) = cluster.roles();
        let mut client = cluster[followers[0]].client();
        client.pipeline(
            (0..400).map(|n| format!("MSET order:{} {} other {n}", n % 7, round * 400 + n)),
        );
        let written = client.call("TEMPORAL NOW").number();
        wait_until("the watermark", || client.call("TEMPORAL WATERMARK other").number() > written);
        let after = consumed.last().map_or("0", |(id, _)| id);
        let seen = entries(&cluster.agreed(&format!("XREAD COUNT 300 STREAMS orders {after}")));
        cluster[leader].kill();
        cluster.leader();
        let taken =
            entries(&client.call("XREADGROUP GROUP billing one COUNT 300 STREAMS orders >"));
        assert_eq!((taken.len(), &taken), (300, &seen));
        client.pipeline(taken.iter().map(|(id, _)| format!("XACK orders billing {id}")));
        consumed.extend(taken);
        cluster.start_all();
    }
    assert!(consumed.iter().map(|(_, value)| value.parse::<usize>().unwrap()).eq(0..900));
    assert_eq!(
        *cluster.agreed("FEED LIST").items()[0].field("groups"),
        "[[name billing pending :0 lag :300]]"
    );
    wait_until("the acknowledged entries to go", || {
        cluster[0].client().call("XLEN orders") == ":300"
    });

    let mut client = cluster[0].client();
    client.call("CONFIG SET feed.max_lag 0");
    wait_until("the rest to go", || client.call("XLEN orders") == ":0");
    client.call("XREADGROUP GROUP billing one STREAMS orders >").assert_error("COMPACTED");
    client.call(&format!("XREAD STREAMS orders {}", consumed[899].0)).assert_error("COMPACTED");
}

#[test]
fn a_blocked_reader_is_woken_by_a_write_an_expiry_and_the_end_of_its_feed() {
    let cluster = Cluster::start(3);
    let (leader, followers) = cluster.roles();
    let (node, mut writer) = (&cluster[followers[0]], cluster[leader].client());
    writer.pipeline(["FEED CREATE f PREFIX p:", "XGROUP CREATE f g $"]);
    let [mut reader, mut consumer] = [node.client(), node.client()];
    let mut block = |writer: &mut Client, line: &str| {
        reader.send_line("XREAD BLOCK 0 STREAMS plain f $ $");
        consumer.send_line("XREADGROUP GROUP g c BLOCK 0 STREAMS f >");
        wait_until("both to block", || node.info_number("blocked_clients") == 2);
        writer.pipeline(["SET other 1", line]);
        [reader.receive().unwrap(), consumer.receive().unwrap()].map(|reply| reply.to_string())
    };
    let [read, consumed] = block(&mut writer, "SET p:1 v PX 2000");
    assert!(read == consumed && read.contains("key p:1 op SET type string value v"), "{read}");
    let [read, consumed] = block(&mut writer, "PING");
    assert!(
        read == consumed && read.contains("key p:1 op EXPIRED type string previous v"),
        "{read}"
    );

    consumer.send_line("XREADGROUP GROUP g c BLOCK 0 STREAMS f >");
    wait_until("it to block", || node.info_number("blocked_clients") == 1);
    writer.call("FEED DROP f");
    consumer.receive().unwrap().assert_error("NOGROUP");
}

#[test]
fn a_rare_change_is_found_among_many_others_after_a_restart() {
    let mut cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    client.pipeline((0..3).map(|n| format!("FEED CREATE f{n} PREFIX rare{n}:")));
    for round in 0..6 {
        let pairs = |n| String::from_iter((0..1000).map(|key| format!(" busy:{key} {n}")));
        client.pipeline((0..25).map(|n| format!("MSET{}", pairs(n))));
        client.call(&format!("SET rare{}:k {round}", round % 3));
    }
    for _ in 0..2 {
        for n in [0, 1, 2, 0] {
            let read = entries(&cluster.agreed(&format!("XREAD STREAMS f{n} 0")));
            assert_eq!(
                Vec::from_iter(read.iter().map(|(_, value)| value.parse::<i32>().unwrap())),
                [n, n + 3]
            );
        }
        cluster.kill_all();
        cluster.start_all();
    }
}

#[test]
fn a_feed_takes_rights_on_its_prefix() {
    let cluster = Cluster::start(1);
    cluster[0].client().pipeline([
        "ACL SETUSER owner on >p +@stream +feed %A~p:* %W~feed:*",
        "ACL SETUSER reader on >p +@stream +feed %RH~p:*",
        "ACL SETUSER outsider on >p +@all %R~p:* ~feed:*",
    ]);
    for (line, allowed) in [
        ("FEED CREATE feed:p PREFIX p:", "owner"),
        ("FEED CREATE feed:all", ""),
        ("XGROUP CREATE feed:p g $", "owner"),
        ("XGROUP SETID feed:p g 0", "owner"),
        ("XREAD STREAMS feed:p 0", "reader"),
        ("XRANGE feed:p - +", "reader"),
        ("XLEN feed:p", "reader"),
        ("XINFO STREAM feed:p", "reader"),
        ("XREADGROUP GROUP g c STREAMS feed:p >", "reader"),
        ("XACK feed:p g 1-1", "reader"),
        ("XGROUP DESTROY feed:p g", "owner"),
        ("FEED DROP feed:p", "owner"),
    ] {
        for user in ["outsider", "reader", "owner"] {
            let replies = cluster[0].client().pipeline([&*format!("AUTH {user} p"), line]);
            let reply = replies.items()[1].to_string();
            assert!(
                if user == allowed {
                    !reply.starts_with('-')
                } else {
                    reply.starts_with("-NOPERM")
                },
                "{user} {line}: {reply}"
            );
        }
    }
}

#[test]
fn the_example_keeps_an_sqlite_table_in_step() {
    let cluster = Cluster::start(1);
    let (mut client, file) = (cluster[0].client(), cluster.path("prices.db"));
    let start = || {
        let mut example = python();
        example.arg(format!("{PROJECT}/examples/sqlite_mirror.py"));
        example.args([&format!("redis://{}", cluster[0].address()), "price:", &file]);
        Process(example.stdout(Stdio::null()).spawn().unwrap())
    };
    let wait_for_table = |expected: &str| {
        let query = "import sqlite3, sys; print(*(f'{k.decode()}={v.decode()}' for k, v in \
                     sqlite3.connect(sys.argv[1]).execute('SELECT * FROM mirror ORDER BY key')))";
        wait_until(expected, || {
            outcome(python().args(["-c", query, &file])).is_ok_and(|it| it.trim() == expected)
        });
    };
    client.call("MSET price:a 1 price:b 2 other 3");
    let example = start();
    wait_for_table("price:a=1 price:b=2");
    client.pipeline(["INCR price:a", "SET price:c 3"]);
    wait_for_table("price:a=2 price:b=2 price:c=3");
    drop(example);
    client.pipeline(["DEL price:a", "PEXPIRE price:b 1", "SET price:d 4"]);
    let _example = start();
    wait_for_table("price:c=3 price:d=4");
}
