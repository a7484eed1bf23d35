//! Tests of operating a cluster: configuration, membership, backups, security and telemetry.

mod backup;
mod ci;
mod config_file;
mod input;
mod membership;
mod packages;
mod restored;
mod rights;
mod rotation;
mod security;
mod starting;
mod telemetry;
