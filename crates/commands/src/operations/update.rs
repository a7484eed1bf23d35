//! The typed operations that may write.

use asofkv_store::{Db, Key, Timestamp};
use bytes::Bytes;

use super::rights::permit_like;
use super::{By, Erase, Permission, RevertPrefix, Txn, Undo, Upkeep};
use crate::eval::{Context, Stop};
use crate::history::holds;
use crate::redis::handlers::{config, pubsub};
use crate::redis::notifications;
use crate::time::{TimeArg, duration_from_millis};
use crate::{Command, Feature, Features, Hold, Refusal, SubscriberCounts, UpdateResult, limits};

/// A typed operation that may write. Its method `run` shows which variant of [`UpdateResult`] each
/// one gives.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Update {
    Txn(Txn),
    RevertPrefix(Db, RevertPrefix),
    /// Names and values.
    SetSettings(Vec<(Bytes, Bytes)>),
    PlaceHold(PlaceHold),
    ReleaseHold {
        name: Bytes,
    },
    /// A node sends this for itself.
    CountSubscribers(SubscriberCounts),
    Upkeep(Upkeep),
    Erase(Db, Erase),
    Undo(Db, Undo),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PlaceHold {
    pub name: Bytes,
    /// The time from which history is kept.
    pub at: TimeArg,
    pub prefix: Bytes,
    /// How long the hold lasts. Without it, the hold lasts until it is released.
    pub for_millis: Option<u64>,
    /// Place the hold even if the watermark has already passed `at`.
    pub skips_compacted: bool,
}

impl Update {
    /// Applies the limits on the size of a request.
    pub fn check_size(&self) -> Result<(), Refusal> {
        let (bytes, arguments) = self.size();
        if bytes > limits::REQUEST_BYTES || arguments > limits::REQUEST_ARGUMENTS {
            return Err(Refusal::fixed(
                "ERR a request is limited to 64 MiB and a million arguments",
            ));
        }
        Ok(())
    }

    /// The bytes of the keys and values, and roughly how many arguments Redis commands would need
    /// for the same request.
    pub(crate) fn size(&self) -> (usize, usize) {
        match self {
            Self::Txn(txn) => txn.size(),
            Self::RevertPrefix(_, RevertPrefix { prefix, from, writer, user, .. }) => {
                (writer.iter().chain(user).chain([prefix, from]).map(Bytes::len).sum(), 7)
            }
            Self::Undo(_, Undo { by: By::Writer(name) | By::User(name), prefix, from, .. }) => {
                (name.len() + prefix.len() + from.len(), 7)
            }
            Self::SetSettings(pairs) => (
                pairs.iter().map(|(name, value)| name.len() + value.len()).sum(),
                2 + 2 * pairs.len(),
            ),
            Self::PlaceHold(hold) => (hold.name.len() + hold.prefix.len(), 7),
            Self::ReleaseHold { name } => (name.len(), 3),
            Self::CountSubscribers(SubscriberCounts { counts, .. }) => {
                (counts.iter().map(|(_, name, _)| name.len()).sum(), 3 + 3 * counts.len())
            }
            Self::Upkeep(upkeep) => upkeep.size(),
            Self::Erase(_, Erase::Keys(names)) => (names.iter().map(Bytes::len).sum(), names.len()),
            Self::Erase(_, Erase::Under { prefix, from }) => (prefix.len() + from.len(), 2),
        }
    }

    /// Refuses an update that needs a feature that the cluster has not finalized.
    pub(crate) fn check_features(&self, finalized: Features) -> Result<(), Refusal> {
        match self {
            Self::Txn(txn) => txn.commands().try_for_each(|it| it.check_feature(finalized)),
            Self::Erase(..) => finalized.require(Feature::Erasure, "erase"),
            Self::Undo(..) => finalized.require(Feature::VersionMarks, "undo"),
            Self::RevertPrefix(_, RevertPrefix { user: Some(_), .. }) => {
                finalized.require(Feature::VersionMarks, "a revert by user")
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn as_txn(&self) -> Option<&Txn> {
        if let Self::Txn(txn) = self { Some(txn) } else { None }
    }

    /// The keys that a node's own write uses.
    pub(crate) fn upkeep_keys(&self) -> Vec<Key<'_>> {
        if let Self::Upkeep(upkeep) = self { upkeep.keys() } else { Vec::new() }
    }

    /// A transaction that only reads is answered like a query, without the leader.
    pub(crate) fn writes(&self) -> bool {
        self.as_txn().is_none_or(Txn::writes)
    }

    pub(crate) fn adds_data(&self) -> bool {
        matches!(self, Self::RevertPrefix(..) | Self::Undo(..))
            || self.as_txn().is_some_and(Txn::adds_data)
    }

    pub(crate) fn is_barrier(&self) -> bool {
        match self {
            Self::Txn(txn) => txn.is_barrier(),
            Self::RevertPrefix(..)
            | Self::Erase(..)
            | Self::SetSettings(_)
            | Self::PlaceHold(_)
            | Self::ReleaseHold { .. } => true,
            Self::Undo(..) | Self::CountSubscribers(_) | Self::Upkeep(_) => false,
        }
    }

    pub(crate) fn uses_unversioned_state(&self) -> bool {
        match self {
            Self::Txn(txn) => txn.commands().any(Command::uses_unversioned_state),
            Self::SetSettings(_) | Self::PlaceHold(_) | Self::ReleaseHold { .. } => true,
            Self::Erase(..) => true,
            Self::RevertPrefix(..)
            | Self::Undo(..)
            | Self::CountSubscribers(_)
            | Self::Upkeep(_) => false,
        }
    }

    pub(crate) fn run(&self, cx: &mut Context<'_>) -> Result<UpdateResult, Stop> {
        match self {
            Self::Txn(txn) => txn.run(cx).map(UpdateResult::Txn),
            Self::RevertPrefix(db, revert) => {
                permit_like(cx, "revert", None, false)?;
                (cx.db, cx.has_grown) = (*db, true);
                let page = revert.apply(cx)?;
                notifications::publish(cx, "revert", &[]).map(|()| UpdateResult::Revert(page))
            }
            Self::Undo(db, undo) => {
                self.check_features(cx.settings.features)?;
                permit_like(cx, "revert", None, false)?;
                (cx.db, cx.has_grown) = (*db, true);
                let page = undo.run(cx)?;
                notifications::publish(cx, "revert", &[]).map(|()| UpdateResult::Undo(page))
            }
            Self::Erase(db, erase) => {
                self.check_features(cx.settings.features)?;
                permit_like(cx, "erase", None, false)?;
                cx.db = *db;
                let page = erase.run(cx)?;
                notifications::publish(cx, "erase", &[]).map(|()| UpdateResult::Erase(page))
            }
            Self::SetSettings(pairs) => {
                permit_like(cx, "config|set", None, false)?;
                config::change(cx, pairs.iter().map(|(name, value)| (name, value)))?;
                Ok(UpdateResult::Done)
            }
            Self::PlaceHold(hold) => {
                permit_like(cx, "temporal|hold", None, false)?;
                hold.run(cx).map(|()| UpdateResult::Done)
            }
            Self::ReleaseHold { name } => {
                permit_like(cx, "temporal|release", None, false)?;
                holds::release(cx, name).map(UpdateResult::Released)
            }
            Self::CountSubscribers(report) => {
                Permission::Administer.check(cx)?;
                pubsub::store_counts(cx, report).map(UpdateResult::Subscriptions)
            }
            Self::Upkeep(upkeep) => {
                Permission::Administer.check(cx)?;
                upkeep.run(cx).map(|()| UpdateResult::Done)
            }
        }
    }
}

impl PlaceHold {
    fn run(&self, cx: &mut Context<'_>) -> Result<(), Stop> {
        holds::check_name(&self.name)?;
        let hold = Hold {
            time: holds::resolve_start(cx, &self.at)?,
            prefix: holds::parse_prefix(&self.prefix)?,
            expires_at: match self.for_millis {
                Some(millis) => holds::expiry(cx, duration_from_millis(millis))?,
                None => Timestamp::NEVER,
            },
        };
        holds::place(cx, &self.name, hold, self.skips_compacted)
    }
}
