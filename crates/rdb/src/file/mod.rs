//! RDB files. A file has a header of nine bytes, a series of records, and a CRC-64 of all that.

mod reader;
mod record;
mod writer;

use crc_fast::{CrcAlgorithm, Digest};
pub use reader::{FileError, FileReader};
pub use record::{Entry, Record};
pub use writer::FileWriter;

/// Computes the eight bytes with which a file ends.
pub struct Checksum(Digest);

impl Default for Checksum {
    fn default() -> Self {
        Self(Digest::new(CrcAlgorithm::Crc64Redis))
    }
}

impl Checksum {
    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn bytes(&self) -> [u8; 8] {
        self.0.finalize().to_le_bytes()
    }
}
