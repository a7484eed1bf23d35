//! Error replies. Each has a text for the client, and a kind from which gRPC and HTTP take their
//! status.

use std::borrow::Cow;

/// An error reply. As in Redis, the first word of its text is a code such as `ERR` or `NOPERM`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub kind: RefusalKind,
    pub text: Cow<'static, str>,
}

/// Why a request failed. The numbers are stored in the Raft log, so they must never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RefusalKind {
    /// The request is malformed, exceeds a limit or does not fit the data (`ERR`, `WRONGTYPE`).
    Invalid = 0,
    /// The caller is not logged in (`NOAUTH`, `WRONGPASS`).
    Unauthenticated = 1,
    /// The user lacks a right (`NOPERM`).
    PermissionDenied = 2,
    /// The key is not alive (`NOTFOUND`).
    NotFound = 3,
    /// The caller expects another cluster (`WRONGCLUSTER`).
    WrongCluster = 4,
    /// A compare-and-swap found another version (`CONFLICT`).
    Conflict = 5,
    /// The time is below the watermark (`COMPACTED`).
    Compacted = 6,
    /// Some node is short of memory or disk space (`OOM`).
    Full = 7,
    /// This node cannot serve the request now, and has not applied it (`CLUSTERDOWN`).
    Unavailable = 8,
    /// The write may or may not have been applied (`UNCERTAIN`).
    Uncertain = 9,
    /// The archive does not answer.
    ArchiveDown = 10,
    /// A segment of the archive is missing or damaged.
    ArchiveDamaged = 11,
    /// The request hit a bug.
    Internal = 12,
    /// The version has been erased (`ERASED`).
    Erased = 13,
    /// Sampling has dropped the version (`SAMPLED`).
    Sampled = 14,
}

impl RefusalKind {
    pub const ALL: [Self; 15] = [
        Self::Invalid,
        Self::Unauthenticated,
        Self::PermissionDenied,
        Self::NotFound,
        Self::WrongCluster,
        Self::Conflict,
        Self::Compacted,
        Self::Full,
        Self::Unavailable,
        Self::Uncertain,
        Self::ArchiveDown,
        Self::ArchiveDamaged,
        Self::Internal,
        Self::Erased,
        Self::Sampled,
    ];

    /// A kind that only a later release knows counts as `Invalid`.
    pub fn from_number(number: u64) -> Self {
        Self::ALL.into_iter().find(|kind| *kind as u64 == number).unwrap_or(Self::Invalid)
    }
}

impl Refusal {
    pub const SYNTAX: Self = Self::fixed("ERR syntax error");
    pub const NOT_AN_INTEGER: Self = Self::fixed("ERR value is not an integer or out of range");
    pub const NOT_A_FLOAT: Self = Self::fixed("ERR value is not a valid float");
    pub const NO_SUCH_KEY: Self = Self::fixed("ERR no such key");
    pub const INVALID_CURSOR: Self = Self::fixed("ERR invalid cursor");
    pub(crate) const WRITES_TOO_MUCH: Self =
        Self::fixed("ERR the request would write more than the limit of 64 MiB");
    pub const WRONG_TYPE: Self =
        Self::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");
    pub const NO_LOGIN: Self =
        Self::fixed_with_kind(RefusalKind::Unauthenticated, "NOAUTH Authentication required.");
    pub const BUG: Self = Self::fixed_with_kind(
        RefusalKind::Internal,
        "ERR the command hit a bug and changed nothing; see the log",
    );

    /// An error of the kind [`RefusalKind::Invalid`], with a constant text.
    pub const fn fixed(text: &'static str) -> Self {
        Self::fixed_with_kind(RefusalKind::Invalid, text)
    }

    /// An error of the kind [`RefusalKind::Invalid`], with a formatted text.
    pub fn new(text: String) -> Self {
        Self::with_kind(RefusalKind::Invalid, text)
    }

    pub const fn fixed_with_kind(kind: RefusalKind, text: &'static str) -> Self {
        Self { kind, text: Cow::Borrowed(text) }
    }

    pub fn with_kind(kind: RefusalKind, text: String) -> Self {
        Self { kind, text: Cow::Owned(text) }
    }

    pub fn wrong_arity(command: &str) -> Self {
        Self::new(format!("ERR wrong number of arguments for '{command}' command"))
    }

    pub(crate) fn read_only_feed(name: &[u8]) -> Self {
        Self::new(format!("ERR '{}' is a feed, which is read-only", printable(name)))
    }

    /// Redis's error for a subcommand whose arguments are wrong. `name` is like `xgroup|create`, and
    /// `given` is the subcommand as the client spelled it.
    pub fn subcommand_syntax(name: &str, given: &[u8]) -> Self {
        let container = name.split('|').next().unwrap_or_default().to_uppercase();
        Self::new(format!(
            "ERR unknown subcommand or wrong number of arguments for '{}'. Try {container} HELP.",
            printable(given)
        ))
    }

    /// The first word of the text.
    pub fn code(&self) -> &str {
        self.text.split(' ').next().unwrap_or_default()
    }

    /// Recovers the kind of an error that exists only as text. There are two such sources: a Lua
    /// script, whose errors are strings, and the encoding of cluster version 1. All other code sets
    /// the kind where it makes the error.
    pub(crate) fn from_text(text: String) -> Self {
        let refusal = Self::new(text);
        let kind = match refusal.code() {
            "NOAUTH" | "WRONGPASS" => RefusalKind::Unauthenticated,
            "NOPERM" => RefusalKind::PermissionDenied,
            "NOTFOUND" => RefusalKind::NotFound,
            "WRONGCLUSTER" => RefusalKind::WrongCluster,
            "CONFLICT" => RefusalKind::Conflict,
            "COMPACTED" => RefusalKind::Compacted,
            "ERASED" => RefusalKind::Erased,
            "SAMPLED" => RefusalKind::Sampled,
            "OOM" => RefusalKind::Full,
            "CLUSTERDOWN" => RefusalKind::Unavailable,
            "UNCERTAIN" => RefusalKind::Uncertain,
            _ if refusal.text.starts_with("ERR the archive is") => RefusalKind::ArchiveDown,
            _ if refusal.text.starts_with("ERR the archive's") => RefusalKind::ArchiveDamaged,
            _ if refusal.text == Self::BUG.text => RefusalKind::Internal,
            _ => RefusalKind::Invalid,
        };
        Self { kind, ..refusal }
    }
}

/// Makes the first bytes of a client's input safe to quote in an error or a log line.
pub fn printable(bytes: &[u8]) -> String {
    const MAX_BYTES: usize = 128;
    let text = String::from_utf8_lossy(&bytes[..bytes.len().min(MAX_BYTES)]);
    text.replace(char::is_control, " ")
}
