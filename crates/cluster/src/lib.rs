//! One node of a cluster: a store that is kept the same as its peers' by a Raft log.
//!
//! # A write
//!
//! ```text
//! Pipeline ─► forwarder ══ link ══► proposer ─► Raft log ─► replica, on every node
//!             numbers and           evaluates   fsync on    appends the versions,
//!             retries requests      them once   a quorum    keeps the replies
//! ```
//!
//! The log carries finished versions, not commands, so replicas cannot diverge. It carries the
//! replies too: a request that is retried after an election gets its first reply, and is not
//! evaluated again.
//!
//! # A read
//!
//! A read of the present waits at the *fence* until the leader has confirmed that it leads and
//! this node has applied what the leader had committed. It then runs on the local store. A read
//! of an instant that the node has already applied needs no fence, and so no quorum.
//!
//! # The leader's other duties
//!
//! Through the same log it moves the watermarks, and keeps the manifest of the archive. The
//! *pulse* gives it what it needs of the other nodes: their clocks, so that it can tell when its
//! own is wrong; their room, to refuse writes in time; and the claims of their long reads.
//!
//! # Failure
//!
//! A request that cannot reach a quorum gets `CLUSTERDOWN` if it certainly was not applied, and
//! `UNCERTAIN` otherwise. When a node's disk fails, [`Node::failure`] gives the cause, and the
//! process should exit. After [`Error::NeedsRebuild`] it should start again, and the node then
//! replaces its damaged data with a copy from its peers.

mod admission;
mod apply;
mod archive;
mod audit;
pub mod backup;
mod blocked_clients;
mod clock;
mod config;
mod damage;
mod data_dir;
mod environment;
mod error;
mod forwarder;
mod full_disk;
mod gc_pins;
mod group;
mod health;
mod host;
mod limits;
mod log;
mod log_storage;
mod membership;
mod network;
mod node;
mod peer_server;
mod proposer;
mod pubsub;
mod raft;
mod read_index;
mod release;
mod requests;
mod runtime;
mod sessions;
mod snapshot;
mod status_exchange;
mod supervisor;
pub mod telemetry;
mod timing;
mod transport;
mod types;
mod wire;

pub use archive::{ArchiveHealth, ArchiveUrl};
pub use asofkv_proto::internal::Build;
pub use blocked_clients::Waiter;
pub use config::Config;
pub use error::Error;
pub use forwarder::{ClientSession, Numbering};
pub use group::Role;
pub use health::DataHealth;
pub use node::{MemberStatus, Node, Status};
pub use pubsub::{Delivery, Dropped, Subscriber};
pub use release::own_build;
pub use requests::{Consistency, Outage, Pipeline, Watch, WatchSpec};
pub use timing::Timing;
pub use transport::PeerSecurity;
