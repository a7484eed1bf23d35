//! Decides which rights a command needs, and on which keys and channels.

use bytes::Bytes;

use crate::acl::{Rights, Scope, User, Users};
use crate::{Access, Author, Command, Refusal, RefusalKind, Spec, Topic, table};

impl Command {
    /// Checks that the author may run this command on the keys that it names. A command that reads
    /// a range of keys checks that range later, once it has parsed its arguments.
    pub fn check_rights(&self, users: &Users, author: &Author) -> Result<(), Refusal> {
        users.of(author)?.map_or(Ok(()), |user| permit(user, self, false).map(drop))
    }
}

/// Checks a command, and the keys and channels that it names. `is_past` is set for the calls of a
/// script that runs under `ASOF`.
///
/// Returns the right that the command needs on any further keys that it reads.
pub fn permit(user: &User, command: &Command, mut is_past: bool) -> Result<Rights, Refusal> {
    is_past |= command.spec.name == "asof" && !command.words()[1].eq_ignore_ascii_case(b"now");
    let (spec, words) = command.innermost();
    let reading = permit_spec(user, spec, is_past)?;
    permit_channels(user, spec, words)?;
    // A write that can reveal a value also needs the right to read it.
    let is_set_get =
        spec.name == "set" && words[3..].iter().any(|word| word.eq_ignore_ascii_case(b"get"));
    for (index, key) in spec.keys.of(words).enumerate() {
        let needed = if is_set_get {
            Rights::READ | Rights::WRITE
        } else {
            needed_on_key(spec, index, reading)
        };
        user.require(needed, Scope::Key(key))?;
    }
    Ok(reading)
}

/// Checks that the user may run a command at all, whatever its arguments. Returns the right that it
/// needs on the keys that it reads.
pub fn permit_spec(user: &User, spec: &Spec, is_past: bool) -> Result<Rights, Refusal> {
    // A revert copies past values into the present, where they can be read without the right to
    // history. So it needs the same permission as `ASOF`.
    if is_past || spec.name == "revert" {
        user.require_action(table::find(b"asof", None).ok_or(Refusal::BUG)?, is_past)?;
    }
    user.require_action(spec, is_past)?;
    // These commands act on a whole node, so it is not enough to administer a prefix.
    if spec.admin && matches!(spec.access, Access::Local(_)) {
        user.require(Rights::ADMIN, Scope::Under(b""))?;
    }
    Ok(if is_past || spec.reads_history() { Rights::HISTORY } else { Rights::READ })
}

fn permit_channels(user: &User, spec: &Spec, words: &[Bytes]) -> Result<(), Refusal> {
    let (topic, names) = match spec.name {
        "publish" => (Topic::Channel, &words[1..2]),
        "subscribe" => (Topic::Channel, &words[1..]),
        "psubscribe" => (Topic::Pattern, &words[1..]),
        _ => return Ok(()),
    };
    names.iter().all(|name| user.may_use(topic, name)).then_some(()).ok_or(
        Refusal::fixed_with_kind(
            RefusalKind::PermissionDenied,
            "NOPERM this user has no permissions to access one of the channels used as arguments",
        ),
    )
}

/// The rights that a command needs on the key at `index` among its keys. A write needs the right to
/// read too, unless the table marks it as write-only.
pub fn needed_on_key(spec: &Spec, index: usize, reading: Rights) -> Rights {
    match (spec.name, index) {
        ("temporal|watermark", _) => Rights::NONE,
        ("revert", _) => Rights::HISTORY | Rights::WRITE,
        ("copy" | "sort", 0) | ("pfmerge", 1..) => Rights::READ,
        ("copy" | "rename" | "renamenx" | "sort" | "smove", 1) => Rights::WRITE,
        ("lmove" | "blmove" | "rpoplpush" | "brpoplpush", 1) => Rights::WRITE,
        (_, 0) if spec.stores => Rights::WRITE,
        _ if spec.stores => Rights::READ,
        _ if spec.is_write_only => Rights::WRITE,
        _ if spec.writes() => Rights::READ | Rights::WRITE,
        _ => reading,
    }
}
