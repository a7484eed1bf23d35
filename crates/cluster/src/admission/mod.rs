//! Admission control. Every node reports how much memory and disk it has left, and the leader
//! refuses writes that add data while any live voter is short of disk space.
//!
//! Memory limits only the size of one collection. But until an upgrade is finalized, nodes cannot
//! evict keys, and it limits all the live keys together.

mod disk;

use asofkv_commands::{Refusal, RefusalKind};
use asofkv_replication::Shortage;
use parking_lot::Mutex;

pub use self::disk::{DiskGauge, FreeDisk};

/// The write amplification. An entry's bytes go to the log's WAL, the log's files, the store, a
/// compaction's output, and the two copies that a `FLUSHALL` makes.
const DISK_BYTES_PER_BYTE: u64 = 6;

/// How much of the disk's reserve may be used between two reports, before only deletes are allowed.
const OVERDRAFT_BYTES: u64 = 4 << 20;

/// The smallest value of some limit among the live voters, and the name of the node that has it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Minimum {
    pub bytes: u64,
    pub node: String,
}

/// The capacity of the fullest live voters, as they last reported it.
#[derive(Clone, Debug)]
pub struct Capacity {
    /// The memory for live keys. Every node would need as much for them as the leader does.
    pub for_heads: Minimum,
    pub on_disk: Minimum,
    pub disk_is_critical: bool,
}

/// The leader's view of whether the cluster can take more writes.
#[derive(Default)]
pub struct AdmissionControl(Mutex<Observed>);

#[derive(Default)]
struct Observed {
    capacity: Option<Capacity>,
    /// How much this node has added to the log since `capacity` was reported.
    proposed_bytes: u64,
}

impl AdmissionControl {
    pub fn update(&self, capacity: Option<Capacity>) {
        *self.0.lock() = Observed { capacity, proposed_bytes: 0 };
    }

    pub fn note_proposed(&self, bytes: u64) {
        self.0.lock().proposed_bytes += bytes;
    }

    /// Returns why writes must be refused, if they must. `head_bytes` is the memory that live keys
    /// take.
    pub fn shortage(&self, head_bytes: u64) -> Option<Shortage> {
        let observed = self.0.lock();
        observed.capacity.as_ref()?.shortage(head_bytes, observed.proposed_bytes)
    }

    /// Refuses a collection that takes more memory than some node has for live keys.
    pub fn check_collection(&self, bytes: u64) -> Result<(), Refusal> {
        let observed = self.0.lock();
        let too_small =
            observed.capacity.as_ref().map(|it| &it.for_heads).filter(|it| it.bytes < bytes);
        let Some(Minimum { node, .. }) = too_small else { return Ok(()) };
        let message = format!(
            "OOM this collection would not fit in the memory of {node}; split it, or raise that \
             node's --memory-budget"
        );
        Err(Refusal::with_kind(RefusalKind::Full, message))
    }
}

impl Capacity {
    /// Checks both limits. `logged_bytes` have gone into the log since this capacity was reported.
    fn shortage(&self, head_bytes: u64, logged_bytes: u64) -> Option<Shortage> {
        let Self { for_heads, on_disk, disk_is_critical } = self;
        let overdraft = (logged_bytes * DISK_BYTES_PER_BYTE).checked_sub(on_disk.bytes);
        let message = if overdraft.is_some() {
            format!(
                "OOM the disk of {} is nearly full; free some space, or shorten the retention",
                on_disk.node
            )
        } else if head_bytes >= for_heads.bytes {
            format!(
                "OOM live keys fill the memory of {}; delete some, or raise its --memory-budget",
                for_heads.node
            )
        } else {
            return None;
        };
        let allows_only_deletes = *disk_is_critical || overdraft > Some(OVERDRAFT_BYTES);
        Some(Shortage {
            refusal: Refusal::with_kind(RefusalKind::Full, message),
            allows_only_deletes,
        })
    }
}
