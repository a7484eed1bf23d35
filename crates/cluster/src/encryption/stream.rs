//! Encrypts and decrypts whole files, as a writer and a reader. Without keys, both pass the bytes
//! through unchanged.

use std::io::{self, Cursor, Read, Write};

use super::cipher::{CHUNK_BYTES, FileCipher, HEADER_BYTES, SEALED_CHUNK_BYTES, is_encrypted};
use super::keyring::Keyring;

/// Encrypts what is written to it. The file is not complete until [`Self::finish`].
pub struct Encryptor<W> {
    out: W,
    cipher: Option<FileCipher>,
    number: u64,
    chunk: Vec<u8>,
}

impl<W: Write> Encryptor<W> {
    /// The same `context` must be given to decrypt the file.
    pub fn start(keys: &Keyring, context: &[u8], mut out: W) -> io::Result<Self> {
        let (header, cipher) = FileCipher::create(keys, context).unzip();
        out.write_all(&header.unwrap_or_default())?;
        Ok(Self { out, cipher, number: 0, chunk: Vec::new() })
    }

    pub fn finish(mut self) -> io::Result<W> {
        self.end_chunk().map(|()| self.out)
    }

    fn end_chunk(&mut self) -> io::Result<()> {
        let Some(cipher) = &self.cipher else { return Ok(()) };
        cipher.seal(self.number, &mut self.chunk);
        self.number += 1;
        self.out.write_all(&self.chunk).map(|()| self.chunk.clear())
    }
}

impl<W: Write> Write for Encryptor<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.cipher.is_none() {
            return self.out.write(bytes);
        }
        let taken = bytes.len().min(CHUNK_BYTES.saturating_sub(self.chunk.len()));
        self.chunk.extend_from_slice(&bytes[..taken]);
        if self.chunk.len() == CHUNK_BYTES {
            self.end_chunk()?;
        }
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

/// Decrypts what is read through it, and returns only authenticated bytes. An error of its own
/// wraps a [`DecryptionError`](super::DecryptionError).
pub struct Decryptor<R> {
    input: R,
    cipher: Option<FileCipher>,
    /// The number of the next chunk, or `None` after the last.
    next: Option<u64>,
    chunk: Cursor<Vec<u8>>,
}

impl<R: Read> Decryptor<R> {
    /// With keys, it refuses a file that is not encrypted, which anyone could have written.
    pub fn open(keys: &Keyring, context: &[u8], mut input: R) -> io::Result<Self> {
        let mut header = Vec::new();
        input.by_ref().take(HEADER_BYTES as u64).read_to_end(&mut header)?;
        if keys.is_empty() && !is_encrypted(&header) {
            return Ok(Self { input, cipher: None, next: None, chunk: Cursor::new(header) });
        }
        let cipher = FileCipher::open(keys, &header, context)?;
        Ok(Self { input, cipher: Some(cipher), next: Some(0), chunk: Cursor::default() })
    }
}

impl<R: Read> Read for Decryptor<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.chunk.position() == self.chunk.get_ref().len() as u64 {
            let Some(cipher) = &self.cipher else { return self.input.read(buffer) };
            let Some(number) = self.next else { return Ok(0) };
            let mut chunk = Vec::with_capacity(SEALED_CHUNK_BYTES);
            self.input.by_ref().take(SEALED_CHUNK_BYTES as u64).read_to_end(&mut chunk)?;
            cipher.unseal(number, &mut chunk)?;
            self.next = (chunk.len() == CHUNK_BYTES).then_some(number + 1);
            self.chunk = Cursor::new(chunk);
        }
        self.chunk.read(buffer)
    }
}
