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
mod clock;
mod config;
mod damage;
mod data_dir;
mod environment;
mod error;
mod forwarder;
mod gc_pins;
mod group;
mod group_host;
mod host;
mod listeners;
mod log;
mod log_storage;
mod membership;
mod network;
mod node;
mod pipeline;
mod proposer;
mod raft;
mod read_index;
mod reading;
mod runtime;
mod sessions;
mod snapshot;
mod status;
mod status_exchange;
mod storage;
mod supervisor;
pub mod telemetry;
mod timing;
mod transport;
mod types;
mod upgrade;
mod watch;
mod wire;

pub use archive::{ArchiveHealth, ArchiveUrl};
pub use asofkv_proto::internal::Build;
pub use config::Config;
pub use damage::DataHealth;
pub use error::Error;
pub use forwarder::{ClientSession, Numbering};
pub use group::Role;
pub use listeners::{Delivery, Dropped, Subscriber, Waiter};
pub use node::Node;
pub use pipeline::{Consistency, Outage, Pipeline};
pub use status::{MemberStatus, Status};
pub use timing::Timing;
pub use transport::PeerSecurity;
pub use upgrade::own_build;
pub use watch::{Watch, WatchSpec};
