//! Authenticated encryption of archive segments and backups, with AES-256-GCM.
//!
//! ```text
//! file:    header | chunk*
//! header:  "ASOFKVEN" | format: u8 | key id: 8 bytes | salt: 32 bytes
//! chunk:   up to 16 KiB of ciphertext | tag: 16 bytes
//! ```
//!
//! This is the STREAM construction of Hoang, Reyhanitabar, Rogaway and Vizár. Each file has a key of
//! its own, which is derived from the operator's key, the header and a *context* that says what the
//! file is. A chunk's nonce is its number, and whether it is the last. So chunks cannot be reordered,
//! dropped or moved to another file, and each can be decrypted by itself for a point read.

mod cipher;
mod keyring;
mod stream;

use std::{fmt, io};

pub use self::cipher::{FileCipher, HEADER_BYTES, is_encrypted};
pub use self::keyring::Keyring;
pub use self::stream::{Decryptor, Encryptor};

/// Why a file cannot be decrypted. Its text completes a sentence that begins with the file's name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DecryptionError {
    NoKeys,
    /// Holds the id of the key that the file names.
    UnknownKey(String),
    NotEncrypted,
    NewerFormat(u8),
    Damaged,
}

impl fmt::Display for DecryptionError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoKeys => write!(f, "is encrypted; give its key with --encryption-key-file"),
            Self::UnknownKey(id) => write!(
                f,
                "needs a key that is not in --encryption-key-file (the key with the id {id}), or \
                 its header is damaged"
            ),
            Self::NotEncrypted => write!(
                f,
                "is not encrypted, so it cannot be authenticated; if you expect that, leave out \
                 --encryption-key-file"
            ),
            Self::NewerFormat(format) => {
                write!(
                    f,
                    "is damaged, or needs a later release: its encryption has format {format}"
                )
            }
            Self::Damaged => write!(f, "is damaged or truncated: it fails authentication"),
        }
    }
}

impl std::error::Error for DecryptionError {}

impl From<DecryptionError> for io::Error {
    fn from(problem: DecryptionError) -> Self {
        Self::new(io::ErrorKind::InvalidData, problem)
    }
}

#[cfg(test)]
mod tests;
