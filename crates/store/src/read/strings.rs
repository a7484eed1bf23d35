//! Assembles chunked strings, so that a reader gets them like any other string.

use std::ops::ControlFlow::{self, Break};

use super::view::View;
use crate::model::{Key, Result, Timestamp, Version};

impl View<'_> {
    /// Gives a chunked string that was read from this view its value. Any other version stays as it
    /// is.
    #[inline]
    pub fn assemble<'v>(&self, key: Key<'_>, version: Version<'v>) -> Result<Version<'v>> {
        if version.is_chunked() {
            Ok(version.assembled(&self.members(key, &version)?))
        } else {
            Ok(version)
        }
    }

    /// Runs a walk over a key's versions, and assembles each, or blanks it, before `visit` sees it.
    pub(super) fn assembling(
        &self,
        (key, since): (Key<'_>, Timestamp),
        mut visit: impl FnMut(&Version<'_>) -> ControlFlow<()>,
        walk: impl FnOnce(&mut dyn FnMut(&Version<'_>) -> ControlFlow<()>) -> Result<()>,
    ) -> Result<()> {
        let (mut assembled, blanks) = (Ok(()), self.blanks_of(key, since)?);
        walk(&mut |stored| match self.assemble(key, blanks.apply(stored.borrowed())) {
            Ok(version) => visit(&version),
            Err(error) => {
                assembled = Err(error);
                Break(())
            }
        })?;
        assembled
    }
}
