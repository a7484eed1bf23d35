//! Tests of operating a cluster: configuration, membership, packages, security and telemetry.

mod ci;
mod config_file;
mod input;
mod membership;
mod packages;
mod rights;
mod rotation;
mod security;
mod starting;
mod stateful_set;
mod telemetry;
