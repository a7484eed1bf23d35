//! What AsofKV adds to Redis: listings of past versions, reverts, undo, erasure, feeds, holds and
//! compare-and-swap.
//!
//! The functions here take typed arguments and return typed results. The Redis commands in
//! `redis::handlers` and the typed operations in `operations` both call them.

pub mod activity;
pub mod authors;
pub mod changes;
pub mod compare_and_swap;
pub mod erase;
pub mod feeds;
pub mod holds;
pub mod members;
pub mod revert;
pub mod scan;
pub mod undo;
pub mod versions;
