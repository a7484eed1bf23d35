//! Which rights a command needs on which keys.

use std::ops::BitOr;

use bytes::Bytes;

use super::User;
use crate::redis::command::wrapped_spec;
use crate::{Access, Command, Refusal, Spec, Topic, printable, table};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rights(pub u8);

impl Rights {
    pub const NONE: Self = Self(0);
    pub const READ: Self = Self(1);
    pub const WRITE: Self = Self(2);
    pub const HISTORY: Self = Self(4);
    pub const ADMIN: Self = Self(8);
    pub const ALL: Self = Self(15);
    /// As `%RW~pattern` spells them.
    pub const LETTERS: [(u8, Self); 4] =
        [(b'R', Self::READ), (b'W', Self::WRITE), (b'H', Self::HISTORY), (b'A', Self::ADMIN)];

    pub fn include(self, needed: Self) -> bool {
        self.0 & needed.0 == needed.0
    }
}

impl BitOr for Rights {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

#[derive(Clone, Copy)]
pub enum Scope<'a> {
    Key(&'a [u8]),
    /// Every key that starts with this.
    Under(&'a [u8]),
}

impl User {
    pub(crate) fn require(&self, needed: Rights, scope: Scope<'_>) -> Result<(), Refusal> {
        match scope {
            _ if self.has(needed, scope) => Ok(()),
            Scope::Key(_) => Err(Refusal::fixed(
                "NOPERM this user has no permissions to access one of the keys used as arguments",
            )),
            Scope::Under(prefix) => Err(Refusal::new(format!(
                "NOPERM this user lacks the permission on some of the keys '{}*'",
                printable(prefix)
            ))),
        }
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
    if let Some(denied) = asof.into_iter().chain([public]).find(|spec| !user.may_run(spec, is_past))
    {
        return Err(Refusal::new(format!(
            "NOPERM this user has no permissions to run the '{}' command",
            denied.name
        )));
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
    names.iter().all(|name| user.may_use(topic, name)).then_some(()).ok_or(Refusal::fixed(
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
        _ if spec.blind => Rights::WRITE,
        _ if spec.writes() => Rights::READ | Rights::WRITE,
        _ => reading,
    }
}
