//! The bound on the memory that decoding may take.

use std::borrow::Cow;

use crate::Error;

/// What each string or record is taken to cost in addition to its contents.
const OVERHEAD_BYTES: usize = 64;

/// The bytes that a value may still take.
pub struct Budget(usize);

impl Budget {
    pub fn new(max_bytes: usize) -> Self {
        Self(max_bytes)
    }

    /// Fails unless there is room for a temporary buffer of `length` bytes.
    pub fn check(&self, length: usize) -> Result<(), Error> {
        if length <= self.0 { Ok(()) } else { Err(Error::TooLarge) }
    }

    /// Pays for a record of a fixed size, such as a pending entry.
    pub fn charge_record(&mut self) -> Result<(), Error> {
        self.charge(0)
    }

    /// Pays for a string, and only then copies it.
    pub fn keep(&mut self, string: Cow<[u8]>) -> Result<Vec<u8>, Error> {
        self.charge(string.len())?;
        Ok(string.into_owned())
    }

    fn charge(&mut self, length: usize) -> Result<(), Error> {
        self.0 = self.0.checked_sub(length + OVERHEAD_BYTES).ok_or(Error::TooLarge)?;
        Ok(())
    }
}
