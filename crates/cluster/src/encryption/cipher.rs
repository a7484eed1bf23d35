//! The header of an encrypted file, and the cipher for its chunks.

use std::ops::Range;

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

use super::DecryptionError;
use super::keyring::{Key, Keyring, format_id};

const MAGIC: &[u8; 8] = b"ASOFKVEN";
const FORMAT: u8 = 1;
pub const HEADER_BYTES: usize = MAGIC.len() + 1 + 8 + 32;
/// The plaintext of every chunk but the last, which is always shorter and may be empty.
pub(super) const CHUNK_BYTES: usize = 16 << 10;
pub(super) const SEALED_CHUNK_BYTES: usize = CHUNK_BYTES + 16;

/// Whether these are the first bytes of an encrypted file.
pub fn is_encrypted(start: &[u8]) -> bool {
    start.starts_with(MAGIC)
}

/// Encrypts or decrypts the chunks of one file.
pub struct FileCipher(LessSafeKey);

impl FileCipher {
    /// Returns the header and the cipher of a new file, or `None` if there are no keys.
    pub(super) fn create(keys: &Keyring, context: &[u8]) -> Option<(Vec<u8>, Self)> {
        let key = keys.first()?;
        let header = [&MAGIC[..], &[FORMAT], &key.id, &rand::random::<[u8; 32]>()].concat();
        let cipher = Self::derive(key, &header, context);
        Some((header, cipher))
    }

    /// Returns the cipher of an existing file. A wrong `context` shows only when a chunk is opened.
    pub fn open(keys: &Keyring, header: &[u8], context: &[u8]) -> Result<Self, DecryptionError> {
        let rest = header.strip_prefix(MAGIC).ok_or(DecryptionError::NotEncrypted)?;
        let rest = Some(rest).filter(|_| header.len() == HEADER_BYTES);
        let &[format, id @ ..] =
            rest.and_then(<[u8]>::first_chunk::<9>).ok_or(DecryptionError::Damaged)?;
        match keys.find(id) {
            _ if format != FORMAT => Err(DecryptionError::NewerFormat(format)),
            Some(key) => Ok(Self::derive(key, header, context)),
            None if keys.is_empty() => Err(DecryptionError::NoKeys),
            None => Err(DecryptionError::UnknownKey(format_id(id))),
        }
    }

    fn derive(key: Key, header: &[u8], context: &[u8]) -> Self {
        let mut derived = blake3::Hasher::new_derive_key("AsofKV encryption 1 file key");
        let derived = derived.update(&key.secret).update(header).update(context).finalize();
        let key = UnboundKey::new(&AES_256_GCM, derived.as_bytes()).expect("a hash has 32 bytes");
        Self(LessSafeKey::new(key))
    }

    /// Encrypts a chunk in place, and appends its tag.
    pub(super) fn seal(&self, number: u64, chunk: &mut Vec<u8>) {
        let nonce = nonce(number, chunk.len() < CHUNK_BYTES);
        self.0.seal_in_place_append_tag(nonce, Aad::empty(), chunk).expect("a chunk is small");
    }

    /// Decrypts a chunk in place, and removes its tag.
    pub(super) fn unseal(&self, number: u64, chunk: &mut Vec<u8>) -> Result<(), DecryptionError> {
        let nonce = nonce(number, chunk.len() < SEALED_CHUNK_BYTES);
        let opened = self.0.open_in_place(nonce, Aad::empty(), chunk);
        let len = opened.map_err(|_| DecryptionError::Damaged)?.len();
        chunk.truncate(len);
        Ok(())
    }

    /// Returns the bytes of the file that hold a range of the plaintext. The file may end earlier.
    pub fn stored_range(plain: &Range<u64>) -> Range<u64> {
        let chunks = [plain.start / CHUNK_BYTES as u64, plain.end.div_ceil(CHUNK_BYTES as u64)];
        let [start, end] = chunks.map(|number| {
            number.saturating_mul(SEALED_CHUNK_BYTES as u64).saturating_add(HEADER_BYTES as u64)
        });
        start..end
    }

    /// Decrypts a range of the plaintext from the bytes at its [`Self::stored_range`].
    pub fn decrypt_range(
        &self,
        plain: &Range<u64>,
        stored: &[u8],
    ) -> Result<Vec<u8>, DecryptionError> {
        let (mut chunks, mut chunk) = (Vec::with_capacity(stored.len()), Vec::new());
        let numbers = plain.start / CHUNK_BYTES as u64..;
        for (number, sealed) in numbers.zip(stored.chunks(SEALED_CHUNK_BYTES)) {
            sealed.clone_into(&mut chunk);
            self.unseal(number, &mut chunk)?;
            chunks.extend_from_slice(&chunk);
        }
        let start = plain.start as usize % CHUNK_BYTES;
        let wanted =
            chunks.get(start..).and_then(|it| it.get(..(plain.end - plain.start) as usize));
        wanted.map(Vec::from).ok_or(DecryptionError::Damaged)
    }
}

fn nonce(number: u64, is_last: bool) -> Nonce {
    let mut nonce = [0; 12];
    nonce[3..11].copy_from_slice(&number.to_be_bytes());
    nonce[11] = is_last.into();
    Nonce::assume_unique_for_key(nonce)
}
