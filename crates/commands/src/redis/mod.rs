//! The Redis commands.
//!
//! The [`table`] has one row for each command, whose type is in [`spec`]. [`command`] looks up what
//! a client sent. [`run`] checks the user's [`rights`] and calls the function in [`handlers`] that
//! the row names.

pub mod args;
pub mod blocking;
mod categories;
pub mod command;
pub mod handlers;
pub mod key_specs;
pub mod notifications;
pub mod rights;
pub mod run;
pub mod spec;
pub mod table;
