//! Reverting every key under a prefix to an earlier time, and previewing such a revert.

pub use asofkv_proto::api::revert_page::Action as RevertAction;
use asofkv_proto::current as pb;
use asofkv_proto::current::call::Request;
use bytes::Bytes;

use crate::types::{bytes, text};
use crate::{Client, Result, Time, Version};

/// Describes a revert: which keys to restore, and the time to restore them to.
///
/// ```no_run
/// use asofkv_client::Revert;
///
/// # async fn run(client: asofkv_client::Client) -> asofkv_client::Result<()> {
/// let now = client.snapshot().await?.timestamp();
/// let revert = Revert::prefix("price:", "2026-04-03 02:59").writer("deploy").as_of(now);
/// let mut pages = client.apply_revert(&revert);
/// while let Some(page) = pages.next_page().await? {
///     page.iter().for_each(|change| println!("{:?} {:?}", change.action, change.key));
/// }
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Revert(pb::RevertPrefixRequest);

impl Revert {
    /// Reverts the keys that start with `prefix` to their state at the time `at`.
    pub fn prefix(prefix: impl AsRef<[u8]>, at: impl Into<Time>) -> Self {
        let (prefix, at) = (bytes(prefix), Some(at.into().into()));
        Self(pb::RevertPrefixRequest { prefix, at, ..Default::default() })
    }

    /// Reverts one key to its state at the time `at`.
    pub fn key(key: impl AsRef<[u8]>, at: impl Into<Time>) -> Self {
        Self(pb::RevertPrefixRequest { exact: true, ..Self::prefix(key, at).0 })
    }

    /// Skips the keys that were written after `time`. A preview shows the state at this time. The
    /// default is the time of the first page.
    pub fn as_of(self, time: impl Into<Time>) -> Self {
        Self(pb::RevertPrefixRequest { as_of: Some(time.into().into()), ..self.0 })
    }

    /// Skips the keys whose history does not reach back far enough, instead of failing.
    pub fn skip_compacted(self) -> Self {
        Self(pb::RevertPrefixRequest { skip_compacted: true, ..self.0 })
    }

    /// Reverts only the keys that this writer wrote last, and skips the others.
    pub fn writer(self, writer: impl AsRef<[u8]>) -> Self {
        Self(pb::RevertPrefixRequest { writer: Some(bytes(writer)), ..self.0 })
    }

    /// Like [`Revert::writer`], for an authenticated user. It needs cluster version 2.
    pub fn user(self, user: impl AsRef<[u8]>) -> Self {
        Self(pb::RevertPrefixRequest { user: Some(bytes(user)), ..self.0 })
    }
}

/// What a revert does with one key that has changed since the target time.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RevertChange {
    /// The key's name.
    pub key: Bytes,
    /// Whether the key is restored, recreated, removed or skipped.
    pub action: RevertAction,
    /// The key's newest version. Outside a preview, it is set only for a skipped key, and has no
    /// value.
    pub newest: Option<Version>,
    /// In a preview, the version to go back to, if there is one.
    pub target: Option<Version>,
    /// In a preview, up to 10 other writers whose changes to the key would be taken back too.
    /// [`Client::apply_undo`] keeps such changes.
    pub other_writers: Vec<String>,
}

/// A revert or a preview in progress. It advances only when [`Reverting::next_page`] is called, and
/// visits the keys in byte order.
#[must_use = "nothing is done until a page is asked for"]
pub struct Reverting {
    client: Client,
    request: Option<pb::RevertPrefixRequest>,
    compacted: Vec<Bytes>,
}

impl Client {
    /// Lists what [`Client::apply_revert`] would do, without writing anything.
    pub fn preview_revert(&self, Revert(request): &Revert) -> Reverting {
        let request = Some(pb::RevertPrefixRequest { db: self.db, ..request.clone() });
        Reverting { client: self.clone(), request, compacted: Vec::new() }
    }

    /// Applies a revert. Each page is one write. Place a [hold](Client::hold) first, so that the
    /// target time stays readable until the revert ends.
    pub fn apply_revert(&self, Revert(request): &Revert) -> Reverting {
        self.preview_revert(&Revert(pb::RevertPrefixRequest { apply: true, ..request.clone() }))
    }
}

impl Reverting {
    /// Returns up to 100 of the prefixes that [`Revert::skip_compacted`] has skipped so far.
    pub fn compacted(&self) -> &[Bytes] {
        &self.compacted
    }

    /// Processes and returns the next page, which may be empty. Returns `None` at the end.
    pub async fn next_page(&mut self) -> Result<Option<Vec<RevertChange>>> {
        let Some(request) = self.request.clone() else { return Ok(None) };
        // A node of release 0.1.0 would ignore the user, and revert everyone's keys.
        if request.user.is_some() && request.cursor.is_empty() {
            self.client.require_cluster_version_2("a revert by user").await?;
        }
        let pb::RevertPage { changes, cursor, compacted, .. } =
            self.client.call(Request::RevertPrefix(request.clone())).await?;
        self.request =
            (!cursor.is_empty()).then_some(pb::RevertPrefixRequest { cursor, ..request });
        self.compacted = compacted;
        let change = |change: pb::revert_page::Change| RevertChange {
            action: change.action(),
            key: change.key,
            newest: change.newest.map(Into::into),
            target: change.target.map(Into::into),
            other_writers: change.other_writers.iter().map(|it| text(it)).collect(),
        };
        Ok(Some(changes.into_iter().map(change).collect()))
    }
}
