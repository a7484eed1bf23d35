//! Tests of reading, retaining, archiving, auditing, undoing and erasing past versions, and of feeds.

mod archive;
mod audit;
mod collections;
mod erasure;
mod export;
mod feeds;
mod incident;
mod random_histories;
mod retention;
mod revert;
mod sampling;
mod undo;
mod versions;
