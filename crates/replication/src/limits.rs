//! Sizes and pauses that all members of a group agree on.

use std::time::Duration;

/// The pause before a leader that did not answer is asked again.
pub const RETRY_PAUSE: Duration = Duration::from_millis(20);

/// The target size of a batch. Past it, an entry takes no more requests, and a message to a
/// follower takes no more entries.
pub const BATCH_BYTES: usize = 1 << 20;

/// How much may be sent to a peer and not yet answered.
pub const WINDOW_BYTES: usize = 16 << 20;

/// The size limit of a message between peers. It exceeds the largest entry, which is a full batch
/// plus one request with 64 MiB of versions and 64 MiB of reply.
pub const MESSAGE_BYTES: usize = 256 << 20;
