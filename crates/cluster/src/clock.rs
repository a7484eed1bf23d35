use std::time::SystemTime;

use asofkv_store::Timestamp;

/// This machine's clock. Only the leader's becomes log time.
pub fn wall() -> Timestamp {
    Timestamp::ZERO.plus(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
}
