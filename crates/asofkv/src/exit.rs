//! Ends the process of a node.

use std::io::Write;

/// Exits without running static destructors. A node's threads may still be inside RocksDB, and would
/// crash if its global tables were destroyed under them.
#[allow(unsafe_code)]
pub fn now(status: u8) -> ! {
    let _ = std::io::stdout().flush();
    // SAFETY: `_exit` takes no pointer and has no precondition.
    unsafe { libc::_exit(status.into()) }
}
