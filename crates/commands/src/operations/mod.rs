//! Typed operations: the requests of gRPC and HTTP, and those that a node makes itself.
//!
//! A [`Query`] only reads, so it is answered by the node that received it and is never encoded. An
//! [`Update`] may write, in which case it is forwarded to the leader in one of the encodings of
//! [`wire`](crate::wire).
//!
//! ACL rules name Redis commands, so each operation needs the rights of the command that is closest
//! to it. A put needs those of `SET`, for example.

mod query;
mod rights;
mod txn;
mod update;
mod upkeep;
mod write;

pub use self::query::Query;
pub use self::rights::Permission;
pub use self::txn::{Comparison, Get, Operand, Relation, Step, Txn};
pub use self::update::{PlaceHold, Update};
pub use self::upkeep::Upkeep;
pub use self::write::{Expiry, Ttl, Write};
pub use crate::history::activity::Activity;
pub use crate::history::authors::By;
pub use crate::history::changes::{Changes, Events};
pub use crate::history::compare_and_swap::Expected;
pub use crate::history::erase::Erase;
pub use crate::history::members::Members;
pub use crate::history::revert::prefix::RevertPrefix;
pub use crate::history::scan::Scan;
pub use crate::history::undo::Undo;
