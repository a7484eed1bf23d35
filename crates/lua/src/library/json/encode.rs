//! `cjson.encode`. Its output matches Redis's byte for byte.

use mlua::{Error, LuaString, Result, Table, Value as LuaValue};

use crate::budget::Buffer;
use crate::call::{Call, type_name};
use crate::number;
use crate::run_state::{JSON_DEPTH, JsonSettings};

pub fn encode(call: &Call<'_>) -> Result<LuaString> {
    let mut encoder = Encoder { call, settings: call.run.options.get().json, json: call.buffer() };
    encoder.value(call.arg(1), 1)?;
    encoder.json.finish()
}

struct Encoder<'a> {
    call: &'a Call<'a>,
    settings: JsonSettings,
    json: Buffer<'a>,
}

impl Encoder<'_> {
    fn value(&mut self, value: &LuaValue, depth: i64) -> Result<()> {
        match value {
            LuaValue::Nil | LuaValue::LightUserData(_) => self.json.push("null"),
            LuaValue::Boolean(boolean) => self.json.push(if *boolean { "true" } else { "false" }),
            LuaValue::String(text) => self.string(&text.as_bytes()),
            LuaValue::Table(_) if depth > self.settings.encode_depth.min(JSON_DEPTH) => {
                Err(self.call.error(format_args!("Cannot serialise, excessive nesting ({depth})")))
            }
            LuaValue::Table(table) => match self.array_length(table)? {
                Some(length) => self.array(table, length, depth + 1),
                None => self.object(table, depth + 1),
            },
            other => self.number(other, "type not supported"),
        }
    }

    /// Returns the table's length as an array, or `None` if it must be encoded as an object. An
    /// empty table is an object.
    fn array_length(&self, table: &Table) -> Result<Option<i64>> {
        let (mut length, mut items) = (0, 0);
        for pair in table.pairs::<LuaValue, LuaValue>() {
            self.call.check_time()?;
            let LuaValue::Integer(index @ 1..) = pair?.0 else { return Ok(None) };
            (length, items) = (length.max(index), items + 1);
        }
        let JsonSettings { sparse_as_object, sparse_ratio, sparse_safe, .. } = self.settings;
        let is_sparse = sparse_ratio > 0 && length > sparse_safe.max(items * sparse_ratio);
        if is_sparse && !sparse_as_object {
            return Err(self.refuse("table", "excessively sparse array"));
        }
        Ok((length > 0 && !is_sparse).then_some(length))
    }

    fn array(&mut self, table: &Table, length: i64, depth: i64) -> Result<()> {
        for index in 1..=length {
            self.json.push(if index == 1 { "[" } else { "," })?;
            self.value(&table.raw_get(index)?, depth)?;
        }
        self.json.push("]")
    }

    fn object(&mut self, table: &Table, depth: i64) -> Result<()> {
        self.json.push("{")?;
        for (index, pair) in table.pairs().enumerate() {
            let (key, value) = pair?;
            self.json.push(if index == 0 { "" } else { "," })?;
            self.key(&key)?;
            self.value(&value, depth)?;
        }
        self.json.push("}")
    }

    fn key(&mut self, key: &LuaValue) -> Result<()> {
        if let LuaValue::String(text) = key {
            self.string(&text.as_bytes())?;
            return self.json.push(":");
        }
        self.json.push("\"")?;
        self.number(key, "table key must be a number or string")?;
        self.json.push("\":")
    }

    fn number(&mut self, value: &LuaValue, otherwise: &str) -> Result<()> {
        let number = number::of(value).ok_or_else(|| self.refuse(type_name(value), otherwise))?;
        if !number.is_finite() && !self.settings.encode_invalid {
            return Err(self.refuse("number", "must not be NaN or Inf"));
        }
        let number = if number.is_nan() { number.abs() } else { number };
        self.json.push(number::format(number, self.settings.precision as usize))
    }

    fn string(&mut self, mut text: &[u8]) -> Result<()> {
        let needs_escape = |byte: &u8| byte.is_ascii_control() || b"\"\\/".contains(byte);
        self.json.push("\"")?;
        while let Some(at) = text.iter().position(needs_escape) {
            self.json.push(&text[..at])?;
            match text[at] {
                8 => self.json.push("\\b"),
                12 => self.json.push("\\f"),
                b'\n' => self.json.push("\\n"),
                b'\r' => self.json.push("\\r"),
                b'\t' => self.json.push("\\t"),
                byte if byte.is_ascii_control() => self.json.push(format!("\\u{byte:04x}")),
                byte => self.json.push([b'\\', byte]),
            }?;
            text = &text[at + 1..];
        }
        self.json.push(text)?;
        self.json.push("\"")
    }

    fn refuse(&self, kind: &str, why: &str) -> Error {
        self.call.error(format_args!("Cannot serialise {kind}: {why}"))
    }
}
