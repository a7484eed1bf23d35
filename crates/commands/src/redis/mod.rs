//! The Redis commands.

pub mod args;
pub mod blocking;
mod categories;
pub mod command;
pub mod handlers;
pub mod rights;
pub mod run;
pub mod spec;
pub mod table;
