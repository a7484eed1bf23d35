//! End-to-end tests. They run real `asofkv` processes, with real sockets and disks, and observe
//! them as a client would.

mod api;
mod backups;
mod capacity;
mod faults;
mod harness;
mod history;
mod migration;
mod operations;
mod redis;
mod upgrade;
