//! Tests of moving in from real Redis and Valkey servers, and back out to them.

mod files;
mod following;
mod guide;
mod scanning;
mod sharded;
mod writes;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::process::Command;

use tempfile::NamedTempFile;

use crate::harness::*;

const LIBRARY: &str =
    "FUNCTION LOAD #!lua\tname=lib\nredis.register_function('f',function()return(7)end)";

/// Writes keys of every type and encoding. Some are too large for one page or transaction.
fn fill(redis: &Redis, release: Release) {
    let mut client = redis.client();
    client.pipeline([
        LIBRARY,
        "SET binary \0\r\né",
        "SET empty ",
        "XGROUP CREATE drained g $ MKSTREAM",
    ]);
    client.pipeline(writes::MixedWrites::new(1, "PX 9000000").take(1500));
    client.pipeline([
        "SELECT 0",
        "XADD jobs 1 a b",
        "XADD jobs 2 a b",
        "XADD jobs 3 c d",
        "XGROUP CREATE jobs g 0",
    ]);
    client.pipeline(["XREADGROUP GROUP g ann COUNT 2 STREAMS jobs >", "XDEL jobs 1"]);
    let padding = "x".repeat(400);
    client.pipeline((1..=12_000).flat_map(|n| {
        let large = [format!("RPUSH large:l {n}{padding}"), format!("HSET large:h {n} {padding}")];
        large
            .into_iter()
            .chain([format!("XADD large:x {n} n {padding}"), format!("ZADD large:z {n}.25 {n}")])
    }));
    client.pipeline([
        "XGROUP CREATE large:x g 0",
        "XREADGROUP GROUP g c COUNT 500 STREAMS large:x >",
    ]);
    if has_field_deadlines(release) {
        assert_eq!(client.call("HEXPIRE large:h 9000 FIELDS 2 7 11999"), "[:1 :1]");
    }
}

fn has_field_deadlines(release: Release) -> bool {
    matches!(release, Release::Redis8 | Release::Valkey)
}

/// Reads all that a server holds with ordinary commands, independently of `import --verify`.
fn contents(client: &mut Client, release: Release) -> BTreeMap<String, String> {
    let mut all = BTreeMap::new();
    for db in 0..4 {
        client.call(&format!("SELECT {db}"));
        for key in client.call("KEYS *").items().iter().map(Value::to_string) {
            // A hash whose fields have all expired may still be listed.
            if client.call(&format!("EXISTS {key}")) == ":0" {
                continue;
            }
            let mut text = describe(client, &key, has_field_deadlines(release));
            text += &match release {
                Release::Redis6 => (client.call(&format!("PTTL {key}")).number() > 0).to_string(),
                _ => client.call(&format!("PEXPIRETIME {key}")).to_string(),
            };
            all.insert(format!("{db} {key}"), text);
        }
    }
    if release != Release::Redis6 {
        all.insert("function".to_owned(), client.call("FCALL f 0").to_string());
    }
    client.call("SELECT 0");
    all
}

fn describe(client: &mut Client, key: &str, with_field_deadlines: bool) -> String {
    let mut call = |line: &str| client.call(&line.replace("KEY", key));
    let sorted = |mut items: Vec<String>| {
        items.sort();
        items.join(",")
    };
    let pairs = |reply: Value| {
        Vec::from_iter(reply.items().chunks(2).map(|it| [0, 1].map(|at| it[at].to_string())))
    };
    match &*call("TYPE KEY").to_string() {
        "+string" if key.ends_with("hll") => call("PFCOUNT KEY").to_string(),
        "+string" => format!("{:?}", call("GET KEY")),
        "+list" => call("LRANGE KEY 0 -1").to_string(),
        "+set" => sorted(call("SMEMBERS KEY").items().iter().map(Value::to_string).collect()),
        "+zset" => {
            let members = pairs(call("ZRANGE KEY 0 -1 WITHSCORES")).into_iter();
            members
                .map(|[name, score]| format!("{name}={} ", score.parse::<f64>().unwrap() + 0.0))
                .collect()
        }
        "+hash" => {
            let mut fields = pairs(call("HGETALL KEY"));
            fields.sort();
            let names = Vec::from_iter(fields.iter().map(|[name, _]| &**name));
            let ask = format!("HPEXPIRETIME KEY FIELDS {} {}", names.len(), names.join(" "));
            format!("{fields:?} {:?}", with_field_deadlines.then(|| call(&ask).to_string()))
        }
        _ => {
            let groups = call("XINFO GROUPS KEY");
            let groups = groups.items().iter().map(|group| {
                let [name, last] = ["name", "last-delivered-id"].map(|it| group.field(it));
                format!("{name} {last} {}", call(&format!("XPENDING KEY {name}")))
            });
            let groups = sorted(groups.collect());
            format!(
                "{} {} {groups}",
                call("XRANGE KEY - +"),
                call("XINFO STREAM KEY").field("last-generated-id")
            )
        }
    }
}

#[track_caller]
fn assert_same(one: &mut Client, other: &mut Client, release: Release) {
    let [one, other] = [one, other].map(|client| contents(client, release));
    assert!(one.len() > 1);
    for key in one.keys().chain(other.keys()) {
        let [one, other] = [&one, &other].map(|all| all.get(key).map_or("nothing", |it| it));
        assert!(one == other, "{release:?}, {key}:\n{one:.1000}\n{other:.1000}");
    }
}

/// A running `import --follow`.
struct Follower {
    process: Process,
    output: NamedTempFile,
}

impl Follower {
    fn start(cluster: &Cluster, source: &str) -> Self {
        Self::run(&mut cluster.command(&format!("import {source} --follow")))
    }

    /// Waits until the import has loaded any snapshot.
    fn run(command: &mut Command) -> Self {
        let output = NamedTempFile::new().unwrap();
        let file = File::options().append(true).open(&output).unwrap();
        let process =
            Process(command.stdout(file.try_clone().unwrap()).stderr(file).spawn().unwrap());
        let follower = Self { process, output };
        follower.wait_for("Following with a lag of");
        follower
    }

    fn output(&self) -> String {
        fs::read_to_string(&self.output).unwrap()
    }

    #[track_caller]
    fn wait_for(&self, text: &str) {
        wait_until(text, || self.output().contains(text));
    }

    /// Returns all that the import has printed.
    #[track_caller]
    fn stop(&mut self, signal: Signal) -> String {
        self.process.signal(signal);
        assert!(self.process.wait().success());
        self.output()
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- the output of the import ---\n{}", self.output());
        }
    }
}
