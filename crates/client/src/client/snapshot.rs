//! Snapshots: consistent reads of many keys at one timestamp.

use asofkv_proto::current as pb;
use asofkv_proto::current::call::Request;
use bytes::Bytes;
use futures_util::future::join_all;

use crate::types::bytes;
use crate::{Client, Listing, Result, Time, Timestamp, Value, Version};

/// Reads many keys at one timestamp. It pins nothing on the nodes, so it works only for as long as
/// that timestamp is retained.
#[derive(Clone)]
pub struct Snapshot {
    pub(crate) client: Client,
    pub(crate) timestamp: Timestamp,
}

impl Snapshot {
    /// Returns the snapshot's timestamp. A watch that starts [after](Watch::after) it delivers
    /// exactly the changes that the snapshot lacks.
    pub fn timestamp(&self) -> Timestamp {
        self.timestamp
    }

    /// Returns the version of a key that was alive at the snapshot's timestamp.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Version>> {
        self.client.get_at(key, self.timestamp).await
    }

    /// Like [`Snapshot::get`] for each key. The reads are sent in batches.
    pub async fn get_many(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<Option<Version>>> {
        join_all(keys.into_iter().map(|key| self.get(key))).await.into_iter().collect()
    }

    /// Lists the live keys that start with a prefix, in byte order.
    pub fn scan(&self, prefix: impl AsRef<[u8]>) -> Listing {
        self.list(bytes(prefix), false)
    }

    /// Like [`Snapshot::scan`], without the values.
    pub fn keys(&self, prefix: impl AsRef<[u8]>) -> Listing {
        self.list(bytes(prefix), true)
    }

    /// Lists the members of a collection, in the same form as
    /// [`Collection::changes`](crate::Collection::changes).
    pub fn members(&self, key: impl AsRef<[u8]>) -> Members {
        let (db, at) = (self.client.db, Some(Time::At(self.timestamp).into()));
        let request = pb::MembersRequest { db, key: bytes(key), at, ..Default::default() };
        Members { client: self.client.clone(), request: Some(request) }
    }

    fn list(&self, prefix: Bytes, keys_only: bool) -> Listing {
        let (db, at) = (self.client.db, Some(Time::At(self.timestamp).into()));
        Listing::new(
            &self.client,
            Request::Scan(pb::ScanRequest { db, prefix, at, keys_only, ..Default::default() }),
        )
    }
}

/// A collection's members, fetched a page at a time.
#[must_use = "nothing is fetched until it is asked for"]
pub struct Members {
    client: Client,
    request: Option<pb::MembersRequest>,
}

impl Members {
    /// Returns the next page, or `None` at the end.
    pub async fn next_page(&mut self) -> Result<Option<Vec<(Bytes, Value)>>> {
        let Some(request) = self.request.clone() else { return Ok(None) };
        let pb::MembersPage { members, cursor } =
            self.client.call(Request::Members(request.clone())).await?;
        self.request = (!cursor.is_empty()).then_some(pb::MembersRequest { cursor, ..request });
        let pair = |listed: pb::members_page::Member| {
            (listed.member, listed.value.unwrap_or_default().into())
        };
        Ok(Some(members.into_iter().map(pair).collect()))
    }
}
