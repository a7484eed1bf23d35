//! Builders for operations on keys, for comparisons and for transactions.

use std::time::Duration;

use asofkv_proto::api::comparison::{Operand, Relation};
use asofkv_proto::api::operation::Operation as Kind;
use asofkv_proto::api::put_request::{Condition, Ttl};
use asofkv_proto::current as pb;

use crate::types::{bytes, millis};
use crate::{Expected, Outcome, Time, Timestamp};

/// An operation that writes a value. By default, it removes any deadline that the key had.
#[derive(Clone, Debug)]
#[must_use]
pub struct Put(pb::PutRequest);

impl Put {
    /// Creates a put with no deadline and no condition.
    pub fn new(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        Self(pb::PutRequest { key: bytes(key), value: bytes(value), ..Default::default() })
    }

    /// Makes the key expire this long after the write.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self(pb::PutRequest { ttl: Some(Ttl::TtlMs(millis(ttl))), ..self.0 })
    }

    /// Makes the key expire at `time`, which must be in the future.
    pub fn expires_at(self, time: impl Into<Time>) -> Self {
        Self(pb::PutRequest { ttl: Some(Ttl::ExpiresAt(time.into().into())), ..self.0 })
    }

    /// Keeps the key's current deadline.
    pub fn keep_ttl(self) -> Self {
        Self(pb::PutRequest { ttl: Some(Ttl::KeepTtl(true)), ..self.0 })
    }

    /// Writes only if the key is not alive.
    pub fn if_absent(self) -> Self {
        Self(pb::PutRequest { condition: Condition::IfAbsent.into(), ..self.0 })
    }

    /// Writes only if the key is alive.
    pub fn if_present(self) -> Self {
        Self(pb::PutRequest { condition: Condition::IfPresent.into(), ..self.0 })
    }
}

/// A single operation, to be passed to [`Client::write`](crate::Client::write) or added to a
/// [`Txn`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Operation {
    kind: Kind,
    /// The database, if it is not the client's.
    db: Option<u32>,
}

impl From<Put> for Operation {
    fn from(Put(put): Put) -> Self {
        Self::new(Kind::Put(put))
    }
}

impl Operation {
    fn new(kind: Kind) -> Self {
        Self { kind, db: None }
    }

    /// Runs the operation in this database instead of the client's, so that one transaction can
    /// change several databases.
    pub fn with_db(self, db: u32) -> Self {
        Self { db: Some(db), ..self }
    }

    /// Reads the key. In a transaction, the read sees the writes of earlier operations.
    pub fn get(key: impl AsRef<[u8]>) -> Self {
        Self::new(Kind::Get(pb::GetRequest { key: bytes(key), ..Default::default() }))
    }

    /// Deletes the key. Its history stays.
    pub fn delete(key: impl AsRef<[u8]>) -> Self {
        Self::new(Kind::Delete(pb::KeyRequest { db: 0, key: bytes(key) }))
    }

    /// Gives the key a new TTL. A TTL of zero deletes the key.
    pub fn expire(key: impl AsRef<[u8]>, ttl: Duration) -> Self {
        let ttl = Some(pb::expire_request::Ttl::TtlMs(millis(ttl)));
        Self::new(Kind::Expire(pb::ExpireRequest { db: 0, key: bytes(key), ttl }))
    }

    /// Gives the key a new deadline. A deadline in the past deletes the key.
    pub fn expire_at(key: impl AsRef<[u8]>, time: impl Into<Time>) -> Self {
        let ttl = Some(pb::expire_request::Ttl::ExpiresAt(time.into().into()));
        Self::new(Kind::Expire(pb::ExpireRequest { db: 0, key: bytes(key), ttl }))
    }

    /// Removes the key's deadline.
    pub fn persist(key: impl AsRef<[u8]>) -> Self {
        Self::new(Kind::Persist(pb::KeyRequest { db: 0, key: bytes(key) }))
    }

    /// Adds to a decimal integer. A missing key counts as 0. The key keeps its deadline.
    pub fn increment(key: impl AsRef<[u8]>, by: i64) -> Self {
        Self::new(Kind::Increment(pb::IncrementRequest { db: 0, key: bytes(key), by }))
    }

    /// Writes a value if the live version is the expected one. The key keeps its deadline.
    pub fn compare_and_swap(
        key: impl AsRef<[u8]>,
        expected: Expected,
        value: impl AsRef<[u8]>,
    ) -> Self {
        use pb::compare_and_swap_request::Expected as Wire;
        let expected = Some(match expected {
            Expected::Number(number) => Wire::Version(number),
            Expected::Timestamp(Timestamp(nanos)) => Wire::Timestamp(nanos),
        });
        Self::new(Kind::CompareAndSwap(pb::CompareAndSwapRequest {
            db: 0,
            key: bytes(key),
            value: bytes(value),
            expected,
        }))
    }

    /// Restores the value and deadline that a key of any type had at `time`. It deletes the key if
    /// the key was not alive then, or if that deadline has since passed.
    pub fn revert(key: impl AsRef<[u8]>, time: impl Into<Time>) -> Self {
        Self::new(Kind::Revert(pb::RevertRequest {
            db: 0,
            key: bytes(key),
            at: Some(time.into().into()),
        }))
    }

    /// Runs any Redis command on keys, such as `["HSET", "user:1", "name", "Ada"]`. A blocking
    /// command returns at once instead of waiting.
    pub fn command(words: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        Self::new(Kind::Command(pb::CommandRequest {
            db: 0,
            words: words.into_iter().map(bytes).collect(),
        }))
    }

    pub(crate) fn in_db(mut self, number: u32) -> pb::Operation {
        let (Kind::Get(pb::GetRequest { db, .. })
        | Kind::Put(pb::PutRequest { db, .. })
        | Kind::Delete(pb::KeyRequest { db, .. })
        | Kind::Expire(pb::ExpireRequest { db, .. })
        | Kind::Persist(pb::KeyRequest { db, .. })
        | Kind::Increment(pb::IncrementRequest { db, .. })
        | Kind::Revert(pb::RevertRequest { db, .. })
        | Kind::Command(pb::CommandRequest { db, .. })
        | Kind::CompareAndSwap(pb::CompareAndSwapRequest { db, .. })) = &mut self.kind;
        *db = self.db.unwrap_or(number);
        self.kind.into()
    }
}

/// A condition on a key's live version, for a [`Txn`]. It tests for equality, unless you call
/// [`Compare::differs`], [`Compare::is_less`] or [`Compare::is_greater`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Compare(pb::Comparison);

impl Compare {
    fn new(key: impl AsRef<[u8]>, operand: Operand) -> Self {
        Self(pb::Comparison { key: bytes(key), operand: Some(operand), ..Default::default() })
    }

    /// Tests that the key is not alive.
    pub fn absent(key: impl AsRef<[u8]>) -> Self {
        Self::number(key, 0)
    }

    /// Compares the live version's number, which counts as 0 if the key is not alive.
    pub fn number(key: impl AsRef<[u8]>, number: u64) -> Self {
        Self::new(key, Operand::Version(number))
    }

    /// Compares the live version's timestamp, which counts as 0 if the key is not alive.
    pub fn timestamp(key: impl AsRef<[u8]>, timestamp: Timestamp) -> Self {
        Self::new(key, Operand::Timestamp(timestamp.0))
    }

    /// Compares the time at which the key was last created, which counts as 0 if it is not alive.
    pub fn created_at(key: impl AsRef<[u8]>, timestamp: Timestamp) -> Self {
        Self::new(key, Operand::CreatedAt(timestamp.0))
    }

    /// Compares the key's value, byte by byte.
    pub fn value(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        Self::new(key, Operand::Value(bytes(value)))
    }

    /// Tests that the compared field differs from the operand.
    pub fn differs(self) -> Self {
        Self(pb::Comparison { relation: Relation::NotEqual.into(), ..self.0 })
    }

    /// Tests that the compared field is less than the operand.
    pub fn is_less(self) -> Self {
        Self(pb::Comparison { relation: Relation::Less.into(), ..self.0 })
    }

    /// Tests that the compared field is greater than the operand.
    pub fn is_greater(self) -> Self {
        Self(pb::Comparison { relation: Relation::Greater.into(), ..self.0 })
    }
}

/// An atomic transaction: a list of comparisons, and two branches to choose between. It runs at
/// one timestamp. If an operation fails, nothing is written.
///
/// ```no_run
/// use asofkv_client::{Compare, Operation, Put, Txn};
///
/// # async fn run(client: asofkv_client::Client) -> asofkv_client::Result<()> {
/// let pay = Txn::new()
///     .when(Compare::absent("receipt:7"))
///     .then(Operation::increment("balance", -30))
///     .then(Put::new("receipt:7", "paid"))
///     .otherwise(Operation::get("receipt:7"));
/// let is_first_payment = client.txn(pay).await?.succeeded;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Txn {
    comparisons: Vec<Compare>,
    then: Vec<Operation>,
    otherwise: Vec<Operation>,
}

impl Txn {
    /// Creates an empty transaction.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a comparison.
    pub fn when(mut self, comparison: Compare) -> Self {
        self.comparisons.push(comparison);
        self
    }

    /// Adds an operation that runs if every comparison holds.
    pub fn then(mut self, operation: impl Into<Operation>) -> Self {
        self.then.push(operation.into());
        self
    }

    /// Adds an operation that runs if any comparison fails.
    pub fn otherwise(mut self, operation: impl Into<Operation>) -> Self {
        self.otherwise.push(operation.into());
        self
    }

    pub(crate) fn in_db(self, db: u32) -> pb::TxnRequest {
        let steps = |steps: Vec<Operation>| steps.into_iter().map(|step| step.in_db(db)).collect();
        let comparisons = self.comparisons.into_iter().map(|test| pb::Comparison { db, ..test.0 });
        pb::TxnRequest {
            comparisons: comparisons.collect(),
            then: steps(self.then),
            otherwise: steps(self.otherwise),
        }
    }
}

/// The result of a [`Txn`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TxnOutcome {
    /// Whether every comparison held.
    pub succeeded: bool,
    /// The outcome of each operation in the branch that ran.
    pub outcomes: Vec<Outcome>,
}
