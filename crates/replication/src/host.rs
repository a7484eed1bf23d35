//! What a Raft group needs from the process that it runs in, besides its log, its network and its
//! [`Environment`](crate::environment::Environment).

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use asofkv_commands::{Features, FeedHolds, Refusal, Reply, Request};
use asofkv_proto::internal as pb;
use asofkv_store::{Archive, Timestamp};

use crate::error::Result;

/// The node's knowledge of the cluster, which all of its groups would share.
pub trait Host: Send + Sync + 'static {
    /// Reads the cluster's clock, from which the leader takes timestamps.
    fn now(&self) -> Timestamp;

    /// Whether that clock has been compared with a quorum. A leader takes no writes until then.
    fn is_clock_synchronized(&self) -> bool;

    /// Returns when the oldest long read on any live node began. The watermarks must not pass it.
    fn oldest_pin(&self, now: Timestamp) -> Option<Timestamp>;

    /// Returns how far the watermarks of the feeds may rise. One that is not listed stays where it is.
    fn feed_holds(&self) -> Arc<FeedHolds> {
        Arc::default()
    }

    /// Admission control: says why writes must be refused, given the memory that live keys take
    /// and that cannot be freed by evicting them.
    fn shortage(&self, head_bytes: u64) -> Option<Shortage>;

    /// Refuses a collection of this size if it would not fit in some node's memory.
    fn check_collection(&self, bytes: u64) -> std::result::Result<(), Refusal>;

    /// Tells admission control that the leader has added this much to the log.
    fn note_proposed(&self, bytes: u64);

    /// Returns how much more this node may put on its disk.
    fn free_disk_bytes(&self) -> u64;

    /// Returns the log index that every member has applied, or `None` while one is down.
    fn applied_by_all(&self) -> Option<u64>;

    /// Returns the names of the features that each live member supports.
    fn supported_features(&self) -> Vec<Vec<String>>;

    /// Gives access to archived history. Reads block, and fail after `deadline`.
    fn archive(&self, deadline: Instant) -> Box<dyn Archive + '_>;
}

/// The reason why admission control refuses writes.
pub struct Shortage {
    pub refusal: Refusal,
    /// Also refuses `EXPIRE` and `RENAME`. They add a copy of the value to history, and could use
    /// up the space that is needed to log a delete.
    pub allows_only_deletes: bool,
}

/// Is told what the group does. Its methods run on the write path, so they must not wait.
pub trait Observer: Send + Sync + 'static {
    /// The leader has evaluated a request.
    fn evaluated(&self, _request: &Request, _reply: &Reply) {}

    /// The batch at this log index follows its predecessor, and is about to be applied.
    fn accepted(&self, _index: u64, _batch: &pb::Batch) {}

    /// An entry has been applied, and readers can see its effects.
    fn applied(&self, _effects: &[pb::Effect], _messages: &[pb::Message]) {}

    /// `applied` is not called for some entries, because a snapshot has replaced the store or the
    /// store is damaged.
    fn skipped_entries(&self) {}

    /// Whether any client of this node is blocked, subscribed or tracking keys.
    fn has_waiting_clients(&self) -> bool {
        false
    }

    /// Starts a span of a traced request.
    fn start_span(&self, _parent: SpanIds, _name: &'static str) -> Option<Box<dyn TraceSpan>> {
        None
    }
}

/// The 16-byte id of a trace, followed by the 8-byte id of a span in it.
pub type SpanIds = [u8; 24];

/// A span of a distributed trace, which ends when it is dropped.
pub trait TraceSpan: Send + Sync {
    fn ids(&self) -> SpanIds;
}

/// Where a group keeps its store on disk.
pub trait StoreDirectory: Send + Sync + 'static {
    /// Returns the id of the cluster that the data belongs to, once the node has joined one.
    fn cluster_id(&self) -> Option<u64>;

    /// Returns the directory of the store that is in use.
    fn store(&self) -> Result<PathBuf>;

    /// Returns a new path for a temporary store, which a restart removes.
    fn temporary_store(&self) -> PathBuf;

    /// Makes a temporary store the one in use, atomically and durably. Returns its new path.
    fn promote(&self, temporary: &Path) -> Result<PathBuf>;

    /// Deletes a store that is closed and no longer in use, if it exists. It blocks.
    fn remove(&self, store: &Path);

    /// Makes every release that lacks one of these features refuse the directory. It must be called
    /// before anything that needs them is written there.
    fn require(&self, features: Features) -> Result<()>;
}
