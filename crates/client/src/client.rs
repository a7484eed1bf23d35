use std::sync::Arc;
use std::time::Duration;

use asofkv_proto::api as pb;
use asofkv_proto::api::call::Request;
use asofkv_proto::api::reply::Response;
use asofkv_proto::api::watch_request::Keys;
use bytes::Bytes;

use crate::endpoints::Endpoints;
use crate::session::Session;
use crate::types::bytes;
use crate::{Builder, Changes, Error, Expected, Listing, Operation, Outcome, Put, Result};
use crate::{Snapshot, Time, Timestamp, Txn, TxnOutcome, Value, Version, Watch};

/// A handle on a cluster. Clones are cheap, and share one connection.
#[derive(Clone)]
pub struct Client {
    pub(crate) session: Session,
    pub(crate) endpoints: Arc<Endpoints>,
    pub(crate) db: u32,
    pub(crate) timeout: Duration,
}

impl Client {
    /// `endpoints` are the gRPC addresses of some nodes, and best of all.
    pub fn builder(endpoints: impl IntoIterator<Item = impl Into<String>>) -> Builder {
        Builder::new(endpoints.into_iter().map(Into::into).collect())
    }

    /// A clone for another of the 16 databases.
    #[must_use]
    pub fn with_db(&self, db: u32) -> Self {
        Self { db, ..self.clone() }
    }

    /// A clone whose calls give up after this long, retries included; ten seconds by default.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { timeout, ..self.clone() }
    }

    pub(crate) async fn call<T: TryFrom<Response>>(&self, request: Request) -> Result<T> {
        self.session.call(request, self.timeout).await?.try_into().map_err(|_| Error::unexpected())
    }

    async fn read(&self, key: Bytes, at: Option<Time>, local: bool) -> Result<Option<Version>> {
        let get = pb::GetRequest { db: self.db, key, at: at.map(Into::into), local };
        let found: pb::GetResponse = self.call(pb::operation::Operation::Get(get).into()).await?;
        Ok(found.version.map(Into::into))
    }

    /// The live version, as of every write that has been acknowledged.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Version>> {
        self.read(bytes(key), None, false).await
    }

    /// The version that was alive then.
    pub async fn get_at(
        &self,
        key: impl AsRef<[u8]>,
        time: impl Into<Time>,
    ) -> Result<Option<Version>> {
        self.read(bytes(key), Some(time.into()), false).await
    }

    /// Like [`Client::get`], but it needs no quorum and may lag.
    pub async fn get_local(&self, key: impl AsRef<[u8]>) -> Result<Option<Version>> {
        self.read(bytes(key), None, true).await
    }

    /// Runs a [`Put`], or any other [`Operation`].
    pub async fn write(&self, operation: impl Into<Operation>) -> Result<Outcome> {
        match self.call(Request::Operation(operation.into().in_db(self.db))).await? {
            Response::Operation(result) => Ok(result.into()),
            _ => Err(Error::unexpected()),
        }
    }

    /// Writes a value with no deadline, and returns the new version.
    pub async fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<Version> {
        self.write(Put::new(key, value)).await?.version.ok_or_else(Error::unexpected)
    }

    /// Returns whether the key was alive.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        Ok(self.write(Operation::delete(key)).await?.applied)
    }

    /// Gives a key a new TTL. Returns whether it was alive.
    pub async fn expire(&self, key: impl AsRef<[u8]>, ttl: Duration) -> Result<bool> {
        Ok(self.write(Operation::expire(key, ttl)).await?.applied)
    }

    /// Returns whether the key had a deadline to remove.
    pub async fn persist(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        Ok(self.write(Operation::persist(key)).await?.applied)
    }

    /// Returns the sum.
    pub async fn increment(&self, key: impl AsRef<[u8]>, by: i64) -> Result<i64> {
        self.write(Operation::increment(key, by)).await?.sum.ok_or_else(Error::unexpected)
    }

    /// Returns the new version, or [`Error::Conflict`].
    pub async fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Expected,
        value: impl AsRef<[u8]>,
    ) -> Result<Version> {
        self.write(Operation::compare_and_swap(key, expected, value))
            .await?
            .version
            .ok_or_else(Error::unexpected)
    }

    /// Runs an [`Operation::revert`]. Returns whether anything differed.
    pub async fn revert(&self, key: impl AsRef<[u8]>, time: impl Into<Time>) -> Result<bool> {
        Ok(self.write(Operation::revert(key, time)).await?.applied)
    }

    /// Runs an [`Operation::command`], and returns its reply.
    pub async fn command(
        &self,
        words: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Value> {
        self.write(Operation::command(words)).await?.reply.ok_or_else(Error::unexpected)
    }

    /// Runs a transaction.
    pub async fn txn(&self, txn: Txn) -> Result<TxnOutcome> {
        let pb::TxnResponse { succeeded, results } =
            self.call(Request::Txn(txn.in_db(self.db))).await?;
        Ok(TxnOutcome { succeeded, outcomes: results.into_iter().map(Into::into).collect() })
    }

    /// The database as it is now.
    pub async fn snapshot(&self) -> Result<Snapshot> {
        let pb::TimeResponse { timestamp } = self.call(Request::Now(pb::Empty {})).await?;
        Ok(Snapshot { client: self.clone(), timestamp: Timestamp(timestamp) })
    }

    /// The database as it was then.
    pub async fn snapshot_at(&self, time: impl Into<Time>) -> Result<Snapshot> {
        let at = Some(time.into().into());
        let pb::TimeResponse { timestamp } =
            self.call(Request::Resolve(pb::ResolveRequest { at })).await?;
        Ok(Snapshot { client: self.clone(), timestamp: Timestamp(timestamp) })
    }

    /// The live keys that start with a prefix, in order and without their values. Unlike
    /// [`Snapshot::keys`], each page is of its own present, so it needs no right to history.
    pub fn keys(&self, prefix: impl AsRef<[u8]>) -> Listing {
        let (db, prefix) = (self.db, bytes(prefix));
        Listing::new(
            self,
            Request::Scan(pb::ScanRequest { db, prefix, keys_only: true, ..Default::default() }),
        )
    }

    /// A key's retained versions, newest first.
    pub fn history(&self, key: impl AsRef<[u8]>) -> Listing {
        Listing::new(
            self,
            Request::History(pb::HistoryRequest {
                db: self.db,
                key: bytes(key),
                ..Default::default()
            }),
        )
    }

    /// A key's versions that are later than `after`, up to and including `through`, oldest first.
    pub fn diff(
        &self,
        key: impl AsRef<[u8]>,
        after: impl Into<Time>,
        through: impl Into<Time>,
    ) -> Listing {
        let (after, through) = (Some(after.into().into()), Some(through.into().into()));
        Listing::new(
            self,
            Request::Diff(pb::DiffRequest {
                db: self.db,
                key: bytes(key),
                after,
                through,
                ..Default::default()
            }),
        )
    }

    /// How many versions of a key are retained.
    pub async fn versions(&self, key: impl AsRef<[u8]>) -> Result<u64> {
        let request = Request::Versions(pb::KeyRequest { db: self.db, key: bytes(key) });
        Ok(self.call::<pb::VersionsResponse>(request).await?.count)
    }

    /// The versions of many keys, oldest first.
    pub fn changes(&self, changes: Changes) -> Listing {
        Listing::new(self, Request::Changes(pb::ChangesRequest { db: self.db, ..changes.0 }))
    }

    /// Follows one key.
    pub fn watch(&self, key: impl AsRef<[u8]>) -> Watch {
        Watch::new(self, Keys::Key(bytes(key)))
    }

    /// Follows the keys that start with a prefix.
    pub fn watch_prefix(&self, prefix: impl AsRef<[u8]>) -> Watch {
        Watch::new(self, Keys::Prefix(bytes(prefix)))
    }
}
