//! End-to-end tests: real `asofkv` processes, sockets and disks, seen only as a client sees them.

mod archive;
mod backup;
mod catching_up;
mod clients;
mod clocks;
mod command_line;
mod config_file;

mod durability;
mod failover;
mod grpc;
mod harness;
mod history;
mod http;
mod like_redis;
mod limits;
mod membership;
mod no_room;
mod protocol;
mod random_histories;
mod retention;
mod rights;
mod sdk;
mod security;
mod starting;
mod telemetry;
mod transactions;
mod watches;
