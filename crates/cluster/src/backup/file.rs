//! The format of a backup file. Numbers are big-endian.
//!
//! ```text
//! backup:   "ASOFKVBK" | format: u32 | log time: u64 | frame* | the end frame
//! frame:    kind: u8 | length: u32 | payload | BLAKE3 of all before it but the checksums
//! segment:  kind 1; term: u64 | serial: u64 | the segment
//! store:    kind 2; length before LZ4: u32, little-endian | LZ4 of a chunk of a snapshot
//! end:      kind 0; nothing
//! ```
//!
//! Each checksum covers the whole file up to that point, so a frame is used only if it is intact
//! and in its original place. The whole file may then be encrypted.

use std::fmt::Display;
use std::io::{self, Read, Write};

use asofkv_replication::{Error, MESSAGE_BYTES, Result};
use asofkv_store::encoding::Decoder;
use asofkv_store::{SegmentId, Timestamp};

const MAGIC: &[u8; 8] = b"ASOFKVBK";
const FORMAT: u32 = 1;
const END: u8 = 0;
const SEGMENT: u8 = 1;
const STORE: u8 = 2;
/// One byte of LZ4 adds at most this much to the length of a match.
const MAX_LZ4_EXPANSION: usize = 255;

/// One part of a backup: an archive segment, or a chunk of the store.
pub enum Frame {
    Segment(SegmentId, Vec<u8>),
    Store(Vec<u8>),
}

pub struct Writer<W> {
    out: W,
    checksum: blake3::Hasher,
}

impl<W: Write> Writer<W> {
    pub fn start(mut out: W, time: Timestamp) -> io::Result<Self> {
        let header = [&MAGIC[..], &FORMAT.to_be_bytes(), &time.0.to_be_bytes()].concat();
        out.write_all(&header)?;
        Ok(Self { out, checksum: blake3::Hasher::new().update(&header).clone() })
    }

    pub fn add(&mut self, frame: &Frame) -> io::Result<()> {
        match frame {
            Frame::Segment(id, bytes) => self.write(
                SEGMENT,
                &[&id.term.to_be_bytes(), &id.serial.to_be_bytes(), &bytes[..]].concat(),
            ),
            Frame::Store(chunk) => self.write(STORE, &lz4_flex::compress_prepend_size(chunk)),
        }
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.write(END, &[])
    }

    fn write(&mut self, kind: u8, payload: &[u8]) -> io::Result<()> {
        let mut frame = [&[kind][..], &(payload.len() as u32).to_be_bytes(), payload].concat();
        frame.extend(self.checksum.update(&frame).finalize().as_bytes());
        self.out.write_all(&frame)
    }
}

pub struct Reader<R> {
    input: R,
    checksum: blake3::Hasher,
}

/// Builds the error for a bad backup. `problem` completes a sentence that begins with "the backup".
pub fn unusable(problem: impl Display) -> Error {
    Error::stopped(format!("the backup {problem}"))
}

/// A reader that decrypts reports bad input as `InvalidData`, with a text that says what is wrong.
pub fn unreadable(cause: io::Error) -> Error {
    match cause.kind() {
        io::ErrorKind::InvalidData => unusable(cause),
        _ => unusable(format!("cannot be read: {cause}")),
    }
}

fn damaged() -> Error {
    unusable("is damaged: it does not match its checksum")
}

/// Checks the stated length first, because that much memory is allocated.
pub fn decompress(payload: &[u8]) -> Option<Vec<u8>> {
    let (len, compressed) = lz4_flex::block::uncompressed_size(payload).ok()?;
    if len > MESSAGE_BYTES.min(MAX_LZ4_EXPANSION * compressed.len()) {
        return None;
    }
    lz4_flex::decompress(compressed, len).ok().filter(|chunk| chunk.len() == len)
}

impl<R: Read> Reader<R> {
    pub fn open(input: R) -> Result<(Self, Timestamp)> {
        let mut reader = Self { input, checksum: blake3::Hasher::new() };
        let magic = reader.read_up_to(MAGIC.len())?;
        if !MAGIC.starts_with(&magic) {
            return Err(unusable("is not a file that `asofkv backup` wrote"));
        }
        reader.checksum.update(&magic);
        let header = reader.take(12)?;
        let mut fields = Decoder(&header);
        let format = u32::from_be_bytes(fields.array()?);
        if format > FORMAT {
            return Err(unusable(format!(
                "is damaged, or needs a later release: it has format {format}, and this one reads up to {FORMAT}"
            )));
        }
        Ok((reader, Timestamp(u64::from_be_bytes(fields.array()?))))
    }

    /// Reads the next frame. Returns `None` at the end frame, and fails if anything follows that.
    pub fn next(&mut self) -> Result<Option<Frame>> {
        let head = self.take(5)?;
        let mut fields = Decoder(&head);
        let (kind, length) = (fields.byte()?, u32::from_be_bytes(fields.array()?) as usize);
        let payload =
            if length > MESSAGE_BYTES { return Err(damaged()) } else { self.take(length)? };
        if self.checksum.finalize() != *self.read_exactly(blake3::OUT_LEN)? {
            return Err(damaged());
        }
        let mut fields = Decoder(&payload);
        Ok(Some(match kind {
            END if self.read_up_to(1)?.is_empty() => return Ok(None),
            END => return Err(unusable("is damaged: it goes on after its end")),
            SEGMENT => {
                let [term, serial] = [fields.array()?, fields.array()?].map(u64::from_be_bytes);
                Frame::Segment(SegmentId { term, serial }, fields.0.to_vec())
            }
            STORE => Frame::Store(decompress(&payload).ok_or_else(damaged)?),
            _ => return Err(damaged()),
        }))
    }

    fn take(&mut self, length: usize) -> Result<Vec<u8>> {
        self.read_exactly(length).inspect(|bytes| _ = self.checksum.update(bytes))
    }

    fn read_exactly(&mut self, length: usize) -> Result<Vec<u8>> {
        let bytes = Some(self.read_up_to(length)?).filter(|bytes| bytes.len() == length);
        bytes.ok_or_else(|| unusable("is truncated or damaged: it ends too early"))
    }

    fn read_up_to(&mut self, length: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let read = self.input.by_ref().take(length as u64).read_to_end(&mut bytes);
        read.map(|_| bytes).map_err(unreadable)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verify(file: &[u8]) -> Result<Timestamp> {
        crate::backup::verify(file, &Default::default())
    }

    #[test]
    fn any_changed_missing_or_added_byte_is_noticed() {
        let mut bytes = Vec::new();
        let mut writer = Writer::start(&mut bytes, Timestamp(7)).unwrap();
        writer.add(&Frame::Segment(SegmentId::default(), b"segment".to_vec())).unwrap();
        writer.add(&Frame::Store(b"chunk".to_vec())).unwrap();
        writer.finish().unwrap();
        assert_eq!(verify(&bytes[..]).unwrap(), Timestamp(7));

        for at in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[at] ^= 1;
            assert!(verify(&changed[..]).is_err(), "byte {at} changed");
            assert!(verify(&bytes[..at]).unwrap_err().to_string().contains("truncated"));
        }
        assert!(verify(&[&bytes[..], b"\n"].concat()[..]).is_err());
    }

    #[test]
    fn a_chunk_that_states_a_wrong_length_is_damaged() {
        let zeroes = vec![0; 1 << 20];
        let mut payload = lz4_flex::compress_prepend_size(&zeroes);
        assert!(decompress(&payload).unwrap() == zeroes);
        for len in [zeroes.len() - 1, zeroes.len() + 1, MESSAGE_BYTES] {
            payload[..4].copy_from_slice(&(len as u32).to_le_bytes());
            let mut bytes = Vec::new();
            let mut writer = Writer::start(&mut bytes, Timestamp(7)).unwrap();
            writer.write(STORE, &payload).unwrap();
            writer.finish().unwrap();
            assert!(verify(&bytes[..]).unwrap_err().to_string().contains("is damaged"), "{len}");
        }
    }
}
