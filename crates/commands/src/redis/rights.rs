//! Decides which rights a command needs, and on which keys and channels.

use bytes::Bytes;

use super::command::wrapped_spec;
use crate::acl::{Rights, Scope, User, Users};
use crate::{Access, Author, Command, Refusal, RefusalKind, Spec, Topic, table};

impl Command {
    /// Checks that the author may run this command on the keys that it names. A command that reads
    /// a range of keys checks that range later, once it has parsed its arguments.
    pub fn check_rights(&self, users: &Users, author: &Author) -> Result<(), Refusal> {
        users.of(author)?.map_or(Ok(()), |user| permit(user, self, false).map(drop))
    }
}

/// Returns the right that the command needs on any range of keys that it goes on to read.
/// `is_past` is for the calls of a script that runs under `ASOF`.
pub fn permit(user: &User, command: &Command, mut is_past: bool) -> Result<Rights, Refusal> {
    let (mut spec, mut words) = (command.spec, command.words());
    while let Some(skipped) = spec.wraps() {
        is_past |= spec.name == "asof" && !words[1].eq_ignore_ascii_case(b"now");
        words = &words[skipped..];
        spec = wrapped_spec(words)?;
    }
    let Some(public) = table::public_twin(spec) else { return Ok(Rights::NONE) };
    // A revert brings the past into the present, where it takes no right to history to read it.
    let asof = table::find(b"asof", None).filter(|_| is_past || public.name == "revert");
    if let Some(denied) =
        asof.into_iter().chain([public]).find(|spec| !user.may_run(*spec, is_past))
    {
        return Err(Refusal::formatted(
            RefusalKind::PermissionDenied,
            format!("NOPERM this user has no permissions to run the '{}' command", denied.name),
        ));
    }
    // These act on a whole node, so a prefix's admin may not.
    if public.admin && matches!(public.access, Access::Local(_)) {
        user.require(Rights::ADMIN, Scope::Under(b""))?;
    }
    permit_channels(user, public, words)?;
    let reading = if is_past || public.reads_history() { Rights::HISTORY } else { Rights::READ };
    for (index, key) in spec.keys.of(words).enumerate() {
        user.require(needed_on_key(public, words, index, reading), Scope::Key(key))?;
    }
    Ok(reading)
}

fn permit_channels(user: &User, spec: &Spec, words: &[Bytes]) -> Result<(), Refusal> {
    let (topic, names) = match spec.name {
        "publish" => (Topic::Channel, &words[1..2]),
        "subscribe" => (Topic::Channel, &words[1..]),
        "psubscribe" => (Topic::Pattern, &words[1..]),
        _ => return Ok(()),
    };
    names.iter().all(|name| user.may_use(topic, name)).then_some(()).ok_or(Refusal::of(
        RefusalKind::PermissionDenied,
        "NOPERM this user has no permissions to access one of the channels used as arguments",
    ))
}

/// A write that can give a value away needs the right to read it too.
fn needed_on_key(spec: &Spec, words: &[Bytes], index: usize, reading: Rights) -> Rights {
    let returns_old_value = || words[3..].iter().any(|word| word.eq_ignore_ascii_case(b"get"));
    match (spec.name, index) {
        ("temporal|watermark", _) => Rights::NONE,
        // These name a prefix where a key would be, and check it themselves.
        ("scan" | "changes", _) => Rights::NONE,
        ("revert", _) => Rights::HISTORY | Rights::WRITE,
        ("copy" | "sort", 0) | ("pfmerge", 1..) => Rights::READ,
        ("copy" | "rename" | "renamenx" | "sort" | "smove", 1) => Rights::WRITE,
        ("lmove" | "blmove" | "rpoplpush" | "brpoplpush", 1) => Rights::WRITE,
        (_, 0) if spec.stores => Rights::WRITE,
        _ if spec.stores => Rights::READ,
        ("set", _) if returns_old_value() => Rights::READ | Rights::WRITE,
        _ if spec.is_write_only => Rights::WRITE,
        _ if spec.writes() => Rights::READ | Rights::WRITE,
        _ => reading,
    }
}

impl Users {
    /// Like [`Users::parse`], with the commands of this release.
    pub fn with(described: impl IntoIterator<Item = (Bytes, Vec<Bytes>)>) -> Result<Self, Refusal> {
        Self::parse(described, table::has)
    }
}
