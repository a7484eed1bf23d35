//! The ways in which a command can end without its ordinary reply.

use asofkv_store::{Error, OwnedKey, SlowTier, Timestamp};

use crate::time::format_time;
use crate::{Refusal, RefusalKind, Reply};

pub type Answer = Result<Reply, Stop>;

/// Why a command ended without its ordinary reply.
pub enum Stop {
    /// This command fails and has changed nothing. The other commands of a `MULTI` still run.
    Refuse(Refusal),
    /// The whole request fails, and all of its writes are dropped.
    Abort(Refusal),
    Pause(Pause),
    /// The request must be evaluated again once all earlier effects are applied.
    NeedsBarrier,
    /// The request must be evaluated again once a key that it writes has been unlocked.
    Locked,
}

/// What a read needs before it can be answered.
#[derive(Debug)]
pub enum Pause {
    /// The read concerns the present, so the node must run ReadIndex and pass another
    /// [`Moment`](super::Moment).
    ReadIndex,
    /// Log time must reach this instant, which is at most a second ahead of the cluster's clock.
    Until(Timestamp),
    /// The read needs this storage tier, so it must run on a thread that may block.
    Slow(SlowTier),
    /// The read needs the present state of this key from the disk. It can be tried again once the
    /// key has been loaded, or be treated as [`Pause::Slow`].
    Cold(OwnedKey),
    /// The store is broken.
    Failed(asofkv_store::Error),
}

/// Why a write has no outcome yet. Its evaluation has changed nothing.
#[derive(Debug)]
pub enum Obstacle {
    /// It is a barrier. Evaluate it again once nothing is pending, on a view that may block.
    Barrier,
    /// It needs this key from the disk, and the view may not block.
    Cold(OwnedKey),
    /// It needs other slow work, and the view may not block.
    Slow,
    /// It writes a key that [`Pending::is_locked`](super::Pending::is_locked).
    Locked,
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Refuse(refusal)
    }
}

impl From<Pause> for Stop {
    fn from(pause: Pause) -> Self {
        Self::Pause(pause)
    }
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        match error {
            Error::WouldBlock(tier) => Pause::Slow(tier).into(),
            Error::Compacted(watermark) => {
                let (time, nanos) = (format_time(watermark), watermark.0);
                let message =
                    format!("COMPACTED the oldest time that can be read is {time} ({nanos})");
                Refusal::with_kind(RefusalKind::Compacted, message).into()
            }
            Error::ArchiveDown(_) => {
                Refusal::with_kind(RefusalKind::ArchiveDown, format!("ERR {error}")).into()
            }
            Error::Segment(..) => {
                Refusal::with_kind(RefusalKind::ArchiveDamaged, format!("ERR {error}")).into()
            }
            error => Pause::Failed(error).into(),
        }
    }
}
