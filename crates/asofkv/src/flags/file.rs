//! The config file. Each of its keys becomes a flag, unless that flag or its variable is given.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail};
use clap::parser::ValueSource;
use clap::{Arg, ArgMatches, Command, CommandFactory, Parser};
use toml::Value;

use super::Cli;
use crate::cli::escape;
use crate::small_file;

/// Exits on a mistake in the flags themselves, as clap does.
pub fn parse() -> anyhow::Result<Cli> {
    let (command, mut arguments) = (Cli::command(), std::env::args_os().collect::<Vec<_>>());
    if let Some(given) = command.clone().get_matches().subcommand_matches("serve")
        && let Some(path) = given.get_one::<PathBuf>("config")
        && let Some(serve) = command.find_subcommand("serve")
    {
        let flags = read(path, serve, given).with_context(|| format!("{}", path.display()))?;
        arguments.extend(flags.into_iter().map(OsString::from));
    }
    Ok(Cli::parse_from(arguments))
}

fn read(path: &Path, serve: &Command, given: &ArgMatches) -> anyhow::Result<Vec<String>> {
    let text = String::from_utf8(small_file::read(path)?).context("it is not text")?;
    // toml's own message would quote the line, which may have a secret in it.
    let table: toml::Table = text.parse().map_err(|error: toml::de::Error| {
        let before = &text.as_bytes()[..error.span().map_or(0, |span| span.start)];
        anyhow!("line {}: {}", before.split(|&byte| byte == b'\n').count(), error.message())
    })?;

    let (mut flags, mut seen) = (Vec::new(), Vec::new());
    for (key, value) in &table {
        let arg = find(serve, key, value)?;
        if seen.contains(&arg.get_id()) {
            bail!("`{key}` is there twice, in two spellings");
        }
        seen.push(arg.get_id());
        let flag = as_flag(serve, arg, value).with_context(|| format!("`{key}`"))?;
        let source = given.value_source(arg.get_id().as_str());
        flags.extend(flag.filter(|_| matches!(source, None | Some(ValueSource::DefaultValue))));
    }
    Ok(flags)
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

/// `None` for a switch that is off.
fn as_flag(serve: &Command, arg: &Arg, value: &Value) -> anyhow::Result<Option<String>> {
    let name = arg.get_long().unwrap_or_default();
    if !arg.get_action().takes_values() {
        let is_on = value.as_bool().context("it must be true or false")?;
        return Ok(is_on.then(|| format!("--{name}")));
    }
    let text = match value {
        Value::String(text) => Some(text.clone()),
        Value::Integer(number) => Some(number.to_string()),
        Value::Array(items) if name == "peers" => {
            items.iter().map(Value::as_str).collect::<Option<Vec<_>>>().map(|all| all.join(","))
        }
        _ => None,
    };
    let flag = format!("--{name}={}", text.context("it must be text, in quotes")?);
    // Checked here, so that the error can name the file.
    serve.clone().try_get_matches_from(["serve", &flag]).map_err(|error| {
        let message = error.render().to_string();
        let message =
            message.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
        anyhow!("{}", escape(message.replace("\n ", "").as_bytes()))
    })?;
    Ok(Some(flag))
}
