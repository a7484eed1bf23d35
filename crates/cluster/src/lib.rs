//! One node of an AsofKV cluster: everything that a process has once, around its Raft group.
//!
//! The group itself, with the write path and ReadIndex, is in [`asofkv_replication`]. This crate
//! gives it a disk, a network and a clock, and adds what operators and clients need. [`Node`] is
//! the entry point, and `node/start.rs` shows how the parts are connected.
//!
//! | Module | Its job |
//! |---|---|
//! | `requests` | Runs a client's pipeline or watch, and reads from the right storage tier. |
//! | `pubsub`, `blocked_clients` | Wake the clients that wait for a message or an element. |
//! | `transport`, `peer_server` | Make and answer calls between nodes, over gRPC. |
//! | `membership` | Finds peers, creates the cluster, and adds and removes members. |
//! | `kubernetes` | Reads the StatefulSet's number of replicas, and its pods' addresses. |
//! | `status_exchange` | Collects every member's clock, free capacity and GC pins. |
//! | `clock`, `admission`, `gc_pins` | Turn those into timestamps, `OOM` errors and a limit on watermarks. |
//! | `memory_guard` | Shrinks the key cache when the process nears its memory cap. |
//! | `machine` | Gives the node its clocks, sockets, disks and tasks, which are real or simulated. |
//! | `data_dir`, `log_storage` | The files of a node, and its Raft log. |
//! | `health`, `damage` | Take a damaged node out of service, and rebuild it from its peers. |
//! | `archive`, [`backup`], `audit` | Move history to an object store, copy it, and verify it. |
//! | `object_storage`, [`encryption`] | Call S3, GCS or a directory, and encrypt what goes there. |
//!
//! # Failure
//!
//! A request that cannot reach a quorum gets `CLUSTERDOWN` if it certainly was not applied, and
//! `UNCERTAIN` otherwise. When a node cannot go on, [`Node::failure`] gives the cause, and the
//! process should exit. After [`Error::NeedsRebuild`] it should start again, and the node then
//! replaces its damaged data with a copy from its peers.

mod admission;
mod archive;
mod audit;
pub mod backup;
mod blocked_clients;
mod clock;
mod config;
mod damage;
mod data_dir;
pub mod encryption;
mod erasure;
mod erasure_coordinator;
mod expiry_feed;
mod followers;
mod gc_pins;
mod health;
mod kubernetes;
mod log_storage;
mod machine;
mod membership;
mod memory_guard;
mod node;
mod object_storage;
mod peer_server;
mod pubsub;
mod release;
mod requests;
mod status_exchange;
pub mod telemetry;
mod tracking;
mod transport;
mod upkeep;

pub use archive::ArchiveHealth;
pub use asofkv_proto::internal::client_addresses::Address;
pub use asofkv_proto::internal::{Build, ClientAddresses};
pub use asofkv_replication::{Error, Numbering, Role, Timing};
pub use blocked_clients::Waiter;
pub use config::Config;
pub use data_dir::DataDir;
pub use gc_pins::WatermarkPin;
pub use health::DataHealth;
pub use kubernetes::StatefulSet;
pub use log_storage::{LogConfig, NodeLog, Positions};
pub use machine::{DiskSpace, Machine, RealMachine};
pub use node::{MemberStatus, Node, NodeAddresses, Status, Topology};
pub use object_storage::{ObjectClient, StorageUrl};
pub use pubsub::{Delivery, Dropped, Subscriber};
pub use release::own_build;
pub use requests::{ClientSession, Consistency, Outage, Pipeline, Reads, Watch, WatchSpec};
pub use tracking::{Invalidation, Tracker, Tracking};
pub use transport::{Addresses, Listener, PeerSecurity, PeerTls, Socket};
