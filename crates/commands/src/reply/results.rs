//! The results of typed queries and updates.

use asofkv_store::{Timestamp, Version};
use bytes::Bytes;

use super::Reply;
use super::pages::{
    ActivityPage, ChangePage, ErasePage, EventPage, KeyPage, MemberPage, RevertPage, UndoPage,
    VersionPage,
};
use crate::{Hold, limits};

/// The result of a [`Query`](crate::operations::Query).
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum QueryResult {
    /// The live version of a key, if it has one.
    Entry(Option<Version<'static>>),
    Keys(KeyPage),
    Versions(VersionPage),
    Count(u64),
    Changes(ChangePage),
    Events(EventPage),
    Revert(RevertPage),
    Undo(UndoPage),
    Erase(ErasePage),
    Members(MemberPage),
    Activity(ActivityPage),
    Time(Timestamp),
    /// Names and values.
    Settings(Vec<(Bytes, Bytes)>),
    /// The holds that are in force, with their names.
    Holds(Vec<(Bytes, Hold)>),
    Permitted,
}

/// The result of an [`Update`](crate::operations::Update).
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum UpdateResult {
    Txn(TxnResult),
    Revert(RevertPage),
    Undo(UndoPage),
    Done,
    /// Whether there was such a hold.
    Released(bool),
    /// The number of channels and patterns for which the node now has counts. A node compares it
    /// with its own number to detect that its lease had expired.
    Subscriptions(usize),
    Erase(ErasePage),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TxnResult {
    /// Whether every comparison held.
    pub succeeded: bool,
    /// One for each step of the branch that ran.
    pub results: Vec<StepResult>,
}

/// The result of one step of a transaction.
///
/// After a write, `version` is the version that the request made, or else the live one. It has no
/// value, because the result of a write is stored in the Raft log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StepResult {
    Read(Option<Version<'static>>),
    Written { applied: bool, version: Option<Version<'static>> },
    Incremented { value: i64, version: Option<Version<'static>> },
    Command(Reply),
}

impl QueryResult {
    /// Estimates the memory that the result holds. Any listing counts as a full page.
    pub(super) fn weight(&self) -> usize {
        match self {
            Self::Entry(version) => record_len(version),
            Self::Count(_) | Self::Time(_) | Self::Permitted => 0,
            _ => limits::PAGE_BYTES,
        }
    }
}

impl UpdateResult {
    /// Estimates the memory that the result holds. Any listing counts as a full page.
    pub(super) fn weight(&self) -> usize {
        let of_step = |step: &StepResult| match step {
            StepResult::Read(version)
            | StepResult::Written { version, .. }
            | StepResult::Incremented { version, .. } => {
                size_of::<StepResult>() + record_len(version)
            }
            StepResult::Command(reply) => reply.weight(),
        };
        match self {
            Self::Txn(txn) => txn.results.iter().map(of_step).sum(),
            Self::Revert(_) | Self::Undo(_) => limits::PAGE_BYTES,
            Self::Done | Self::Released(_) | Self::Subscriptions(_) | Self::Erase(_) => 0,
        }
    }
}

fn record_len(version: &Option<Version<'_>>) -> usize {
    version.as_ref().map_or(0, |version| version.record().len())
}
