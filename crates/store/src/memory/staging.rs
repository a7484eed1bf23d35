//! Staged changes: the changed members of a large version, which arrive in pieces before it.
//!
//! They are invisible until a [`Put`](crate::Put) takes them. Write-behind stores the pieces too,
//! because the caller's saved state may fall between two of them.

use crate::model::{Error, Result};

/// The staged bytes, in one part for each version.
#[derive(Default)]
pub(crate) struct Staging {
    parts: Vec<Vec<u8>>,
}

/// Some consecutive bytes of a part.
pub(crate) struct StagedPiece {
    pub part: u64,
    pub offset: u64,
    pub bytes: Box<[u8]>,
}

impl Staging {
    pub fn is_empty(&self) -> bool {
        self.parts.is_empty()
    }

    /// Adds bytes to the end of a part, or starts the next part. Returns their offset.
    pub fn append(&mut self, part: u64, bytes: &[u8]) -> Result<u64> {
        if part == self.parts.len() as u64 {
            self.parts.push(Vec::new());
        }
        let part = self.part(part)?;
        part.extend_from_slice(bytes);
        Ok((part.len() - bytes.len()) as u64)
    }

    pub fn take(&mut self, part: u64) -> Result<Vec<u8>> {
        self.part(part).map(std::mem::take)
    }

    fn part(&mut self, number: u64) -> Result<&mut Vec<u8>> {
        let part = usize::try_from(number).ok().and_then(|index| self.parts.get_mut(index));
        part.ok_or(Error::Damaged("some staged changes are missing"))
    }
}
