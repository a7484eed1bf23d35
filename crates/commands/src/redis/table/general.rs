//! The table rows for strings, keys of any type, history and transactions.

use super::{ALL_KEYS, KEY_OF_SUBCOMMAND, NO_KEYS, ONE_KEY, PAIRS, TWO_KEYS};
use crate::Feature;
use crate::redis::handlers::{
    counters, dump, expiry, export, history, holds, keys, lcs, object, scans, strings,
};
use crate::redis::spec::Access::{Grow, Inspect, Read, Write};
use crate::redis::spec::{Group, Local, Spec};

#[rustfmt::skip]
pub static ROWS: &[Spec] = &{
    use Group::{Generic, String, Temporal, Transactions};
    [
    String.data("append", 3, Grow, ONE_KEY, strings::append).write_only().help("key value", "Adds to the end of a value"),
    String.data("decr", 2, Grow, ONE_KEY, counters::decr).help("key", "Subtracts one"),
    String.data("decrby", 3, Grow, ONE_KEY, counters::decrby).help("key decrement", "Subtracts an integer"),
    String.data("delifeq", 3, Write, ONE_KEY, strings::delifeq).since_0_2().help("key value", "Deletes a key if it has this value"),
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
    String.data("mset", -3, Grow, PAIRS, strings::mset).write_only().help("(key value) ...", "Writes several values at one instant"),
    String.data("msetnx", -3, Grow, PAIRS, strings::msetnx).write_only().help("(key value) ...", "Writes several values if none of the keys exists"),
    String.data("psetex", 4, Grow, ONE_KEY, strings::psetex).write_only().help("key ms value", "Writes a value with a TTL in milliseconds"),
    String.data("set", -3, Grow, ONE_KEY, strings::set).write_only().needs(Feature::Redis74, strings::is_conditional_on_value).help("key value [NX|XX|IFEQ value] [GET] [EX seconds|PX ms|EXAT unix-seconds|PXAT unix-ms|KEEPTTL]", "Writes a value"),
    String.data("setex", 4, Grow, ONE_KEY, strings::setex).write_only().help("key seconds value", "Writes a value with a TTL in seconds"),
    String.data("setnx", 3, Grow, ONE_KEY, strings::setnx).write_only().help("key value", "Writes a value if the key does not exist"),
    String.data("setrange", 4, Grow, ONE_KEY, strings::setrange).write_only().help("key offset value", "Overwrites part of a value"),
    String.data("strlen", 2, Read, ONE_KEY, strings::strlen).help("key", "Measures a value in bytes"),
    String.data("substr", 4, Read, ONE_KEY, strings::getrange).help("key start end", "The old name of GETRANGE"),

    Generic.data("copy", -3, Grow, TWO_KEYS, keys::copy).help("source destination [DB db] [REPLACE]", "Copies a value and its deadline"),
    Generic.data("del", -2, Write, ALL_KEYS, keys::del).write_only().help("key ...", "Deletes keys; their history stays"),
    Generic.data("dump", 2, Read, ONE_KEY, dump::dump).help("key", "Serializes a value, in the format of Redis"),
    Generic.data("exists", -2, Read, ALL_KEYS, keys::exists).help("key ...", "Counts the given keys that are alive"),
    Generic.data("expire", -3, Write, ONE_KEY, expiry::expire).write_only().help("key seconds [NX|XX|GT|LT]", "Sets a TTL in seconds"),
    Generic.data("expireat", -3, Write, ONE_KEY, expiry::expireat).write_only().help("key unix-seconds [NX|XX|GT|LT]", "Sets a deadline in Unix seconds"),
    Generic.data("expiretime", 2, Read, ONE_KEY, expiry::expiretime).help("key", "Reads a deadline in Unix seconds"),
    Generic.data("keys", 2, Read, NO_KEYS, scans::keys).barrier().help("pattern", "Lists all keys that match a glob"),
    Generic.data("move", 3, Write, ONE_KEY, keys::move_to_db).help("key db", "Moves a key to another database"),
    Generic.container("object").help("", "Commands that describe how a key is kept"),
    Generic.data("object|encoding", 3, Read, KEY_OF_SUBCOMMAND, object::encoding).help("key", "Names the encoding that Redis would give the value"),
    Generic.data("object|freq", 3, Read, KEY_OF_SUBCOMMAND, object::freq).help("key", "Fails, because no frequency of use is kept"),
    Generic.local("object|help", 2, Local::Help).help("", "Lists the subcommands"),
    Generic.data("object|idletime", 3, Read, KEY_OF_SUBCOMMAND, object::idletime).help("key", "Counts the seconds since the last write"),
    Generic.data("object|refcount", 3, Read, KEY_OF_SUBCOMMAND, object::refcount).help("key", "Gives 1, because keys share no values"),
    Generic.data("persist", 2, Write, ONE_KEY, expiry::persist).write_only().help("key", "Removes a deadline"),
    Generic.data("pexpire", -3, Write, ONE_KEY, expiry::pexpire).write_only().help("key ms [NX|XX|GT|LT]", "Sets a TTL in milliseconds"),
    Generic.data("pexpireat", -3, Write, ONE_KEY, expiry::pexpireat).write_only().help("key unix-ms [NX|XX|GT|LT]", "Sets a deadline in Unix milliseconds"),
    Generic.data("pexpiretime", 2, Read, ONE_KEY, expiry::pexpiretime).help("key", "Reads a deadline in Unix milliseconds"),
    Generic.data("pttl", 2, Read, ONE_KEY, expiry::pttl).help("key", "Reads the TTL left, in milliseconds"),
    Generic.data("randomkey", 1, Read, NO_KEYS, scans::randomkey).barrier().help("", "Names some key"),
    Generic.data("rename", 3, Write, TWO_KEYS, keys::rename).help("key newkey", "Renames a key; its history stays under the old name"),
    Generic.data("renamenx", 3, Write, TWO_KEYS, keys::renamenx).help("key newkey", "Renames a key if the new name is free"),
    Generic.data("restore", -4, Grow, ONE_KEY, dump::restore).write_only().since_0_2().help("key ms serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]", "Writes a value that DUMP has serialized"),
    Generic.data("scan", -2, Read, NO_KEYS, scans::scan).barrier().help("cursor [MATCH pattern] [COUNT count] [TYPE type]", "Lists keys a page at a time"),
    Generic.data("touch", -2, Read, ALL_KEYS, keys::exists).help("key ...", "Counts the given keys that are alive"),
    Generic.data("ttl", 2, Read, ONE_KEY, expiry::ttl).help("key", "Reads the TTL left, in seconds"),
    Generic.data("type", 2, Read, ONE_KEY, keys::type_of).help("key", "Names the type of a value"),
    Generic.data("unlink", -2, Write, ALL_KEYS, keys::del).write_only().help("key ...", "The same as DEL"),

    Temporal.data("asof", -3, Read, NO_KEYS, history::asof).barrier().help("time command [argument ...]", "Runs a read command on the state at a past time"),
    Temporal.data("cas", 4, Grow, ONE_KEY, history::cas).write_only().help("key version value", "Writes a value if the key is still at a version"),
    Temporal.data("changes", -3, Read, NO_KEYS, history::changes).barrier().help("after through [PREFIX prefix] [WRITER writer] [USER user] [LIMIT count] [CURSOR cursor]", "Lists every key's versions between two times, oldest first"),
    Temporal.data("diff", -4, Read, ONE_KEY, history::diff).barrier().help("key after through [LIMIT count]", "Lists the versions between two times, oldest first"),
    Temporal.data("erase", -2, Write, ALL_KEYS, history::erase).admin().barrier().needs(Feature::Erasure, |_| true).help("key ...", "Deletes keys, and destroys the values in all their history"),
    Temporal.data("history", -2, Read, ONE_KEY, history::history).barrier().help("key [LIMIT count] [BEFORE time]", "Lists versions, newest first"),
    Temporal.data("revert", 4, Grow, ONE_KEY, history::revert).help("key AT time", "Gives a key the value and deadline that it had at a past time"),
    Temporal.container("temporal").help("", "Commands about log time and retention"),
    Temporal.data("temporal|export", -4, Read, NO_KEYS, export::export).barrier().help("time cursor [PREFIX prefix] [TARGET server]", "Gives a page of an RDB file of all databases at a time"),
    Temporal.local("temporal|help", 2, Local::Help).help("", "Lists the subcommands"),
    Temporal.data("temporal|hold", -5, Write, NO_KEYS, holds::hold).admin().barrier().help("name AT time [PREFIX prefix] [FOR duration] [SKIPCOMPACTED]", "Keeps history from a time on, whatever the retention"),
    Temporal.data("temporal|holds", 2, Inspect, NO_KEYS, holds::holds).admin().barrier().help("", "Lists the holds"),
    Temporal.data("temporal|now", 2, Inspect, NO_KEYS, history::now).help("", "Gives a log time at or after every acknowledged write"),
    Temporal.data("temporal|release", 3, Write, NO_KEYS, holds::release).admin().barrier().help("name", "Ends a hold"),
    Temporal.data("temporal|watermark", -2, Inspect, KEY_OF_SUBCOMMAND, holds::watermark).barrier().help("[key]", "Gives the oldest time at which a key, or every key, can be read"),
    Temporal.data("versions", 2, Read, ONE_KEY, history::versions).barrier().help("key", "Counts a key's retained versions"),

    Transactions.local("discard", 1, Local::Discard).help("", "Drops the queued commands"),
    Transactions.local("exec", 1, Local::Exec).help("", "Runs the queued commands, at one timestamp"),
    Transactions.local("multi", 1, Local::Multi).help("", "Starts to queue commands"),
    Transactions.local("unwatch", 1, Local::Unwatch).help("", "Forgets the watched keys"),
    Transactions.data("watch", -2, Inspect, ALL_KEYS, keys::watch).help("key ...", "Makes the next EXEC fail if one of these keys changes"),
    ]
};
