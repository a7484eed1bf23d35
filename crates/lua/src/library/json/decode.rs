//! `cjson.decode`. Like Redis, it accepts any bytes in a string, and numbers in C syntax.

use mlua::{Error, Result, Value as LuaValue};

use crate::call::Call;
use crate::run_state::{JSON_DEPTH, JsonSettings};

pub fn decode(call: &Call<'_>) -> Result<LuaValue> {
    let json = call.string(1)?.as_bytes();
    let settings = call.run.options.get().json;
    let mut decoder = Decoder { call, settings, json: &json, at: 0, token_start: 0 };
    let first = decoder.token()?;
    let value = decoder.value(first, 1)?;
    match decoder.token()? {
        Token::End => Ok(value),
        other => Err(decoder.expected("the end", &other)),
    }
}

enum Token {
    Mark(u8),
    Scalar(LuaValue),
    End,
    Invalid(&'static str),
}

struct Decoder<'a> {
    call: &'a Call<'a>,
    settings: JsonSettings,
    json: &'a [u8],
    at: usize,
    token_start: usize,
}

impl Decoder<'_> {
    fn value(&mut self, first: Token, depth: i64) -> Result<LuaValue> {
        match first {
            Token::Scalar(value) => Ok(value),
            Token::Mark(b'[' | b'{') if depth > self.settings.decode_depth.min(JSON_DEPTH) => {
                Err(self.call.error(format_args!(
                    "Found too many nested data structures ({depth}) at character {}",
                    self.at
                )))
            }
            Token::Mark(b'[') => self.table(b']', "comma or array end", depth),
            Token::Mark(b'{') => self.table(b'}', "comma or object end", depth),
            other => Err(self.expected("value", &other)),
        }
    }

    fn table(&mut self, closer: u8, after_item: &str, depth: i64) -> Result<LuaValue> {
        let table = self.call.lua.create_table()?;
        let mut token = self.token()?;
        if matches!(token, Token::Mark(mark) if mark == closer) {
            return Ok(LuaValue::Table(table));
        }
        for index in 1.. {
            if closer == b']' {
                table.raw_seti(index, self.value(token, depth + 1)?)?;
            } else {
                let (key, first) = (self.key(token)?, self.token()?);
                table.raw_set(key, self.value(first, depth + 1)?)?;
            }
            token = match self.token()? {
                Token::Mark(b',') => self.token()?,
                Token::Mark(mark) if mark == closer => break,
                other => return Err(self.expected(after_item, &other)),
            };
        }
        Ok(LuaValue::Table(table))
    }

    fn key(&mut self, token: Token) -> Result<LuaValue> {
        let Token::Scalar(key @ LuaValue::String(_)) = token else {
            return Err(self.expected("object key string", &token));
        };
        match self.token()? {
            Token::Mark(b':') => Ok(key),
            other => Err(self.expected("colon", &other)),
        }
    }

    fn token(&mut self) -> Result<Token> {
        self.call.check_time()?;
        self.at += self.json[self.at..].iter().take_while(|byte| b" \t\r\n".contains(byte)).count();
        self.token_start = self.at;
        let (length, token) = match &self.json[self.at..] {
            [] | [0, ..] => (0, Token::End),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (1, Token::Mark(*mark)),
            [b'"', ..] => return self.string(),
            rest if rest.starts_with(b"true") => (4, Token::Scalar(LuaValue::Boolean(true))),
            rest if rest.starts_with(b"false") => (5, Token::Scalar(LuaValue::Boolean(false))),
            rest if rest.starts_with(b"null") => (4, Token::Scalar(LuaValue::NULL)),
            rest => match (number(rest, self.settings.decode_invalid), rest[0]) {
                (Some((length, number)), _) => (length, Token::Scalar(LuaValue::Number(number))),
                (None, b'-' | b'0'..=b'9') => (0, Token::Invalid("invalid number")),
                (None, _) => (0, Token::Invalid("invalid token")),
            },
        };
        self.at += length;
        Ok(token)
    }

    fn string(&mut self) -> Result<Token> {
        let mut text = self.call.buffer();
        self.at += 1;
        let why = loop {
            let rest = &self.json[self.at..];
            let plain = memchr::memchr3(b'"', b'\\', 0, rest).unwrap_or(rest.len());
            text.push(&rest[..plain])?;
            self.at += plain;
            let (length, character) = match &rest[plain..] {
                [b'"', ..] => {
                    self.at += 1;
                    return Ok(Token::Scalar(LuaValue::String(text.finish()?)));
                }
                [b'\\', byte @ (b'"' | b'\\' | b'/'), ..] => (2, char::from(*byte)),
                [b'\\', b'b', ..] => (2, '\x08'),
                [b'\\', b'f', ..] => (2, '\x0c'),
                [b'\\', b'n', ..] => (2, '\n'),
                [b'\\', b'r', ..] => (2, '\r'),
                [b'\\', b't', ..] => (2, '\t'),
                escape @ [b'\\', b'u', ..] => match unicode_escape(escape) {
                    Some(character) => (6 * character.len_utf16(), character),
                    None => break "invalid unicode escape code",
                },
                [b'\\', ..] => break "invalid escape code",
                _ => break "unexpected end of string",
            };
            text.push(character.encode_utf8(&mut [0; 4]))?;
            self.at += length;
        };
        self.token_start = self.at;
        Ok(Token::Invalid(why))
    }

    fn expected(&self, wanted: &str, found: &Token) -> Error {
        let found = match found {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::Scalar(LuaValue::String(_)) => "T_STRING",
            Token::Scalar(LuaValue::Number(_)) => "T_NUMBER",
            Token::Scalar(LuaValue::Boolean(_)) => "T_BOOLEAN",
            Token::Scalar(_) => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(why) => why,
        };
        let position = self.token_start + 1;
        self.call.error(format_args!("Expected {wanted} but found {found} at character {position}"))
    }
}

/// Decodes one `\uXXXX` escape, or two that form a surrogate pair.
fn unicode_escape(text: &[u8]) -> Option<char> {
    let units = text.as_chunks::<6>().0.iter().map_while(|escape| {
        let mut digits = escape.strip_prefix(b"\\u")?.iter();
        digits.try_fold(0, |unit, digit| Some(unit << 4 | char::from(*digit).to_digit(16)? as u16))
    });
    char::decode_utf16(units).next()?.ok()
}

/// Parses the number at the start of `text`, and returns its length and value. `lenient` allows
/// what JSON does not: a plus sign, leading zeros, hexadecimal integers, infinity and NaN.
fn number(text: &[u8], lenient: bool) -> Option<(usize, f64)> {
    let in_number = |byte: &&u8| byte.is_ascii_alphanumeric() || b"+-.".contains(byte);
    let word = str::from_utf8(&text[..text.iter().take_while(in_number).count()]).ok()?;
    let (sign, digits) = word.strip_prefix('-').map_or((1.0, word), |digits| (-1.0, digits));
    let value = match digits.as_bytes() {
        [b'0', b'x' | b'X', ..] if lenient => {
            sign * u64::from_str_radix(&digits[2..], 16).ok()? as f64
        }
        [b'0', b'0'..=b'9', ..] | [b'+' | b'A'..=b'z', ..] if !lenient => return None,
        _ if word.starts_with('.') => return None,
        _ => word.parse().ok()?,
    };
    Some((word.len(), value))
}
