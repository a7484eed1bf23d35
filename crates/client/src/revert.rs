//! Putting back every key under a prefix.

use asofkv_proto::api as pb;
use asofkv_proto::api::call::Request;
pub use asofkv_proto::api::revert_page::Action as RevertAction;
use bytes::Bytes;

use crate::types::bytes;
use crate::{Client, Result, Time, Version};

/// Which keys to put back, and to when.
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
    /// Those that start with a prefix.
    pub fn prefix(prefix: impl AsRef<[u8]>, at: impl Into<Time>) -> Self {
        let (prefix, at) = (bytes(prefix), Some(at.into().into()));
        Self(pb::RevertPrefixRequest { prefix, at, ..Default::default() })
    }

    /// Skips the keys that were written after this time; by default, that of the first page. A preview
    /// is of this instant.
    pub fn as_of(self, time: impl Into<Time>) -> Self {
        Self(pb::RevertPrefixRequest { as_of: Some(time.into().into()), ..self.0 })
    }

    /// Leaves out the keys whose history does not reach back so far, rather than fail.
    pub fn skip_compacted(self) -> Self {
        Self(pb::RevertPrefixRequest { skip_compacted: true, ..self.0 })
    }

    /// Skips the keys that another wrote last.
    pub fn writer(self, writer: impl AsRef<[u8]>) -> Self {
        Self(pb::RevertPrefixRequest { writer: Some(bytes(writer)), ..self.0 })
    }
}

/// What a revert does about a key that differs from what it was.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RevertChange {
    /// Its name.
    pub key: Bytes,
    /// What is done.
    pub action: RevertAction,
    /// Its last version. Outside a preview, only that of a skipped key, without its value.
    pub newest: Option<Version>,
    /// In a preview, the version to go back to, if there is one.
    pub target: Option<Version>,
}

/// A revert that goes as far as its pages are taken, in the order of the keys' bytes.
#[must_use = "nothing is done until a page is asked for"]
pub struct Reverting {
    client: Client,
    request: Option<pb::RevertPrefixRequest>,
    compacted: Vec<Bytes>,
}

impl Client {
    /// What [`Client::apply_revert`] would do.
    pub fn preview_revert(&self, Revert(request): &Revert) -> Reverting {
        let request = Some(pb::RevertPrefixRequest { db: self.db, ..request.clone() });
        Reverting { client: self.clone(), request, compacted: Vec::new() }
    }

    /// Each page is one write. Place a [hold](Client::hold) first, so that the past stays readable.
    pub fn apply_revert(&self, Revert(request): &Revert) -> Reverting {
        self.preview_revert(&Revert(pb::RevertPrefixRequest { apply: true, ..request.clone() }))
    }
}

impl Reverting {
    /// Up to 100 of the prefixes that [`Revert::skip_compacted`] has left out so far.
    pub fn compacted(&self) -> &[Bytes] {
        &self.compacted
    }

    /// The next page, which may be empty, or `None` at the end.
    pub async fn next_page(&mut self) -> Result<Option<Vec<RevertChange>>> {
        let Some(request) = self.request.clone() else { return Ok(None) };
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
        };
        Ok(Some(changes.into_iter().map(change).collect()))
    }
}
