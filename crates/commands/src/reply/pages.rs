//! One page of each kind of listing. In all of them, `next` is where the following page starts, and
//! is `None` on the last page.

use std::collections::BTreeMap;

use asofkv_store::{Kind, Timestamp, Version};
use bytes::Bytes;

use super::{Reply, user_of};

/// Live keys in the order of their names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyPage {
    /// The instant at which the keys were read.
    pub at: Timestamp,
    pub entries: Vec<(Bytes, Version<'static>)>,
    pub next: Option<Bytes>,
}

/// Versions of one key. The following page starts from the timestamp of the last one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VersionPage {
    pub versions: Vec<Version<'static>>,
    pub has_more: bool,
}

/// A new version of a key, or the expiry of a version.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    pub key: Bytes,
    pub version: Version<'static>,
    /// Set if the event is an expiry.
    pub expired_at: Option<Timestamp>,
}

/// A position in a sequence of events: past all events at or before `after`, and past `skip` more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub after: Timestamp,
    pub skip: u64,
}

/// New versions of any key under a prefix, oldest first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ChangePage {
    pub events: Vec<Event>,
    /// A cursor in the form that clients get.
    pub next: Option<String>,
}

/// The events of a watch, oldest first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EventPage {
    pub events: Vec<Event>,
    /// The position just past these events.
    pub reached: Position,
}

/// Members of a collection, or those that differ between two instants.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MemberPage {
    pub at: Timestamp,
    pub since: Option<Timestamp>,
    pub members: Vec<MemberState>,
    pub next: Option<u64>,
}

/// A member's value at each of the two instants. It is nil where the member is absent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MemberState {
    pub member: Bytes,
    pub value: Reply,
    pub before: Reply,
}

/// How many versions each writer made in each step of a span.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ActivityPage {
    pub after: Timestamp,
    pub through: Timestamp,
    /// Nothing at or before this time is counted.
    pub watermark: Timestamp,
    /// The counts by writer, and then by the number of the step.
    pub counts: BTreeMap<Vec<u8>, BTreeMap<u64, u64>>,
    pub next: Option<Timestamp>,
}

/// The keys that a revert has changed or skipped, or that it would.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RevertPage {
    pub at: Timestamp,
    pub as_of: Timestamp,
    pub next: Option<Bytes>,
    /// If this page reverted only a part of the key `next`, the timestamp of that write. Otherwise
    /// zero.
    pub unfinished_at: Timestamp,
    /// The prefixes that were skipped because their watermark is later than `at`.
    pub compacted: Vec<Bytes>,
    pub changes: Vec<RevertChange>,
}

/// A key that differs from its past state.
///
/// A preview has both versions. The result of an applied page is stored in the Raft log, so it has
/// only the header of the newest version, and only for a key that was skipped.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RevertChange {
    pub action: RevertAction,
    pub key: Bytes,
    pub newest: Option<Version<'static>>,
    pub target: Option<Version<'static>>,
    /// In a preview, some of the other writers whose changes the revert would take back too.
    pub other_writers: Vec<Bytes>,
}

/// What a revert does with a key. The numbers are those of the gRPC API.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RevertAction {
    Restore = 1,
    Recreate = 2,
    Remove = 3,
    /// The key was written after `as_of`.
    SkipChanged = 4,
    /// The newest version is not from the chosen writer.
    SkipOtherWriter = 5,
    /// Another client wrote the key while it was being reverted in parts.
    LeftHalfDone = 6,
}

impl RevertAction {
    pub const ALL: [Self; 6] = [
        Self::Restore,
        Self::Recreate,
        Self::Remove,
        Self::SkipChanged,
        Self::SkipOtherWriter,
        Self::LeftHalfDone,
    ];

    pub(crate) fn from_number(number: u64) -> Option<Self> {
        Self::ALL.into_iter().find(|action| *action as u64 == number)
    }
}

/// What an undo has changed and left alone, or what it would.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct UndoPage {
    pub after: Timestamp,
    pub through: Timestamp,
    pub as_of: Timestamp,
    /// The next key, and how many of its items have been listed.
    pub next: Option<(Bytes, usize)>,
    /// These count the keys that begin on this page, with all their items.
    pub keys: u64,
    pub changes: u64,
    pub conflicts: u64,
    /// An applied page lists only the conflicts that are later than `as_of`.
    pub items: Vec<UndoItem>,
}

/// A part of a key that an undo changes or, if there is a conflict, leaves alone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UndoItem {
    pub key: Bytes,
    pub kind: Kind,
    /// It is `None` for a string, and for the key as a whole.
    pub member: Option<Bytes>,
    /// Whether `now` and `after` are deadlines in Unix milliseconds, and not values.
    pub is_deadline: bool,
    pub now: Reply,
    pub after: Reply,
    pub conflict: Option<Conflict>,
}

/// Another client's write, because of which an undo leaves something alone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Conflict {
    pub reason: ConflictReason,
    pub writer: Bytes,
    pub user: Bytes,
    pub timestamp: Timestamp,
}

/// The numbers are those of the gRPC API.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConflictReason {
    /// The write has replaced or removed what the undo would have changed.
    Overwritten = 1,
    /// The write has made a new value from what the undo would have changed.
    BuiltOn = 2,
    /// The write came after the preview and would have been lost, so the whole key is left alone.
    ChangedSince = 3,
}

impl Conflict {
    pub(crate) fn new(reason: ConflictReason, write: &Version<'_>) -> Self {
        let [writer, user] = [write.fields().writer, user_of(write)].map(Bytes::copy_from_slice);
        Self { reason, writer, user, timestamp: write.timestamp }
    }
}

/// The keys that one request has erased, or that it would.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ErasePage {
    pub keys: u64,
    pub timestamp: Timestamp,
    pub next: Option<Bytes>,
}
