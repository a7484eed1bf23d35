//! The sample data for `asofkv dev --demo`: a fictional incident that `docs/incident.md` walks
//! through.
//!
//! A running cluster cannot write versions in the past, so the first node's store is filled before
//! the node starts.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result};
use asofkv_commands::time::format_time;
use asofkv_commands::{Author, Body, Command, Features, Request, Settings};
use asofkv_store::{Db, Store, Timestamp};

/// The name of the file that marks a cluster's directory as a demo.
const MARKER: &str = "DEMO";
const NOTICE: &str = "Everything here is made up by `asofkv dev --demo`.";

const PRICES: i64 = 3000;
const POISONED: i64 = 2400;
const DELETED: i64 = 150;
const MADE: i64 = 50;

/// All times in the story are in milliseconds, relative to the start of the bad deploy.
const SECOND: i64 = 1000;
const MINUTE: i64 = 60 * SECOND;
const BEGINNING: i64 = -100 * MINUTE;
const END: i64 = 20 * MINUTE;

/// Each step has a time, a writer, and a command whose words are separated by `|`.
type Story = Vec<(i64, &'static str, String)>;

/// Fills an empty directory with the demo. An existing demo is left unchanged, and a directory with
/// other data is refused. Returns the URL fragment that shows the incident in the console.
pub fn prepare(data_dir: &Path, first_node: &Path) -> Result<String> {
    let marker = data_dir.join(MARKER);
    if first_node.read_dir().is_ok_and(|mut entries| entries.next().is_some()) {
        let view = std::fs::read_to_string(marker)
            .ok()
            .and_then(|text| Some(text.lines().last()?.to_owned()));
        let dir = data_dir.display();
        return view.with_context(|| {
            format!("{dir} holds a cluster that is no demo; use another --data-dir")
        });
    }
    let this_minute = Duration::from_secs(UNIX_EPOCH.elapsed()?.as_secs() / 60 * 60);
    let deploy = Timestamp::ZERO.plus(this_minute).minus(Duration::from_millis(END as u64));
    let minute = |time| format!("{:.16}", format_time(instant(deploy, time)));
    let view =
        format!("#/changes?prefix=demo:&after={}&through={}", minute(-40 * MINUTE), minute(END));
    std::fs::write(&marker, format!("{NOTICE}\n{view}\n"))
        .context("cannot write into --data-dir")?;
    asofkv_cluster::backup::seed(first_node, |store| play(story(deploy), deploy, store))
        .map(|()| view)
}

fn instant(deploy: Timestamp, time: i64) -> Timestamp {
    Timestamp(deploy.0.saturating_add_signed(time * 1_000_000))
}

fn story(deploy: Timestamp) -> Story {
    let mut story = vec![
        (BEGINNING, "demo-catalog", format!("SET|demo:README|{NOTICE}")),
        (BEGINNING, "demo-catalog", "CONFIG|SET|temporal.retention.prefix:demo:|30d".to_owned()),
        (
            BEGINNING,
            "demo-catalog",
            "HSET|demo:price:rules|rounding|half-up|unit|euro|vat|19".to_owned(),
        ),
        (
            -70 * MINUTE,
            "demo-pricing",
            "SET|demo:banner|Free shipping for ten minutes|EX|600".to_owned(),
        ),
        (-45 * MINUTE, "demo-pricing", "SET|demo:banner|Two for one on teapots".to_owned()),
        (-30 * MINUTE, "demo-pricing", "DEL|demo:banner".to_owned()),
        (
            -10 * MINUTE,
            "demo-pricing",
            "SET|demo:banner|Two for one on all teapots and cups".to_owned(),
        ),
        (SECOND, "demo-deploy", "HSET|demo:price:rules|unit|cent|migrated|yes".to_owned()),
        (4 * MINUTE, "demo-pricing", "HSET|demo:price:rules|vat|21".to_owned()),
        (BEGINNING, "demo-catalog", "INCRBY|demo:price:revision|100".to_owned()),
        (2 * SECOND, "demo-deploy", "INCRBY|demo:price:revision|1000".to_owned()),
        (4 * MINUTE, "demo-pricing", "INCR|demo:price:revision".to_owned()),
        (9 * MINUTE, "demo-oncall", set_price(7, cents(7))),
        (10 * MINUTE, "demo-oncall", set_price(8, cents(8) + 100)),
        (11 * MINUTE, "demo-oncall", format!("SET|demo:last-good|{}", format_time(deploy))),
        (
            12 * MINUTE,
            "demo-oncall",
            "TEMPORAL|HOLD|demo-incident|AT|-2h|PREFIX|demo:price:".to_owned(),
        ),
    ];
    for item in 1..=PRICES {
        // Every fifth item starts at a higher price, which the pricing job later lowers.
        let is_repriced = item % 5 == 1;
        let first = cents(item) + if is_repriced { 200 } else { 0 };
        story.push((BEGINNING + item * 20, "demo-catalog", set_price(item, first)));
        let repriced = -60 * MINUTE + item * 1150;
        story.extend(is_repriced.then(|| (repriced, "demo-pricing", set_price(item, cents(item)))));
    }
    for item in 1..=POISONED + DELETED + MADE {
        let command = match item {
            ..=POISONED => set_price(item, cents(item) / 100),
            _ if item <= POISONED + DELETED => format!("DEL|demo:price:{item:04}"),
            _ => format!("SET|demo:price:staging:{item}|pending"),
        };
        story.push((SECOND + item * 33, "demo-deploy", command));
    }
    story.extend(shoppers());
    story.sort_by_key(|(time, ..)| *time);
    story
}

/// Generates ordinary shop traffic. Sales rise a few minutes after the prices drop.
fn shoppers() -> impl Iterator<Item = (i64, &'static str, String)> {
    (-70 * MINUTE..END).step_by(250).zip(0..).filter_map(|(time, turn): (i64, i64)| {
        let chance = blake3::hash(&turn.to_be_bytes()).as_bytes()[0];
        let (visitor, item) = (turn / 12, turn * 37 % 40 + 1);
        Some(match chance {
            ..70 => (time, "demo-shop", format!("SET|demo:session:{visitor}|page {chance}|EX|900")),
            _ if chance < if time > 3 * MINUTE { 170 } else { 95 } => {
                (time, "demo-checkout", format!("HINCRBY|demo:sold|{item:04}|1"))
            }
            _ => return None,
        })
    })
}

fn cents(item: i64) -> i64 {
    (item * 7919 % 190 + 5) * 100 + 90
}

fn set_price(item: i64, cents: i64) -> String {
    let (euros, cents) = (cents / 100, cents % 100);
    format!(r#"SET|demo:price:{item:04}|{{"price":"{euros}.{cents:02}","currency":"EUR"}}"#)
}

fn play(story: Story, deploy: Timestamp, store: &Store) -> Result<Settings> {
    store.allow_eviction();
    let mut settings = Settings { features: Features::SUPPORTED, ..Settings::default() };
    for (time, writer, line) in story {
        let stamp = instant(deploy, time).max(store.time().next());
        let words = line.split('|').map(|word| word.to_owned().into()).collect();
        let command =
            Command::new(Db::default(), words).ok().context("the demo has a bad command")?;
        let author = Arc::new(Author { writer: writer.into(), ..Author::default() });
        let request = Request { author, body: Body::Single(command) };
        let outcome = asofkv_commands::write(&request, &store.view(), &(), &settings, stamp)?;
        let outcome = outcome.ok().filter(|outcome| outcome.reply.clone().into_result().is_ok());
        let outcome = outcome.with_context(|| format!("the demo's {line} failed"))?;
        store.apply_mutations(stamp, outcome.mutations())?;
        settings = outcome.settings.unwrap_or(settings);
    }
    Ok(settings)
}
