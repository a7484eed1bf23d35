//! Converts command replies to Lua values, and a script's result to a reply.

use bytes::Bytes;
use mlua::{Error, IntoLua, Lua, Result, Table, Value as LuaValue};

use crate::run_state::RunState;
use crate::{Protocol, Value, number};

const REPLY_BYTES: usize = 64 << 20;
const REPLY_DEPTH: usize = 64;
const LINE_BYTES: usize = 64 << 10;

/// Converts a command's reply to the value that the script sees.
pub fn to_lua(lua: &Lua, run: &RunState, reply: Value) -> Result<LuaValue> {
    let element = |reply| run.budget.check().and_then(|()| to_lua(lua, run, reply));
    match reply {
        Value::Nil if run.options.get().protocol == Protocol::Resp3 => Ok(LuaValue::Nil),
        Value::Nil => lua.pack(false),
        Value::Boolean(boolean) => lua.pack(boolean),
        Value::Integer(integer) => lua.pack(integer as f64),
        Value::Double(double) => tagged(lua, "double", double),
        Value::BigNumber(digits) => tagged(lua, "big_number", digits),
        Value::Bulk(bytes) => lua.create_string(bytes).map(LuaValue::String),
        Value::Verbatim { format, text } => {
            let (format, text) = (lua.create_string(format)?, lua.create_string(text)?);
            let fields = lua.create_table_from([("format", format), ("string", text)])?;
            tagged(lua, "verbatim_string", fields)
        }
        Value::Status(text) => tagged(lua, "ok", text),
        Value::Error(text) => tagged(lua, "err", text),
        Value::Array(items) => {
            let list = lua.create_table_with_capacity(items.len(), 0)?;
            (1..).zip(items).try_for_each(|(index, item)| list.raw_seti(index, element(item)?))?;
            lua.pack(list)
        }
        Value::Set(members) => {
            let set = lua.create_table()?;
            members.into_iter().try_for_each(|member| set.raw_set(element(member)?, true))?;
            tagged(lua, "set", set)
        }
        Value::Map(pairs) => {
            let map = lua.create_table()?;
            for (key, value) in pairs {
                map.raw_set(element(key)?, element(value)?)?;
            }
            tagged(lua, "map", map)
        }
    }
}

/// Builds the table `{tag = value}`, which represents a reply that Lua has no type for.
pub fn tagged(lua: &Lua, tag: &str, value: impl IntoLua) -> Result<LuaValue> {
    lua.create_table_from([(tag, value)]).map(LuaValue::Table)
}

/// Converts a script's return value to a reply.
pub fn from_lua(value: &LuaValue, run: &RunState) -> Result<Value> {
    Builder { run, bytes: 0 }.value(value, 0)
}

/// Makes text safe for a status or error reply, which a newline would end: it truncates the text
/// and replaces newlines with spaces.
pub fn one_line(text: &[u8]) -> String {
    let text = &text[..text.len().min(LINE_BYTES)];
    let end = memchr::memchr(0, text).unwrap_or(text.len());
    String::from_utf8_lossy(&text[..end]).replace(['\r', '\n'], " ")
}

/// Builds a reply and limits its size as it goes, because a small table can refer to one large
/// value any number of times.
struct Builder<'a> {
    run: &'a RunState,
    bytes: usize,
}

impl Builder<'_> {
    fn value(&mut self, value: &LuaValue, depth: usize) -> Result<Value> {
        self.charge(size_of::<Value>())?;
        Ok(match value {
            LuaValue::Boolean(boolean) if self.run.options.get().protocol == Protocol::Resp3 => {
                Value::Boolean(*boolean)
            }
            LuaValue::Boolean(true) => Value::Integer(1),
            LuaValue::String(text) => Value::Bulk(self.bytes(&text.as_bytes())?),
            LuaValue::Table(_) if depth == REPLY_DEPTH => {
                return Err(Error::runtime("reached lua stack limit"));
            }
            LuaValue::Table(table) => self.table(table, depth + 1)?,
            other => number::of(other).map(number::truncate).map_or(Value::Nil, Value::Integer),
        })
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<Value> {
        if let LuaValue::String(text) = table.raw_get("err")? {
            return self.line(&text.as_bytes()).map(Value::Error);
        }
        if let LuaValue::String(text) = table.raw_get("ok")? {
            return self.line(&text.as_bytes()).map(Value::Status);
        }
        if let Some(double) = number::of(&table.raw_get("double")?) {
            return Ok(Value::Double(double));
        }
        if let LuaValue::String(digits) = table.raw_get("big_number")? {
            return self.line(&digits.as_bytes()).map(Value::BigNumber);
        }
        if let LuaValue::Table(fields) = table.raw_get("verbatim_string")?
            && let LuaValue::String(name) = fields.raw_get("format")?
            && let LuaValue::String(text) = fields.raw_get("string")?
        {
            let format = std::array::from_fn(|i| name.as_bytes().get(i).copied().unwrap_or(b' '));
            return Ok(Value::Verbatim { format, text: self.bytes(&text.as_bytes())? });
        }
        if let LuaValue::Table(map) = table.raw_get("map")? {
            let pairs = map.pairs().map(|pair| {
                let (key, value) = pair?;
                Ok((self.value(&key, depth)?, self.value(&value, depth)?))
            });
            return pairs.collect::<Result<_>>().map(Value::Map);
        }
        if let LuaValue::Table(set) = table.raw_get("set")? {
            let members = set.pairs::<_, LuaValue>().map(|pair| self.value(&pair?.0, depth));
            return members.collect::<Result<_>>().map(Value::Set);
        }
        let items = table.sequence_values().map(|item| self.value(&item?, depth));
        items.collect::<Result<_>>().map(Value::Array)
    }

    fn bytes(&mut self, bytes: &[u8]) -> Result<Bytes> {
        self.charge(bytes.len()).map(|()| Bytes::copy_from_slice(bytes))
    }

    fn line(&mut self, text: &[u8]) -> Result<String> {
        let line = one_line(text);
        self.charge(line.len()).map(|()| line)
    }

    fn charge(&mut self, bytes: usize) -> Result<()> {
        self.bytes += bytes;
        if self.bytes > REPLY_BYTES {
            return Err(Error::runtime("the reply of the script is larger than 64 MiB"));
        }
        self.run.budget.check()
    }
}
