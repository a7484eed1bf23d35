//! Remembers, for each prefix that someone follows, the spans of time in which it had no event.
//!
//! The index of changes is ordered by time, so finding one prefix's events means reading everyone's.
//! Here one pass serves all the followed prefixes, and their readers skip the quiet spans. The write
//! path does nothing for this. It is only a cache in RAM: a span that it lacks is read again.

use std::collections::{BTreeMap, VecDeque};
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;
use std::time::Duration;

use ahash::HashMap;
use parking_lot::Mutex;

use super::changes::{Event, Keys};
use super::view::View;
use crate::disk::DeadlineSpan;
use crate::memory::RecentChanges;
use crate::model::{Db, Key, OwnedKey, Result, Timestamp};

/// A shorter span is not worth remembering.
const MIN_SPAN: Duration = Duration::from_millis(10);
/// A prefix with more spans than this forgets the shorter half.
const MAX_SPANS: usize = 512;
const MAX_COUNTS: usize = 16;
/// After this many events of other keys in a row, a reader [surveys](View::survey) what lies ahead.
const EVENTS_BEFORE_SURVEY: usize = 16_384;
const SURVEYED_EVENTS: usize = 500_000;
/// A non-blocking view gives up after this many events.
const QUICK_EVENTS: usize = 2048;

#[derive(Default)]
pub(crate) struct PrefixIndex(Mutex<State>);

#[derive(Default)]
struct State {
    prefixes: Arc<Prefixes>,
    /// Every event up to this time has been looked at.
    through: Timestamp,
    /// One for each of the prefixes.
    quiet: Vec<Quiet>,
}

#[derive(Default)]
struct Quiet {
    /// The prefix has had no event after this time.
    since: Timestamp,
    /// Earlier spans, each with its exclusive start and inclusive end. No two touch.
    spans: BTreeMap<Timestamp, Timestamp>,
    /// The instants at which readers have last stopped, each with its number of events. A reader that
    /// resumes there then knows that it has had them all.
    counts: VecDeque<(Timestamp, u64)>,
}

#[derive(Default)]
struct Prefixes {
    /// These are sorted.
    all: Vec<OwnedKey>,
    /// The places in `all` of each name, in any database.
    by_name: HashMap<Vec<u8>, Vec<usize>>,
    lengths: Vec<usize>,
}

/// What one pass over a span of time has found.
struct Survey {
    through: Timestamp,
    /// The time of the last event of each prefix that has had one.
    last_events: HashMap<usize, Timestamp>,
    /// The quiet spans that end before such an event.
    spans: Vec<(usize, Timestamp, Timestamp)>,
}

impl Prefixes {
    fn new(mut all: Vec<OwnedKey>) -> Self {
        all.sort_unstable();
        all.dedup();
        let mut by_name = HashMap::<_, Vec<_>>::default();
        for (place, prefix) in all.iter().enumerate() {
            by_name.entry(prefix.as_key().name.to_vec()).or_default().push(place);
        }
        let mut lengths = Vec::from_iter(by_name.keys().map(Vec::len));
        lengths.sort_unstable();
        lengths.dedup();
        Self { all, by_name, lengths }
    }

    fn place_of(&self, prefix: Key<'_>) -> Option<usize> {
        self.by_name
            .get(prefix.name)?
            .iter()
            .copied()
            .find(|&it| self.all[it].as_key().db == prefix.db)
    }

    fn matching<'a>(&'a self, key: Key<'a>) -> impl Iterator<Item = usize> + 'a {
        let starts = self.lengths.iter().map_while(move |&length| key.name.get(..length));
        starts.filter_map(move |start| self.place_of(Key::new(key.db, start)))
    }

    fn in_db(&self, db: Db) -> impl Iterator<Item = usize> + '_ {
        (0..self.all.len()).filter(move |&place| self.all[place].as_key().db == db)
    }
}

impl Quiet {
    fn note_count(&mut self, time: Timestamp, count: u64) {
        if !self.counts.contains(&(time, count)) {
            self.counts.truncate(MAX_COUNTS - 1);
            self.counts.push_front((time, count));
        }
    }

    fn add(&mut self, mut after: Timestamp, mut through: Timestamp) {
        while let Some((&start, &end)) = self.spans.range(..=through).next_back()
            && end >= after
        {
            self.spans.remove(&start);
            (after, through) = (after.min(start), through.max(end));
        }
        if through.since(after) >= MIN_SPAN {
            self.spans.insert(after, through);
        }
        if self.spans.len() > MAX_SPANS {
            let mut spans = Vec::from_iter(std::mem::take(&mut self.spans));
            spans.sort_unstable_by_key(|(after, through)| through.since(*after));
            self.spans.extend(spans.drain(MAX_SPANS / 2..));
        }
    }
}

impl PrefixIndex {
    /// Returns the first span, starting at `after` or later, in which the prefix may have events.
    fn next_unknown(&self, prefix: Key<'_>, mut after: Timestamp) -> [Timestamp; 2] {
        let state = self.0.lock();
        let Some(quiet) = state.prefixes.place_of(prefix).map(|place| &state.quiet[place]) else {
            return [after, Timestamp::NEVER];
        };
        after = quiet.spans.range(..=after).next_back().map_or(after, |(_, &end)| end.max(after));
        if after >= quiet.since {
            return [after.max(state.through), Timestamp::NEVER];
        }
        let next = quiet.spans.range(after.next()..).next();
        [after, next.map_or(quiet.since, |(&start, _)| start.min(quiet.since))]
    }

    fn update(&self, prefix: Key<'_>, change: impl FnOnce(&mut Quiet)) {
        let mut state = self.0.lock();
        if let Some(place) = state.prefixes.place_of(prefix) {
            change(&mut state.quiet[place]);
        }
    }
}

impl View<'_> {
    /// Sets the prefixes that [`View::index_events`] follows.
    pub fn follow_prefixes(&self, prefixes: Vec<OwnedKey>) {
        let prefixes = Arc::new(Prefixes::new(prefixes));
        let state = &mut *self.sources.prefix_index.0.lock();
        if state.quiet.is_empty() {
            state.through = self.time;
        }
        let quiet =
            prefixes.all.iter().map(|prefix| match state.prefixes.place_of(prefix.as_key()) {
                Some(place) => std::mem::take(&mut state.quiet[place]),
                None => Quiet { since: state.through, ..Quiet::default() },
            });
        (state.quiet, state.prefixes) = (quiet.collect(), prefixes);
    }

    /// Looks at the events since the last call, and returns the followed prefixes that have had any.
    /// Call this and [`View::follow_prefixes`] from one task.
    pub fn index_events(&self) -> Result<Vec<OwnedKey>> {
        let index = &self.sources.prefix_index.0;
        let after = self.indexed_through();
        let prefixes = index.lock().prefixes.clone();
        let Survey { through, last_events, spans } = self.survey(&prefixes, after)?;
        let mut state = index.lock();
        for (place, start, end) in spans {
            let quiet = &mut state.quiet[place];
            quiet.add(if start == after { quiet.since } else { start }, end);
        }
        last_events.iter().for_each(|(&place, &time)| state.quiet[place].since = time);
        state.through = through.max(after);
        let mut changed = Vec::from_iter(last_events.into_keys());
        changed.sort_unstable();
        Ok(changed.into_iter().map(|place| prefixes.all[place].clone()).collect())
    }

    /// Returns the time up to which [`View::index_events`] has looked.
    pub fn indexed_through(&self) -> Timestamp {
        self.sources.prefix_index.0.lock().through
    }

    /// Returns the time up to which these keys are known to have had no event since `after`.
    pub fn quiet_through(&self, db: Db, keys: Keys<'_>, after: Timestamp) -> Result<Timestamp> {
        self.check_events_after(keys, after)?;
        let (Keys::Named(name) | Keys::Under(name)) = keys;
        let [through, _] = self.sources.prefix_index.next_unknown(Key::new(db, name), after);
        Ok(through.min(self.time).max(after))
    }

    /// Like [`View::events_in`], but visits only the events under a prefix, and skips the spans in
    /// which it is known to have none. A non-blocking view can read a few recent events.
    pub fn events_under(
        &self,
        prefix: Key<'_>,
        (start, skip): (Timestamp, u64),
        mut visit: impl FnMut(Event<'_>) -> ControlFlow<()>,
    ) -> Result<()> {
        let (keys, index) = (Keys::Under(prefix.name), self.sources.prefix_index);
        self.check_events_after(keys, start)?;
        let (mut after, mut examined, mut is_done) = (start, 0, false);
        // This is the last instant with events of the prefix, and how many it has had so far.
        let (mut quiet_since, mut count) = (if skip == 0 { start } else { start.next() }, skip);
        index.update(prefix, |it| {
            if it.counts.contains(&(quiet_since, count)) {
                after = quiet_since;
            }
        });
        while !is_done {
            let through;
            [after, through] = index.next_unknown(prefix, after).map(|time| time.min(self.time));
            if after >= through {
                break;
            } else if !matches!(self.sources.applier.changes_after(after), RecentChanges::InRam(_))
            {
                self.allow_slow_work()?;
            }
            let (mut part, mut others, mut stopped_at) = (self.rewind(through), 0, None);
            // A narrow range of the expiry index is quick to read, though it is on the disk.
            part.may_block = true;
            let skip = if after == start { skip } else { 0 };
            part.events_in(prefix.db, keys, (after, skip), |event| {
                examined += 1;
                if !self.may_block && examined > QUICK_EVENTS {
                    return Break(());
                } else if event.key.db == prefix.db && keys.includes(event.key.name) {
                    if event.time.since(quiet_since) > MIN_SPAN {
                        index.update(prefix, |it| it.add(quiet_since, event.time.previous()));
                    }
                    count = if event.time == quiet_since { count + 1 } else { 1 };
                    (others, quiet_since, is_done) = (0, event.time, visit(event).is_break());
                    return if is_done { Break(()) } else { Continue(()) };
                }
                others += 1;
                // The reader can resume only at the start of an instant.
                if others > EVENTS_BEFORE_SURVEY && event.time > quiet_since.max(after.next()) {
                    stopped_at = Some(event.time.previous());
                    return Break(());
                }
                Continue(())
            })?;
            if examined > QUICK_EVENTS {
                self.allow_slow_work()?;
            }
            after = stopped_at.unwrap_or(through);
            if !is_done {
                index.update(prefix, |it| it.add(quiet_since, after.max(quiet_since)));
            }
            if stopped_at.is_some() {
                part.survey_for_all(after)?;
            }
        }
        if !is_done && count > 0 && quiet_since <= self.time {
            index.update(prefix, |it| it.note_count(quiet_since, count));
        }
        Ok(())
    }

    /// The readers of other prefixes are likely to come this way too, as after a restart.
    fn survey_for_all(&self, after: Timestamp) -> Result<()> {
        let index = self.sources.prefix_index;
        let prefixes = index.0.lock().prefixes.clone();
        let Survey { through, last_events, spans } = self.survey(&prefixes, after)?;
        let last_span = |place| (place, last_events.get(&place).copied().unwrap_or(after), through);
        for (place, start, end) in
            spans.iter().copied().chain((0..prefixes.all.len()).map(last_span))
        {
            index.update(prefixes.all[place].as_key(), |quiet| quiet.add(start, end));
        }
        Ok(())
    }

    /// Reads the events after a time once for all prefixes. It may miss those below a watermark, for
    /// which nobody can ask.
    fn survey(&self, prefixes: &Prefixes, after: Timestamp) -> Result<Survey> {
        let mut survey =
            Survey { through: self.time, last_events: HashMap::default(), spans: Vec::new() };
        if prefixes.all.is_empty() || after >= self.time {
            return Ok(survey);
        }
        let (mut examined, mut last_time) = (0, after);
        let mut note = |time: Timestamp, key: Key<'_>, is_flush: bool| {
            if examined >= SURVEYED_EVENTS && time > last_time {
                survey.through = time.previous();
                return Break(());
            }
            (examined, last_time) = (examined + 1, time);
            let mut touch = |place| match survey.last_events.insert(place, time) {
                Some(last) if time.since(last) <= MIN_SPAN => {}
                last => survey.spans.push((place, last.unwrap_or(after), time.previous())),
            };
            match is_flush {
                true => prefixes.in_db(key.db).for_each(touch),
                false => prefixes.matching(key).for_each(&mut touch),
            }
            Continue(())
        };
        // No follower of the server's own keys needs their expiries.
        let has_prefix = |db: &Db| {
            let first = prefixes.all.partition_point(|it| it.as_key().db < *db);
            prefixes.all.get(first).is_some_and(|it| it.as_key().db == *db)
        };
        let span = DeadlineSpan { after, through: self.time };
        let mut expiries = self.expiries(Db::all().filter(has_prefix), span)?;
        let walked = self.changes(after, |entry| {
            if expiries
                .visit_through(entry.time, &mut |it| note(it.time, it.key, false))?
                .is_break()
            {
                return Ok(Break(()));
            }
            Ok(note(entry.time, entry.chain.key, !entry.chain.is_key_chain()))
        })?;
        if walked.is_continue() {
            _ = expiries.visit_through(self.time, &mut |it| note(it.time, it.key, false))?;
        }
        Ok(survey)
    }
}
