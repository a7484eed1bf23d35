//! Identifies a chain, which is the version history of one key or of one member of a collection.

use super::encoding::{Decoder, put_bytes};
use super::error::Result;
use super::key::{Db, Key};

/// This bit is set in the encoded database number if a member's id follows the key.
const HAS_MEMBER: u8 = 0x80;

/// Names either a key's own chain or the chain of one of its members.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ChainId<'a> {
    pub key: Key<'a>,
    /// The member's id, or empty for the key's own chain.
    pub member: &'a [u8],
}

impl<'a> From<Key<'a>> for ChainId<'a> {
    fn from(key: Key<'a>) -> Self {
        Self { key, member: b"" }
    }
}

impl<'a> ChainId<'a> {
    /// Returns what stands for all of a database's keys in the index entry of a flush.
    pub fn whole(db: Db) -> Self {
        Self { key: Key::new(db, b""), member: b"*" }
    }

    pub fn is_key_chain(self) -> bool {
        self.member.is_empty()
    }

    /// Returns how many of this chain's `versions` count in the store's statistics. A member's
    /// versions do not, because they are parts of its key's versions.
    pub fn counted(self, versions: usize) -> u64 {
        if self.is_key_chain() { versions as u64 } else { 0 }
    }

    pub fn encode(self, out: &mut Vec<u8>) {
        out.push(self.key.db.number() | if self.is_key_chain() { 0 } else { HAS_MEMBER });
        put_bytes(out, self.key.name);
        if !self.is_key_chain() {
            put_bytes(out, self.member);
        }
    }

    pub fn decode(fields: &mut Decoder<'a>) -> Result<Self> {
        let first = fields.byte()?;
        let key = Key::new(Db::decode(first & !HAS_MEMBER)?, fields.bytes()?);
        Ok(Self { key, member: if first & HAS_MEMBER == 0 { b"" } else { fields.bytes()? } })
    }
}
