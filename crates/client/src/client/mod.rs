//! The [`Client`] type, and its calls for reading and writing keys.
//!
//! The submodules add the other groups of calls, and the types that those calls return. Types such
//! as [`Watch`] and [`Listing`] keep a clone of the client, with which they make further calls.

mod admin;
mod builder;
mod erase;
mod listing;
mod retention;
mod revert;
mod snapshot;
mod undo;
mod upgrade;
mod watch;

use std::sync::Arc;
use std::time::Duration;

use asofkv_proto::api::watch_request::Keys;
use asofkv_proto::current as pb;
use asofkv_proto::current::call::Request;
use asofkv_proto::current::reply::Response;
use bytes::Bytes;

pub use self::admin::{Auditor, Backup};
pub use self::builder::Builder;
pub use self::erase::{Erase, Erased};
pub use self::listing::{Changes, Listing};
pub use self::revert::{Revert, RevertAction, RevertChange, Reverting};
pub use self::snapshot::{Members, Snapshot};
pub use self::undo::{Conflict, ConflictReason, Undo, UndoItem, UndoPage, Undoing};
pub use self::watch::{Event, Update, Watch};
use crate::endpoints::Endpoints;
use crate::session::SessionHandle;
use crate::types::bytes;
use crate::{Error, Expected, Operation, Outcome, Put, Result};
use crate::{Time, Timestamp, Txn, TxnOutcome, Value, Version};

/// A handle to a cluster. Clones are cheap, and share one connection.
#[derive(Clone)]
pub struct Client {
    pub(crate) session: SessionHandle,
    pub(crate) endpoints: Arc<Endpoints>,
    pub(crate) db: u32,
    pub(crate) timeout: Duration,
}

impl Client {
    /// Starts building a client. `endpoints` are the gRPC addresses of the nodes. One is enough,
    /// but list them all so that the client can fail over.
    pub fn builder(endpoints: impl IntoIterator<Item = impl Into<String>>) -> Builder {
        Builder::new(endpoints.into_iter().map(Into::into).collect())
    }

    /// Returns a clone that uses another of the 16 databases.
    #[must_use]
    pub fn with_db(&self, db: u32) -> Self {
        Self { db, ..self.clone() }
    }

    /// Returns a clone whose calls time out after this long, including retries. The default is ten
    /// seconds.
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

    /// Returns the key's live version. The read is linearizable: it sees every acknowledged write.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Version>> {
        self.read(bytes(key), None, false).await
    }

    /// Returns the version of the key that was alive at `time`.
    pub async fn get_at(
        &self,
        key: impl AsRef<[u8]>,
        time: impl Into<Time>,
    ) -> Result<Option<Version>> {
        self.read(bytes(key), Some(time.into()), false).await
    }

    /// Like [`Client::get`], but reads what one node has applied. It needs no quorum and may be
    /// stale.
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

    /// Deletes a key. Returns whether it was alive.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        Ok(self.write(Operation::delete(key)).await?.applied)
    }

    /// Gives a key a new TTL. Returns whether it was alive.
    pub async fn expire(&self, key: impl AsRef<[u8]>, ttl: Duration) -> Result<bool> {
        Ok(self.write(Operation::expire(key, ttl)).await?.applied)
    }

    /// Removes a key's deadline. Returns whether it had one.
    pub async fn persist(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        Ok(self.write(Operation::persist(key)).await?.applied)
    }

    /// Runs an [`Operation::increment`], and returns the new value.
    pub async fn increment(&self, key: impl AsRef<[u8]>, by: i64) -> Result<i64> {
        self.write(Operation::increment(key, by)).await?.sum.ok_or_else(Error::unexpected)
    }

    /// Writes a value if the live version is the expected one. Returns the new version, or
    /// [`Error::Conflict`].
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

    /// Runs an [`Operation::revert`]. Returns whether that changed the key.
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

    /// Returns a snapshot of the database as it is now.
    pub async fn snapshot(&self) -> Result<Snapshot> {
        let pb::TimeResponse { timestamp } = self.call(Request::Now(pb::Empty {})).await?;
        Ok(Snapshot { client: self.clone(), timestamp: Timestamp(timestamp) })
    }

    /// Returns a snapshot of the database as it was at `time`.
    pub async fn snapshot_at(&self, time: impl Into<Time>) -> Result<Snapshot> {
        let at = Some(time.into().into());
        let pb::TimeResponse { timestamp } =
            self.call(Request::Resolve(pb::ResolveRequest { at })).await?;
        Ok(Snapshot { client: self.clone(), timestamp: Timestamp(timestamp) })
    }

    /// Lists the live keys that start with a prefix, in order and without their values.
    ///
    /// Unlike [`Snapshot::keys`], it reads each page at the time when that page is fetched, so it
    /// needs no permission to read history.
    pub fn keys(&self, prefix: impl AsRef<[u8]>) -> Listing {
        let (db, prefix) = (self.db, bytes(prefix));
        Listing::new(
            self,
            Request::Scan(pb::ScanRequest { db, prefix, keys_only: true, ..Default::default() }),
        )
    }

    /// Lists a key's retained versions, newest first.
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

    /// Lists a key's versions that are later than `after`, up to and including `through`, oldest
    /// first.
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

    /// Returns how many versions of a key are retained.
    pub async fn versions(&self, key: impl AsRef<[u8]>) -> Result<u64> {
        let request = Request::Versions(pb::KeyRequest { db: self.db, key: bytes(key) });
        Ok(self.call::<pb::VersionsResponse>(request).await?.count)
    }

    /// Lists the versions of all keys that match a filter, oldest first.
    pub fn changes(&self, changes: Changes) -> Listing {
        Listing::new(self, Request::Changes(pb::ChangesRequest { db: self.db, ..changes.0 }))
    }

    /// Watches one key.
    pub fn watch(&self, key: impl AsRef<[u8]>) -> Watch {
        Watch::new(self, Keys::Key(bytes(key)))
    }

    /// Watches the keys that start with a prefix.
    pub fn watch_prefix(&self, prefix: impl AsRef<[u8]>) -> Watch {
        Watch::new(self, Keys::Prefix(bytes(prefix)))
    }
}
