//! Applies a user's ACL rules to typed operations.

use bytes::Bytes;

use crate::acl::{Action, Rights, Scope};
use crate::eval::{Context, Stop};
use crate::redis::rights::{needed_on_key, permit_spec};
use crate::{Refusal, table};

/// The permission for work that is done outside this crate, such as a backup or an audit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Permission {
    /// To see the status of a node, as `INFO` does. Checking it needs no quorum.
    Inspect,
    /// To audit the keys under a prefix. It takes the right to their history, because a hash reveals
    /// any value that can be guessed.
    Audit(Bytes),
    /// To manage the cluster. It takes `@admin`, and the admin right on every key.
    Administer,
}

impl Permission {
    pub(super) fn check(&self, cx: &mut Context<'_>) -> Result<(), Stop> {
        match self {
            Self::Inspect => permit_like(cx, "info", None, false),
            Self::Audit(prefix) => {
                permit_like(cx, "changes", None, false)?;
                // This waits for ReadIndex, so that the user's rights are current.
                cx.now()?;
                cx.require(Rights::HISTORY, Scope::Under(prefix))
            }
            Self::Administer => {
                let allowed =
                    cx.user.map_or(Ok(()), |user| user.require_action(&Administer, false));
                allowed.map_err(|refusal| cx.deny(refusal))?;
                cx.require(Rights::ADMIN, Scope::Under(b""))?;
                cx.now().map(drop)
            }
        }
    }
}

/// Managing the cluster has no Redis command, so rules can refer to it only by category.
struct Administer;

impl Action for Administer {
    fn name(&self) -> &str {
        "administer"
    }

    fn is_in(&self, category: &str) -> bool {
        ["admin", "dangerous", "fast"].contains(&category)
    }

    fn is_harmless(&self) -> bool {
        false
    }
}

/// Checks that the user could run the Redis command of this name, on `key` if one is given.
/// `is_past` is set for a read of any time other than `now`.
pub fn permit_like(
    cx: &mut Context<'_>,
    command: &str,
    key: Option<&[u8]>,
    is_past: bool,
) -> Result<(), Stop> {
    let Some(user) = cx.user else { return Ok(()) };
    let spec = table::find(command.as_bytes(), None).ok_or(Refusal::BUG)?;
    cx.reading = permit_spec(user, spec, is_past).map_err(|refusal| cx.deny(refusal))?;
    key.map_or(Ok(()), |key| cx.require(needed_on_key(spec, 0, cx.reading), Scope::Key(key)))
}
