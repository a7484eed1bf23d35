//! Splits a store's snapshot stream into its records, and joins them again.

use asofkv_store::encoding::{Decoder, put_bytes};

/// The byte that follows a snapshot's last record.
const END: u8 = 0xff;

/// One record of one of the store's tables.
#[derive(Clone)]
pub struct Record {
    pub table: u8,
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

/// Decodes the records that follow a snapshot's format number, up to the first that is malformed.
pub fn decode_records(bytes: &[u8]) -> Vec<Record> {
    let mut fields = Decoder(bytes);
    let next = || {
        let table = fields.byte().ok().filter(|&table| table != END)?;
        Some(Record { table, key: fields.bytes().ok()?.into(), value: fields.bytes().ok()?.into() })
    };
    std::iter::from_fn(next).collect()
}

pub fn encode_records(records: &[Record]) -> Vec<u8> {
    let mut out = Vec::new();
    for Record { table, key, value } in records {
        out.push(*table);
        put_bytes(&mut out, key);
        put_bytes(&mut out, value);
    }
    out
}

/// Ends a stream, and appends the checksum that makes it valid.
pub fn with_checksum(body: &[u8]) -> Vec<u8> {
    let stream = [body, &[END]].concat();
    [&stream[..], blake3::hash(&stream).as_bytes()].concat()
}

/// Returns the records of the store in the fixture's backup.
pub fn fixture_records() -> Vec<Record> {
    let backup = std::fs::read(crate::fixture("backup")).unwrap();
    let (mut reader, _) = crate::backup_file::Reader::open(&backup[..]).unwrap();
    let mut stream = Vec::new();
    while let Some(frame) = reader.next().unwrap() {
        if let crate::backup_file::Frame::Store(chunk) = frame {
            stream.extend(chunk);
        }
    }
    decode_records(&stream[1..])
}
