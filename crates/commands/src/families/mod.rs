//! The commands themselves. Each checks all of its arguments before it changes anything.

pub mod acl;
pub mod changes;
pub mod config;
pub mod counters;
pub mod entries;
pub mod expiry;
pub mod history;
pub mod holds;
pub mod keys;
pub mod lcs;
pub mod scans;
pub mod strings;
