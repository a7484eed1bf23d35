//! The handlers of the Redis commands, with one module for each family of commands.
//!
//! A handler must check all of its arguments before it changes anything. If it fails inside `MULTI`
//! or a script, the rest of the request still commits.

pub mod acl;
pub mod bitfield;
pub mod bitmaps;
pub mod config;
mod contents;
pub mod counters;
pub mod dump;
pub mod expiry;
pub mod export;
pub mod feeds;
pub mod field_expiry;
pub mod geo;
pub mod hashes;
pub mod history;
pub mod holds;
pub mod hyperloglog;
pub mod import;
pub mod keys;
pub mod lcs;
pub mod lists;
mod members;
pub mod object;
pub mod pubsub;
pub mod scans;
pub mod scripts;
pub mod sets;
pub mod sort;
pub mod sorted_sets;
pub mod streams;
pub mod strings;
