//! A row of the command table: everything that is known about a command before it runs.

use bytes::Bytes;

use crate::eval::{Answer, Context};
use crate::{Args, Feature, parse_integer};

pub(crate) type Handler = fn(&mut Context<'_>, Args<'_>) -> Answer;

#[derive(Debug)]
pub struct Spec {
    /// The name in lower case. A subcommand is written like `client|id`.
    pub name: &'static str,
    /// The number of words, including the name. A negative number is a minimum, as in Redis.
    pub arity: i32,
    pub access: Access,
    pub keys: KeyPositions,
    pub group: Group,
    /// The arguments: `[optional]`, `(this|that)`, `KEYWORD`, `repeated ...`.
    pub syntax: &'static str,
    pub summary: &'static str,
    /// The command reads or changes more than the newest versions of the keys that it names. So the
    /// leader cannot evaluate it on top of effects that are not yet applied.
    pub(crate) is_barrier: bool,
    /// The command is in `@admin`.
    pub(crate) admin: bool,
    /// The command writes without revealing any value, so it needs no right to read.
    pub(crate) is_write_only: bool,
    /// The command only writes its first key, and only reads the others.
    pub(crate) stores: bool,
    pub blocks: bool,
    pub(crate) loads_script: bool,
    pub(crate) handler: Option<Handler>,
    pub(crate) gate: Option<FeatureGate>,
}

/// Keeps a command, or some of its forms, from running until an upgrade is finalized.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FeatureGate {
    pub feature: Feature,
    /// Whether the command needs the feature with these arguments.
    pub applies: fn(Args<'_>) -> bool,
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
    /// The command concerns the connection or the node, so the gateway answers it.
    Local(Local),
    /// The row only groups subcommands, like `CONFIG`.
    Container,
}

/// The commands that the gateway answers itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Local {
    AclLog,
    Auth,
    ClientCaching,
    ClientGetName,
    ClientGetRedir,
    ClientId,
    ClientInfo,
    ClientKill,
    ClientList,
    ClientNoEvict,
    ClientNoTouch,
    ClientOrigin,
    ClientPause,
    ClientReply,
    ClientSetInfo,
    ClientSetName,
    ClientTracking,
    ClientTrackingInfo,
    ClientUnblock,
    ClientUnpause,
    CommandAll,
    CommandCount,
    CommandDocs,
    CommandGetKeys,
    CommandGetKeysAndFlags,
    CommandInfo,
    CommandList,
    ConfigResetStat,
    Discard,
    Echo,
    Exec,
    Hello,
    Help,
    Info,
    LatencyDoctor,
    LatencyGraph,
    LatencyHistogram,
    LatencyHistory,
    LatencyLatest,
    LatencyReset,
    MemoryStats,
    ModuleList,
    Monitor,
    Multi,
    Ping,
    PSubscribe,
    PUnsubscribe,
    Quit,
    ReadOnly,
    ReadWrite,
    ReplConf,
    Reset,
    Role,
    Select,
    SlowLogGet,
    SlowLogLen,
    SlowLogReset,
    SSubscribe,
    Subscribe,
    SUnsubscribe,
    Sync,
    Unsubscribe,
    Unwatch,
    Wait,
    WaitAof,
}

impl Local {
    /// Whether the command describes the node, and so needs the same rights as `INFO`.
    pub fn describes_the_node(self) -> bool {
        matches!(self, Self::Info | Self::MemoryStats | Self::Role)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    String,
    Bitmap,
    HyperLogLog,
    Hash,
    List,
    Set,
    SortedSet,
    Stream,
    Geo,
    PubSub,
    Scripting,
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
            Self::Bitmap => "bitmap",
            Self::HyperLogLog => "hyperloglog",
            Self::Hash => "hash",
            Self::List => "list",
            Self::Set => "set",
            Self::SortedSet => "sorted-set",
            Self::Stream => "stream",
            Self::Geo => "geo",
            Self::PubSub => "pubsub",
            Self::Scripting => "scripting",
            Self::Generic => "generic",
            Self::Temporal => "temporal",
            Self::Transactions => "transactions",
            Self::Connection => "connection",
            Self::Server => "server",
        }
    }
}

/// Which words are keys, in the form that `COMMAND INFO` reports. A negative `last` counts from the
/// end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyPositions {
    pub first: usize,
    pub last: isize,
    pub step: usize,
    pub movable: Option<MovableKeys>,
}

/// Further keys, whose positions depend on the other words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MovableKeys {
    /// The word at this index is the number of keys that follow it.
    Counted(usize),
    /// The keys are the first half of the words after `STREAMS`.
    Streams,
    /// The key follows the last `STORE` of a `SORT`.
    Stored,
    /// The key follows the last `STORE` or `STOREDIST` among the options, which start at this index.
    GeoStored(usize),
}

impl MovableKeys {
    /// Iterates over the keywords in the arguments of `XREAD` or `XREADGROUP`, up to and including
    /// `STREAMS`. It skips their values, because a group may have a name such as `streams`.
    pub(crate) fn stream_options(args: &[Bytes]) -> impl Iterator<Item = (usize, &Bytes)> {
        let at = |index: usize| Some((index, args.get(index)?));
        std::iter::successors(at(0), move |&(index, word)| match &word.to_ascii_lowercase()[..] {
            b"streams" => None,
            b"group" => at(index + 3),
            b"count" | b"block" => at(index + 2),
            _ => at(index + 1),
        })
    }

    fn of(self, words: &[Bytes]) -> Option<&[Bytes]> {
        let is = |word: &Bytes, keyword: &str| word.eq_ignore_ascii_case(keyword.as_bytes());
        match self {
            Self::Counted(at) => {
                let count = usize::try_from(parse_integer(words.get(at)?)?).ok()?;
                words[at + 1..].get(..count)
            }
            Self::Streams => {
                let (index, _) =
                    Self::stream_options(&words[1..]).find(|(_, word)| is(word, "streams"))?;
                let rest = &words[index + 2..];
                Some(&rest[..rest.len() / 2])
            }
            Self::Stored => last_stored(words.get(2..)?, &["store"], &["by", "get"]),
            Self::GeoStored(at) => last_stored(words.get(at..)?, &["store", "storedist"], &[]),
        }
    }
}

/// Finds the word after the last of the options that `store`. The `others` have an argument too,
/// which is never an option itself.
fn last_stored<'a>(
    mut options: &'a [Bytes],
    store: &[&str],
    others: &[&str],
) -> Option<&'a [Bytes]> {
    let is_among =
        |word: &Bytes, all: &[&str]| all.iter().any(|it| word.eq_ignore_ascii_case(it.as_bytes()));
    let mut stored = None;
    while let [option, argument, ..] = options {
        stored = is_among(option, store).then(|| std::slice::from_ref(argument)).or(stored);
        options = &options[1 + usize::from(is_among(option, store) || is_among(option, others))..];
    }
    stored
}

impl KeyPositions {
    pub fn of(self, words: &[Bytes]) -> impl Iterator<Item = &Bytes> {
        let end = match self.last {
            0 => 0,
            last if last < 0 => words.len().saturating_add_signed(last + 1),
            last => last.unsigned_abs() + 1,
        };
        let movable = self.movable.and_then(|movable| movable.of(words)).unwrap_or_default();
        words.iter().take(end).skip(self.first).step_by(self.step.max(1)).chain(movable)
    }
}

impl Spec {
    pub fn writes(&self) -> bool {
        matches!(self.access, Access::Write | Access::Grow)
    }

    pub fn is_subcommand(&self) -> bool {
        self.name.contains('|')
    }

    pub(crate) fn accepts(&self, words: usize) -> bool {
        let needed = self.arity.unsigned_abs() as usize;
        words == needed || (self.arity < 0 && words > needed)
    }
}
