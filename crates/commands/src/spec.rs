//! What the table says about a command.

use bytes::Bytes;

use crate::Args;
use crate::context::{Answer, Context};

pub(crate) type Handler = fn(&mut Context<'_>, Args<'_>) -> Answer;

#[derive(Debug)]
pub struct Spec {
    /// In lower case; `client|id` for a subcommand.
    pub name: &'static str,
    /// How many words the command has, its name included; at least so many if negative.
    pub arity: i32,
    pub access: Access,
    pub keys: KeyPositions,
    pub group: Group,
    /// The arguments: `[optional]`, `(this|that)`, `KEYWORD`, `repeated ...`.
    pub syntax: &'static str,
    pub summary: &'static str,
    /// It reads or changes more than the heads of the keys that it names, so on the leader it
    /// cannot run on top of effects that are not yet applied.
    pub(crate) wide: bool,
    /// It is in `@admin`.
    pub(crate) admin: bool,
    /// It writes without giving any value away, so it needs no right to read.
    pub(crate) blind: bool,
    pub(crate) handler: Option<Handler>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Reads keys, so `ASOF` can run it on the past.
    Read,
    /// Reads the cluster's clock or settings.
    Inspect,
    /// Writes, but adds no data.
    Write,
    /// Writes, and may add data.
    Grow,
    /// Concerns the connection or the node, so the gateway answers it.
    Local(Local),
    /// Only names a family of subcommands.
    Container,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Local {
    Auth,
    ClientGetName,
    ClientId,
    ClientInfo,
    ClientKill,
    ClientList,
    ClientNoEvict,
    ClientOrigin,
    ClientReply,
    ClientSetInfo,
    ClientSetName,
    CommandAll,
    CommandCount,
    CommandDocs,
    CommandGetKeys,
    CommandInfo,
    CommandList,
    ConfigResetStat,
    Discard,
    Echo,
    Exec,
    Hello,
    Help,
    Info,
    Multi,
    Ping,
    Quit,
    ReadOnly,
    ReadWrite,
    Reset,
    Select,
    Unwatch,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    String,
    Generic,
    Temporal,
    Transactions,
    Connection,
    Server,
}

impl Group {
    pub fn name(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::Generic => "generic",
            Self::Temporal => "temporal",
            Self::Transactions => "transactions",
            Self::Connection => "connection",
            Self::Server => "server",
        }
    }
}

/// Which words are keys, as `COMMAND INFO` tells it. A negative `last` counts from the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyPositions {
    pub first: usize,
    pub last: isize,
    pub step: usize,
}

impl KeyPositions {
    pub fn of(self, words: &[Bytes]) -> impl Iterator<Item = &Bytes> {
        let end = match self.last {
            0 => 0,
            last if last < 0 => words.len().saturating_add_signed(last + 1),
            last => last.unsigned_abs() + 1,
        };
        words.iter().take(end).skip(self.first).step_by(self.step.max(1))
    }
}

impl Spec {
    pub fn writes(&self) -> bool {
        matches!(self.access, Access::Write | Access::Grow)
    }

    pub fn is_subcommand(&self) -> bool {
        self.name.contains('|')
    }

    /// For a command that runs another: how many words come before that one's.
    pub(crate) fn wraps(&self) -> Option<usize> {
        match self.name {
            "asof" => Some(2),
            "paged" => Some(1),
            _ => None,
        }
    }

    pub(crate) fn accepts(&self, words: usize) -> bool {
        let needed = self.arity.unsigned_abs() as usize;
        words == needed || (self.arity < 0 && words > needed)
    }
}
