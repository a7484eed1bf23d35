//! Parses the first line of a function library, such as `#!lua name=tools`.

use crate::reply::one_line;

/// Redis uses this text for the names of functions as well.
pub const INVALID_NAME: &str = "ERR Library names can only contain letters, numbers, or \
    underscores(_) and must be at least one character long";

pub fn is_valid_name(name: &[u8]) -> bool {
    !name.is_empty() && name.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'_')
}

/// Returns the name that a library declares, or the full text of an error reply.
pub fn library_name(source: &[u8]) -> Result<String, String> {
    const INVALID: &str = "ERR Invalid library metadata";
    let source = source.strip_prefix(b"#!").ok_or("ERR Missing library metadata")?;
    let end = memchr::memchr2(b'\n', 0, source).filter(|&end| source[end] == b'\n');
    let line = &source[..end.ok_or(INVALID)?];

    // The line is read twice, because a misplaced quote is reported before any other error.
    if words(line).any(|word| word.is_none()) {
        return Err(INVALID.into());
    }
    let mut words = words(line).flatten();
    let engine = words.next().unwrap_or_default();
    let mut name = None;
    for word in words {
        let value = match word.split_at_checked("name=".len()) {
            Some((key, value)) if key.eq_ignore_ascii_case(b"name=") => value,
            _ => return Err(format!("ERR Invalid metadata value given: {}", one_line(&word))),
        };
        if name.replace(value.to_vec()).is_some() {
            return Err("ERR Invalid metadata value, name argument was given multiple times".into());
        }
    }
    let name = name.ok_or("ERR Library name was not given")?;
    if !is_valid_name(&name) {
        return Err(INVALID_NAME.into());
    }
    if !engine.eq_ignore_ascii_case(b"lua") {
        return Err(format!("ERR Engine '{}' not found", one_line(&engine)));
    }
    Ok(String::from_utf8_lossy(&name).into_owned())
}

/// Splits a line with the quoting rules of Redis's inline commands. The first word is empty if the
/// line starts with a space. A word with a misplaced quote is `None`, and is the last one.
fn words(line: &[u8]) -> impl Iterator<Item = Option<Vec<u8>>> {
    let mut remaining = Some(line);
    std::iter::from_fn(move || {
        Some(first_word(remaining.take()?).map(|(word, rest)| {
            remaining = rest.iter().position(|&byte| !is_space(byte)).map(|next| &rest[next..]);
            word
        }))
    })
}

/// Returns the word at the start of `text`, and the text that follows it.
fn first_word(mut text: &[u8]) -> Option<(Vec<u8>, &[u8])> {
    let mut word = Vec::new();
    let quote = loop {
        match text {
            [] | [b' ' | b'\t' | b'\r', ..] => return Some((word, text)),
            [quote @ (b'"' | b'\''), ..] => break *quote,
            [byte, ..] => word.push(*byte),
        }
        text = &text[1..];
    };
    text = &text[1..];
    while *text.first()? != quote {
        let (byte, length) = quoted_byte(text, quote)?;
        word.push(byte);
        text = &text[length..];
    }
    let rest = &text[1..];
    rest.first().is_none_or(|&byte| is_space(byte)).then_some((word, rest))
}

/// Decodes the first byte of quoted text. Returns it with the length of its encoding.
fn quoted_byte(text: &[u8], quote: u8) -> Option<(u8, usize)> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    if let (b'"', [b'\\', b'x', high, low, ..]) = (quote, text)
        && let (Some(high), Some(low)) = (digit(high), digit(low))
    {
        return Some(((high << 4 | low) as u8, 4));
    }
    Some(match (quote, text) {
        (b'"', [b'\\', b'a', ..]) => (0x07, 2),
        (b'"', [b'\\', b'b', ..]) => (0x08, 2),
        (b'"', [b'\\', b'n', ..]) => (b'\n', 2),
        (b'"', [b'\\', b'r', ..]) => (b'\r', 2),
        (b'"', [b'\\', b't', ..]) => (b'\t', 2),
        (b'"', [b'\\', byte, ..]) | (b'\'', [b'\\', byte @ b'\'', ..]) => (*byte, 2),
        _ => (*text.first()?, 1),
    })
}

/// Matches C's `isspace`, which includes the vertical tab.
fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}
