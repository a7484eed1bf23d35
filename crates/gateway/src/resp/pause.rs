//! `CLIENT PAUSE`, which holds back the commands of this node's RESP connections.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use asofkv_commands::{Args, Refusal};
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

#[derive(Default)]
pub struct Pause {
    /// Whether there may be a pause. Every batch looks at this.
    may_be_paused: AtomicBool,
    ends: watch::Sender<Ends>,
}

/// When the pause of all commands ends, and when that of writes does.
#[derive(Clone, Copy, Default)]
struct Ends {
    all: Option<Instant>,
    writes: Option<Instant>,
}

impl Pause {
    #[inline]
    pub fn may_be_paused(&self) -> bool {
        self.may_be_paused.load(Relaxed)
    }

    /// A pause never shortens an earlier one.
    pub fn begin(&self, mut args: Args<'_>) -> Result<(), Refusal> {
        const LONGEST: std::time::Duration = std::time::Duration::from_secs(365 * 86_400);
        let mut mode = Args(&args.0[1..]);
        if mode.0.len() > 1 {
            return Err(Refusal::subcommand_syntax("client", b"PAUSE"));
        }
        let is_all = mode.choice(&[("all", true), ("write", false)]).unwrap_or(true);
        mode.end().map_err(|_| Refusal::fixed("ERR CLIENT PAUSE mode must be WRITE or ALL"))?;
        let end = Some(Instant::now() + args.timeout()?.min(LONGEST));
        self.ends.send_modify(|ends| {
            *ends =
                Ends { all: ends.all.max(end.filter(|_| is_all)), writes: ends.writes.max(end) };
            self.may_be_paused.store(true, Relaxed);
        });
        Ok(())
    }

    pub fn end(&self) {
        self.ends.send_replace(Ends::default());
    }

    /// Waits until commands may run, or writes if `writes` is set.
    pub async fn wait(&self, writes: bool) {
        let mut changes = self.ends.subscribe();
        loop {
            let ends = *changes.borrow_and_update();
            match if writes { ends.writes } else { ends.all }.filter(|&end| end > Instant::now()) {
                Some(end) => _ = timeout_at(end, changes.changed()).await,
                None => break,
            }
        }
        self.ends.send_if_modified(|ends| {
            self.may_be_paused.store(ends.writes > Some(Instant::now()), Relaxed);
            false
        });
    }
}
