//! Runs a read on the fastest storage tier that can answer it. A read of a cold key waits until the
//! key has been loaded into RAM. Any other read that needs the disk or the archive moves to a
//! blocking thread.

use std::sync::Arc;

use asofkv_commands::{Author, Moment, Pause, Refusal, RefusalKind, Reply, Request};
use asofkv_replication::{Replica, State};
use asofkv_store::{Db, Key, OwnedKey, PREFETCH_KEYS, SlowTier, Timestamp, View};
use tokio::sync::Semaphore;

use crate::archive::{Archive, ArchiveWait};
use crate::gc_pins::{GcPin, GcPins};
use crate::telemetry::Counters;

/// How many reads may wait for one tier at once. Each has a thread, and may build a large reply.
pub(super) const SLOW_READS: usize = 16;

const READ_AHEAD_BYTES: usize = 64 << 10;
/// How many of a client's next keys are loaded together.
const LOADED_KEYS: usize = 256;
/// How often one read has keys loaded, before it reads the disk by itself. A large collection takes
/// two loads.
const MAX_LOADS: usize = 4;

const LAPSED: Refusal = Refusal::fixed_with_kind(
    RefusalKind::Compacted,
    "COMPACTED the read took more than ten minutes, and its history may have been collected",
);
const OVERTAKEN: Refusal = Refusal::fixed_with_kind(
    RefusalKind::Unavailable,
    "CLUSTERDOWN this node fell behind, and no longer has the read's instant; try again",
);

/// Evaluates reads on this node's store, and limits how many wait for a slow tier.
pub struct Reader {
    replica: Arc<Replica>,
    archive: Arc<Archive>,
    gc_pins: Arc<GcPins>,
    counters: Arc<Counters>,
    /// The limits are separate, so that reads which wait for the archive hold up none that need
    /// only the disk.
    disk_reads: Semaphore,
    archive_reads: Semaphore,
}

impl Reader {
    pub fn new(
        replica: Arc<Replica>,
        archive: Arc<Archive>,
        gc_pins: Arc<GcPins>,
        counters: Arc<Counters>,
    ) -> Self {
        let [disk_reads, archive_reads] = [SLOW_READS; 2].map(Semaphore::new);
        Self { replica, archive, gc_pins, counters, disk_reads, archive_reads }
    }

    /// Answers consecutive reads after ReadIndex, for as long as RAM has the data and the replies
    /// are small. They share one view, and their keys are prefetched together.
    pub(super) fn read_quickly<'a>(
        &self,
        requests: impl Iterator<Item = &'a Request> + Clone,
        moment: Moment,
        mut answer: impl FnMut(Reply),
    ) {
        let (state, mut bytes) = (self.replica.state(), 0);
        let (view, requests) = (state.store.view().non_blocking(), requests.take(PREFETCH_KEYS));
        if requests.clone().nth(1).is_some() {
            view.prefetch(requests.clone().filter_map(Request::first_key));
        }
        for request in requests {
            let Ok(reply) = asofkv_commands::read(request, &view, &state.settings, moment) else {
                return;
            };
            self.counters.note_read(request, &reply);
            bytes += reply.weight();
            answer(reply);
            if bytes >= READ_AHEAD_BYTES {
                return;
            }
        }
    }

    /// Like [`Reader::read_quickly`], for plain `GET`s. The values are not copied, and are valid only
    /// during the call of `answer`. Returns how many names were answered.
    pub(super) fn get_quickly(
        &self,
        author: &Author,
        db: Db,
        names: &[&[u8]],
        clock: Timestamp,
        mut answer: impl FnMut(Option<&[u8]>),
    ) -> usize {
        let state = self.replica.state();
        if !state.settings.users.is_unrestricted(author) {
            return 0;
        }
        let view = state.store.view().non_blocking();
        let keys = names.iter().take(PREFETCH_KEYS).map(|name| Key::new(db, name));
        if keys.len() > 1 {
            view.prefetch_values(keys.clone());
        }
        let (mut hits, mut misses, mut bytes) = (0, 0, 0);
        for key in keys {
            let count_and_answer = |value: Option<&[u8]>| {
                *if value.is_some() { &mut hits } else { &mut misses } += 1;
                bytes += value.map_or(0, <[u8]>::len);
                answer(value);
            };
            let Some(()) = asofkv_commands::plain_get(&view, key, clock, count_and_answer) else {
                break;
            };
            if bytes >= READ_AHEAD_BYTES {
                break;
            }
        }
        self.counters.note_gets(hits, misses);
        hits + misses
    }

    /// Returns whether the first key of a read has to be looked up on disk.
    pub(super) fn has_cold_key(&self, request: &Request) -> bool {
        let state = self.replica.state();
        let view = state.store.view().non_blocking();
        request.present_keys().next().is_some_and(|key| view.alive_as_stored(key).is_err())
    }

    /// Loads those of the leading keys that are not in RAM, and a key that a read has `missed`.
    /// Returns whether there were any.
    pub(super) async fn load<'k>(
        &self,
        keys: impl Iterator<Item = Key<'k>>,
        missed: Option<OwnedKey>,
    ) -> bool {
        let (keys, missed) = {
            let state = self.replica.state();
            let view = state.store.view();
            let keys = keys.take(LOADED_KEYS).filter(|&key| view.lacks(key).is_some());
            (
                Vec::from_iter(keys.map(OwnedKey::from)),
                missed.filter(|it| view.lacks(it.as_key()).is_some()),
            )
        };
        let is_needed = !keys.is_empty() || missed.is_some();
        if is_needed {
            self.replica.load(keys, missed).await;
        }
        is_needed
    }

    /// Reads on the fastest tier that can answer, so it never returns [`Pause::Slow`]. `gc_pin` is
    /// the pin that keeps a [`Moment::At`] readable.
    pub(super) async fn read(
        &self,
        request: &Request,
        moment: Moment,
        gc_pin: Option<&GcPin<'_>>,
    ) -> Result<Reply, Pause> {
        let answer = self.read_on_any_tier(request, moment, gc_pin).await;
        answer.inspect(|reply| self.counters.note_read(request, reply))
    }

    async fn read_on_any_tier(
        &self,
        request: &Request,
        moment: Moment,
        gc_pin: Option<&GcPin<'_>>,
    ) -> Result<Reply, Pause> {
        let state = self.replica.state();
        let is_pinned =
            gc_pin.is_some_and(|gc_pin| gc_pin.is_on(&state.store) && !gc_pin.has_lapsed());
        let try_ram =
            || evaluate(request, &state, &state.store.view().non_blocking(), moment, is_pinned);
        let (mut answer, mut loads) = (try_ram(), 0);
        while let Err(Pause::Cold(key)) = answer {
            loads += 1;
            let has_loaded =
                loads <= MAX_LOADS && self.load(request.present_keys(), Some(key)).await;
            answer = if has_loaded { try_ram() } else { Err(Pause::Slow(SlowTier::Disk)) };
        }
        if !matches!(answer, Err(Pause::Slow(_))) {
            return answer;
        }

        let own_pin = self.gc_pins.pin(&state.store);
        while let Err(Pause::Slow(tier)) = answer {
            answer =
                self.read_slowly(request.clone(), state.clone(), moment, is_pinned, tier).await;
        }
        let has_lapsed =
            own_pin.has_lapsed() || (is_pinned && gc_pin.is_some_and(GcPin::has_lapsed));
        if has_lapsed { Ok(LAPSED.into()) } else { answer }
    }

    async fn read_slowly(
        &self,
        request: Request,
        state: Arc<State>,
        moment: Moment,
        is_pinned: bool,
        tier: SlowTier,
    ) -> Result<Reply, Pause> {
        let permits = if tier == SlowTier::Disk { &self.disk_reads } else { &self.archive_reads };
        let wait = if permits.available_permits() > 0 {
            ArchiveWait::Full
        } else {
            ArchiveWait::UnlessDown
        };
        let (_permit, archive) = (permits.acquire().await, self.archive.clone());
        let read = move || {
            let (reader, view) = (archive.reader(wait), state.store.view().long_lived());
            let view = if tier == SlowTier::Archive { view.with_archive(&reader) } else { view };
            match (evaluate(&request, &state, &view, moment, is_pinned), moment) {
                // The segment may have been deleted under a watermark that this node has not
                // applied yet.
                (_, Moment::Unconfirmed(_)) if reader.missed_a_segment.get() => {
                    Err(Pause::ReadIndex)
                }
                (answer, _) => answer,
            }
        };
        self.replica.env().run_blocking(move || Ok(read())).await.unwrap_or(Ok(Refusal::BUG.into()))
    }
}

fn evaluate(
    request: &Request,
    state: &State,
    view: &View<'_>,
    moment: Moment,
    is_pinned: bool,
) -> Result<Reply, Pause> {
    match moment {
        Moment::At(time) if !is_pinned && time < view.watermarks().highest() => {
            Ok(OVERTAKEN.into())
        }
        _ => asofkv_commands::read(request, view, &state.settings, moment),
    }
}
