//! Works out what a version's write did, from its [marks](asofkv_store::Marks) and from the value
//! that it was applied to.

use asofkv_store::{Collection, CollectionHeader, Kind, Member, MemberChange, Method, Op, Version};

use super::state::{is_same, string_member};

/// What a write did to one member.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Action {
    /// The new value does not depend on the old one.
    Put,
    Increment,
    /// The new value depends on the old one in a way that is not recorded, as after `APPEND`.
    Amend,
    /// Only a field's deadline has changed.
    SetDeadline,
    Remove,
}

/// One write, in a form that can be applied to another value.
pub struct Step {
    /// The type of the members that it changes.
    pub kind: Kind,
    /// Whether the key's new value does not depend on its old one.
    pub is_replacement: bool,
    /// Whether the changes start from an empty key.
    pub clears: bool,
    pub changes: Vec<(Action, Member)>,
}

impl Step {
    /// `before` has the key's members just before the version, under their stored names.
    pub fn of(version: &Version<'_>, before: Option<&Collection>) -> Self {
        let method = version.method();
        // Without marks, a write that lists no changes counts as a replacement.
        let is_unmarked = matches!(method, Method::Unknown | Method::Undo);
        let replaces = matches!(method, Method::Replace | Method::Erasure) || version.is_blank();
        if let Some(header) = version.collection_header() {
            let is_new = header.generation == version.timestamp;
            let is_replacement = replaces || (is_new && is_unmarked && before.is_some());
            let (kind, clears) = (header.kind, is_new && is_replacement);
            let before = before.filter(|before| before.kind() == kind && !clears);
            let changes = match before {
                Some(before) if is_new => rewritten(&header, before),
                _ => listed(&header, before),
            };
            return Self { kind, is_replacement, clears: before.is_none(), changes };
        }
        let Some(value) = version.value() else {
            let is_replacement = replaces || is_unmarked;
            let removed = before.filter(|_| !is_replacement).into_iter().flat_map(Collection::iter);
            let changes = removed.map(|member| (Action::Remove, member.clone())).collect();
            let kind = before.map(Collection::kind).unwrap_or_default();
            return Self { kind, is_replacement, clears: is_replacement, changes };
        };
        let is_replacement =
            replaces || (is_unmarked && !matches!(version.op, Op::Expire | Op::Persist));
        let old = before.filter(|it| it.kind() == Kind::String).and_then(|it| it.get(b""));
        let action = match method {
            _ if is_replacement => Some(Action::Put),
            Method::Increment => Some(Action::Increment),
            _ => old.is_none_or(|old| old.value() != value).then_some(Action::Amend),
        };
        let changes = Vec::from_iter(action.map(|action| (action, string_member(value))));
        Self { kind: Kind::String, is_replacement, clears: old.is_none(), changes }
    }
}

fn member(change: MemberChange<'_>) -> Member {
    Member::new(change.name, change.place, change.value)
}

fn listed(header: &CollectionHeader<'_>, before: Option<&Collection>) -> Vec<(Action, Member)> {
    let mut changes = Vec::<(Action, Member)>::new();
    for (change, is_increment) in header.changes_with_increments() {
        let (old, new) = (before.and_then(|before| before.get(change.name)), member(change));
        let has_only_new_deadline = |old: &Member| {
            old.value() == new.value()
                && new.deadline().is_some_and(|it| Some(it) != old.deadline())
        };
        // A list records `LSET` as a removal and an insertion of one name.
        changes.pop_if(|(action, last)| *action == Action::Remove && last.name() == new.name());
        changes.extend(match old {
            // A field that had expired is not in `before`.
            _ if change.is_removal => old.map(|old| (Action::Remove, old.clone())),
            _ if is_increment => Some((Action::Increment, new)),
            Some(old) if has_only_new_deadline(old) => Some((Action::SetDeadline, new)),
            _ => Some((Action::Put, new)),
        });
    }
    changes
}

/// An edit of most of a collection is stored as the members that remain.
fn rewritten(header: &CollectionHeader<'_>, before: &Collection) -> Vec<(Action, Member)> {
    let (mut removed, mut written) = (before.clone(), Vec::new());
    for new in header.changes().map(member) {
        if !is_same(removed.remove(new.name()).as_ref(), Some(&new)) {
            written.push((Action::Put, new));
        }
    }
    removed.iter().map(|old| (Action::Remove, old.clone())).chain(written).collect()
}
