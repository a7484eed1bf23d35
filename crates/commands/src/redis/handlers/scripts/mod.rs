//! `EVAL` and `SCRIPT`. A script runs once, as a part of its request, and all of its effects are in
//! one log entry. Loaded scripts are stored in a hash of the system database.

pub mod functions;
mod host;

use std::time::Instant;

use asofkv_lua::{Failure, Script, Value, sha1_hex};
use asofkv_store::Kind::Hash;
use asofkv_store::{Collection, Member};
use bytes::Bytes;

use self::host::Host;
use crate::eval::{Answer, Context, Edit, Stop};
use crate::{Args, Refusal, Reply, limits, printable};

const LOADED: &[u8] = b"scripts";

pub fn eval(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    run_source(cx, args, false)
}

pub fn eval_ro(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    run_source(cx, args, true)
}

pub fn evalsha(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    run_loaded(cx, args, false)
}

pub fn evalsha_ro(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    run_loaded(cx, args, true)
}

fn run_source(cx: &mut Context<'_>, mut args: Args<'_>, is_read_only: bool) -> Answer {
    let (source, inputs) = (args.bytes()?, split_keys(args)?);
    let sha = if cx.is_writing() { load_source(cx, source)? } else { sha1_hex(source) };
    run(cx, Script { sha: &sha, source }, inputs, is_read_only)
}

fn run_loaded(cx: &mut Context<'_>, mut args: Args<'_>, is_read_only: bool) -> Answer {
    let (sha, inputs) = (args.bytes()?, split_keys(args)?);
    let loaded = source_of(cx, sha)?;
    let sha = String::from_utf8_lossy(loaded.name());
    run(cx, Script { sha: &sha, source: loaded.value() }, inputs, is_read_only)
}

fn find(cx: &mut Context<'_>, sha: &[u8]) -> Result<Option<Member>, Stop> {
    cx.in_system_db(|cx| cx.member(LOADED, Hash, &sha.to_ascii_lowercase()))
}

pub fn source_of(cx: &mut Context<'_>, sha: &[u8]) -> Result<Member, Stop> {
    Ok(find(cx, sha)?.ok_or(Refusal::fixed("NOSCRIPT No matching script. Please use EVAL."))?)
}

/// Parses `numkeys key ... argument ...`.
fn split_keys(mut args: Args<'_>) -> Result<(&[Bytes], &[Bytes]), Refusal> {
    let keys = usize::try_from(args.integer()?);
    let keys = keys.map_err(|_| Refusal::fixed("ERR Number of keys can't be negative"))?;
    let too_few = Refusal::fixed("ERR Number of keys can't be greater than number of args");
    args.0.split_at_checked(keys).ok_or(too_few)
}

fn run(
    cx: &mut Context<'_>,
    script: Script<'_>,
    (keys, args): (&[Bytes], &[Bytes]),
    is_read_only: bool,
) -> Answer {
    let declares_writes = declares_writes(script.source)?;
    run_lua(cx, script.source, is_read_only, declares_writes, |deadline, host| {
        asofkv_lua::run(script, keys, args, deadline, host)
    })
}

/// Runs a script or a function. `declares_writes` is `None` if its source has no flags.
fn run_lua(
    cx: &mut Context<'_>,
    source: &[u8],
    is_read_only: bool,
    declares_writes: Option<bool>,
    run: impl FnOnce(Instant, &mut Host<'_, '_>) -> Result<Value, Failure>,
) -> Answer {
    // Nothing says how long a script will run. One that reads leaves the network thread at once,
    // whereas one that writes leaves the proposer only when it has called many commands.
    if !cx.is_writing() {
        cx.view()?.allow_slow_work()?;
    }
    if is_read_only && declares_writes == Some(true) {
        let message = "ERR Can not execute a script with write flag using *_ro command.";
        return Err(Refusal::fixed(message).into());
    }
    let deadline = check_limits(cx, source)?;
    let mut host = Host::new(cx, is_read_only || declares_writes == Some(false));
    match run(deadline, &mut host) {
        Ok(value) => host.reply(value),
        Err(failure) => Err(host.halted_by.unwrap_or_else(|| stop_for(failure))),
    }
}

/// Returns the deadline for all the scripts of the request.
#[expect(clippy::disallowed_methods, reason = "a script runs once, so no replica depends on this")]
fn check_limits(cx: &Context<'_>, source: &[u8]) -> Result<Instant, Stop> {
    let now = Instant::now();
    let deadline = *cx.usage.script_deadline.get_or_init(|| now + limits::SCRIPT_TIME);
    if source.len() > limits::SCRIPT_BYTES {
        return Err(Refusal::fixed("ERR a script is limited to 128 KiB").into());
    }
    if now < deadline { Ok(deadline) } else { Err(stop_for(Failure::OutOfTime)) }
}

/// A script that raises an error keeps its earlier writes, as in Redis. A script that exceeds a
/// limit keeps none.
fn stop_for(failure: Failure) -> Stop {
    Stop::Abort(Refusal::fixed(match failure {
        Failure::Compile(message) => return Refusal::new(message).into(),
        Failure::Halted => return Stop::Abort(Refusal::BUG),
        Failure::OutOfTime => {
            "ERR the script ran for longer than the limit of 2 s, and wrote nothing"
        }
        Failure::OutOfMemory => {
            "ERR the script used more than the limit of 128 MiB, and wrote nothing"
        }
    }))
}

/// Whether a first line such as `#!lua flags=no-writes` allows writes. It is `None` if there is no
/// such line.
fn declares_writes(source: &[u8]) -> Result<Option<bool>, Refusal> {
    const NO_EFFECT: [&[u8]; 5] =
        [b"", b"allow-oom", b"allow-stale", b"no-cluster", b"allow-cross-slot-keys"];
    if !source.starts_with(b"#!") {
        return Ok(None);
    }
    let end = source.iter().position(|&byte| byte == b'\n');
    let line = &source[..end.ok_or(Refusal::fixed("ERR Invalid script shebang"))?];
    let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let refuse =
        |problem: &str, word| Err(Refusal::new(format!("ERR {problem}: {}", printable(word))));
    if let Some(engine) = words.next().filter(|engine| engine != b"#!lua") {
        return refuse("Unexpected engine in script shebang", engine);
    }
    let mut writes = true;
    for word in words {
        let Some(flags) = word.strip_prefix(b"flags=") else {
            return refuse("Unknown lua shebang option", word);
        };
        for flag in flags.split(|&byte| byte == b',').filter(|flag| !NO_EFFECT.contains(flag)) {
            if flag != b"no-writes" {
                return refuse("Unexpected flag in script shebang", flag);
            }
            writes = false;
        }
    }
    Ok(Some(writes))
}

/// Stores a script and returns its hash. At the size limit, random other scripts are evicted, and
/// their clients load them again.
fn load_source(cx: &mut Context<'_>, source: &[u8]) -> Result<String, Stop> {
    let sha = sha1_hex(source);
    if find(cx, sha.as_bytes())?.is_some() {
        return Ok(sha);
    }
    check_limits(cx, source)?;
    declares_writes(source)?;
    asofkv_lua::check(source).map_err(stop_for)?;
    cx.in_system_db(|cx| {
        let mut loaded = cx.edit(LOADED, Hash)?;
        while loaded.member_bytes() + source.len() > limits::LOADED_SCRIPTS_BYTES {
            let rank = rand::random_range(0..loaded.len());
            loaded.remove_range(rank..rank + 1, false);
        }
        loaded.put(Member::new(sha.as_bytes(), 0, source));
        cx.save(LOADED, loaded)
    })?;
    Ok(sha)
}

pub fn load(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    load_source(cx, args.bytes()?).map(Reply::bulk)
}

pub fn exists(cx: &mut Context<'_>, shas: Args<'_>) -> Answer {
    cx.before_visiting(shas.0.len())?;
    let found = shas.0.iter().map(|sha| Ok(Reply::flag(find(cx, sha)?.is_some())));
    found.collect::<Result<_, _>>().map(Reply::Array)
}

pub fn flush(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    args.choice(&[("async", ()), ("sync", ())]);
    args.end().map_err(|_| Refusal::fixed("ERR SCRIPT FLUSH only support SYNC|ASYNC option"))?;
    cx.in_system_db(|cx| cx.save(LOADED, Edit::replacing(Collection::new(Hash))))?;
    Ok(Reply::OK)
}

/// There is never a script to kill. Requests run in order, so any earlier script has already ended.
pub fn kill(_: &mut Context<'_>, _: Args<'_>) -> Answer {
    Err(Refusal::fixed("NOTBUSY No scripts in execution right now.").into())
}
