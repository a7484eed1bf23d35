//! End-to-end tests: real `asofkv` processes, sockets and disks, seen only as a client sees them.

mod archive;
mod catching_up;
mod clients;
mod clocks;
mod durability;
mod failover;
mod harness;
mod history;
mod like_redis;
mod limits;
mod no_room;
mod protocol;
mod random_histories;
mod retention;
mod starting;
mod transactions;
