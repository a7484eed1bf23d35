//! Every command: its name, arity, access, key positions and one line of help.

use std::sync::LazyLock;

use ahash::HashMap;

use crate::families::{
    acl, changes, config, counters, entries, expiry, history, holds, keys, lcs, scans, strings,
};
use crate::spec::Access::{self, Grow, Inspect, Read, Write};
use crate::spec::{Group, Handler, KeyPositions, Local, Spec};

const NO_KEYS: KeyPositions = KeyPositions { first: 0, last: 0, step: 0 };
const ONE_KEY: KeyPositions = KeyPositions { first: 1, last: 1, step: 1 };
const TWO_KEYS: KeyPositions = KeyPositions { first: 1, last: 2, step: 1 };
const ALL_KEYS: KeyPositions = KeyPositions { first: 1, last: -1, step: 1 };
const KEY_OF_SUBCOMMAND: KeyPositions = KeyPositions { first: 2, last: 2, step: 1 };
const PAIRS: KeyPositions = KeyPositions { first: 1, last: -1, step: 2 };

#[rustfmt::skip]
pub static COMMANDS: &[Spec] = &{
    use Group::{Connection, Generic, Server, String, Temporal, Transactions};
    [
    String.data("append", 3, Grow, ONE_KEY, strings::append).blind().help("key value", "Adds to the end of a value"),
    String.data("decr", 2, Grow, ONE_KEY, counters::decr).help("key", "Subtracts one"),
    String.data("decrby", 3, Grow, ONE_KEY, counters::decrby).help("key decrement", "Subtracts an integer"),
    String.data("get", 2, Read, ONE_KEY, strings::get).help("key [AT time]", "Reads a value, now or at a past time"),
    String.data("getdel", 2, Write, ONE_KEY, strings::getdel).help("key", "Reads a value and deletes its key"),
    String.data("getex", -2, Write, ONE_KEY, strings::getex).help("key [EX seconds|PX ms|EXAT unix-seconds|PXAT unix-ms|PERSIST]", "Reads a value and changes its deadline"),
    String.data("getrange", 4, Read, ONE_KEY, strings::getrange).help("key start end", "Reads part of a value"),
    String.data("getset", 3, Grow, ONE_KEY, strings::getset).help("key value", "Writes a value and returns the old one"),
    String.data("incr", 2, Grow, ONE_KEY, counters::incr).help("key", "Adds one"),
    String.data("incrby", 3, Grow, ONE_KEY, counters::incrby).help("key increment", "Adds an integer"),
    String.data("incrbyfloat", 3, Grow, ONE_KEY, counters::incrbyfloat).help("key increment", "Adds a number with a fraction"),
    String.data("lcs", -3, Read, TWO_KEYS, lcs::lcs).help("key1 key2 [LEN] [IDX] [MINMATCHLEN length] [WITHMATCHLEN]", "Finds the longest subsequence that two values share"),
    String.data("mget", -2, Read, ALL_KEYS, strings::mget).help("key ...", "Reads several values at one instant"),
    String.data("mset", -3, Grow, PAIRS, strings::mset).blind().help("(key value) ...", "Writes several values at one instant"),
    String.data("msetnx", -3, Grow, PAIRS, strings::msetnx).blind().help("(key value) ...", "Writes several values if none of the keys exists"),
    String.data("psetex", 4, Grow, ONE_KEY, strings::psetex).blind().help("key ms value", "Writes a value with a TTL in milliseconds"),
    String.data("set", -3, Grow, ONE_KEY, strings::set).blind().help("key value [NX|XX] [GET] [EX seconds|PX ms|EXAT unix-seconds|PXAT unix-ms|KEEPTTL]", "Writes a value"),
    String.data("setex", 4, Grow, ONE_KEY, strings::setex).blind().help("key seconds value", "Writes a value with a TTL in seconds"),
    String.data("setnx", 3, Grow, ONE_KEY, strings::setnx).blind().help("key value", "Writes a value if the key does not exist"),
    String.data("setrange", 4, Grow, ONE_KEY, strings::setrange).blind().help("key offset value", "Overwrites part of a value"),
    String.data("strlen", 2, Read, ONE_KEY, strings::strlen).help("key", "Measures a value in bytes"),
    String.data("substr", 4, Read, ONE_KEY, strings::getrange).help("key start end", "The old name of GETRANGE"),

    Generic.data("copy", -3, Grow, TWO_KEYS, keys::copy).help("source destination [DB db] [REPLACE]", "Copies a value and its deadline"),
    Generic.data("del", -2, Write, ALL_KEYS, keys::del).blind().help("key ...", "Deletes keys; their history stays"),
    Generic.data("exists", -2, Read, ALL_KEYS, keys::exists).help("key ...", "Counts the given keys that are alive"),
    Generic.data("expire", -3, Write, ONE_KEY, expiry::expire).blind().help("key seconds [NX|XX|GT|LT]", "Sets a TTL in seconds"),
    Generic.data("expireat", -3, Write, ONE_KEY, expiry::expireat).blind().help("key unix-seconds [NX|XX|GT|LT]", "Sets a deadline in Unix seconds"),
    Generic.data("expiretime", 2, Read, ONE_KEY, expiry::expiretime).help("key", "Reads a deadline in Unix seconds"),
    Generic.data("keys", 2, Read, NO_KEYS, scans::keys).wide().help("pattern", "Lists all keys that match a glob"),
    Generic.data("move", 3, Write, ONE_KEY, keys::move_to_db).help("key db", "Moves a key to another database"),
    Generic.data("persist", 2, Write, ONE_KEY, expiry::persist).blind().help("key", "Removes a deadline"),
    Generic.data("pexpire", -3, Write, ONE_KEY, expiry::pexpire).blind().help("key ms [NX|XX|GT|LT]", "Sets a TTL in milliseconds"),
    Generic.data("pexpireat", -3, Write, ONE_KEY, expiry::pexpireat).blind().help("key unix-ms [NX|XX|GT|LT]", "Sets a deadline in Unix milliseconds"),
    Generic.data("pexpiretime", 2, Read, ONE_KEY, expiry::pexpiretime).help("key", "Reads a deadline in Unix milliseconds"),
    Generic.data("pttl", 2, Read, ONE_KEY, expiry::pttl).help("key", "Reads the TTL left, in milliseconds"),
    Generic.data("randomkey", 1, Read, NO_KEYS, scans::randomkey).wide().help("", "Names some key"),
    Generic.data("rename", 3, Write, TWO_KEYS, keys::rename).help("key newkey", "Renames a key; its history stays under the old name"),
    Generic.data("renamenx", 3, Write, TWO_KEYS, keys::renamenx).help("key newkey", "Renames a key if the new name is free"),
    Generic.data("scan", -2, Read, NO_KEYS, scans::scan).wide().help("cursor [MATCH pattern] [COUNT count] [TYPE type]", "Lists keys a page at a time"),
    Generic.data("touch", -2, Read, ALL_KEYS, keys::exists).help("key ...", "Counts the given keys that are alive"),
    Generic.data("ttl", 2, Read, ONE_KEY, expiry::ttl).help("key", "Reads the TTL left, in seconds"),
    Generic.data("type", 2, Read, ONE_KEY, keys::type_of).help("key", "Names the type of a value"),
    Generic.data("unlink", -2, Write, ALL_KEYS, keys::del).blind().help("key ...", "The same as DEL"),

    Temporal.data("asof", -3, Read, NO_KEYS, history::asof).wide().help("time command [argument ...]", "Runs a read command on the state at a past time"),
    Temporal.data("cas", 4, Grow, ONE_KEY, history::cas).blind().help("key version value", "Writes a value if the key is still at a version"),
    Temporal.data("changes", -3, Read, NO_KEYS, changes::changes).wide().help("after through [PREFIX prefix] [WRITER writer] [LIMIT count] [CURSOR cursor]", "Lists every key's versions between two times, oldest first"),
    Temporal.data("diff", -4, Read, ONE_KEY, history::diff).wide().help("key after through [LIMIT count]", "Lists the versions between two times, oldest first"),
    Temporal.data("history", -2, Read, ONE_KEY, history::history).wide().help("key [LIMIT count] [BEFORE time]", "Lists versions, newest first"),
    Temporal.container("temporal").help("", "Commands about log time and retention"),
    Temporal.local("temporal|help", 2, Local::Help).help("", "Lists the subcommands"),
    Temporal.data("temporal|hold", -5, Write, NO_KEYS, holds::hold).admin().wide().help("name AT time [PREFIX prefix] [FOR duration]", "Keeps history from a time on, whatever the retention"),
    Temporal.data("temporal|holds", 2, Inspect, NO_KEYS, holds::holds).admin().wide().help("", "Lists the holds"),
    Temporal.data("temporal|now", 2, Inspect, NO_KEYS, history::now).help("", "Gives a log time at or after every acknowledged write"),
    Temporal.data("temporal|release", 3, Write, NO_KEYS, holds::release).admin().wide().help("name", "Ends a hold"),
    Temporal.data("temporal|watermark", -2, Inspect, KEY_OF_SUBCOMMAND, holds::watermark).wide().help("[key]", "Gives the oldest time at which a key, or every key, can be read"),
    Temporal.data("versions", 2, Read, ONE_KEY, history::versions).wide().help("key", "Counts a key's retained versions"),

    Transactions.local("discard", 1, Local::Discard).help("", "Drops the queued commands"),
    Transactions.local("exec", 1, Local::Exec).help("", "Runs the queued commands, at one timestamp"),
    Transactions.local("multi", 1, Local::Multi).help("", "Starts to queue commands"),
    Transactions.local("unwatch", 1, Local::Unwatch).help("", "Forgets the watched keys"),
    Transactions.data("watch", -2, Inspect, ALL_KEYS, keys::watch).help("key ...", "Makes the next EXEC fail if one of these keys changes"),

    Connection.local("auth", -2, Local::Auth).help("[user] password", "Logs in"),
    Connection.container("client").help("", "Commands about this node's connections"),
    Connection.local("client|getname", 2, Local::ClientGetName).help("", "Gives the connection's name"),
    Connection.local("client|help", 2, Local::Help).help("", "Lists the subcommands"),
    Connection.local("client|id", 2, Local::ClientId).help("", "Gives the connection's number"),
    Connection.local("client|info", 2, Local::ClientInfo).help("", "Describes the connection"),
    Connection.local("client|kill", -3, Local::ClientKill).admin().help("[address] [ID id] [ADDR address] [LADDR address] [USER user] [TYPE type] [SKIPME yes-or-no]", "Closes connections to this node"),
    Connection.local("client|list", -2, Local::ClientList).admin().help("[TYPE type|ID id ...]", "Describes the connections to this node"),
    Connection.local("client|no-evict", 3, Local::ClientNoEvict).admin().help("(ON|OFF)", "Does nothing: no client is evicted"),
    Connection.local("client|origin", 3, Local::ClientOrigin).help("(CDC|APP)", "Marks the connection's writes as a feed's, or not"),
    Connection.local("client|reply", 3, Local::ClientReply).help("(ON|OFF|SKIP)", "Turns replies on or off"),
    Connection.local("client|setinfo", 4, Local::ClientSetInfo).help("(LIB-NAME name|LIB-VER version)", "Names the client library"),
    Connection.local("client|setname", 3, Local::ClientSetName).help("name", "Names the connection, and so the writer of its versions"),
    Connection.local("echo", 2, Local::Echo).help("message", "Returns its argument"),
    Connection.local("hello", -1, Local::Hello).help("[protocol [AUTH user password] [SETNAME name]]", "Chooses RESP2 or RESP3"),
    Connection.local("ping", -1, Local::Ping).help("[message]", "Checks the connection; needs no quorum"),
    Connection.local("quit", -1, Local::Quit).help("", "Closes the connection"),
    Connection.local("readonly", 1, Local::ReadOnly).help("", "Makes the connection's reads local, so they may lag"),
    Connection.local("readwrite", 1, Local::ReadWrite).help("", "Makes the connection's reads linearizable again"),
    Connection.local("reset", 1, Local::Reset).help("", "Puts the connection back as it started"),
    Connection.local("select", 2, Local::Select).help("db", "Chooses one of 16 databases"),

    Server.container("acl").help("", "Commands about users and their rights"),
        Server.data("acl|cat", -2, Inspect, NO_KEYS, acl::cat).help("[category]", "Lists the categories, or the commands of one"),
        Server.data("acl|deluser", -3, Write, NO_KEYS, acl::deluser).admin().wide().help("user ...", "Removes users, on every node"),
        Server.data("acl|genpass", -2, Inspect, NO_KEYS, acl::genpass).help("[bits]", "Makes up a strong password"),
        Server.data("acl|getuser", 3, Inspect, NO_KEYS, acl::getuser).admin().wide().help("user", "Describes a user"),
        Server.local("acl|help", 2, Local::Help).help("", "Lists the subcommands"),
        Server.data("acl|list", 2, Inspect, NO_KEYS, acl::list).admin().wide().help("", "Lists the users with their rules"),
        Server.data("acl|setuser", -3, Write, NO_KEYS, acl::setuser).admin().wide().help("user [rule ...]", "Makes or changes a user, on every node"),
        Server.data("acl|users", 2, Inspect, NO_KEYS, acl::names).admin().wide().help("", "Names the users"),
        Server.data("acl|whoami", 2, Inspect, NO_KEYS, acl::whoami).help("", "Names the connection's user"),
        Server.local("command", -1, Local::CommandAll).help("", "Describes every command"),
    Server.local("command|count", 2, Local::CommandCount).help("", "Counts the commands"),
    Server.local("command|docs", -2, Local::CommandDocs).help("[command ...]", "Gives the help for commands"),
    Server.local("command|getkeys", -4, Local::CommandGetKeys).help("command argument ...", "Picks the keys out of a command"),
    Server.local("command|help", 2, Local::Help).help("", "Lists the subcommands"),
    Server.local("command|info", -2, Local::CommandInfo).help("[command ...]", "Gives the arity, flags and key positions of commands"),
    Server.local("command|list", -2, Local::CommandList).help("[FILTERBY (MODULE name|ACLCAT category|PATTERN pattern)]", "Names the commands"),
    Server.container("config").help("", "Commands about the cluster's settings"),
    Server.data("config|get", -3, Inspect, NO_KEYS, config::get).admin().wide().help("pattern ...", "Reads the settings that match globs"),
    Server.local("config|help", 2, Local::Help).help("", "Lists the subcommands"),
    Server.local("config|resetstat", 2, Local::ConfigResetStat).admin().help("", "Zeroes this node's counters in INFO"),
    Server.data("config|set", -4, Write, NO_KEYS, config::set).admin().wide().help("(name value) ...", "Changes settings on every node, for good"),
    Server.data("dbsize", 1, Read, NO_KEYS, scans::dbsize).wide().help("", "Counts the keys that are alive"),
    Server.data("flushall", -1, Write, NO_KEYS, keys::flushall).wide().help("[ASYNC|SYNC]", "Deletes every key; history stays"),
    Server.data("flushdb", -1, Write, NO_KEYS, keys::flushdb).wide().help("[ASYNC|SYNC]", "Deletes this database's keys; history stays"),
    Server.local("info", -1, Local::Info).help("[section ...]", "Describes this node; needs no quorum"),
    Server.data("time", 1, Inspect, NO_KEYS, history::time).help("", "Reads the cluster's clock"),
    ]
};

/// For the other protocols. Each function's comment has its arguments and its reply.
#[rustfmt::skip]
static INTERNAL: &[Spec] = &[
    Group::Server.data("administer", 1, Inspect, NO_KEYS, acl::administer).admin(),
    Group::Temporal.data("casat", 4, Grow, ONE_KEY, entries::cas_at),
    Group::Generic.data("compare", 5, Read, ONE_KEY, entries::compare),
    Group::Generic.data("entry", 2, Read, ONE_KEY, entries::entry),
    Group::Generic.data("expireby", 3, Write, ONE_KEY, entries::expire_by),
    Group::Temporal.data("feed", 5, Read, KEY_OF_SUBCOMMAND, changes::feed).wide(),
    Group::Generic.data("header", 2, Read, ONE_KEY, entries::header),
    Group::Server.data("inspect", 1, Inspect, NO_KEYS, acl::inspect),
    Group::Temporal.data("instant", 1, Read, NO_KEYS, history::instant),
    Group::Generic.data("list", 5, Read, ONE_KEY, entries::list).wide(),
    Group::Temporal.data("paged", -2, Read, NO_KEYS, entries::paged).wide(),
    Group::Temporal.data("retained", 5, Read, ONE_KEY, history::retained).wide(),
    Group::String.data("setuntil", -4, Grow, ONE_KEY, entries::set_until),
];

pub(crate) fn find_internal(name: &[u8]) -> Option<&'static Spec> {
    INTERNAL.iter().find(|spec| spec.name.as_bytes() == name)
}

/// The command whose rules govern this one. `None` for those that need no right: one gives only the
/// time, and the other only follows a write of its key.
pub(crate) fn public_twin(spec: &'static Spec) -> Option<&'static Spec> {
    let twin = match spec.name {
        "header" | "instant" => return None,
        "casat" => "cas",
        "compare" | "entry" => "get",
        "expireby" => "pexpireat",
        "feed" => "changes",
        "inspect" => "info",
        "list" => "scan",
        "retained" => "diff",
        "setuntil" => "set",
        _ => return Some(spec),
    };
    Some(find(twin.as_bytes(), None).unwrap_or(spec))
}

/// Finds a command or, given its container's name too, a subcommand, in either case.
pub fn find(name: &[u8], subcommand: Option<&[u8]>) -> Option<&'static Spec> {
    static BY_NAME: LazyLock<HashMap<&[u8], &Spec>> =
        LazyLock::new(|| COMMANDS.iter().map(|spec| (spec.name.as_bytes(), spec)).collect());

    let mut buffer = [b'|'; 32];
    let len = name.len() + subcommand.map_or(0, |subcommand| 1 + subcommand.len());
    let full_name = buffer.get_mut(..len)?;
    full_name[..name.len()].copy_from_slice(name);
    if let Some(subcommand) = subcommand {
        full_name[name.len() + 1..].copy_from_slice(subcommand);
    }
    full_name.make_ascii_lowercase();
    BY_NAME.get(&*full_name).copied()
}

pub fn subcommands(container: &str) -> impl Iterator<Item = &'static Spec> {
    let parent = |spec: &Spec| spec.name.split_once('|').map(|(parent, _)| parent);
    COMMANDS.iter().filter(move |spec| parent(spec) == Some(container))
}

impl Group {
    const fn row(self, name: &'static str, arity: i32, access: Access) -> Spec {
        let (group, keys) = (self, NO_KEYS);
        Spec {
            name,
            arity,
            access,
            keys,
            group,
            syntax: "",
            summary: "",
            wide: false,
            admin: false,
            blind: false,
            handler: None,
        }
    }

    const fn data(
        self,
        name: &'static str,
        arity: i32,
        access: Access,
        keys: KeyPositions,
        handler: Handler,
    ) -> Spec {
        Spec { keys, handler: Some(handler), ..self.row(name, arity, access) }
    }

    const fn local(self, name: &'static str, arity: i32, local: Local) -> Spec {
        self.row(name, arity, Access::Local(local))
    }

    const fn container(self, name: &'static str) -> Spec {
        self.row(name, -2, Access::Container)
    }
}

impl Spec {
    const fn wide(self) -> Self {
        Self { wide: true, ..self }
    }

    const fn admin(self) -> Self {
        Self { admin: true, ..self }
    }

    const fn blind(self) -> Self {
        Self { blind: true, ..self }
    }

    const fn help(self, syntax: &'static str, summary: &'static str) -> Self {
        Self { syntax, summary, ..self }
    }
}
