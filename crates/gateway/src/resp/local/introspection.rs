//! `COMMAND` and the `HELP` subcommands, which present the command table in the formats that Redis
//! clients expect.

use asofkv_commands::table;
use asofkv_commands::{Access, Args, Command, KeyPositions, Refusal, Reply, Spec, glob_matches};
use asofkv_store::Db;

use super::syntax;

/// This is more than the number of commands, but keeps the reply small.
const MAX_NAMES: usize = 1000;

fn top_level() -> impl Iterator<Item = &'static Spec> {
    table::all().filter(|spec| !spec.is_subcommand())
}

/// The named commands, or all if none is named.
fn chosen(names: Args<'_>) -> Result<Vec<Option<&'static Spec>>, Refusal> {
    match names.0.len() {
        0 => Ok(top_level().map(Some).collect()),
        1..=MAX_NAMES => Ok(names.0.iter().map(|name| table::find(name, None)).collect()),
        _ => Err(Refusal::fixed("ERR name at most 1000 commands at a time")),
    }
}

pub fn count() -> Reply {
    Reply::count(top_level().count())
}

pub fn info(names: Args<'_>) -> Result<Reply, Refusal> {
    Ok(Reply::Array(
        chosen(names)?.into_iter().map(|spec| spec.map_or(Reply::Nil, describe)).collect(),
    ))
}

fn describe(spec: &Spec) -> Reply {
    let flags: &[_] = match spec.access {
        Access::Read => &["readonly"],
        Access::Write => &["write"],
        Access::Grow => &["write", "denyoom"],
        Access::Local(_) => &["loading", "stale"],
        Access::Inspect | Access::Container => &[],
    };
    let more = [spec.blocks.then_some("blocking"), spec.keys.movable.map(|_| "movablekeys")];
    let KeyPositions { first, last, step, .. } = spec.keys;
    Reply::Array(vec![
        Reply::bulk(spec.name),
        Reply::Integer(spec.arity.into()),
        Reply::Set(
            flags.iter().copied().chain(more.into_iter().flatten()).map(Reply::status).collect(),
        ),
        Reply::count(first),
        Reply::Integer(last as i64),
        Reply::count(step),
        Reply::Set(
            spec.categories().map(|name| Reply::Status(format!("@{name}").into())).collect(),
        ),
        Reply::Set(Vec::new()),
        Reply::Set((first > 0).then(|| key_spec(spec)).into_iter().collect()),
        Reply::Set(table::subcommands(spec.name).map(describe).collect()),
    ])
}

fn key_spec(spec: &Spec) -> Reply {
    let KeyPositions { first, last, step, .. } = spec.keys;
    let search = |kind, fields| Reply::fields([("type", Reply::bulk(kind)), ("spec", fields)]);
    let last = if last < 0 { last } else { last - first as isize };
    let range = [("lastkey", last as i64), ("keystep", step as i64), ("limit", 0)];
    Reply::fields([
        ("flags", Reply::Set(vec![Reply::status(if spec.writes() { "RW" } else { "RO" })])),
        ("begin_search", search("index", Reply::fields([("index", Reply::count(first))]))),
        (
            "find_keys",
            search("range", Reply::fields(range.map(|(name, n)| (name, Reply::Integer(n))))),
        ),
    ])
}

pub fn docs(names: Args<'_>) -> Result<Reply, Refusal> {
    Ok(document(chosen(names)?.into_iter().flatten().collect()))
}

fn document(specs: Vec<&'static Spec>) -> Reply {
    Reply::fields(specs.into_iter().map(|spec| {
        let mut fields = vec![
            ("summary", Reply::bulk(spec.summary)),
            ("since", Reply::bulk("0.1.0")),
            ("group", Reply::bulk(spec.group.name())),
        ];
        if !spec.syntax.is_empty() {
            fields.push(("arguments", syntax::arguments(spec.syntax)));
        }
        let subcommands: Vec<_> = table::subcommands(spec.name).collect();
        if !subcommands.is_empty() {
            fields.push(("subcommands", document(subcommands)));
        }
        (spec.name, Reply::fields(fields))
    }))
}

pub fn keys(words: Args<'_>) -> Result<Reply, Refusal> {
    let command = Command::new(Db::default(), words.0.to_vec()).map_err(|_| {
        Refusal::fixed(match table::find(&words.0[0], None) {
            None => "ERR Invalid command specified",
            Some(_) => "ERR Invalid number of arguments specified for command",
        })
    })?;
    let keys: Vec<_> = command.keys().cloned().map(Reply::Bulk).collect();
    if keys.is_empty() {
        return Err(Refusal::fixed("ERR The command has no key arguments"));
    }
    Ok(Reply::Array(keys))
}

pub fn list(mut args: Args<'_>) -> Result<Reply, Refusal> {
    let mut specs: Vec<_> = table::all().collect();
    if args.keyword("filterby") {
        let (filter, value) =
            (args.bytes()?.to_ascii_lowercase(), args.bytes()?.to_ascii_lowercase());
        match &filter[..] {
            b"module" => specs.clear(),
            b"aclcat" => {
                specs.retain(|spec| spec.categories().any(|name| name.as_bytes() == value))
            }
            b"pattern" => specs.retain(|spec| glob_matches(&value, spec.name.as_bytes())),
            _ => return Err(Refusal::SYNTAX),
        }
    }
    args.end()?;
    Ok(Reply::Array(specs.into_iter().map(|spec| Reply::bulk(spec.name)).collect()))
}

pub fn help(help: &Spec) -> Reply {
    let lines = table::subcommands(help.name.trim_end_matches("|help")).flat_map(|spec| {
        let usage = format!("{} {}", spec.name.replace('|', " ").to_uppercase(), spec.syntax);
        [usage.trim_end().to_owned(), format!("    {}.", spec.summary)]
    });
    Reply::Array(lines.map(|line| Reply::Status(line.into())).collect())
}
