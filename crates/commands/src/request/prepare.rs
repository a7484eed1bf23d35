//! Evaluates a slow write ahead of its turn, away from the proposer.
//!
//! The write runs on a snapshot while other writes go on. Its result stays right for as long as
//! nobody writes the keys that it has used, which the caller ensures by locking them. It gets its
//! real timestamp when it is [finished](Prepared::finish).

use asofkv_store::{Deadline, OwnedKey, Timestamp, View, Watermarks};

use super::evaluate::write_with;
use crate::eval::{Footprint, Usage};
use crate::{
    Outcome, Pending, Refusal, Reply, Request, Settings, StepResult, UpdateResult, limits,
};

/// A collection's changes are staged if they are larger than this.
const UNSTAGED_BYTES: usize = 128 << 10;

/// A write that has been evaluated, but has no timestamp yet.
pub struct Prepared {
    outcome: Outcome,
    /// The timestamp under which it was evaluated.
    stamp: Timestamp,
    footprint: Footprint,
    /// The changes of its large versions. They must go through the log before the outcome does.
    pub staged_parts: Vec<Vec<u8>>,
}

/// Other writes may be on their way at any time, so a barrier cannot run.
struct OtherWrites;

impl Pending for OtherWrites {
    fn is_empty(&self) -> bool {
        false
    }
}

/// Evaluates a request on a view that may block, as if its timestamp were `stamp`. Returns `None`
/// if it turns out to be a barrier.
pub fn prepare(
    request: &Request,
    view: &View<'_>,
    settings: &Settings,
    stamp: Timestamp,
) -> Result<Option<Prepared>, asofkv_store::Error> {
    let usage = Usage { footprint: Some(Footprint::default().into()), ..Usage::default() };
    let Ok(mut outcome) = write_with(&usage, request, view, &OtherWrites, settings, stamp)? else {
        return Ok(None);
    };
    // Freeing a large tree takes long, so the proposer must not be left with one.
    outcome.collections.clear();
    let mut staged_parts = Vec::new();
    for new in &mut outcome.versions {
        if new.version.collection_header().is_some() && new.version.record().len() > UNSTAGED_BYTES
        {
            let header = new.version.header();
            let (_, changes) = std::mem::replace(&mut new.version, header).split_changes();
            new.staged_part = Some(staged_parts.len() as u64);
            staged_parts.push(changes);
        }
    }
    let unstaged = outcome.versions.iter().map(|it| it.version.record().len() + it.chunks.len());
    let messages = outcome.messages.iter().map(|it| it.channel.len() + it.payload.len());
    if unstaged.chain(messages).sum::<usize>() > limits::REQUEST_BYTES {
        (outcome, staged_parts) = (Outcome::refused(Refusal::WRITES_TOO_MUCH), Vec::new());
    }
    let footprint = usage.footprint.unwrap_or_default().into_inner();
    Ok(Some(Prepared { outcome, stamp, footprint, staged_parts }))
}

impl Prepared {
    /// The keys that the write has read or written.
    pub fn keys(&self) -> impl Iterator<Item = &OwnedKey> {
        self.footprint.keys.iter()
    }

    /// Gives the write its timestamp, at which these are the watermarks. Its TTLs count from then.
    /// Returns `None` if time alone has made the result wrong.
    ///
    /// No request may be evaluated on top of the outcome, because it lacks its collections.
    pub fn finish(self, stamp: Timestamp, watermarks: &Watermarks) -> Option<Outcome> {
        let Self { mut outcome, stamp: evaluated_at, footprint, .. } = self;
        if stamp < evaluated_at || !footprint.holds_at(stamp, watermarks) {
            return None;
        }
        let mut versions = Vec::from_iter(outcome.versions.iter_mut().map(|new| &mut new.version));
        if let Reply::Update(result) = &mut outcome.reply
            && let UpdateResult::Txn(txn) = &mut **result
        {
            versions.extend(txn.results.iter_mut().filter_map(|step| match step {
                StepResult::Read(version)
                | StepResult::Written { version, .. }
                | StepResult::Incremented { version, .. } => version.as_mut(),
                StepResult::Command(_) => None,
            }));
        }
        for version in versions.into_iter().filter(|it| it.timestamp == evaluated_at) {
            let delay_ms = stamp.unix_ms() - evaluated_at.unix_ms();
            let relative = version
                .deadline
                .map(Deadline::unix_ms)
                .filter(|ms| footprint.relative_deadlines.contains(ms));
            let delayed =
                relative.and_then(|ms| Deadline::from_unix_ms(ms.saturating_add(delay_ms)));
            *version = version.postponed(stamp, delayed.or(version.deadline));
        }
        Some(outcome)
    }
}
