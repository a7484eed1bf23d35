//! The operator's keys, from `--encryption-key-file`.

use std::fmt;
use std::sync::Arc;

use parking_lot::RwLock;

const MAX_KEYS: usize = 1000;

/// A shared list of keys. The first encrypts, and all decrypt. Without any, nothing is encrypted.
#[derive(Clone, Default)]
pub struct Keyring(Arc<RwLock<Vec<Key>>>);

#[derive(Clone, Copy)]
pub(super) struct Key {
    pub secret: [u8; 32],
    /// Names the key in a file's header, and reveals nothing about it.
    pub id: [u8; 8],
}

impl Keyring {
    /// Parses one key of 64 hexadecimal digits a line. Blank lines and `#` comments are ignored. An
    /// error never quotes the text.
    pub fn parse(text: &str) -> Result<Self, String> {
        const ADVICE: &str = "make a key with `openssl rand -hex 32`";
        let mut keys = Vec::new();
        for (number, line) in (1..).zip(text.split('\n')) {
            let digits = line.split('#').next().unwrap_or_default().trim();
            if !digits.is_empty() {
                let secret = blake3::Hash::from_hex(digits)
                    .map_err(|_| format!("line {number} is not 64 hexadecimal digits; {ADVICE}"))?;
                keys.push(Key::new(secret.into()));
            }
        }
        match keys.len() {
            0 => Err(format!("it has no key; {ADVICE}")),
            1..=MAX_KEYS => Ok(Self(Arc::new(keys.into()))),
            _ => Err(format!("it has more than {MAX_KEYS} keys")),
        }
    }

    /// Gives every clone of this keyring the keys of `other`.
    pub fn replace_with(&self, other: &Self) {
        let keys = other.0.read().clone();
        *self.0.write() = keys;
    }

    pub fn is_empty(&self) -> bool {
        self.0.read().is_empty()
    }

    /// Returns the ids of the keys, as errors show them.
    pub fn ids(&self) -> Vec<String> {
        self.0.read().iter().map(|key| format_id(key.id)).collect()
    }

    pub(super) fn first(&self) -> Option<Key> {
        self.0.read().first().copied()
    }

    pub(super) fn find(&self, id: [u8; 8]) -> Option<Key> {
        self.0.read().iter().find(|key| key.id == id).copied()
    }
}

impl fmt::Debug for Keyring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.ids()).finish()
    }
}

impl Key {
    fn new(secret: [u8; 32]) -> Self {
        let hash = blake3::derive_key("AsofKV encryption 1 key id", &secret);
        Self { secret, id: std::array::from_fn(|at| hash[at]) }
    }
}

pub(super) fn format_id(id: [u8; 8]) -> String {
    format!("{:016x}", u64::from_be_bytes(id))
}
