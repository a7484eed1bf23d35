//! This node's clients that wait for the log: blocked commands, and subscribers. Apply tells them
//! without waiting for any, and as every node applies everything, elections do not concern them.

mod counts;
mod mailbox;
mod subscriptions;

pub use self::counts::keep_subscribers_counted;
pub use self::mailbox::{Delivery, Dropped};
pub use self::subscriptions::{Subscriber, Subscriptions};
