//! Sizes and pauses that all members of a group agree on.

use std::time::Duration;

/// The pause before a leader that did not answer is asked again.
pub const RETRY_PAUSE: Duration = Duration::from_millis(20);

/// An entry takes no more requests, and a message to a follower no more entries, past this size.
pub const BATCH_BYTES: usize = 1 << 20;

/// How much may be sent to a peer and not yet answered.
pub const WINDOW_BYTES: usize = 16 << 20;

/// Above the largest entry: a full batch, then one request's 64 MiB of versions and of reply.
pub const MESSAGE_BYTES: usize = 256 << 20;
