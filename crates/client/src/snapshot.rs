//! Reading many keys at one instant.

use asofkv_proto::api as pb;
use asofkv_proto::api::call::Request;
use bytes::Bytes;
use futures_util::future::join_all;

use crate::types::bytes;
use crate::{Client, Listing, Result, Time, Timestamp, Value, Version};

/// Reads many keys at one instant, for as long as that is retained. It holds nothing on the nodes.
#[derive(Clone)]
pub struct Snapshot {
    pub(crate) client: Client,
    pub(crate) timestamp: Timestamp,
}

impl Snapshot {
    /// The instant. A watch [after](Watch::after) it has exactly what the snapshot lacks.
    pub fn timestamp(&self) -> Timestamp {
        self.timestamp
    }

    /// The version that was alive.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Version>> {
        self.client.get_at(key, self.timestamp).await
    }

    /// The same for each key, in batches.
    pub async fn get_many(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<Option<Version>>> {
        join_all(keys.into_iter().map(|key| self.get(key))).await.into_iter().collect()
    }

    /// The live keys that start with a prefix, in the order of their bytes.
    pub fn scan(&self, prefix: impl AsRef<[u8]>) -> Listing {
        self.list(bytes(prefix), false)
    }

    /// Like [`Snapshot::scan`], without the values.
    pub fn keys(&self, prefix: impl AsRef<[u8]>) -> Listing {
        self.list(bytes(prefix), true)
    }

    /// The members of a collection, as [`Collection::changes`](crate::Collection::changes) has them.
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
    /// The next page, or `None` at the end.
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
