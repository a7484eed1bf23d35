//! Reads the TOML config file. Each key becomes a flag, unless the same flag or its environment
//! variable is already given.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail};
use clap::parser::ValueSource;
use clap::{Arg, ArgMatches, Command, CommandFactory, FromArgMatches};
use toml::Value;

use super::{Cli, paths};
use crate::cli::escape;
use crate::small_file;

/// Parses the command line and the config file. Like clap, it exits on an invalid command line.
pub fn parse() -> anyhow::Result<Cli> {
    let command = paths::expand_in(Cli::command());
    let mut arguments: Vec<_> = std::env::args_os().collect();
    if let Some(given) = command.clone().get_matches().subcommand_matches("serve")
        && let Some(path) = given.get_one::<PathBuf>("config")
        && let Some(serve) = command.find_subcommand("serve")
    {
        let flags = read(path, serve, given).with_context(|| format!("{}", path.display()))?;
        arguments.extend(flags.into_iter().map(OsString::from));
    }
    Ok(Cli::from_arg_matches(&command.get_matches_from(arguments))?)
}

fn read(path: &Path, serve: &Command, given: &ArgMatches) -> anyhow::Result<Vec<String>> {
    let table = parse_toml(&small_file::read(path)?)?;

    let (mut flags, mut seen) = (Vec::new(), Vec::new());
    for (key, value) in &table {
        let arg = find(serve, key, value)?;
        if seen.contains(&arg.get_id()) {
            bail!("`{key}` is there twice, in two spellings");
        }
        seen.push(arg.get_id());
        let flag = as_flag(serve, arg, value).with_context(|| format!("`{key}`"))?;
        flags.extend(flag.filter(|_| !is_overridden(arg, given)));
    }
    Ok(flags)
}

/// An error gives the line number but does not quote the line, which may contain a secret.
fn parse_toml(bytes: &[u8]) -> anyhow::Result<toml::Table> {
    let line_number = |offset: usize| bytes[..offset].split(|&byte| byte == b'\n').count();
    let text = str::from_utf8(bytes).map_err(|error| {
        anyhow!("line {} is not UTF-8; save the file as UTF-8", line_number(error.valid_up_to()))
    })?;
    text.parse().map_err(|error: toml::de::Error| {
        let number = line_number(error.span().map_or(0, |span| span.start));
        let format = if text.lines().nth(number - 1).is_some_and(is_redis_directive) {
            "this looks like a redis.conf, but the file must be TOML"
        } else {
            "the file must be TOML"
        };
        anyhow!(
            "line {number}: {}; {format}, with lines like data-dir = \"/var/lib/asofkv\" \
             whose keys are the flags of `asofkv serve --help`",
            error.message()
        )
    })
}

/// Whether the line is a name and a value with only spaces between them, like `port 6379`.
fn is_redis_directive(line: &str) -> bool {
    line.trim().split_once(char::is_whitespace).is_some_and(|(name, value)| {
        name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
            && !value.trim_start().starts_with(['=', ':'])
    })
}

/// Whether a flag or variable overrides the file. An empty variable does not: deployment templates
/// often leave those, and an empty `ASOFKV_PEERS` would make the node bootstrap a cluster of its
/// own.
fn is_overridden(arg: &Arg, given: &ArgMatches) -> bool {
    let id = arg.get_id().as_str();
    match given.value_source(id) {
        None | Some(ValueSource::DefaultValue) => false,
        Some(ValueSource::EnvVariable) => {
            let mut values = given.get_raw(id).into_iter().flatten();
            values.any(|value| !value.as_encoded_bytes().trim_ascii().is_empty())
        }
        Some(_) => true,
    }
}

fn find<'a>(serve: &'a Command, key: &str, value: &Value) -> anyhow::Result<&'a Arg> {
    let wanted = key.to_ascii_lowercase().replace('_', "-");
    let known = || {
        serve
            .get_arguments()
            .filter_map(|arg| Some((arg.get_long()?, arg)))
            .filter(|&(name, _)| name != "config")
    };
    let key = escape(key.as_bytes());
    if let Value::Table(_) = value {
        if wanted == "temporal" || wanted == "clock" {
            bail!(
                "the `{key}` settings are the whole cluster's; change them with `asofkv config set`"
            );
        }
        bail!(
            "`{key}` is a table, and there are none: each key is the name of a flag, like data-dir"
        );
    }
    if let Some((_, arg)) = known().find(|&(name, _)| name == wanted) {
        return Ok(arg);
    }
    let likeness =
        |name: &str| strsim::jaro_winkler(name, &wanted) + f64::from(name.contains(&wanted));
    match known().map(|(name, _)| name).max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        Some(name) if likeness(name) > 0.7 => bail!("unknown key `{key}`; did you mean `{name}`?"),
        _ => bail!("unknown key `{key}`; the keys are the flags of `asofkv serve --help`"),
    }
}

/// Converts a key's value to a flag. Returns `None` for a boolean flag that is false.
fn as_flag(serve: &Command, arg: &Arg, value: &Value) -> anyhow::Result<Option<String>> {
    let name = arg.get_long().unwrap_or_default();
    if !arg.get_action().takes_values() {
        let is_on = value.as_bool().context("it must be true or false")?;
        return Ok(is_on.then(|| format!("--{name}")));
    }
    let text = match value {
        Value::String(text) => Some(text.clone()),
        Value::Integer(number) => Some(number.to_string()),
        Value::Array(items) if matches!(name, "peers" | "proxy-protocol") => {
            items.iter().map(Value::as_str).collect::<Option<Vec<_>>>().map(|all| all.join(","))
        }
        _ => None,
    };
    let flag = format!("--{name}={}", text.context("it must be text, in quotes")?);
    // Validate the value now, so that the error can name the config file.
    serve.clone().try_get_matches_from(["serve", &flag]).map_err(|error| {
        let message = error.render().to_string();
        let message =
            message.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
        anyhow!("{}", escape(message.replace("\n ", "").as_bytes()))
    })?;
    Ok(Some(flag))
}
