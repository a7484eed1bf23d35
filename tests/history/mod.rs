//! Tests of reading, retaining, archiving, auditing and reverting past versions.

mod archive;
mod audit;
mod collections;
mod export;
mod incident;
mod random_histories;
mod retention;
mod revert;
mod versions;
