//! The command categories, such as `@write`, that ACL rules can name.

/// These are the categories of Redis, so that its rules can be copied, plus `history`.
pub const CATEGORIES: [&str; 22] = [
    "keyspace",
    "read",
    "write",
    "set",
    "sortedset",
    "list",
    "hash",
    "string",
    "bitmap",
    "hyperloglog",
    "geo",
    "stream",
    "pubsub",
    "admin",
    "fast",
    "slow",
    "blocking",
    "dangerous",
    "connection",
    "transaction",
    "scripting",
    "history",
];

/// Something that a rule such as `+get` or `-@write` can allow or forbid. Every row of the command
/// table is one.
pub(crate) trait Action {
    /// The name in lower case, such as `get` or `config|set`.
    fn name(&self) -> &str;

    fn is_in(&self, category: &str) -> bool;

    /// Whether every user may do it, unless a rule other than `-@all` forbids it.
    fn is_harmless(&self) -> bool;
}

/// Tells whether a name in a rule is a command of this release. The command table is a higher
/// layer, so the code that parses rules is given this function.
pub type IsCommand = fn(&[u8]) -> bool;
