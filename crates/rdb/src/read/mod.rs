//! Decodes one value, whatever framing surrounds it.

mod collections;
mod groups;
mod hash;
mod reader;
mod rules;
mod stream;
mod stream_node;

pub use reader::Reader;
pub use rules::check;

use crate::format::{Dialect, code};
use crate::packed::{Intset, Listpack, Ziplist};
use crate::{Error, Value};
use collections::{members, scored_members};
use stream::Layout;

/// Reads the value that follows `code`. Use [`check`] to find out whether a server could hold it.
pub fn value(reader: &mut Reader, code: u8, dialect: Dialect) -> Result<Value, Error> {
    let redis = dialect == Dialect::Redis;
    Ok(match code {
        code::STRING => Value::String(reader.string()?),

        code::LIST => Value::List(reader.sequence(Reader::string)?),
        code::LIST_QUICKLIST_1 => Value::List(collections::quicklist_1(reader)?),
        code::LIST_QUICKLIST_2 => Value::List(collections::quicklist_2(reader)?),

        code::SET => Value::Set(reader.sequence(Reader::string)?),
        code::SET_INTSET => {
            Value::Set(members(Intset::open(&reader.temporary_string()?)?, &mut reader.budget)?)
        }
        code::SET_LISTPACK => {
            Value::Set(members(Listpack::open(&reader.temporary_string()?)?, &mut reader.budget)?)
        }

        code::SORTED_SET => Value::SortedSet(reader.sequence(collections::scored_member)?),
        code::SORTED_SET_ZIPLIST => {
            let bytes = reader.temporary_string()?;
            Value::SortedSet(scored_members(Ziplist::open(&bytes)?, &mut reader.budget)?)
        }
        code::SORTED_SET_LISTPACK => {
            let bytes = reader.temporary_string()?;
            Value::SortedSet(scored_members(Listpack::open(&bytes)?, &mut reader.budget)?)
        }

        code::HASH => Value::Hash(reader.sequence(hash::field)?),
        code::HASH_ZIPLIST => Value::Hash(hash::ziplist(reader)?),
        code::HASH_LISTPACK => Value::Hash(hash::listpack(reader)?),
        code::VALKEY_HASH_DEADLINES if !redis => Value::Hash(reader.sequence(hash::valkey_field)?),
        code::REDIS_HASH_DEADLINES if redis => Value::Hash(hash::redis_table(reader)?),
        code::REDIS_HASH_LISTPACK_DEADLINES if redis => Value::Hash(hash::redis_listpack(reader)?),

        code::STREAM_1 => Value::Stream(stream::read(reader, Layout::Redis5_0)?),
        code::STREAM_2 => Value::Stream(stream::read(reader, Layout::Redis7_0)?),
        code::STREAM_3 => Value::Stream(stream::read(reader, Layout::Redis7_2)?),
        code::REDIS_STREAM_4 if redis => Value::Stream(stream::read(reader, Layout::Redis8_6)?),
        code::REDIS_STREAM_5 if redis => Value::Stream(stream::read(reader, Layout::Redis8_8)?),

        code::MODULE_1 | code::MODULE_2 => return Err(Error::Unsupported("a module's value")),
        code::REDIS_ARRAY if redis => return Err(Error::Unsupported("an array")),
        code::REDIS_KEY_METADATA if redis => return Err(Error::Unsupported("a module's metadata")),
        code::SORTED_SET_TEXT_SCORES | code::HASH_ZIPMAP | code::LIST_ZIPLIST => {
            return Err(Error::Unsupported("an encoding from before Redis 4.0"));
        }
        _ => return Err(Error::Malformed("the type is unknown")),
    })
}
