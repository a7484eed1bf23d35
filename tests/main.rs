//! End-to-end tests: real `asofkv` processes, sockets and disks, seen only as a client sees them.

mod catching_up;
mod clients;
mod durability;
mod failover;
mod harness;
mod history;
mod like_redis;
mod limits;
mod protocol;
mod starting;
mod transactions;
