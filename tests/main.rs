//! End-to-end tests: real `asofkv` processes, sockets and disks, seen only as a client sees them.

mod api;
mod faults;
mod harness;
mod history;
mod operations;
mod redis;
mod upgrade;
