//! How a request has changed a key. The key's new version records that, so that an undo can make
//! the same change to another value.

use asofkv_store::Method;

use super::Change;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Manner {
    /// This is `None` if only the deadline has changed.
    pub method: Option<Method>,
    pub sets_deadline: bool,
}

impl Manner {
    pub const REPLACE: Self = Self { method: Some(Method::Replace), sets_deadline: true };
    pub const DEADLINE: Self = Self { method: None, sets_deadline: true };
    pub const ERASE: Self = Self { method: Some(Method::Erasure), ..Self::REPLACE };
    pub const EDIT: Self = Self::keeping_deadline(Method::Edit);
    pub const INCREMENT: Self = Self::keeping_deadline(Method::Increment);
    pub const REPLACE_VALUE: Self = Self::keeping_deadline(Method::Replace);

    const fn keeping_deadline(method: Method) -> Self {
        Self { method: Some(method), sets_deadline: false }
    }

    /// Returns the manner that a change has unless its command knows better.
    pub(super) fn of(change: &Change<'_>) -> Self {
        match change {
            Change::Deadline(..) => Self::DEADLINE,
            Change::Members(edit) if edit.method != Method::Replace => {
                Self::keeping_deadline(edit.method)
            }
            Change::Value(..) | Change::Members(_) | Change::Delete => Self::REPLACE,
        }
    }

    /// Combines two changes of one request.
    pub(super) fn followed_by(self, later: Self) -> Self {
        let method = match (self.method, later.method) {
            (only, None) | (None, only) => only,
            (one, other) if one == other => one,
            (_, Some(last @ (Method::Erasure | Method::Replace))) => Some(last),
            (Some(Method::Replace), _) => Some(Method::Replace),
            // The usual transaction pushes and then trims.
            (Some(Method::Prepend), Some(Method::Edit)) => Some(Method::Prepend),
            _ => Some(Method::Edit),
        };
        Self { method, sets_deadline: self.sets_deadline || later.sets_deadline }
    }
}
