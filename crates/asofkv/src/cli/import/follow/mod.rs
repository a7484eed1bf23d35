//! `import --follow`: acts as a replica of each shard of the source.
//!
//! A `session` lasts as long as one connection to a shard's master. It resumes from the stored
//! `position`, or else loads a snapshot, and then replays the master's commands. The `master` module
//! keeps reading those into a `spool` meanwhile, so that the master never has to buffer them.
//! `translate` decides what each command means here, and `target` writes to the cluster.

mod lag;
mod master;
mod position;
mod session;
mod spool;
mod target;
mod translate;

use std::cell::{Cell as Shared, RefCell};
use std::io::IsTerminal;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use asofkv_client::{Client, Error};
use futures_util::future::try_join_all;
use tokio::time::sleep;

use self::lag::Lag;
use self::session::Session;
use self::target::Target;
use super::report::Report;
use super::source::Layout;
use crate::cli::output::{Cell, counted};
use crate::stop;

const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// A session that fails after it has asked for a snapshot has made the source fork, so the pause after
/// such a session doubles up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// After a request to stop, a source that cannot be reached is given up after this long.
const STOP_PATIENCE: Duration = Duration::from_secs(10);

/// Why following a shard has ended early.
enum Break {
    /// A new session may succeed.
    Transient(anyhow::Error),
    /// Keys have moved between shards, whose streams are in no order with each other.
    Resharded,
    /// The cluster no longer has the position that this import stored last.
    LostPosition,
    Fatal(anyhow::Error),
}

impl From<anyhow::Error> for Break {
    fn from(error: anyhow::Error) -> Self {
        error.downcast::<Error>().map_or_else(Self::Transient, Self::from)
    }
}

impl From<Error> for Break {
    fn from(error: Error) -> Self {
        match error {
            Error::Unavailable(_) | Error::Uncertain(_) | Error::Full(_) => {
                Self::Transient(error.into())
            }
            Error::Conflict(_) => Self::LostPosition,
            error => Self::Fatal(error.into()),
        }
    }
}

/// What the followers of all shards share.
struct Following<'a, 'o> {
    client: &'a Client,
    writer: &'a str,
    report: &'a Report<'o>,
    layout: RefCell<Layout>,
    stop_requested: Shared<Option<Instant>>,
    applied_commands: Shared<u64>,
    skipped_commands: Shared<u64>,
    /// How many shards are loading a snapshot.
    loading: Shared<usize>,
}

pub async fn run(
    layout: Layout,
    writer: &str,
    starts_over: bool,
    client: &Client,
    report: &Report<'_>,
) -> Result<()> {
    let (stop_requested, applied_commands, skipped_commands, loading) = Default::default();
    let layout = layout.into();
    let all = Following {
        client,
        writer,
        report,
        layout,
        stop_requested,
        applied_commands,
        skipped_commands,
        loading,
    };
    if starts_over {
        all.forget_positions().await?;
    }
    let first_signal = stop::requested(false)?;
    let signals = async {
        first_signal.await;
        all.stop_requested.set(Some(Instant::now()));
        let second_signal = stop::requested(false)?;
        report.note("Applying what the source has now. A second signal stops at once.");
        second_signal.await;
        Err(anyhow!("stopped before everything was applied; run it again to go on"))
    };
    tokio::select! {
        followed = all.follow_until_stopped() => followed?,
        interrupted = signals => return interrupted,
    }
    let (applied, skipped) = (all.applied_commands.get(), all.skipped_commands.get());
    if skipped > 0 {
        report
            .note("Warning: the keys of the skipped commands are wrong here. --verify lists them.");
    }
    let row = vec![
        ("applied_commands", Cell::Number(applied)),
        ("skipped_commands", Cell::Number(skipped)),
    ];
    let applied = counted(applied, "command");
    report.announce(
        row,
        &format!(
            "Caught up with the source, and stopped. Applied {applied}, and skipped {skipped}."
        ),
    )
}

impl Following<'_, '_> {
    async fn follow_until_stopped(&self) -> Result<()> {
        loop {
            let lags =
                Vec::from_iter(self.layout.borrow().shards.iter().map(|_| RefCell::default()));
            let followers =
                lags.iter().enumerate().map(|(index, lag)| self.follow_shard(index, lag));
            let ended = tokio::select! {
                ended = try_join_all(followers) => ended,
                failure = self.show_lag(&lags) => return failure,
            };
            match ended {
                Ok(_) => return Ok(()),
                Err(Break::Resharded) => self.start_over().await?,
                Err(Break::LostPosition) => {
                    bail!(
                        "another import with the same --writer has taken over; give each source its own"
                    )
                }
                Err(Break::Fatal(error) | Break::Transient(error)) => return Err(error),
            }
        }
    }

    async fn follow_shard(&self, index: usize, lag: &RefCell<Lag>) -> Result<(), Break> {
        let (mut last_problem, mut failing_since) = (String::new(), None);
        let mut pause = RETRY_PAUSE;
        loop {
            let error = match Session::run(self, index, lag).await {
                Err(Break::Transient(error)) => error,
                Err(Break::LostPosition) if Target::open(self, index).await?.is_empty() => {
                    anyhow!("the cluster has been flushed, or has removed expired fields")
                }
                ended => return ended,
            };
            match lag.take() {
                lag if lag.is_known() => {
                    (last_problem, failing_since, pause) = (String::new(), None, RETRY_PAUSE)
                }
                lag if lag.has_asked_for_snapshot => pause = LONGEST_PAUSE.min(2 * pause),
                _ => {}
            }
            let since = *failing_since.get_or_insert_with(Instant::now);
            if self.stop_requested.get().is_some_and(|at| at.max(since).elapsed() > STOP_PATIENCE) {
                return Err(Break::Fatal(
                    error.context("cannot tell whether every write has been copied"),
                ));
            }
            let problem = format!("{error:#}");
            if std::mem::replace(&mut last_problem, problem.clone()) != problem {
                self.report.note(&format!("Reconnecting, because {problem}."));
            }
            sleep(if self.stop_requested.get().is_some() { RETRY_PAUSE } else { pause }).await;
        }
    }

    /// Asks any node that answers for the present layout.
    async fn read_layout(&self) -> Result<Layout> {
        let (nodes, mut found) =
            (self.layout.borrow().nodes.clone(), Err(anyhow!("the source has no nodes")));
        for node in &nodes {
            found = Layout::of(node).await;
            if found.is_ok() {
                break;
            }
        }
        found
    }

    async fn forget_positions(&self) -> Result<(), Error> {
        let shards = self.layout.borrow().shards.len();
        for index in 0..shards {
            Target::open(self, index).await?.forget().await?;
        }
        Ok(())
    }

    /// Drops the positions, and waits until no slot is moving.
    async fn start_over(&self) -> Result<()> {
        self.report.note("The source is moving keys between its shards. They are all copied again once it has finished.");
        self.loading.set(0);
        self.forget_positions().await?;
        loop {
            sleep(4 * RETRY_PAUSE).await;
            let Ok(layout) = self.read_layout().await else { continue };
            let views =
                try_join_all(layout.shards.iter().map(|shard| Layout::of(&shard.server))).await;
            let is_settled =
                |view: &Layout| !view.is_migrating && view.fingerprint() == layout.fingerprint();
            if views.is_ok_and(|views| views.iter().all(is_settled)) {
                self.layout.replace(layout);
                return Ok(());
            }
        }
    }

    /// Prints a line when following begins, and then at intervals. It returns only with an error.
    async fn show_lag(&self, lags: &[RefCell<Lag>]) -> Result<()> {
        let interval = Duration::from_secs(if std::io::stdout().is_terminal() { 5 } else { 1 });
        let mut last_shown = None::<Instant>;
        loop {
            sleep(RETRY_PAUSE / 5).await;
            let Some(all) =
                lags.iter().map(|lag| lag.borrow().behind()).collect::<Option<Vec<_>>>()
            else {
                last_shown = None;
                continue;
            };
            if last_shown.is_none_or(|at| at.elapsed() >= interval) {
                last_shown = Some(Instant::now());
                let lag = all.iter().map(|(lag, _)| *lag).max().unwrap_or_default();
                let (bytes, applied) =
                    (all.iter().map(|(_, bytes)| bytes).sum(), self.applied_commands.get());
                let row = vec![
                    ("lag_ms", Cell::Number(lag.as_millis() as u64)),
                    ("lag_bytes", Cell::Number(bytes)),
                    ("applied_commands", Cell::Number(applied)),
                ];
                let (seconds, applied) = (lag.as_secs_f64(), counted(applied, "command"));
                self.report.announce(
                    row,
                    &format!("Following with a lag of {seconds:.1} s; applied {applied}."),
                )?;
            }
        }
    }
}
