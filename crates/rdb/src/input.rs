//! A cursor over untrusted bytes, whose reads fail at the end instead of panicking.

use crate::Error;

const TRUNCATED: Error = Error::Malformed("the data ends too early");

#[derive(Clone)]
pub struct Input<'a> {
    rest: &'a [u8],
    /// Whether a read has failed because it needed more bytes.
    pub has_run_out: bool,
}

impl<'a> Input<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { rest: bytes, has_run_out: false }
    }

    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    pub fn take(&mut self, length: u64) -> Result<&'a [u8], Error> {
        let taken = usize::try_from(length).ok().and_then(|length| self.rest.split_off(..length));
        self.has_run_out |= taken.is_none();
        taken.ok_or(TRUNCATED)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        self.take(N as u64)?.try_into().map_err(|_| TRUNCATED)
    }

    pub fn byte(&mut self) -> Result<u8, Error> {
        self.array().map(|[byte]| byte)
    }

    /// Reads an unsigned little-endian integer of `N` bytes.
    pub fn unsigned<const N: usize>(&mut self) -> Result<u64, Error> {
        let mut bytes = [0; 8];
        bytes[..N].copy_from_slice(&self.array::<N>()?);
        Ok(u64::from_le_bytes(bytes))
    }

    /// Reads a signed little-endian integer of `N` bytes.
    pub fn signed<const N: usize>(&mut self) -> Result<i64, Error> {
        let unused_bits = 64 - 8 * N;
        Ok((self.unsigned::<N>()? << unused_bits).cast_signed() >> unused_bits)
    }
}
