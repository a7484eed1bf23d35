//! How a command can end.

use asofkv_store::{Error, Reach, Timestamp};

use crate::time::format_time;
use crate::{Refusal, RefusalKind, Reply};

pub type Answer = Result<Reply, Stop>;

/// Why a command ended without its ordinary reply.
pub enum Stop {
    /// An error reply to this command, which has changed nothing.
    Refuse(Refusal),
    /// An error reply to the whole request, which is dropped.
    Abort(Refusal),
    Pause(Pause),
    /// The request is to be evaluated again once nothing is pending.
    NeedsBarrier,
}

/// What a read needs before it can be answered.
#[derive(Debug)]
pub enum Pause {
    /// It concerns the present, so it needs a [`Moment`] other than `Unfenced`.
    Fence,
    /// Log time must reach this instant, which is at most a second ahead of the cluster's clock.
    Until(Timestamp),
    /// It needs a view that may wait for this tier.
    Slow(Reach),
    /// The store is broken.
    Failed(asofkv_store::Error),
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
            Error::WouldBlock(reach) => Pause::Slow(reach).into(),
            Error::Compacted(watermark) => {
                let (time, nanos) = (format_time(watermark), watermark.0);
                let message =
                    format!("COMPACTED the oldest time that can be read is {time} ({nanos})");
                Refusal::formatted(RefusalKind::Compacted, message).into()
            }
            Error::ArchiveDown(_) => {
                Refusal::formatted(RefusalKind::ArchiveDown, format!("ERR {error}")).into()
            }
            Error::Segment(..) => {
                Refusal::formatted(RefusalKind::ArchiveDamaged, format!("ERR {error}")).into()
            }
            error => Pause::Failed(error).into(),
        }
    }
}
