//! What each command means: state and time in, effects and a reply out.
//!
//! Nothing here touches the network, the log or a clock, so a test can put any command at any
//! instant; only a script's time limit is by the clock. A gateway turns what its client sent into [`Command`]s, checked against the one
//! [`table`], and wraps them in a [`Request`]: the unit that is atomic and has one timestamp.
//!
//! - A request that may write goes to the leader, where [`write`] evaluates it once. The
//!   [`Outcome`] holds finished versions, which every node appends as they are.
//! - Any other goes to [`read`] on the node that received it. Instead of a reply it may get a
//!   [`Pause`], which says what the caller must arrange before asking again.
//!
//! To add a command, write its function in a file of `families/` and give it a row in the table.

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
pub mod time;
mod value;
pub mod wire;

pub use acl::Author;
pub use error::{Refusal, RefusalKind, printable};
pub use eval::{Moment, Outcome, Pause, Pending};
pub use features::{Feature, Features, UnknownFeature};
pub use glob::glob_matches;

pub use pubsub::{Message, SUBSCRIPTION_LEASE, SubscriberCounts, Topic};
pub use redis::args::Args;
pub use redis::blocking::Wait;
pub use redis::command::Command;
pub use redis::spec::{Access, Group, KeyPositions, Local, MovableKeys, Spec};
pub use redis::table;
pub use reply::{QueryResult, Reply, StepResult, TxnResult, UpdateResult, member_and_value, pages};
pub use request::evaluate::{read, write};
pub use request::{Body, Request, Watch};
pub use settings::{CursorTag, Hold, Retention, Settings};
pub use value::{Score, parse_integer};
