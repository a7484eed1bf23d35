//! Tests of whole files. The end-to-end tests exchange files with real servers.

use asofkv_rdb::{
    Checksum, Entry, Field, FileError, FileReader, FileWriter, Part, Record, Target, Value,
};

use crate::words;

fn hash(names: &str) -> Value {
    let field = |name: Vec<u8>| {
        let deadline_ms = (name != b"lasting").then_some(1_900_000_000_000 + name.len() as i64);
        Field { value: name.repeat(3), name, deadline_ms }
    };
    Value::Hash(words(names).into_iter().map(field).collect())
}

/// Returns a file with a library, and a hash that is written in two parts.
fn file(target: Target) -> Vec<u8> {
    let (mut writer, whole) = (FileWriter::new(target), Part::whole(&hash("lasting bb a")));
    writer.header(0);
    writer.library(b"source");
    writer.select_database(3);
    writer.key(b"h", Some(7), &hash("lasting bb"), &whole);
    writer.key(b"h", Some(7), &hash("a"), &Part { start: 2, ..whole });
    writer.end();
    let (bytes, mut checksum) = (writer.finish(), Checksum::default());
    checksum.update(&bytes);
    [&bytes[..], &checksum.bytes()].concat()
}

fn read(bytes: &[u8], max_record_bytes: usize) -> Result<Vec<Record>, FileError> {
    let mut reader = FileReader::open(bytes, max_record_bytes)?;
    std::iter::from_fn(|| reader.next_record().transpose()).collect()
}

#[test]
fn a_file_is_read_back_whatever_the_size_of_the_buffer() {
    for target in [Target::Redis7_4, Target::Valkey9] {
        let value = Ok(hash("lasting bb a"));
        let key = Entry { db: 3, name: "h".into(), deadline_ms: Some(7), value, omitted: None };
        let expected = [Record::Library("source".into()), Record::Key(key)];
        (130..200).for_each(|limit| assert_eq!(read(&file(target), limit).unwrap(), expected));
    }
    let error = read(&file(Target::Valkey9), 20).unwrap_err().to_string();
    assert!(error.ends_with("of the key 'h', cannot be read: it is too large"), "{error}");
}

#[test]
fn every_truncation_and_every_flipped_bit_is_refused() {
    let sound = file(Target::Redis7_4);
    for end in 5..sound.len() {
        assert!(
            matches!(read(&sound[..end], 1000), Err(FileError::Truncated(at)) if at == end as u64)
        );
    }
    for bit in 0..8 * sound.len() {
        let mut damaged = sound.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        assert!(read(&damaged, 1000).is_err(), "bit {bit}");
    }
    assert!(matches!(read(&[&sound[..], b"*1"].concat(), 1000), Err(FileError::TrailingBytes)));
}
