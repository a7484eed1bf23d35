//! Runs the transcripts in `scripts/`. `UPDATE_GOLDENFILES=1` rewrites their output.
//!
//! A line is a command, or one of these:
//!
//! - `sleep DURATION` moves the clock, which starts at 2026-01-01T00:00:00Z.
//! - `demote` moves all that can go from RAM to disk.
//! - `raise` moves the watermarks, and `collect` deletes what they hide.
//! - `select DB`, `origin cdc|app`, `watch KEY`, `multi` and `exec` do what a connection would.

use std::error::Error;

use asofkv_commands::time::{format_time, parse_duration};
use asofkv_commands::{Body, Command, Refusal, Reply, Watch};
use asofkv_store::{CollectionHeader, Db, Key};

use crate::bench::Bench;

struct Runner {
    bench: Bench,
    queue: Option<Vec<Command>>,
    watches: Vec<Watch>,
}

impl goldenscript::Runner for Runner {
    type Command = goldenscript::Command;

    fn run(
        &mut self,
        line: &Self::Command,
        _: &goldenscript::Context,
    ) -> Result<String, Box<dyn Error>> {
        let mut args = line.consume_args();
        let mut words = vec![line.name.as_str()];
        words.extend(std::iter::from_fn(|| args.next_pos()));
        let bench = &mut self.bench;
        bench.ticks = 0;
        let mut reply = None;
        match words[..] {
            ["sleep", duration] => {
                bench.clock = bench.clock.plus(parse_duration(duration.as_bytes())?)
            }
            ["demote"] => bench.demote(),
            ["raise"] => bench.raise_watermarks(),
            ["collect"] => bench.collect(),
            ["watch", name] => {
                let key = Key::new(bench.db, name.as_bytes()).into();
                self.watches.push(Watch { key, since: bench.store.time() });
            }
            ["select", db] => bench.db = Db::decode(db.parse::<u8>()?)?,
            ["origin", origin] => bench.author.is_feed = origin == "cdc",
            ["multi"] => self.queue = Some(Vec::new()),
            ["exec"] => {
                let commands = self.queue.take().ok_or("no multi")?;
                let watches = std::mem::take(&mut self.watches);
                reply = Some(bench.run(Body::Transaction { commands, watches }));
            }
            _ => match (bench.command(&words), &mut self.queue) {
                (Err(refusal), _) => reply = Some(refusal.into()),
                (Ok(command), Some(queue)) => queue.push(command),
                (Ok(command), None) => reply = Some(bench.run(Body::Single(command))),
            },
        }
        let ticked = if bench.ticks > 0 { " (after a tick)" } else { "" };
        Ok(reply.map_or(String::new(), |reply| {
            format!("{} → {}{ticked}\n", words.join(" ").escape_debug(), show(&reply))
        }))
    }
}

fn show(reply: &Reply) -> String {
    let list = |items: Vec<String>| format!("[{}]", items.join(", "));
    match reply {
        Reply::Nil | Reply::NilArray => "nil".to_owned(),
        Reply::Status(text) | Reply::Error(Refusal { text, .. }) => text.to_string(),
        Reply::Text(text) => text.clone(),
        Reply::Integer(number) => number.to_string(),
        Reply::Bulk(bytes) => format!("\"{}\"", bytes.escape_ascii()),
        Reply::Array(items) | Reply::Set(items) => list(items.iter().map(show).collect()),
        Reply::Map(pairs) => {
            list(pairs.iter().map(|(k, v)| format!("{}: {}", show(k), show(v))).collect())
        }
        Reply::Keyed(key, version) => {
            format!("{} ({})", show(&Reply::Version(version.clone())), key.escape_ascii())
        }
        Reply::Version(version) => {
            let string = version.value().map(|value| Reply::bulk(value.to_vec()));
            let mut value =
                show(&Reply::changes(version).map(Reply::Array).or(string).unwrap_or(Reply::Nil));
            if let Some(CollectionHeader { kind, size, generation, .. }) =
                version.collection_header()
            {
                let new = if generation == version.timestamp { "new " } else { "" };
                value = format!("{new}{} of {size} {value}", kind.name());
            }
            let until = version
                .deadline
                .map(|at| format!(" until {}", &format_time(at.timestamp())[11..23]));
            let (number, op, time) =
                (version.number.0, version.op.name(), format_time(version.timestamp));
            format!("\n  v{number} {} {op} {value}{}", &time[11..29], until.unwrap_or_default())
        }
        other => show(&other.clone().into_plain(false)),
    }
    .replace(", \n", ",\n")
}

fn run_script(name: &str) {
    let mut runner = Runner { bench: Bench::new(), queue: None, watches: Vec::new() };
    goldenscript::run(&mut runner, format!("tests/behaviour/scripts/{name}")).unwrap();
}

#[test]
fn history() {
    run_script("history");
}

#[test]
fn collections() {
    run_script("collections");
}

#[test]
fn expiry() {
    run_script("expiry");
}

#[test]
fn transactions() {
    run_script("transactions");
}

#[test]
fn limits() {
    run_script("limits");
}

#[test]
fn settings() {
    run_script("settings");
}

#[test]
fn retention() {
    run_script("retention");
}

#[test]
fn revert() {
    run_script("revert");
}

#[test]
fn holds() {
    run_script("holds");
}

#[test]
fn changes() {
    run_script("changes");
}

#[test]
fn feeds() {
    run_script("feeds");
}

#[test]
fn erasure() {
    run_script("erasure");
}
