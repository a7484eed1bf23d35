//! Tests of Redis compatibility: commands, the protocol, and real clients and applications.

mod applications;
mod blocking;
mod clients;
mod import;
mod like_redis;
mod limits;
mod ordering;
mod protocol;
mod pubsub;
mod scripts;
mod transactions;
