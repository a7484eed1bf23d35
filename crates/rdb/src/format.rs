//! The numbers that identify versions of the RDB format, and the layouts of values.

/// The version that this crate writes whenever it can, because every later server reads it.
pub const REDIS_7_0: u16 = 10;
pub const REDIS_7_2: u16 = 11;
/// The version that introduced deadlines for hash fields.
pub const REDIS_7_4: u16 = 12;
const REDIS_8_8: u16 = 14;
/// Valkey shares the versions up to 11 with Redis, and leaves those from 12 to 79 to it.
pub const VALKEY_9_0: u16 = 80;

/// Whose format a version belongs to. The two give different meanings to type codes from 22 on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    Redis,
    Valkey,
}

impl Dialect {
    /// Returns `None` for an unknown version.
    pub fn of(version: u16) -> Option<Self> {
        match version {
            ..=REDIS_8_8 => Some(Self::Redis),
            VALKEY_9_0 => Some(Self::Valkey),
            _ => None,
        }
    }
}

/// The byte that precedes a value and names its layout.
pub mod code {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const SORTED_SET_TEXT_SCORES: u8 = 3;
    pub const HASH: u8 = 4;
    pub const SORTED_SET: u8 = 5;
    pub const MODULE_1: u8 = 6;
    pub const MODULE_2: u8 = 7;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTSET: u8 = 11;
    pub const SORTED_SET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const LIST_QUICKLIST_1: u8 = 14;
    pub const STREAM_1: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const SORTED_SET_LISTPACK: u8 = 17;
    pub const LIST_QUICKLIST_2: u8 = 18;
    pub const STREAM_2: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    pub const STREAM_3: u8 = 21;
    pub const VALKEY_HASH_DEADLINES: u8 = 22;
    pub const REDIS_HASH_DEADLINES: u8 = 24;
    pub const REDIS_HASH_LISTPACK_DEADLINES: u8 = 25;
    pub const REDIS_STREAM_4: u8 = 26;
    pub const REDIS_STREAM_5: u8 = 27;
    pub const REDIS_ARRAY: u8 = 28;
    pub const REDIS_KEY_METADATA: u8 = 243;
    pub const LIBRARY: u8 = 245;
}

/// The first byte of a file's record, where it is not one of the [codes](code).
pub mod opcode {
    pub const VALKEY_SLOT_IMPORT: u8 = 243;
    pub const SLOT_SIZES: u8 = 244;
    pub const MODULE_DATA: u8 = 247;
    pub const IDLE_TIME: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const ATTRIBUTE: u8 = 250;
    pub const DATABASE_SIZES: u8 = 251;
    pub const DEADLINE_MS: u8 = 252;
    pub const DEADLINE_SECONDS: u8 = 253;
    pub const SELECT_DATABASE: u8 = 254;
    pub const END: u8 = 255;
}

/// The first byte of a length or of a string, where it is not part of a 6-bit or 14-bit length.
pub mod prefix {
    pub const LENGTH_32: u8 = 0x80;
    pub const LENGTH_64: u8 = 0x81;
    pub const INTEGER_8: u8 = 0xc0;
    pub const INTEGER_16: u8 = 0xc1;
    pub const INTEGER_32: u8 = 0xc2;
    pub const LZF: u8 = 0xc3;
}

/// The flags of a stream entry.
pub mod entry_flag {
    pub const DELETED: i64 = 1;
    /// The entry omits its fields, because they are those in its node's header.
    pub const SAME_FIELDS: i64 = 2;
}

/// What a consumer group stores if it does not know how many entries it has read.
pub const UNKNOWN_ENTRIES_READ: u64 = u64::MAX;

/// Splits a stream id into its milliseconds and its sequence number.
pub fn split_id(id: u128) -> [u64; 2] {
    [(id >> 64) as u64, id as u64]
}

pub fn join_id(milliseconds: u64, sequence: u64) -> u128 {
    u128::from(milliseconds) << 64 | u128::from(sequence)
}
