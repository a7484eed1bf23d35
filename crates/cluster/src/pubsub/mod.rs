//! Pub/sub: delivers published messages to this node's subscribers.
//!
//! Messages travel in the Raft log, and apply delivers them without waiting for any subscriber.
//! Every node applies every entry, so elections do not affect subscribers.

mod counts;
mod mailbox;
mod subscriptions;

pub use self::counts::keep_subscribers_counted;
pub use self::mailbox::{Delivery, Dropped};
pub use self::subscriptions::{Subscriber, Subscriptions};
