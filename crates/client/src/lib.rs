//! The Rust SDK for AsofKV.
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use asofkv_client::{Client, Put, Time};
//!
//! # async fn run() -> asofkv_client::Result<()> {
//! let client = Client::builder(["127.0.0.1:7379", "127.0.0.1:7380"]).writer("pricing").build()?;
//! client.put("price", "10").await?;
//! let before = client.snapshot().await?;
//! client.write(Put::new("price", "7").ttl(Duration::from_secs(3600))).await?;
//!
//! assert_eq!(before.get("price").await?.unwrap().value.unwrap(), "10");
//! let earlier = client.get_at("price", Time::Ago(Duration::from_secs(300))).await?;
//! let mut history = client.history("price");
//! while let Some(version) = history.next().await? {
//!     println!("{:?} by {}", version.value, version.writer);
//! }
//! # Ok(())
//! # }
//! ```
//!
//! # Failures
//!
//! A [`Client`] sends its calls to the leader, on one stream, in batches of whatever is waiting.
//! When that node fails, the client finds the next leader and resends the unanswered calls. Writes
//! have sequence numbers, so each is applied once, and the caller sees only a pause. A call that
//! times out returns an [`Error`] that says whether it
//! [may have been applied](Error::is_uncertain).
//!
//! Calls that run at the same time take effect in no particular order. Dropping a write's future
//! does not cancel the write.

#![deny(missing_docs)]

mod client;
mod endpoints;
mod error;
mod operations;
mod session;
mod types;

pub use asofkv_proto::api::StatusResponse as Status;
pub use asofkv_proto::api::{AuditPage, audit_page};
pub use asofkv_proto::current::AuditPage as DetailedAuditPage;
pub use asofkv_proto::current::audit_page::Erasure;
pub use asofkv_proto::current::{ClusterDescription, cluster_description};
pub use client::{
    Auditor, Backup, Builder, Changes, Client, Conflict, ConflictReason, Erase, Erased, Event,
    Listing, Members, Revert, RevertAction, RevertChange, Reverting, Snapshot, Undo, UndoItem,
    UndoPage, Undoing, Update, Watch,
};
pub use error::{Error, Result};
pub use operations::{Compare, Operation, Put, Txn, TxnOutcome};
pub use types::{Collection, Expected, Hold, Op, Outcome, Time, Timestamp, Value, Version};
