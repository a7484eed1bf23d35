//! What a blocking command such as `BLPOP` waits for.
//!
//! Evaluating such a command never waits. It makes one attempt, and replies nil if there is nothing
//! to take. Outside a transaction or a script, the gateway then waits and tries again.

use std::collections::BTreeMap;
use std::time::Duration;

use asofkv_store::{Key, Kind, Version, View};
use bytes::Bytes;

use crate::eval::stream_state::State;
use crate::redis::handlers::streams::read::XRead;
use crate::system_keys::state_of_stream;
use crate::value::LongDouble;
use crate::value::stream_entry::Id;
use crate::{Command, Group, Refusal};

const ALL: usize = usize::MAX;

#[derive(Clone)]
pub struct Wait {
    /// The client is woken when one of these keys gets what it wants.
    pub keys: Vec<Bytes>,
    pub wanted: Wanted,
    /// `None` means that the client waits for ever.
    pub timeout: Option<Duration>,
    /// For `XREAD`, the id after which the client wants each stream's entries.
    read_through: BTreeMap<Bytes, Id>,
}

/// What a blocked client wants from a key. Clients that want the same from a key form one queue.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Wanted {
    ListElement,
    SortedSetMember,
    /// Any new entry of a stream. Every such client gets it.
    StreamEntry,
    /// An entry that this consumer group has not been given yet.
    GroupEntry(Bytes),
}

impl Wanted {
    pub fn kind(&self) -> Kind {
        match self {
            Self::ListElement => Kind::List,
            Self::SortedSetMember => Kind::SortedSet,
            Self::StreamEntry | Self::GroupEntry(_) => Kind::Stream,
        }
    }
}

impl Wait {
    /// Estimates how many of the clients in this one's queue would get a reply if they tried again.
    pub fn available(&self, view: &View<'_>, key: Key<'_>) -> usize {
        // The key may be cold. A client has to try, and the leader will find out.
        let if_cold = if self.wanted == Wanted::StreamEntry { ALL } else { 1 };
        self.count_available(view, key).unwrap_or(if_cold)
    }

    fn count_available(&self, view: &View<'_>, key: Key<'_>) -> asofkv_store::Result<usize> {
        let version = view.alive_as_stored(key)?.filter(|it| it.kind() == Some(self.wanted.kind()));
        let size = version.as_ref().and_then(Version::collection_header).map_or(0, |it| it.size);
        Ok(match (&self.wanted, version) {
            (Wanted::ListElement | Wanted::SortedSetMember, _) => size,
            (Wanted::StreamEntry, None) => 0,
            (Wanted::StreamEntry, Some(stream)) => {
                let read = self.read_through.get(key.name).copied().unwrap_or_default();
                if read.rank_after(&view.members(key, &stream)?) < size { ALL } else { 0 }
            }
            // The consumers of a stream or a group that has gone get an error.
            (Wanted::GroupEntry(_), None) => ALL,
            (Wanted::GroupEntry(group), Some(stream)) => {
                let state_key = state_of_stream(key);
                let state = view.alive_as_stored(state_key.as_key())?;
                let state = state.map(|it| view.members(state_key.as_key(), &it)).transpose()?;
                match State::new(state).group(group) {
                    Some(group) => {
                        size - group.last_delivered.rank_after(&view.members(key, &stream)?)
                    }
                    None => ALL,
                }
            }
        })
    }
}

impl Command {
    /// Returns `None` unless this is a well-formed blocking command.
    pub fn wait(&self) -> Option<Wait> {
        if !self.spec.blocks {
            return None;
        }
        let (args, mut read_through) = (self.args().0, BTreeMap::new());
        let (wanted, timeout) = match self.spec.group {
            Group::Stream => {
                let XRead { group, block, names, ids, .. } =
                    XRead::parse(self.args(), self.spec.writes()).ok()?;
                for (name, id) in names.iter().zip(ids) {
                    // The retry of a read from `$` has an explicit id.
                    let id = Id::parse(id, 0).unwrap_or_default();
                    let lowest = read_through.entry(name.clone()).or_insert(id);
                    *lowest = id.min(*lowest);
                }
                let of_group =
                    |[name, _]: [&[u8]; 2]| Wanted::GroupEntry(Bytes::copy_from_slice(name));
                (group.map_or(Wanted::StreamEntry, of_group), block?)
            }
            group => {
                let timeout =
                    if self.spec.name.ends_with("mpop") { args.first() } else { args.last() };
                let is_list = group == Group::List;
                let wanted = if is_list { Wanted::ListElement } else { Wanted::SortedSetMember };
                (wanted, parse_timeout(timeout?).ok()?)
            }
        };
        let is_move = matches!(self.spec.name, "blmove" | "brpoplpush");
        let keys = self.keys().take(if is_move { 1 } else { usize::MAX }).cloned().collect();
        let timeout = Some(timeout).filter(|timeout| !timeout.is_zero());
        Some(Wait { keys, wanted, timeout, read_through })
    }
}

/// Parses a timeout in seconds.
pub(crate) fn parse_timeout(text: &[u8]) -> Result<Duration, Refusal> {
    let not_a_float = Refusal::fixed("ERR timeout is not a float or out of range");
    let millis = (LongDouble::parse(text).ok_or(not_a_float)?.to_double() * 1000.0).ceil();
    if millis >= i64::MAX as f64 {
        return Err(Refusal::fixed("ERR timeout is out of range"));
    }
    let millis =
        u64::try_from(millis as i64).map_err(|_| Refusal::fixed("ERR timeout is negative"))?;
    Ok(Duration::from_millis(millis))
}
