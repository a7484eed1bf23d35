//! The rights that a user can have on keys, and the checks that require them.

use std::ops::BitOr;

use super::{Action, User};
use crate::{Refusal, RefusalKind, printable};

/// A set of rights on a key, as bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rights(pub u8);

impl Rights {
    pub const NONE: Self = Self(0);
    pub const READ: Self = Self(1);
    pub const WRITE: Self = Self(2);
    pub const HISTORY: Self = Self(4);
    pub const ADMIN: Self = Self(8);
    pub const ALL: Self = Self(15);
    /// The letter for each right in a rule such as `%RW~pattern`.
    pub const LETTERS: [(u8, Self); 4] =
        [(b'R', Self::READ), (b'W', Self::WRITE), (b'H', Self::HISTORY), (b'A', Self::ADMIN)];

    pub fn include(self, needed: Self) -> bool {
        self.0 & needed.0 == needed.0
    }
}

impl BitOr for Rights {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// The keys on which a right is needed.
#[derive(Clone, Copy)]
pub enum Scope<'a> {
    Key(&'a [u8]),
    /// Every key that starts with this prefix.
    Under(&'a [u8]),
}

impl User {
    pub(crate) fn require_action(
        &self,
        action: &impl Action,
        is_past: bool,
    ) -> Result<(), Refusal> {
        if self.may_run(action, is_past) {
            return Ok(());
        }
        let message =
            format!("NOPERM this user has no permissions to run the '{}' command", action.name());
        Err(Refusal::with_kind(RefusalKind::PermissionDenied, message))
    }

    pub(crate) fn require(&self, needed: Rights, scope: Scope<'_>) -> Result<(), Refusal> {
        match scope {
            _ if self.has(needed, scope) => Ok(()),
            Scope::Key(_) => Err(Refusal::fixed_with_kind(
                RefusalKind::PermissionDenied,
                "NOPERM this user has no permissions to access one of the keys used as arguments",
            )),
            Scope::Under(prefix) => Err(Refusal::with_kind(
                RefusalKind::PermissionDenied,
                format!(
                    "NOPERM this user lacks the permission on some of the keys '{}*'",
                    printable(prefix)
                ),
            )),
        }
    }
}
