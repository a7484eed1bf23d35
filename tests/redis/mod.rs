//! Tests of Redis compatibility: commands, the protocol, and real clients and applications.

mod applications;
mod blocking;
mod clients;
mod consumer_groups;
mod discovery;
mod field_expiry;
mod functions;
mod like_redis;
mod limits;
mod notifications;
mod on_call;
mod ordering;
mod protocol;
mod pubsub;
mod scripts;
mod tracking;
mod transactions;
