//! What each request means. Given the state of the store and a time, this crate computes the
//! request's reply and its effects.
//!
//! Nothing here touches the network, the Raft log or a clock, so a test can run any command at any
//! instant. The one exception is the time limit of a Lua script.
//!
//! A gateway wraps what its client sent in a [`Request`], which is atomic and has one timestamp.
//! The request holds either Redis [`Command`]s, or one of the typed [`operations`] of gRPC and
//! HTTP.
//!
//! - A request that may write goes to the leader, where [`write()`] evaluates it once. The
//!   [`Outcome`] holds finished versions, which every node appends unchanged.
//! - Any other request goes to [`read`] on the node that received it. Instead of a reply it may get
//!   a [`Pause`], which says what the node must do before it tries again.
//!
//! The modules form layers. Each imports only those that come later in this list:
//!
//! - `wire` encodes typed updates and replies for other nodes.
//! - `request` has the request, and the two entry points.
//! - `operations` has the typed operations.
//! - `redis` has the command table, and a handler for each Redis command.
//! - `history` lists past versions, reverts and erases keys, and manages holds and feeds.
//! - `eval` has the context through which all of those read and write keys.
//! - `reply` has the replies and the typed results.
//! - `settings` and `acl` have the replicated settings and users.
//! - `system_keys`, `value`, `time`, `error` and the other small modules have the basic types.
//!
//! To add a Redis command, write its handler in `redis/handlers/` and give it a row in
//! `redis/table/`.

#![deny(clippy::unwrap_used, clippy::expect_used)]

pub mod acl;
mod error;
mod eval;
mod features;
mod glob;
mod history;
pub mod limits;
pub mod operations;
mod pubsub;
mod redis;
mod reply;
mod request;
mod settings;
mod slot;
pub mod system_keys;
pub mod time;
mod value;
pub mod wire;

pub use acl::Author;
pub use error::{Refusal, RefusalKind, printable};
pub use eval::{Moment, NewVersion, Obstacle, Outcome, Pause, Pending};
pub use features::{Feature, Features, UnknownFeature};
pub use glob::glob_matches;
pub use history::feeds::compaction::{FeedReview, review_feeds};
pub use pubsub::{Message, MessageKind, SUBSCRIPTION_LEASE, SubscriberCounts, Topic};
pub use redis::args::Args;
pub use redis::blocking::{Wait, Wanted};
pub use redis::command::Command;
pub use redis::handlers::hyperloglog::canonical_hyperloglog;
pub use redis::key_specs::{KeySearch, KeySpec};
pub use redis::rights::Denial;
pub use redis::spec::{Access, Group, KeyPositions, Local, MovableKeys, Spec};
pub use redis::table;
pub use reply::{QueryResult, Reply, StepResult, TxnResult, UpdateResult, member_and_value, pages};
pub use request::evaluate::{plain_get, read, write};
pub use request::prepare::{Prepared, prepare};
pub use request::{Body, Request, Watch};
pub use settings::{
    BackupSettings, CursorTag, Diagnostics, EventClass, Feed, FeedHolds, Feeds, Hold,
    Notifications, Retention, Sampling, SamplingRule, Settings,
};
pub use slot::{SLOTS, key_slot};
pub use value::{Score, parse_integer};
