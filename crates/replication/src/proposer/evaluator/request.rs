//! Evaluates one request, and applies admission control to its outcome.

use std::panic::{AssertUnwindSafe, catch_unwind};

use asofkv_commands::wire::{self, Encoding};
use asofkv_commands::{Features, Obstacle, Outcome, Pending, Refusal, Request, limits};
use asofkv_store::{OwnedKey, Timestamp, View};

use super::unapplied::{Unapplied, WithLocks};
use super::{Evaluator, Snapshot};
use crate::apply::State;
use crate::error::Result;
use crate::host::Shortage;
use crate::proposer::background::Claim;
use crate::proposer::jobs::Job;

/// The limit on the replies to one request batch, which the client's node holds all at once. Past
/// it, only replies of up to `SMALL_REPLY_BYTES` are allowed.
const BATCH_REPLY_BYTES: usize = limits::REPLY_BYTES;
pub const SMALL_REPLY_BYTES: usize = 4 << 10;

/// Smaller collections fit on any node, so admission control is not asked about them.
const SMALL_COLLECTION_BYTES: usize = 256 << 10;

/// What became of an attempt to evaluate a request.
#[expect(clippy::large_enum_variant, reason = "nearly every request is done at once")]
pub enum Evaluation {
    /// After a barrier, nothing is evaluated until its entry has been applied.
    Done { outcome: Outcome, is_barrier: bool },
    /// It must wait until the earlier effects have been applied.
    NeedsDrain,
    /// It must wait until this key has been loaded.
    Cold(OwnedKey),
    /// It must wait for the background write: its own, or one that has locked a key.
    Background,
}

impl Evaluator {
    /// Gives a job's next request its timestamp, and evaluates it. If that has an outcome, it leaves
    /// the encoded reply in `reply_buffer`.
    pub(super) fn evaluate(
        &mut self,
        job: &Job,
        is_barrier: bool,
        snapshot: &Snapshot<'_>,
        unapplied: &Unapplied<'_>,
    ) -> Result<Evaluation> {
        let mut evaluation = self.attempt(job, is_barrier, snapshot, unapplied)?;
        if let Evaluation::Done { outcome, .. } = &mut evaluation {
            self.admit(outcome, job.reply_bytes, snapshot.state.settings.features);
        }
        Ok(evaluation)
    }

    fn attempt(
        &mut self,
        job: &Job,
        is_barrier: bool,
        Snapshot { state, blocking, non_blocking }: &Snapshot<'_>,
        unapplied: &Unapplied<'_>,
    ) -> Result<Evaluation> {
        let timestamp = self.next_timestamp();
        let request = match job.request() {
            Some(Ok(request)) => request,
            unreadable => {
                let refusal = unreadable.and_then(|it| it.clone().err()).unwrap_or(Refusal::BUG);
                return Ok(Evaluation::Done { outcome: Outcome::refused(refusal), is_barrier });
            }
        };
        let watermarks = unapplied.watermarks().unwrap_or(blocking.watermarks());
        let has_failed_in_background =
            match self.background.claim(job.session, request, timestamp, watermarks) {
                Claim::Nothing => false,
                Claim::Failed => true,
                Claim::NotYet => return Ok(Evaluation::Background),
                // A prepared outcome has dropped its collections, so no request can build on it.
                Claim::Outcome(outcome) => {
                    return Ok(Evaluation::Done { outcome: *outcome, is_barrier: true });
                }
            };
        let must_block = is_barrier || has_failed_in_background;
        let mut view = non_blocking.as_ref().filter(|_| !must_block).unwrap_or(blocking);
        let outcome = loop {
            if let Some(shortage) = self.shortage.as_ref().filter(|_| request.adds_data()) {
                break Outcome::refused(shortage.refusal.clone());
            }
            match write(request, view, &WithLocks(unapplied, &self.background), state, timestamp)? {
                Ok(outcome) => break outcome,
                Err(Obstacle::Locked) => {
                    self.background.note_locked_out();
                    return Ok(Evaluation::Background);
                }
                Err(Obstacle::Barrier) if !unapplied.is_empty() => {
                    return Ok(Evaluation::NeedsDrain);
                }
                Err(_) if std::ptr::eq(view, blocking) => break Outcome::refused(Refusal::BUG),
                Err(Obstacle::Barrier) => view = blocking,
                Err(Obstacle::Cold(key)) if job.waiting.may_load_again() => {
                    return Ok(Evaluation::Cold(key));
                }
                Err(Obstacle::Cold(_) | Obstacle::Slow) => {
                    self.background.enqueue(job.session, request);
                    return Ok(Evaluation::Background);
                }
            }
        };
        if has_failed_in_background {
            self.background.end();
        }
        // A script may have flushed a database, which also makes a barrier.
        Ok(Evaluation::Done { is_barrier: is_barrier || !outcome.flushes.is_empty(), outcome })
    }

    /// Replaces the outcome with a refusal if the cluster cannot take it. Leaves the encoded reply
    /// in `reply_buffer`.
    fn admit(&mut self, outcome: &mut Outcome, earlier_reply_bytes: usize, features: Features) {
        if let Some(Shortage { refusal, allows_only_deletes }) = &self.shortage
            && (outcome.adds_data || (*allows_only_deletes && !outcome.only_removes()))
        {
            *outcome = Outcome::refused(refusal.clone());
        } else if outcome.adds_data
            && outcome.largest_collection_bytes > SMALL_COLLECTION_BYTES
            && let Err(refusal) =
                self.host.check_collection(outcome.largest_collection_bytes as u64)
        {
            *outcome = Outcome::refused(refusal);
        }
        loop {
            self.reply_buffer.clear();
            wire::encode_reply(&outcome.reply, Encoding::of(features), &mut self.reply_buffer);
            if earlier_reply_bytes < BATCH_REPLY_BYTES
                || self.reply_buffer.len() <= SMALL_REPLY_BYTES
            {
                return;
            }
            *outcome = Outcome::refused(Refusal::fixed(
                "ERR the replies to a pipeline's writes are limited to 64 MiB; send fewer at a time",
            ));
        }
    }
}

/// A panic becomes an error reply. Otherwise the request would be retried on each new leader, and
/// would stop them all.
fn write(
    request: &Request,
    view: &View<'_>,
    unapplied: &dyn Pending,
    state: &State,
    timestamp: Timestamp,
) -> Result<std::result::Result<Outcome, Obstacle>> {
    let write = || asofkv_commands::write(request, view, unapplied, &state.settings, timestamp);
    Ok(catch_unwind(AssertUnwindSafe(write)).unwrap_or(Ok(Ok(Outcome::refused(Refusal::BUG))))?)
}
