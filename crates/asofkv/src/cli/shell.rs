//! Writes flags so that they can be pasted into a shell.

use std::ffi::OsStr;

/// Quotes an argument. Anything but printable ASCII is escaped, in the form that bash and zsh read.
pub fn word(argument: impl AsRef<OsStr>) -> String {
    let bytes = argument.as_ref().as_encoded_bytes();
    if bytes.iter().all(|&byte| matches!(byte, b' '..=b'~') && byte != b'\'') {
        format!("'{}'", String::from_utf8_lossy(bytes))
    } else {
        format!("$'{}'", bytes.escape_ascii())
    }
}

/// Returns the flag that selects this key, or else this prefix, or else every key.
pub fn key_or_prefix(key: Option<&OsStr>, prefix: Option<&OsStr>) -> String {
    match key {
        Some(key) => format!("--key {}", word(key)),
        None => format!("--prefix {}", word(prefix.unwrap_or_default())),
    }
}
