//! The Redis commands.

pub mod args;
pub mod blocking;
pub mod command;
pub mod handlers;
pub mod spec;
pub mod table;
