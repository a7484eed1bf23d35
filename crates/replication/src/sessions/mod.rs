//! Client sessions, which make a write take effect exactly once although it may be sent again.
//!
//! A session numbers its requests. The log records the highest number that each session has had
//! applied, together with the replies. A leader that sees an old number answers from that record
//! instead of evaluating the request again. This is section 6.3 of Ongaro's dissertation on Raft.

mod batch;
mod table;

pub use self::batch::{DEFERRED, ForwardedBatch, RequestBatch};
pub use self::table::SessionTable;
