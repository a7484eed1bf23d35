//! Compatibility with the previous release: its binary, and the files that it stored.

mod fixtures;
mod rolling;
