//! The cursor that says where an audit's next page starts.

use crate::model::encoding::{Decoder, put_varint, put_varints};
use crate::model::{ChainId, Db, Error, Key, OwnedKey, Result, SegmentId, Timestamp};

const CHAINS: u8 = 0;
const HEADS: u8 = 1;
const SEGMENTS: u8 = 2;

/// The stage of the audit, and the position within it.
pub enum Cursor {
    Chains(ChainPosition),
    /// The RocksDB key of the next head.
    Heads(Vec<u8>),
    Segments(SegmentId),
}

/// A position in the first stage.
#[derive(Clone)]
pub struct ChainPosition {
    pub key: OwnedKey,
    /// The member's id. It is empty for the key's own chain, which comes first.
    pub member: Vec<u8>,
    /// The timestamp of the last version of this chain that has been listed.
    pub after: Option<Timestamp>,
    /// The table of members has none from `member` up to this id. A queue leaves many deleted rows
    /// there, which RocksDB would otherwise step over for every page.
    pub next_newest: Vec<u8>,
}

impl ChainPosition {
    pub fn before(key: Key<'_>) -> Self {
        Self { key: key.into(), member: Vec::new(), after: None, next_newest: Vec::new() }
    }
}

impl Cursor {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        match self {
            Self::Chains(ChainPosition { key, member, after, next_newest }) => {
                out.push(CHAINS);
                ChainId { key: key.as_key(), member }.encode(&mut out);
                after.iter().for_each(|after| put_varint(&mut out, after.0));
                out.extend(next_newest);
            }
            Self::Heads(key) => out = [&[HEADS], &key[..]].concat(),
            Self::Segments(SegmentId { term, serial }) => {
                put_varints(&mut out, [SEGMENTS.into(), *term, *serial]);
            }
        }
        out
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        Self::read(Decoder(bytes)).ok_or(Error::Damaged("no audit gave this cursor"))
    }

    fn read(mut fields: Decoder<'_>) -> Option<Self> {
        match fields.byte().ok() {
            None => Some(Self::Chains(ChainPosition::before(Key::new(Db::default(), b"")))),
            Some(CHAINS) => {
                let ChainId { key, member } = ChainId::decode(&mut fields).ok()?;
                let after = fields.varint().ok().map(Timestamp);
                Some(Self::Chains(ChainPosition {
                    key: key.into(),
                    member: member.to_vec(),
                    after,
                    next_newest: fields.0.to_vec(),
                }))
            }
            Some(HEADS) => Some(Self::Heads(fields.0.to_vec())),
            Some(SEGMENTS) => {
                let [term, serial] = fields.varints().ok()?;
                Some(Self::Segments(SegmentId { term, serial }))
            }
            Some(_) => None,
        }
    }
}
