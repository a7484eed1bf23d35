//! Replays one key's history twice at once: as it was, and without the versions that are taken back.
//!
//! A kept write is applied to both states. Where they agree, that is a plain copy. Where they differ,
//! an increment is added to each, and any other write wins and is reported as a conflict.

use std::collections::BTreeMap;
use std::ops::ControlFlow::{Break, Continue};

use asofkv_store::{Collection, Key, Kind, Member, Timestamp, Version, View};

use super::selection::Omissions;
use super::state::{State, is_same, string_member};
use super::step::{Action, Step};
use super::{list_names, sum};
use crate::eval::blanks::check_readable;
use crate::eval::{Context, Stop};
use crate::pages::{Conflict, ConflictReason};

/// What a conflict is about.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    /// A string, or a collection as a whole.
    Value,
    Deadline,
    Member(Vec<u8>),
    /// An element that was removed from a list. Another may get its name, so these are numbered.
    Removed(usize),
}

/// What a version does to the wanted state.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Treatment {
    Omit,
    /// Its changes are made one by one.
    Merge,
    /// It replaces the value, or cannot be applied to a value of that type.
    TakeWholeValue,
}

pub struct Replay {
    /// The key as it really is.
    pub actual: State,
    /// The key as it would be without the omitted versions.
    pub wanted: State,
    /// Each conflict, with the member that the kept write left or removed, and its type.
    pub conflicts: BTreeMap<Part, (Conflict, Kind, Option<Member>)>,
    /// The latest kept write that has no effect, because it set the deadline of something that
    /// `wanted` lacks.
    pub last_lost_write: Option<Conflict>,
    /// The last instant before an omitted write deleted the key's stream, or made it expire.
    pub stream_lost_after: Option<Timestamp>,
    /// The real elements of a list, under their stored names.
    stored_list: Collection,
    first_target: Timestamp,
    /// The number of the last [`Part::Removed`].
    removed_elements: usize,
}

impl Replay {
    /// Replays up to the view's time, and then removes what has expired by `now`. It adds the work
    /// that it does to `steps`.
    pub fn run(
        cx: &Context<'_>,
        (view, now): (&View<'_>, Timestamp),
        key: Key<'_>,
        omissions: &Omissions,
        steps: &mut usize,
    ) -> Result<Self, Stop> {
        let start = omissions.timestamps.first().unwrap_or(&omissions.first_target).previous();
        let base = state_in(&view.rewind(start), key)?;
        *steps += base.members.as_ref().map_or(0, Collection::len);
        let mut replay = Self {
            stored_list: base.of_kind(Kind::List).cloned().unwrap_or(Collection::new(Kind::List)),
            actual: base.clone(),
            wanted: base,
            conflicts: BTreeMap::new(),
            last_lost_write: None,
            stream_lost_after: None,
            first_target: omissions.first_target,
            removed_elements: 0,
        };
        let (mut dropped, mut allowed) = (None, Ok(()));
        view.history_after(key, start, |version| {
            if version.is_dropped() {
                dropped = Some(version.header());
                return Break(());
            }
            *steps += 1 + replay.apply(version, !omissions.timestamps.contains(&version.timestamp));
            allowed = cx.check_work(*steps);
            if allowed.is_ok() { Continue(()) } else { Break(()) }
        })?;
        allowed?;
        if let Some(dropped) = dropped {
            check_readable(&view.rewind(dropped.timestamp), key, &dropped)?;
        }
        replay.expire(now);
        Ok(replay)
    }

    fn expire(&mut self, time: Timestamp) {
        let end = self.actual.deadline.map(|it| it.timestamp()).filter(|&end| end <= time);
        self.wanted.expire(time);
        end.into_iter().for_each(|end| self.note_loss_of_stream(end));
        self.actual.expire(time);
    }

    fn note_loss_of_stream(&mut self, time: Timestamp) {
        if [&self.actual, &self.wanted].iter().all(|it| it.kind() == Some(Kind::Stream)) {
            self.stream_lost_after.get_or_insert(time.previous());
        }
    }

    /// Returns how many members the version has changed.
    fn apply(&mut self, version: &Version<'_>, is_kept: bool) -> usize {
        self.expire(version.timestamp);
        let is_list = self.actual.kind() == Some(Kind::List);
        let before = if is_list { Some(&self.stored_list) } else { self.actual.members.as_ref() };
        let step = Step::of(version, before);
        let (kind, clears, count) = (step.kind, step.clears, step.changes.len());
        let adds = |(action, _): &(Action, Member)| {
            !matches!(action, Action::Remove | Action::SetDeadline)
        };
        let creates_stream = kind == Kind::Stream && clears && !version.is_tombstone();
        let needs_kind = step.changes.iter().any(adds) || creates_stream;
        let has_wrong_kind = needs_kind && self.wanted.kind().is_some_and(|other| other != kind);
        let treatment = match is_kept {
            false => Treatment::Omit,
            true if step.is_replacement || has_wrong_kind => Treatment::TakeWholeValue,
            true => Treatment::Merge,
        };

        self.begin_version(version, &step, treatment);
        if clears || !is_list {
            self.stored_list = Collection::new(Kind::List);
        }
        if clears {
            self.actual.members = None;
        }
        for (action, mut member) in step.changes {
            if kind == Kind::List {
                let (list, states) = (&mut self.stored_list, [&self.actual, &self.wanted]);
                member = list_names::follow(list, states, (action, member), version.method());
            }
            match treatment {
                Treatment::Omit => self.forget_overwrite(part_of(kind, &member)),
                Treatment::Merge => self.keep(version, kind, action, &member),
                Treatment::TakeWholeValue => {}
            }
            match action {
                Action::Remove => self.actual.remove(kind, member.name()),
                _ => _ = self.actual.create(kind).insert(member),
            }
        }
        let advances_stream = needs_kind || self.wanted.kind() == Some(Kind::Stream);
        self.apply_last_id(version, treatment == Treatment::Merge && advances_stream);
        if treatment == Treatment::TakeWholeValue {
            self.wanted.members.clone_from(&self.actual.members);
        }

        let old_deadline = self.actual.deadline;
        self.actual.deadline = version.deadline.filter(|_| !version.is_blank());
        let sets_deadline = version.marks().sets_deadline || version.deadline != old_deadline;
        if !version.is_tombstone() && (sets_deadline || (is_kept && has_wrong_kind)) {
            let only_sets_deadline = treatment == Treatment::Merge && count == 0;
            let overwrites = only_sets_deadline && self.wanted.deadline != old_deadline;
            match treatment {
                Treatment::Omit => self.forget_overwrite(Part::Deadline),
                _ => self.keep_deadline(version, kind, overwrites),
            }
        }
        count
    }

    /// Updates the conflicts for what a version does to the value as a whole.
    fn begin_version(&mut self, version: &Version<'_>, step: &Step, treatment: Treatment) {
        match treatment {
            Treatment::TakeWholeValue => {
                if !self.actual.has_same_value(&self.wanted) {
                    let reason = match step.is_replacement {
                        true => ConflictReason::Overwritten,
                        false => ConflictReason::BuiltOn,
                    };
                    self.conflicts.clear();
                    self.report(Part::Value, reason, version, step.kind, None);
                }
                self.stream_lost_after = None;
            }
            Treatment::Omit => {
                if step.is_replacement {
                    self.conflicts
                        .retain(|part, (conflict, ..)| !is_moot_once_undone(part, conflict));
                }
                if step.clears {
                    self.note_loss_of_stream(version.timestamp);
                }
            }
            Treatment::Merge => {}
        }
    }

    /// A stream remembers its highest id, even after that entry is gone.
    fn apply_last_id(&mut self, version: &Version<'_>, also_to_wanted: bool) {
        let Some(stream) = version.collection_header().filter(|it| it.kind == Kind::Stream) else {
            return;
        };
        self.actual.create(Kind::Stream).counters = stream.counters;
        if also_to_wanted {
            let last_id = &mut self.wanted.create(Kind::Stream).counters;
            *last_id = stream.counters.max(*last_id);
        }
    }

    /// Gives `wanted` the deadline that a kept write has set. `actual` has it already.
    fn keep_deadline(&mut self, version: &Version<'_>, kind: Kind, overwrites_omitted: bool) {
        if self.wanted.members.is_none() {
            self.note_lost(version);
        } else if overwrites_omitted {
            self.report(Part::Deadline, ConflictReason::Overwritten, version, kind, None);
        }
        self.wanted.deadline = self.actual.deadline;
    }

    /// Makes a kept change to `wanted`. `actual` does not have it yet.
    fn keep(&mut self, version: &Version<'_>, kind: Kind, action: Action, new: &Member) {
        let name = new.name();
        let (old, base) = (self.actual.get(kind, name), self.wanted.get(kind, name));
        let (member, conflict) = match action {
            _ if is_same(old, base) => (Some(new.clone()), None),
            Action::Put | Action::Remove => (Some(new.clone()), Some(ConflictReason::Overwritten)),
            Action::Amend => (Some(new.clone()), Some(ConflictReason::BuiltOn)),
            Action::SetDeadline => {
                (base.map(|base| Member::new(name, new.place(), base.value())), None)
            }
            Action::Increment => match sum::rebased(kind, base, old, new) {
                Some(sum) => (Some(Member::new(name, base.map_or(0, Member::place), &sum)), None),
                None => (Some(new.clone()), Some(ConflictReason::BuiltOn)),
            },
        };
        if let Some(reason) = conflict {
            let is_removed_element = kind == Kind::List && action == Action::Remove;
            let part = if is_removed_element {
                self.removed_elements += 1;
                Part::Removed(self.removed_elements)
            } else {
                part_of(kind, new)
            };
            self.report(
                part,
                reason,
                version,
                kind,
                Some(new.clone()).filter(|_| kind != Kind::String),
            );
        }
        match member {
            _ if action == Action::Remove => self.wanted.remove(kind, name),
            Some(member) => _ = self.wanted.create(kind).insert(member),
            None => self.note_lost(version),
        }
    }

    fn report(
        &mut self,
        part: Part,
        reason: ConflictReason,
        version: &Version<'_>,
        kind: Kind,
        member: Option<Member>,
    ) {
        if version.timestamp > self.first_target {
            self.conflicts.insert(part, (Conflict::new(reason, version), kind, member));
        }
    }

    /// An omitted write has replaced what the kept one wrote, so the undo changes this part after all.
    fn forget_overwrite(&mut self, part: Part) {
        if self.conflicts.get(&part).is_some_and(|(it, ..)| is_moot_once_undone(&part, it)) {
            self.conflicts.remove(&part);
        }
    }

    fn note_lost(&mut self, version: &Version<'_>) {
        self.last_lost_write = Some(Conflict::new(ConflictReason::ChangedSince, version));
    }
}

fn is_moot_once_undone(part: &Part, conflict: &Conflict) -> bool {
    conflict.reason == ConflictReason::Overwritten && !matches!(part, Part::Removed(_))
}

fn part_of(kind: Kind, member: &Member) -> Part {
    if kind == Kind::String { Part::Value } else { Part::Member(member.name().to_vec()) }
}

fn state_in(view: &View<'_>, key: Key<'_>) -> Result<State, Stop> {
    let Some(version) = view.alive(key)?.filter(|version| !version.is_erased()) else {
        return Ok(State::default());
    };
    check_readable(view, key, &version)?;
    let mut state = State { members: None, deadline: version.deadline };
    match version.value() {
        Some(value) => _ = state.create(Kind::String).insert(string_member(value)),
        None => state.members = Some(view.members(key, &version)?),
    }
    Ok(state)
}
