//! The format of a change file, which holds consecutive entries of the Raft log.
//!
//! ```text
//! file:   label | body
//! label:  "ASOFKVCH" | format | series | number | token | last index | log time | checksum
//! body:   length before LZ4: u32, little-endian | LZ4 of a LogEntries message | BLAKE3 of all before it
//! ```
//!
//! Each field of the label has eight bytes. The body may be encrypted, with the label as its context.
//! The label never is, so that backups can be listed without a key.

use std::io::{self, Read, Write};

use asofkv_proto::internal::backup_position::Mark;
use asofkv_proto::internal::{self as pb, LogEntries};
use asofkv_replication::{Error, Result};
use prost::Message;

use super::names::{FileId, Name};
use crate::backup::file::decompress;
use crate::encryption::{Decryptor, Encryptor, Keyring};

const MAGIC: u64 = u64::from_be_bytes(*b"ASOFKVCH");
const FORMAT: u64 = 1;
pub const LABEL_BYTES: usize = 64;

/// Says which file this is, and where in the log it ends.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Label {
    pub id: FileId,
    pub token: u64,
    pub end: Mark,
}

impl Label {
    fn encode(&self) -> Vec<u8> {
        let Self { id: FileId { series, number }, token, end: Mark { index, time } } = *self;
        let fields = [MAGIC, FORMAT, series, number, token, index, time].map(u64::to_be_bytes);
        [fields.as_flattened(), &blake3::hash(fields.as_flattened()).as_bytes()[..8]].concat()
    }

    /// Reads the label at the start of the file that is stored as `id`.
    pub fn decode(id: FileId, file: &[u8]) -> Result<Self> {
        let fields = file.as_chunks().0.first_chunk().ok_or_else(|| damaged(id))?;
        let [magic, format, _, _, token, index, time, _] = fields.map(u64::from_be_bytes);
        let label = Self { id, token, end: Mark { index, time } };
        if magic == MAGIC && format > FORMAT {
            return Err(unusable(
                id,
                &format!("is damaged, or needs a later release: it has format {format}"),
            ));
        }
        file.starts_with(&label.encode()).then_some(label).ok_or_else(|| damaged(id))
    }
}

pub fn encode(label: &Label, entries: Vec<pb::Entry>, keys: &Keyring) -> io::Result<Vec<u8>> {
    let label = label.encode();
    let compressed = lz4_flex::compress_prepend_size(&LogEntries { entries }.encode_to_vec());
    let mut file = Vec::with_capacity(compressed.len() + compressed.len() / 512 + 256);
    file.extend(&label);
    let mut body = Encryptor::start(keys, &label, file)?;
    body.write_all(&compressed)?;
    body.write_all(checksum(&label, &compressed).as_bytes())?;
    body.finish()
}

pub fn decode(id: FileId, file: &[u8], keys: &Keyring) -> Result<Vec<pb::Entry>> {
    Label::decode(id, file)?;
    let ((label, stored), mut body) = (file.split_at(LABEL_BYTES), Vec::new());
    let read = Decryptor::open(keys, label, stored).and_then(|mut it| it.read_to_end(&mut body));
    read.map_err(|problem| unusable(id, &problem.to_string()))?;
    let intact = body.split_last_chunk().filter(|(it, hash)| checksum(label, it) == **hash);
    let message = intact.and_then(|(compressed, _)| decompress(compressed));
    let message = message.and_then(|it| LogEntries::decode(bytes::Bytes::from(it)).ok());
    message.map(|it| it.entries).ok_or_else(|| damaged(id))
}

fn checksum(label: &[u8], compressed: &[u8]) -> blake3::Hash {
    blake3::Hasher::new().update(label).update(compressed).finalize()
}

pub fn unusable(id: FileId, problem: &str) -> Error {
    Error::stopped(format!("the backup's file {} {problem}", Name::Changes(id)))
}

fn damaged(id: FileId) -> Error {
    unusable(id, "is damaged or truncated: it does not match its checksum")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_changed_or_missing_byte_and_a_wrong_name_are_noticed() {
        let id = FileId { series: 7, number: 3 };
        let label = Label { id, token: 99, end: Mark { index: 12, time: 34 } };
        let entries = vec![pb::Entry { format: 1, ..Default::default() }];
        for keys in [Keyring::default(), Keyring::parse(&"a".repeat(64)).unwrap()] {
            let file = encode(&label, entries.clone(), &keys).unwrap();
            assert_eq!(Label::decode(id, &file[..LABEL_BYTES]).unwrap(), label);
            assert_eq!(decode(id, &file, &keys).unwrap(), entries);
            assert!(decode(FileId { number: 4, ..id }, &file, &keys).is_err());
            for at in 0..file.len() {
                let mut changed = file.clone();
                changed[at] ^= 1;
                assert!(decode(id, &changed, &keys).is_err(), "byte {at} changed");
                assert!(decode(id, &file[..at], &keys).is_err(), "cut at {at}");
            }
        }
    }
}
