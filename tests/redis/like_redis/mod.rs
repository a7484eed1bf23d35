//! Differential tests: they send the same commands to a follower and to a real server, and compare
//! the replies. That server is Redis 7.0, or Valkey for what Redis has added or changed since.

mod cold_and_large;
mod dumps;
mod events;
mod geo;
mod newer;
mod structures;

use rand::prelude::*;

use crate::harness::*;

/// Command templates. `fill` replaces each `%` and the letter after it with a random choice.
#[rustfmt::skip]
const TEMPLATES: &[&str] = &[
    "SET %K %V", "SET %K %V", "SET %K %V %O", "SET %K %V %O %O", "SET %K %V %O %O %O", "SETNX %K %V",
    "SETEX %K %T %V", "PSETEX %K %M %V", "MSET %K %V %K %V", "MSETNX %K %V %K %V", "MSET %K %V %K",
    "GET %K", "GETSET %K %V", "GETDEL %K", "GETEX %K", "GETEX %K %O", "GETEX %K %O %O", "MGET %K %K %K",
    "APPEND %K %V", "STRLEN %K", "GETRANGE %K %I %I", "SUBSTR %K %I %I", "SETRANGE %K %P %V",
    "INCR %K", "DECR %K", "INCRBY %K %I", "DECRBY %K %I", "INCRBYFLOAT %K %F", "INCRBYFLOAT %K %F",
    "LCS %K %K", "LCS %K %K %L", "LCS %K %K IDX %L %L",
    "EXPIRE %K %T", "EXPIRE %K %T %C", "PEXPIRE %K %M %C %C", "EXPIREAT %K %A %C", "PEXPIREAT %K %A000",
    "EXPIRE %K %Z %C", "PERSIST %K", "TTL %K", "PTTL %K", "EXPIRETIME %K", "PEXPIRETIME %K",
    "DEL %K %K", "UNLINK %K", "EXISTS %K %K %K", "TOUCH %K %K", "TYPE %K", "RENAME %K %K", "RENAMENX %K %K",
    "COPY %K %K", "COPY %K %K REPLACE", "COPY %K %K DB %D REPLACE", "MOVE %K %D", "SELECT %D", "SWAPDB %D %D",
    "KEYS %G", "SCAN 0 COUNT 1000 MATCH %G", "SCAN 0 COUNT 1000 TYPE %Y", "DBSIZE", "PING", "ECHO %V",
];
const RARE: &[&str] =
    &["FLUSHDB", "FLUSHALL ASYNC", "FLUSHDB now", "RESET", "HELLO 2", "HELLO 3", "HELLO 3"];

#[rustfmt::skip]
fn choices(placeholder: char) -> &'static [&'static str] {
    match placeholder {
        'K' => &["a", "b", "ab", "c-]", "é"],
        'V' => &["", "0", "7", "-3", "007", "+1", "1.5", "9223372036854775807", "-9223372036854775808", "mytext", "ohmynewtext", "\0\u{1}\r\n"],
        'O' => &["NX", "xx", "GET", "KEEPTTL", "PERSIST", "EX %T", "px %M", "EXAT %A", "PXAT %A000", "EX %Z", "PX", "nonsense"],
        'I' => &["0", "1", "3", "-1", "-2", "-7", "100", "-100", "9223372036854775807", "-9223372036854775808", "1.0", ""],
        'P' => &["0", "2", "9", "-1", "x"],
        'F' => &["1", "0.1", "-0.25", "1e3", "5e-18", ".5", "1e30", "-1e30", "3.141592653589793238", "0x1.8p1", "1e4932", "inf", "nan", "1e", "1e-5000", ""],
        'L' => &["LEN", "IDX", "WITHMATCHLEN", "MINMATCHLEN 2", "MINMATCHLEN -1", "MINMATCHLEN"],
        'C' => &["NX", "XX", "gt", "LT", "LT", "GT", "never"],
        'A' => &["4000000000", "4000000001", "5000000000"],
        'Z' => &["0", "-5", "9223372036854775807", "-9223372036854775808", "soon"],
        'D' => &["0", "0", "1", "1", "16", "-1", "x", "99999999999"],
        'G' => &["*", "?", "a*", "*b", "[a-b]", "[^a]*", "[b-a]?", "c[\\-]\\]", "*[", "[a", "\\a", "??", "*-*", "[]a]"],
        'Y' => &["string", "STRING", "hash", "list", "set", "zset", "stream"],
        other => structures::choices(other),
    }
}

#[rustfmt::skip]
const CONVERSATIONS: &[&str] = &[
    "nonsense; nonsense a b; get; get a b; get a b c; set a; ping a b; echo; select; incrby a; dbsize 1",
    "hello 4; hello x; hello 2 auth a b; hello 2 auth default; hello 2 setname é; hello 3 auth default x setname n; client getname",
    "auth x; auth default x; auth a b; auth a b c",
    "client; client nonsense; client setname; client setname é; client getname; client no-evict on; client reply x",
    "client list type x; client list id x; client list x; client kill 127.0.0.1:1; client kill id 0; client kill id 99999; client kill user x",
    "config; config nonsense; config get; config set a; config set a b; config set databases 3; config get databases; config get nonsense; config resetstat",
    "command nonsense; command count x; command info nonsense; command docs nonsense; command getkeys mset a 1 b 2; command getkeys ping a; command getkeys nonsense a; command getkeys get a b; command list filterby pattern getr*",
    "command getkeys eval s 0; command getkeysandflags lmove a b left left; command getkeysandflags set a 1; command getkeysandflags set a 1 get; command getkeysandflags zunionstore d 2 a b; command getkeys georadius a 1 1 1 m store b",
    "client getredir; client trackinginfo; client caching yes; client tracking x; client tracking on x; client tracking on prefix a; client tracking on optin optout; client tracking on bcast optin; client tracking on redirect 999; client tracking on bcast prefix a prefix ab",
    "client tracking on optin noloop; client caching no; client caching yes; client trackinginfo; ping; client trackinginfo; client tracking on optout; client tracking on bcast; client tracking off; client tracking on bcast prefix b prefix a; client tracking on bcast prefix ab; client trackinginfo; client getredir",
    "client unblock 99999 x; client unblock x; client unblock 99999; client pause x; client pause -1; client pause 1 x; client pause 1 write; client unpause",
    "slowlog get x; slowlog get -2; slowlog reset; latency history x; latency graph x; module list; latency reset x; latency histogram nonsense; acl log x; acl log reset; acl log; acl dryrun x get a; acl dryrun default x y; acl dryrun default get; acl dryrun default get a",
    "config set notify-keyspace-events KEq; config set notify-keyspace-events Kt$m; config get notify-keyspace-events; config set notify-keyspace-events KEA; config get notify-keyspace-events; config set slowlog-max-len -1; config set slowlog-max-len x; config set acllog-max-len 5; config get acllog-max-len",
    "object encoding a; set a 1; object encoding a; object refcount none; object freq a; set a x; object encoding a; object idletime a; hset h a 1; object encoding h; sadd s 1; object encoding s; zadd z 1 a; object encoding z; object x; memory usage none; memory usage a samples -1; memory usage a x; wait x 0; wait 0 -1",
    "info nonsense; scan x; scan 0 count 0; scan 0 match; scan 0 count x; randomkey; set a 1; randomkey",
    "exec; discard; multi; multi; watch a; set a 1; exec; multi; exec",
    "multi; set a 1; nonsense; get; set b 1; exec; exists a b; multi; set a 1; discard; get a",
    "multi; set a 1; exec now; exec; multi; set a 1; reset; exec; get a",
    "multi; set a 0; select 1; set a 1; select 99; client setname n; unwatch; get a; exec; get a; client getname",
    "watch a; set a 1; multi; select 1; get a; exec; get a; multi; get a; exec",
    "watch a b; unwatch; set a 1; multi; incr a; exec; watch a; multi; discard; set a 1; multi; incr a; exec",
    "set a 1; watch a; set a 2 nx; del b; multi; incr a; exec; watch a; expire a 100; multi; incr a; exec",
    "set a 1; watch a; flushall; multi; set b 1; exec; watch a; flushall; multi; set b 1; exec",
    "watch a; select 1; set a 1; multi; set b 1; exec; watch a; select 0; set a 1; copy a a db 1 replace; multi; exec",
    "set a 1 exat 1; exists a; set a 1; getex a pxat 1; exists a; set a 1 pxat 9223372036854775807; pexpiretime a",
];

struct Pair {
    ours: Client,
    redis: Client,
    cluster: Cluster,
    _server: Redis,
}

impl Pair {
    fn start() -> Self {
        Self::start_with(&[])
    }

    fn start_with(flags: &[&str]) -> Self {
        let server = Redis::start(&[]);
        let version = server.client().info("redis_version").unwrap();
        assert!(version.starts_with("7.0."), "these tests compare with Redis 7.0, not {version}");
        Self::against(server, flags)
    }

    fn against(server: Redis, flags: &[&str]) -> Self {
        let (redis, cluster) = (server.client(), Cluster::start_with(3, flags));
        Self { ours: cluster[cluster.roles().1[0]].client(), redis, cluster, _server: server }
    }

    fn converse(&mut self, conversations: &[&str]) {
        for (conversation, protocol) in conversations.iter().flat_map(|c| [(c, 2), (c, 3)]) {
            let lines = format!("reset; flushall; hello {protocol}; {conversation}");
            self.compare(&lines.split("; ").map(str::to_owned).collect::<Vec<_>>());
        }
    }

    /// Compares rounds of random commands, sent by themselves, in a transaction or from a script.
    fn compare_random(&mut self, rounds: usize, mut command: impl FnMut(&mut StdRng) -> String) {
        let random = &mut StdRng::seed_from_u64(1);
        for _ in 0..rounds {
            let mut lines =
                Vec::from_iter((0..random.random_range(1..30)).map(|_| command(random)));
            match random.random_range(0..20) {
                0..4 => lines = [vec!["MULTI".to_owned()], lines, vec!["EXEC".to_owned()]].concat(),
                4..6 => lines.iter_mut().for_each(|line| {
                    line.insert_str(0, "EVAL return(redis.pcall(unpack(ARGV))) 0 ");
                }),
                6 => lines.push(format!("HELLO {}", random.random_range(2..=3))),
                7 => lines.push("FLUSHALL".to_owned()),
                _ => {}
            }
            self.compare(&lines);
        }
    }

    #[track_caller]
    fn compare(&mut self, lines: &[String]) {
        let (ours, theirs) = (self.ours.pipeline(lines), self.redis.pipeline(lines));
        let mut queued = Vec::new();
        for ((line, ours), theirs) in lines.iter().zip(ours.items()).zip(theirs.items()) {
            let agree = match (ours, theirs) {
                (Value::List(_, ours), Value::List(_, theirs))
                    if line.eq_ignore_ascii_case("exec") =>
                {
                    let mut replies = queued.iter().zip(ours).zip(theirs);
                    ours.len() == theirs.len()
                        && replies.all(|((line, a), b): ((&&String, _), _)| alike(line, a, b))
                }
                _ => alike(line, ours, theirs),
            };
            assert!(agree, "{line:?}\n ours: {ours:?}\nRedis: {theirs:?}\namong: {lines:?}");
            if *theirs == "+QUEUED" {
                queued.push(line);
            } else if *theirs == "+OK" {
                queued.clear();
            }
        }
    }
}

/// Compares two replies, ignoring the order of keys and of a set's members, a connection's id, and
/// the time that passes between the two calls.
fn alike(line: &str, ours: &Value, theirs: &Value) -> bool {
    let sorted =
        |list: &Value| std::collections::BinaryHeap::from(list.items().to_vec()).into_sorted_vec();
    // An uppercase `EVAL` is a wrapper script that runs the command in its arguments.
    let name = line.split(' ').nth(if line.starts_with("EVAL") { 3 } else { 0 }).unwrap();
    match (&*name.to_uppercase(), ours, theirs) {
        (
            "KEYS" | "SMEMBERS" | "SUNION" | "SINTER" | "SDIFF" | "SPOP" | "SRANDMEMBER"
            | "ZRANDMEMBER",
            Value::List(a, _),
            Value::List(b, _),
        ) => a == b && sorted(ours) == sorted(theirs),
        // Lua returns a map's entries in an unspecified order.
        ("HGETALL" | "XREAD", Value::List(a, _), Value::List(b, _)) if line.contains("setresp") => {
            a == b && sorted(ours) == sorted(theirs)
        }
        ("SCAN" | "SSCAN" | "ZSCAN", Value::List(_, a), Value::List(_, b)) => {
            a[0] == b[0] && sorted(&a[1]) == sorted(&b[1])
        }
        ("HELLO", Value::List(a, _), Value::List(b, _)) => {
            a == b
                && ["proto", "mode", "role"].iter().all(|f| ours.field(f) == theirs.field(f))
                && *ours.field("modules") == "[]"
        }
        (
            name @ ("TTL" | "PTTL" | "EXPIRETIME" | "PEXPIRETIME"),
            Value::Line(':', _),
            Value::Line(':', _),
        ) => {
            let slack = if theirs.number() < 0 {
                0
            } else if name.starts_with('P') {
                20_000
            } else {
                20
            };
            ours.number().abs_diff(theirs.number()) <= slack
        }
        (name @ ("XINFO" | "XPENDING" | "HTTL" | "HPTTL"), ..) => {
            newer::without_times(name, ours) == newer::without_times(name, theirs)
        }
        _ => ours == theirs,
    }
}

fn fill(template: &str, random: &mut StdRng) -> String {
    fill_from(choices, template, random)
}

fn fill_from(
    choices: fn(char) -> &'static [&'static str],
    template: &str,
    random: &mut StdRng,
) -> String {
    let Some((before, after)) = template.split_once('%') else { return template.to_owned() };
    // TTLs are far apart, so that timing cannot affect which of two ends later.
    let seconds = random.random_range(1..10_000_000u64) * 100;
    let filling = match after.chars().next().unwrap() {
        'T' => seconds.to_string(),
        'M' => format!("{seconds}000"),
        placeholder => (*choices(placeholder).choose(random).unwrap()).to_owned(),
    };
    fill_from(choices, &format!("{before}{filling}{}", &after[1..]), random)
}

#[test]
fn random_commands_get_the_replies_of_redis() {
    let mut pair = Pair::start();
    let random = &mut StdRng::seed_from_u64(1);
    for _ in 0..2500 {
        let mut lines: Vec<_> = (0..random.random_range(1..20))
            .map(|_| fill(TEMPLATES.choose(random).unwrap(), random))
            .collect();
        match random.random_range(0..10) {
            0..3 => lines = [vec!["MULTI".to_owned()], lines, vec!["EXEC".to_owned()]].concat(),
            3 => lines.push((*RARE.choose(random).unwrap()).to_owned()),
            _ => {}
        }
        pair.compare(&lines);
    }
}

#[test]
fn errors_and_transactions_read_as_in_redis() {
    Pair::start().converse(CONVERSATIONS);
}

#[test]
fn inline_commands_are_split_as_in_redis() {
    let mut pair = Pair::start();
    let lines = [
        "ping",
        " \t PING  ",
        "\r\n\r\necho a",
        r#"echo a"b c""#,
        r"echo 'a\'b\n'",
        r#"echo "\x41\q\xzz\n\"""#,
    ];
    for line in lines.into_iter().chain([r#"echo """#, "*0\r\n*-1\r\necho é"]) {
        for end in ["\n", "\r\n"] {
            let [ours, theirs] = [&mut pair.ours, &mut pair.redis].map(|client| {
                client
                    .send(format!("{line}{end}").as_bytes())
                    .and_then(|()| client.receive())
                    .unwrap()
            });
            assert_eq!(ours, theirs, "{line:?}");
        }
    }
}

/// Returns what clients rely on in a reply of `COMMAND INFO`.
fn shape(info: &Value) -> impl PartialEq + std::fmt::Debug + use<> {
    let flag = |flag: &str| info.items()[2].items().iter().any(|found| *found == flag);
    let key_spec =
        |spec: &Value| ["flags", "begin_search", "find_keys"].map(|it| spec.field(it).clone());
    (
        [0, 1, 3, 4, 5].map(|field| info.items()[field].clone()),
        ["+readonly", "+denyoom", "+movablekeys"].map(flag),
        Vec::from_iter(info.items()[8].items().iter().map(key_spec)),
    )
}

#[test]
fn every_command_that_redis_has_has_its_arity_and_key_specifications() {
    const CHANGED_SINCE_7_0: [&str; 4] =
        ["zrank", "zrevrank", "command|getkeys", "command|getkeysandflags"];
    let (mut pair, Some(valkey)) = (Pair::start(), Redis::valkey()) else { return };
    let (mut valkey, mut ours_alone) = (valkey.client(), Vec::new());
    let names = Vec::from_iter(pair.ours.call("COMMAND LIST").items().iter().map(Value::to_string));
    for name in names {
        let [ours, of_redis, of_valkey] = [&mut pair.ours, &mut pair.redis, &mut valkey]
            .map(|client| client.call(&format!("COMMAND INFO {name}")).items()[0].clone());
        let is_newer = of_redis == "nil" || CHANGED_SINCE_7_0.contains(&&*name);
        match if is_newer { of_valkey } else { of_redis } {
            theirs if theirs == "nil" => ours_alone.push(name),
            theirs => assert_eq!(shape(&ours), shape(&theirs)),
        }
    }
    ours_alone
        .retain(|name| !["temporal|", "import|", "feed|"].iter().any(|it| name.starts_with(it)));
    assert_eq!(
        ours_alone.join(" "),
        "asof cas changes diff erase feed history revert temporal versions client|origin import"
    );
}
