//! `COMMAND` and the `HELP` subcommands, which present the command table in the formats that Redis
//! clients expect.

use asofkv_commands::table;
use asofkv_commands::{
    Access, Args, Command, Group, KeyPositions, KeySearch, KeySpec, Refusal, Reply, Spec,
    glob_matches,
};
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
    let is_in = |category| spec.categories().find(|&it| it == category);
    let key_specs = spec.key_specs();
    let is_movable = key_specs.iter().any(|it| !matches!(it.search, KeySearch::Range { .. }));
    let more = [
        is_in("admin"),
        is_in("pubsub"),
        spec.blocks.then_some("blocking"),
        is_movable.then_some("movablekeys"),
    ];
    let KeyPositions { first, last, step, .. } = spec.routing_positions();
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
        Reply::Set(key_specs.into_iter().map(key_spec).collect()),
        Reply::Set(table::subcommands(spec.name).map(describe).collect()),
    ])
}

fn key_flags(flags: &'static str) -> Reply {
    Reply::Set(flags.split(' ').map(Reply::status).collect())
}

fn key_spec(KeySpec { flags, search }: KeySpec) -> Reply {
    let step = |kind, fields: &[(&'static str, Reply)]| {
        Reply::fields([("type", Reply::bulk(kind)), ("spec", Reply::fields(fields.to_vec()))])
    };
    let at = |index| step("index", &[("index", Reply::count(index))]);
    let numbers = |kind, names: [&'static str; 3], values: [i64; 3]| {
        step(kind, &Vec::from_iter(names.into_iter().zip(values.map(Reply::Integer))))
    };
    let range = |values| numbers("range", ["lastkey", "keystep", "limit"], values);
    let (begin, find) = match search {
        KeySearch::Range { first, last, step } => (at(first), range([last as i64, step as i64, 0])),
        KeySearch::Counted(index) => {
            (at(index), numbers("keynum", ["keynumidx", "firstkey", "keystep"], [0, 1, 1]))
        }
        KeySearch::AfterKeyword { keyword, from, is_half } => (
            step(
                "keyword",
                &[("keyword", Reply::bulk(keyword)), ("startfrom", Reply::count(from))],
            ),
            range(if is_half { [-1, 1, 2] } else { [0, 1, 0] }),
        ),
        KeySearch::Unknown => (step("unknown", &[]), step("unknown", &[])),
    };
    Reply::fields([("flags", key_flags(flags)), ("begin_search", begin), ("find_keys", find)])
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

pub fn keys(words: Args<'_>, with_flags: bool) -> Result<Reply, Refusal> {
    let command = Command::new(Db::default(), words.0.to_vec()).map_err(|_| {
        Refusal::fixed(match table::find(&words.0[0], None) {
            None => "ERR Invalid command specified",
            Some(_) => "ERR Invalid number of arguments specified for command",
        })
    })?;
    let keys = Vec::from_iter(command.keys_and_flags().map(|(key, flags)| match with_flags {
        true => Reply::Array(vec![Reply::Bulk(key.clone()), key_flags(flags)]),
        false => Reply::Bulk(key.clone()),
    }));
    let is_script = command.spec.group == Group::Scripting && command.spec.keys.movable.is_some();
    if keys.is_empty() && !is_script {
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
