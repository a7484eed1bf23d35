//! Decides which rights a command needs, and on which keys and channels.

use asofkv_store::Key;
use bytes::Bytes;

use crate::acl::{Rights, Scope, User, Users};
use crate::{Access, Author, Command, Feeds, Group, Refusal, RefusalKind, Spec, Topic, table};

const FORBIDDEN_CHANNEL: Refusal = Refusal::fixed_with_kind(
    RefusalKind::PermissionDenied,
    "NOPERM this user has no permissions to access one of the channels used as arguments",
);

impl Command {
    /// Checks that the author may run this command on the keys that it names. A command that reads
    /// a range of keys checks that range later, once it has parsed its arguments.
    pub fn check_rights(
        &self,
        users: &Users,
        feeds: &Feeds,
        author: &Author,
    ) -> Result<(), Refusal> {
        users.of(author)?.map_or(Ok(()), |user| permit(user, feeds, self, false).map(drop))
    }

    /// Says which part of the command [`Command::check_rights`] refuses, for `ACL LOG`.
    pub fn denial(&self, users: &Users, feeds: &Feeds, author: &Author) -> Option<Denial<'_>> {
        denial(users.of(author).ok()??, feeds, self)
    }
}

/// What a user has been refused.
#[derive(Clone, Copy)]
pub struct Denial<'a> {
    /// `command`, `key` or `channel`.
    pub reason: &'static str,
    /// The name of that command, key or channel.
    pub object: &'a [u8],
}

pub fn denial<'a>(user: &User, feeds: &Feeds, command: &'a Command) -> Option<Denial<'a>> {
    check(user, feeds, command, false).err().map(|(_, denial)| denial)
}

/// Checks a command, and the keys and channels that it names. `is_past` is set for the calls of a
/// script that runs under `ASOF`.
///
/// Returns the right that the command needs on any further keys that it reads.
pub fn permit(
    user: &User,
    feeds: &Feeds,
    command: &Command,
    is_past: bool,
) -> Result<Rights, Refusal> {
    check(user, feeds, command, is_past).map_err(|(refusal, _)| refusal)
}

fn check<'a>(
    user: &User,
    feeds: &Feeds,
    command: &'a Command,
    mut is_past: bool,
) -> Result<Rights, (Refusal, Denial<'a>)> {
    is_past |= command.spec.name == "asof" && !command.words()[1].eq_ignore_ascii_case(b"now");
    let (spec, words) = command.innermost();
    let of = |reason, object| move |refusal| (refusal, Denial { reason, object });
    let reading = permit_spec(user, spec, is_past).map_err(of("command", spec.name.as_bytes()))?;
    if let Some(channel) = forbidden_channel(user, spec, words) {
        return Err(of("channel", channel)(FORBIDDEN_CHANNEL));
    }
    // A write that can reveal a value also needs the right to read it.
    let reveals =
        |word: &Bytes| word.eq_ignore_ascii_case(b"get") || word.eq_ignore_ascii_case(b"ifeq");
    let is_revealing_set = spec.name == "set" && words[3..].iter().any(reveals);
    for (index, key) in spec.keys.of(words).enumerate() {
        // A feed takes rights on its prefix instead, which are checked when it is read.
        if spec.group == Group::Stream && !is_past && feeds.get(Key::new(command.db, key)).is_some()
        {
            continue;
        }
        let needed = if is_revealing_set {
            Rights::READ | Rights::WRITE
        } else {
            needed_on_key(spec, index, reading)
        };
        user.require(needed, Scope::Key(key)).map_err(of("key", key))?;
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
    // These show the values that other clients send.
    if matches!(spec.name, "monitor" | "slowlog|get") {
        user.require(Rights::READ, Scope::Under(b""))?;
    }
    Ok(if is_past || spec.reads_history() { Rights::HISTORY } else { Rights::READ })
}

fn forbidden_channel<'a>(user: &User, spec: &Spec, words: &'a [Bytes]) -> Option<&'a Bytes> {
    let (topic, names) = match spec.name {
        "publish" | "spublish" => (Topic::Channel, &words[1..2]),
        "subscribe" | "ssubscribe" => (Topic::Channel, &words[1..]),
        "psubscribe" => (Topic::Pattern, &words[1..]),
        _ => return None,
    };
    names.iter().find(|name| !user.may_use(topic, name))
}

/// The rights that a command needs on the key at `index` among its keys. A write needs the right to
/// read too, unless the table marks it as write-only.
pub fn needed_on_key(spec: &Spec, index: usize, reading: Rights) -> Rights {
    match (spec.name, index) {
        ("temporal|watermark", _) => Rights::NONE,
        ("erase", _) => Rights::ADMIN,
        ("revert", _) => Rights::HISTORY | Rights::WRITE,
        ("copy" | "sort" | "georadius" | "georadiusbymember", 0) | ("pfmerge", 1..) => Rights::READ,
        ("georadius" | "georadiusbymember", 1) => Rights::WRITE,
        ("copy" | "rename" | "renamenx" | "sort" | "smove", 1) => Rights::WRITE,
        ("lmove" | "blmove" | "rpoplpush" | "brpoplpush", 1) => Rights::WRITE,
        (_, 0) if spec.stores => Rights::WRITE,
        _ if spec.stores => Rights::READ,
        _ if spec.is_write_only => Rights::WRITE,
        _ if spec.writes() => Rights::READ | Rights::WRITE,
        _ => reading,
    }
}
