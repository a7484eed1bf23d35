//! Decoded values, which are the same whichever encoding they came from.

/// The value of one key. Only a string or a stream may be empty.
#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    String(Vec<u8>),
    List(Vec<Vec<u8>>),
    /// The members, in any order.
    Set(Vec<Vec<u8>>),
    /// The members and their scores, in any order.
    SortedSet(Vec<(Vec<u8>, f64)>),
    /// The fields, in any order.
    Hash(Vec<Field>),
    Stream(Stream),
}

impl Value {
    /// Returns the number of a collection's members, or 0 for a string.
    pub fn members(&self) -> usize {
        match self {
            Self::String(_) => 0,
            Self::List(members) | Self::Set(members) => members.len(),
            Self::SortedSet(members) => members.len(),
            Self::Hash(fields) => fields.len(),
            Self::Stream(stream) => stream.entries.len(),
        }
    }
}

/// A field of a hash.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Field {
    pub name: Vec<u8>,
    pub value: Vec<u8>,
    /// When the field expires, in Unix milliseconds. This may be in the past.
    pub deadline_ms: Option<i64>,
}

/// A stream. An id has the milliseconds in its high half and the sequence number in its low half.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Stream {
    /// The entries in ascending order of id. In each, fields and values alternate.
    pub entries: Vec<(u128, Vec<Vec<u8>>)>,
    pub last_id: u128,
    pub max_deleted_id: u128,
    pub entries_added: u64,
    pub groups: Vec<Group>,
}

/// A consumer group of a stream.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    pub name: Vec<u8>,
    pub last_id: u128,
    /// How many entries the group has read, if that is known.
    pub entries_read: Option<u64>,
    pub consumers: Vec<Consumer>,
}

/// A consumer in a group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Consumer {
    pub name: Vec<u8>,
    /// When the consumer last tried to read or claim, in Unix milliseconds.
    pub seen_ms: i64,
    /// When the consumer last received an entry, if it ever has.
    pub active_ms: Option<i64>,
    pub pending: Vec<Pending>,
}

/// An entry that was delivered and not yet acknowledged. The stream may no longer hold it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pending {
    pub id: u128,
    pub delivered_ms: i64,
    pub deliveries: u64,
}
