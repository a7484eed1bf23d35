//! The `ACL` subcommands. The users are replicated together with the settings.

use std::sync::Arc;

use bytes::Bytes;
use ring::rand::{SecureRandom, SystemRandom};

use crate::acl::{Action, CATEGORIES, Rights, Scope, Users, redis_names};
use crate::eval::{Answer, Context, Stop};
use crate::redis::rights::denial;
use crate::{Args, Command, Denial, Refusal, Reply, printable, table};

/// Returns the users to someone who may manage them. That takes the admin right on every key,
/// because such a user can grant itself any right.
fn users<'a>(cx: &'a Context<'_>) -> Result<&'a Users, Stop> {
    cx.require(Rights::ADMIN, Scope::Under(b""))?;
    cx.now().map(|_| &*cx.settings.users)
}

fn replace(cx: &mut Context<'_>, users: Users) -> Result<(), Stop> {
    users.check(table::find(b"acl", Some(b"setuser")).ok_or(Refusal::BUG)?)?;
    cx.settings.to_mut().users = Arc::new(users);
    Ok(())
}

pub fn setuser(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let mut changed = users(cx)?.clone();
    changed.set(args.bytes()?, args.0, table::has)?;
    replace(cx, changed).map(|()| Reply::OK)
}

/// Whether `ACL SETUSER` has a rule that release 0.1.0 could not parse.
pub fn names_later_command(args: Args<'_>) -> bool {
    args.0.iter().skip(1).any(|rule| match &rule.to_ascii_lowercase()[..] {
        [b'+' | b'-', name @ ..] => redis_names::is_listed(name),
        _ => false,
    })
}

pub fn deluser(cx: &mut Context<'_>, names: Args<'_>) -> Answer {
    let (mut changed, mut removed) = (users(cx)?.clone(), 0);
    for name in names.0 {
        removed += usize::from(changed.remove(name)?);
    }
    replace(cx, changed).map(|()| Reply::count(removed))
}

pub fn list(cx: &mut Context<'_>, _: Args<'_>) -> Answer {
    let line = |(name, rules): (&Bytes, Vec<Bytes>)| {
        cx.bulk(&[&b"user"[..], name, &rules.join(&b' ')].join(&b' '))
    };
    users(cx)?.describe().map(line).collect::<Result<_, _>>().map(Reply::Array)
}

pub fn names(cx: &mut Context<'_>, _: Args<'_>) -> Answer {
    users(cx)?.describe().map(|(name, _)| cx.bulk(name)).collect::<Result<_, _>>().map(Reply::Array)
}

pub fn getuser(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let Some(user) = users(cx)?.get(args.bytes()?) else { return Ok(Reply::Nil) };
    let hashes = user.passwords.iter().map(|hash| cx.bulk(hash.hex().as_bytes()));
    Ok(Reply::fields([
        ("flags", Reply::Set(user.flag_rules().into_iter().map(Reply::Bulk).collect())),
        ("passwords", Reply::Array(hashes.collect::<Result<_, _>>()?)),
        ("commands", cx.bulk(&user.command_rules().join(&b' '))?),
        ("keys", cx.bulk(&user.key_rules().join(&b' '))?),
        ("channels", cx.bulk(&user.channel_rules().join(&b' '))?),
        ("selectors", Reply::Array(Vec::new())),
    ]))
}

pub fn dryrun(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let name = args.bytes()?;
    let no_user = || Refusal::new(format!("ERR User '{}' not found", printable(name)));
    let user = users(cx)?.get(name).ok_or_else(no_user)?;
    let command = Command::new(cx.db, args.0.to_vec()).map_err(|refusal| {
        let unknown = || Refusal::new(format!("ERR Command '{}' not found", printable(&args.0[0])));
        if refusal.text.starts_with("ERR unknown") { unknown() } else { refusal }
    })?;
    let Some(Denial { reason, object }) = denial(user, &cx.settings.feeds, &command) else {
        return Ok(Reply::OK);
    };
    let verb = if reason == "command" { "run" } else { "access" };
    let [name, object] = [name, object].map(printable);
    cx.bulk(format!("User {name} has no permissions to {verb} the '{object}' {reason}").as_bytes())
}

pub fn whoami(cx: &mut Context<'_>, _: Args<'_>) -> Answer {
    cx.bulk(cx.author.user_name())
}

pub fn cat(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    let names: Vec<_> = match args.0 {
        [] => CATEGORIES.into(),
        [name] => {
            let known = CATEGORIES.iter().find(|known| name.eq_ignore_ascii_case(known.as_bytes()));
            let unknown = || Refusal::new(format!("ERR Unknown category '{}'", printable(name)));
            let category = known.ok_or_else(unknown)?;
            table::all().filter(|spec| spec.is_in(category)).map(|spec| spec.name).collect()
        }
        _ => return Err(Refusal::wrong_arity("acl|cat").into()),
    };
    names.iter().map(|name| cx.bulk(name.as_bytes())).collect::<Result<_, _>>().map(Reply::Array)
}

pub fn genpass(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let bits = if args.is_empty() { 256 } else { args.integer()? };
    if !args.is_empty() {
        return Err(Refusal::wrong_arity("acl|genpass").into());
    } else if !(1..=4096).contains(&bits) {
        return Err(Refusal::fixed(
            "ERR ACL GENPASS argument must be the number of bits for the output password, a positive number up to 4096",
        ).into());
    }
    let mut digits = vec![0; (bits as usize).div_ceil(4)];
    SystemRandom::new().fill(&mut digits).map_err(|_| Refusal::BUG)?;
    digits.iter_mut().for_each(|byte| *byte = b"0123456789abcdef"[usize::from(*byte % 16)]);
    cx.bulk(&digits)
}
