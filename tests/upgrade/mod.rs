//! Tests of compatibility with the previous release: with its binary, and with the files that it
//! wrote.

mod fixtures;
mod rolling;
mod typed_calls;
