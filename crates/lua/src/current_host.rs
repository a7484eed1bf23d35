//! Lends the [`Host`] of the running script to `redis.call` and its relatives.
//!
//! Those functions last as long as their interpreter. Closures that borrowed the host would have to
//! be created for each run, and collecting them would take longer than a short script does.

use scoped_tls_hkt::{ReborrowMut, scoped_thread_local};

use crate::Host;

struct Borrowed<'a>(&'a mut dyn Host);

impl<'short, 'long: 'short> ReborrowMut<'short> for Borrowed<'long> {
    type Result = Borrowed<'short>;

    fn reborrow_mut(&'short mut self) -> Self::Result {
        Borrowed(self.0)
    }
}

scoped_thread_local!(static mut HOST: for<'a> Borrowed<'a>);

/// Makes `host` this thread's host while `run` runs.
pub fn set<T>(host: &mut dyn Host, run: impl FnOnce() -> T) -> T {
    HOST.set(Borrowed(host), run)
}

/// Calls `ask` with this thread's host. Panics outside [`set`], where no script can be running.
pub fn with<T>(ask: impl FnOnce(&mut dyn Host) -> T) -> T {
    HOST.with(|host| ask(host.0))
}
