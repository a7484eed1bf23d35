//! The error replies that clients get.

use std::borrow::Cow;

/// An error reply. Its first word is a code to branch on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal(pub Cow<'static, str>);

impl Refusal {
    pub const SYNTAX: Self = Self::fixed("ERR syntax error");
    pub const NOT_AN_INTEGER: Self = Self::fixed("ERR value is not an integer or out of range");
    pub const NOT_A_FLOAT: Self = Self::fixed("ERR value is not a valid float");
    pub const NO_SUCH_KEY: Self = Self::fixed("ERR no such key");
    pub const WRONG_TYPE: Self =
        Self::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");
    pub const NO_LOGIN: Self = Self::fixed("NOAUTH Authentication required.");
    pub const BUG: Self = Self::fixed("ERR the command hit a bug and changed nothing; see the log");

    pub const fn fixed(message: &'static str) -> Self {
        Self(Cow::Borrowed(message))
    }

    pub fn new(message: String) -> Self {
        Self(Cow::Owned(message))
    }

    /// Its first word.
    pub fn code(&self) -> &str {
        self.0.split(' ').next().unwrap_or_default()
    }

    pub fn wrong_arity(command: &str) -> Self {
        Self::new(format!("ERR wrong number of arguments for '{command}' command"))
    }
}

/// The start of what a client sent, made fit to quote in an error or a log.
pub fn printable(bytes: &[u8]) -> String {
    const MAX_BYTES: usize = 128;
    let text = String::from_utf8_lossy(&bytes[..bytes.len().min(MAX_BYTES)]);
    text.replace(char::is_control, " ")
}
