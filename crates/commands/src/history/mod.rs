//! Reads of history, reverts and holds.

pub mod activity;
pub mod changes;
pub mod holds;
pub mod members;
pub mod revert;
pub mod versions;
