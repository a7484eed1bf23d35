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
mod args;
mod blocking;
mod command;
mod context;
mod cursor_tag;
mod drafts;
mod edit;
mod evaluate;
mod families;
mod features;
mod glob;
pub mod limits;
mod long_double;
mod reply;
mod reply_encoding;
mod request;
mod retention;
mod score;
mod settings;
mod spec;
pub mod table;
pub mod time;

pub use args::{Args, parse_integer};
pub use blocking::Wait;
pub use command::Command;
pub use context::{Moment, Pending};
pub use cursor_tag::CursorTag;
pub use evaluate::{Message, Outcome, Pause, read, write};
pub use families::changes::Position;
pub use families::pubsub::{SUBSCRIPTION_LEASE, Topic};
pub use features::{Feature, Features, UnknownFeature};
pub use glob::glob_matches;
pub use reply::{Refusal, Reply, printable};
pub use request::{Author, Body, Request, Watch};
pub use retention::{Hold, Retention};
pub use score::Score;
pub use settings::Settings;
pub use spec::{Access, Group, KeyPositions, Local, MovableKeys, Spec};
