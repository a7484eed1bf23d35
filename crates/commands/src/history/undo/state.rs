//! A key's value and deadline, in one form for all types.

use asofkv_store::{Collection, Deadline, Kind, Member, Timestamp};

use crate::history::members::pairs;

/// The state of a key at one point of a replay. A string is a collection with one member, whose name
/// is empty. Cloning is cheap.
#[derive(Clone, Default)]
pub struct State {
    /// It is `None` if the key is not alive.
    pub members: Option<Collection>,
    pub deadline: Option<Deadline>,
}

/// A member that differs between two states.
pub struct Difference<'a> {
    pub kind: Kind,
    pub old: Option<&'a Member>,
    pub new: Option<&'a Member>,
}

pub fn string_member(value: &[u8]) -> Member {
    Member::new(b"", 0, value)
}

pub fn is_same(one: Option<&Member>, other: Option<&Member>) -> bool {
    one.map(|it| (it.value(), it.deadline())) == other.map(|it| (it.value(), it.deadline()))
}

impl State {
    pub fn kind(&self) -> Option<Kind> {
        self.members.as_ref().map(Collection::kind)
    }

    pub fn of_kind(&self, kind: Kind) -> Option<&Collection> {
        self.members.as_ref().filter(|members| members.kind() == kind)
    }

    pub fn get(&self, kind: Kind, name: &[u8]) -> Option<&Member> {
        self.of_kind(kind)?.get(name)
    }

    /// Returns the members, after creating the key if it is not alive.
    pub fn create(&mut self, kind: Kind) -> &mut Collection {
        self.members.get_or_insert_with(|| Collection::new(kind))
    }

    pub fn remove(&mut self, kind: Kind, name: &[u8]) {
        if let Some(members) = self.members.as_mut().filter(|members| members.kind() == kind) {
            members.remove(name);
        }
    }

    /// Removes what has expired by this time. As in Redis, only a stream can be empty.
    pub fn expire(&mut self, time: Timestamp) {
        let has_passed =
            |deadline: Option<Deadline>| deadline.is_some_and(|it| it.timestamp() <= time);
        if let Some(members) = &mut self.members {
            while let Some(field) = members.by_deadline().next().cloned()
                && has_passed(field.deadline())
            {
                members.remove(field.name());
            }
        }
        let is_empty = |it: &Collection| it.is_empty() && it.kind() != Kind::Stream;
        if has_passed(self.deadline) || self.members.as_ref().is_none_or(is_empty) {
            *self = Self::default();
        }
    }

    pub fn has_same_value(&self, other: &Self) -> bool {
        self.kind() == other.kind() && self.differences(other).next().is_none()
    }

    /// Iterates over the members that must change to turn this state into `new`.
    pub fn differences<'a>(
        &'a self,
        new: &'a Self,
    ) -> Box<dyn Iterator<Item = Difference<'a>> + 'a> {
        let all = |state: &'a Self| {
            state.members.iter().flat_map(|all| all.iter().map(|member| (all.kind(), Some(member))))
        };
        match (&self.members, &new.members) {
            (Some(old), Some(new)) if old.kind() == new.kind() => {
                let (kind, differing) =
                    (old.kind(), pairs(old, new, 0).filter(|(old, new)| !is_same(*old, *new)));
                Box::new(differing.map(move |(old, new)| Difference { kind, old, new }))
            }
            _ => {
                let removed = all(self).map(|(kind, old)| Difference { kind, old, new: None });
                Box::new(removed.chain(all(new).map(|(kind, new)| Difference {
                    kind,
                    old: None,
                    new,
                })))
            }
        }
    }
}
