//! Decodes one record of a file.

use crate::format::{Dialect, code, opcode};
use crate::read::{self, Reader};
use crate::{Error, Value};

/// What a file holds, besides its bookkeeping.
#[derive(Clone, Debug, PartialEq)]
pub enum Record {
    Key(Entry),
    /// The source of a function library.
    Library(Vec<u8>),
    /// Something that AsofKV cannot hold, and that belongs to no key.
    Omitted(String),
}

/// A key with its contents.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub db: u64,
    pub name: Vec<u8>,
    /// When the key expires, in Unix milliseconds. This may be in the past.
    pub deadline_ms: Option<i64>,
    /// The value, or else the reason why AsofKV cannot hold it.
    pub value: Result<Value, String>,
    /// A part of the value that has been left out.
    pub omitted: Option<&'static str>,
}

pub enum Decoded {
    Record(Record),
    SelectDatabase(u64),
    /// The database that is selected at the start of the replication stream which follows the file.
    StreamDatabase(u64),
    Ignored,
    End,
}

/// `name` is set once a key's name has been read, so that an error can give it.
pub fn decode(
    reader: &mut Reader,
    (dialect, db): (Dialect, u64),
    name: &mut Option<Vec<u8>>,
) -> Result<Decoded, Error> {
    let mut deadline_ms = None;
    let code = loop {
        match reader.input.byte()? {
            opcode::DEADLINE_MS => deadline_ms = Some(reader.time()?),
            opcode::DEADLINE_SECONDS => deadline_ms = Some(reader.input.signed::<4>()? * 1000),
            opcode::IDLE_TIME => _ = reader.length()?,
            opcode::FREQUENCY => _ = reader.input.byte()?,
            code::REDIS_KEY_METADATA if dialect == Dialect::Redis => skip_metadata(reader)?,
            code => break code,
        }
    };
    let mut skip_lengths = |count| (0..count).try_for_each(|_| reader.length().map(drop));
    Ok(match code {
        opcode::END => Decoded::End,
        opcode::DATABASE_SIZES => skip_lengths(2).map(|()| Decoded::Ignored)?,
        opcode::SLOT_SIZES => skip_lengths(3).map(|()| Decoded::Ignored)?,
        opcode::SELECT_DATABASE => Decoded::SelectDatabase(reader.length()?),
        opcode::ATTRIBUTE => {
            let (name, value) = (reader.temporary_string()?, reader.temporary_string()?);
            let db = str::from_utf8(&value).ok().and_then(|text| text.parse().ok());
            let db = db.filter(|_| *name == *b"repl-stream-db");
            db.map_or(Decoded::Ignored, Decoded::StreamDatabase)
        }
        opcode::MODULE_DATA => {
            let omitted = format!("the data of the module type {}", skip_module(reader)?);
            Decoded::Record(Record::Omitted(omitted))
        }
        opcode::VALKEY_SLOT_IMPORT => {
            return Err(Error::Unsupported("an unfinished slot migration"));
        }
        code::LIBRARY => Decoded::Record(Record::Library(reader.string()?)),
        code => {
            *name = Some(reader.string()?);
            let value = match code {
                code::MODULE_2 => {
                    Err(format!("its type, {}, is not supported", skip_module(reader)?))
                }
                code::REDIS_ARRAY if dialect == Dialect::Redis => {
                    skip_array(reader)?;
                    Err("its type, array, is not supported".to_owned())
                }
                _ => {
                    let value = read::value(reader, code, dialect)?;
                    read::check(&value).map(|()| value).map_err(|error| error.cause())
                }
            };
            let (name, omitted) = (name.take().unwrap_or_default(), reader.omitted);
            Decoded::Record(Record::Key(Entry { db, name, deadline_ms, value, omitted }))
        }
    })
}

/// An array has a count, an optional cursor, and then each element's index, type and value.
fn skip_array(reader: &mut Reader) -> Result<(), Error> {
    const INTEGER: u64 = 1;
    const FLOAT: u64 = 2;
    let count = reader.length()?;
    let _cursor = (reader.length()? != 0).then(|| reader.length()).transpose()?;
    (0..count).try_for_each(|_| match (reader.length()?, reader.length()?) {
        (_index, INTEGER | FLOAT) => reader.input.take(8).map(drop),
        _ => reader.temporary_string().map(drop),
    })
}

fn skip_metadata(reader: &mut Reader) -> Result<(), Error> {
    reader.omitted = Some("a module's metadata");
    (0..reader.length()?).try_for_each(|_| {
        let _class = reader.input.take(4)?;
        skip_module_fields(reader)
    })
}

/// Returns the name of the module's type, which is packed into the top 54 bits of its id.
fn skip_module(reader: &mut Reader) -> Result<String, Error> {
    const ALPHABET: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    let id = reader.length()?;
    skip_module_fields(reader)?;
    Ok((0..9).map(|index| char::from(ALPHABET[(id >> (58 - 6 * index)) as usize & 63])).collect())
}

/// Each field is preceded by its type, so it can be skipped without the module.
fn skip_module_fields(reader: &mut Reader) -> Result<(), Error> {
    const END: u64 = 0;
    const SIGNED: u64 = 1;
    const UNSIGNED: u64 = 2;
    const FLOAT: u64 = 3;
    const DOUBLE: u64 = 4;
    const STRING: u64 = 5;
    loop {
        match reader.length()? {
            END => return Ok(()),
            SIGNED | UNSIGNED => _ = reader.length()?,
            FLOAT => _ = reader.input.take(4)?,
            DOUBLE => _ = reader.input.take(8)?,
            STRING => _ = reader.temporary_string()?,
            _ => return Err(Error::Malformed("a module's field is of an unknown type")),
        }
    }
}
